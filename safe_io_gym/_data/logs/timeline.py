"""Time stamps, and the places where a log's clock does not advance by one period."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import DataError

_JITTER = 0.5  # a step off by this share of the period or more is a gap
_DAY = 86_400.0
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:\.\d*)?)")


def gaps(seconds: Array, joined: Mask) -> Mask:
    """Mark the pairs of neighbouring rows, among `joined`, that are not one period apart."""
    steps = np.diff(seconds)
    if not joined.any():
        return joined
    period = float(np.median(steps[joined]))
    if not period > 0:
        raise DataError(
            "time does not increase from row to row; sort the log oldest first, or, if its stamps "
            "are coarser than its period, name no time column"
        )
    return joined & ~(np.abs(steps - period) < _JITTER * period)


def _clock_seconds(stamps: Sequence[str]) -> Array:
    """Read `[h:]mm:ss`, which may pass midnight."""
    matches = map(_CLOCK.fullmatch, stamps)
    parts = [[float(x or 0) for x in m.groups()] if m else [np.nan] * 3 for m in matches]
    seconds = np.array(parts) @ np.array([3600.0, 60.0, 1.0])
    return np.asarray(seconds + _DAY * np.cumsum(np.diff(seconds, prepend=0.0) < -_DAY / 2))


def stamp_seconds(cells: Sequence[str]) -> Array:
    """Return date-time stamps as seconds, with NaN for what is none.

    Whether 01/02 is in January is decided by which reading parses and runs on without gaps.
    """
    import pandas as pd  # noqa: PLC0415 - slow to import
    from pandas.tseries.api import guess_datetime_format  # noqa: PLC0415

    stamps = [re.sub(r"(:\d\d),(\d)", r"\1.\2", cell.strip().strip("'\"")) for cell in cells]
    first = next(filter(None, stamps), "")
    if _CLOCK.fullmatch(first):
        return _clock_seconds(stamps)

    def parse(form: str, *, dayfirst: bool = False) -> Array:
        times = pd.to_datetime(stamps, format=form, dayfirst=dayfirst, errors="coerce", utc=True)
        return np.asarray((times - times.min()).total_seconds(), dtype=np.float64)

    def flaws(seconds: Array) -> tuple[int, float]:
        return int(np.isnan(seconds).sum()), float(np.nansum(np.abs(np.diff(seconds))))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # pandas remarks on each guess
        if re.match(r"\d{4}-\d\d-\d\d", first):
            return parse("ISO8601")
        forms = {guess_datetime_format(first, dayfirst=order) for order in (False, True)}
        best = min((parse(form) for form in sorted(filter(None, forms))), key=flaws, default=None)
        if best is not None and flaws(best)[0] <= stamps.count(""):
            return best
        return min((parse("mixed", dayfirst=order) for order in (False, True)), key=flaws)
