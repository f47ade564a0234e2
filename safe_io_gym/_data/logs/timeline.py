"""Time stamps, and the places where a log's clock does not advance by one period."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import DataError
from safe_io_gym._data.logs.layout import DAY_COUNT, WITH_UNITS

_JITTER = 0.5  # a step off by this share of the period or more is a gap
_DAY = 86_400.0
_CLOCK = re.compile(r"(\d{1,9}):(\d\d)(?::(\d\d))?(\.\d*)?\s*([AP]M)?\s*(?:([-+])(\d\d):?(\d\d))?")
_USUAL = re.compile(r"(\d+[-/.]\d+[-/.]\d+[ T])?\d+:\d\d:\d\d(\.\d+)?", re.ASCII)
_ZONE = re.compile(
    r"(?<=[\dM])\s*\(?(?![AP]M)([A-Z]{1,5}|[A-Z][a-z]+/[\w/-]+)\)?(?=([-+][\d:]+)?( \d{4})?$)"
)

# Hours ahead of UTC, for the zones whose clocks change. In any other, only differences matter.
_OFFSETS = {
    "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "AEST": 10,
    "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7,
    "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip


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


def _plain(cell: str) -> tuple[str, float]:
    """Return a stamp in its usual spelling and without a named zone, and that zone's offset."""
    stamp = re.sub(r"(:\d\d),(\d)", r"\1.\2", " ".join(cell.split()).strip("'\""))
    if match := DAY_COUNT.fullmatch(stamp):
        return f"{24 * int(match[1]) + int(match[2])}{match[3]}", 0.0
    if match := WITH_UNITS.fullmatch(stamp):
        seconds = sum(
            float(x or 0) * unit
            for x, unit in zip(match.groups(), (_DAY, 3600, 60, 1), strict=True)
        )
        return f"{seconds // 3600:.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:012.9f}", 0.0
    if stamp[-1:].isdigit() and not re.search(r"[A-Z]{3}", stamp):
        return stamp, 0.0
    stamp = re.sub(r"(?i)(?<=\d) ?([ap])\.? ?m\b\.?", lambda m: f" {m[1].upper()}M", stamp)
    zone = _ZONE.search(stamp.replace(" AM", " _M").replace(" PM", " _M"))
    if zone is None:
        return stamp, 0.0
    return stamp[: zone.start()] + stamp[zone.end() :], 3600.0 * _OFFSETS.get(zone[1], 0)


def is_clock(cell: str) -> bool:
    """Say whether a cell is a time of day with no date."""
    return bool(_CLOCK.fullmatch(_plain(cell)[0]))


def _clock_seconds(stamps: Sequence[str]) -> Array:
    """Read `h:mm:ss`, `h:mm` or `m:ss`, which may pass midnight or the hour."""
    rows = np.full((len(stamps), 5), np.nan)
    for row, match in zip(rows, map(_CLOCK.fullmatch, stamps), strict=True):
        if match:
            first, second, third, fraction, half, sign, hours, minutes = match.groups()
            ahead = int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes)) if sign else 0
            hour = int(first) % 12 + 12 * (half == "PM") if half else int(first)
            row[:] = hour, int(second), int(third or -1), float(f"0{fraction or ''}"), ahead
    first, second, third, fraction, ahead = rows[np.isfinite(rows[:, 0])].T
    if (third < 0).all() and (fraction.any() or first.max() > 23):
        seconds = 60 * first + second + fraction
        turn = 3600.0
    else:
        seconds = 3600 * first + 60 * second + np.maximum(third, 0) + fraction - ahead
        turn = _DAY
    rows[np.isfinite(rows[:, 0]), 0] = seconds + turn * np.cumsum(
        np.diff(seconds, prepend=seconds[0]) < -turn / 2
    )
    return rows[:, 0]


def stamp_seconds(cells: Sequence[str]) -> Array:
    """Return time stamps as seconds, with NaN for what is none."""
    stamps = list(cells)
    offsets = np.zeros(len(cells))
    for row, cell in enumerate(cells):
        if not _USUAL.fullmatch(cell):
            stamps[row], offsets[row] = _plain(cell)
    first = next(filter(None, stamps), "")
    seconds = _clock_seconds(stamps) if _CLOCK.fullmatch(first) else _date_seconds(stamps, first)
    return np.asarray(seconds - offsets)


def _date_seconds(stamps: list[str], first: str) -> Array:
    """Read date-time stamps.

    Whether 01/02 is in January is decided by which reading parses and runs on without gaps.
    """
    import pandas as pd  # noqa: PLC0415 - slow to import
    from pandas.tseries.api import guess_datetime_format  # noqa: PLC0415

    def parse(form: str, *, dayfirst: bool = False) -> Array:
        times = pd.to_datetime(stamps, format=form, dayfirst=dayfirst, errors="coerce", utc=True)
        return np.asarray((times - times.min()).total_seconds(), dtype=np.float64)

    def flaws(seconds: Array) -> tuple[int, float]:
        return int(np.isnan(seconds).sum()), float(np.nansum(np.abs(np.diff(seconds))))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # pandas remarks on each guess
        if re.match(r"\d{4}-\d\d-\d\d", first) and not first.endswith("M"):
            return parse("ISO8601")
        forms = {guess_datetime_format(first, dayfirst=order) for order in (False, True)}
        best = min((parse(form) for form in sorted(filter(None, forms))), key=flaws, default=None)
        if best is not None and flaws(best)[0] <= stamps.count(""):
            return best
        return min((parse("mixed", dayfirst=order) for order in (False, True)), key=flaws)
