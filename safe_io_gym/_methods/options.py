"""The options of `Shield.fit`, checked."""

from dataclasses import dataclass

import numpy as np

from safe_io_gym._base.arrays import Array, as_array, check_choice, check_count
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.saved import Saved, plain
from safe_io_gym._base.sizes import MAX_PLAN, MAX_STATE, MAX_T_INI
from safe_io_gym._data.scaling import Scaling
from safe_io_gym._filters.interface import Settings

METHODS = ("auto", "maximal", "predictive", "backup")


@dataclass(frozen=True, eq=False)
class Options:
    """What the user chose of the predictor and the safe set. None leaves a choice to the method."""

    method: str
    t_ini: int | None
    horizon: int | None
    noise: Array | None  # in the user's units
    settings: Settings
    seed: int

    def saved(self) -> Saved:
        """Return those that no other part of a shield file holds."""
        return plain(method=self.method, t_ini=self.t_ini, horizon=self.horizon, noise=self.noise)


def _noise_bound(noise: object, p: int) -> Array | None:
    if isinstance(noise, str) and noise == "auto":
        return None
    bound = np.full(1, np.nan) if isinstance(noise, str) else as_array("noise", noise).ravel()
    if bound.size not in {1, p} or not (np.isfinite(bound) & (bound >= 0)).all():
        raise DataError(
            f"noise must be 'auto', or a bound of 0 or more for all outputs or for each of the "
            f"{p}; got {noise!r}"
        )
    return bound + np.zeros(p)


def checked_options(
    scaling: Scaling,
    method: str,
    t_ini: int | None,
    horizon: int | None,
    noise: object,
    settings: Settings,
    seed: int,
) -> Options:
    """Return the options, or raise `DataError`."""
    if t_ini is not None:
        t_ini = check_count(
            "t_ini", t_ini, scaling.shortest_window, min(MAX_T_INI, MAX_STATE // len(scaling.scale))
        )
    if horizon is not None:
        horizon = check_count("horizon", horizon, 1, MAX_PLAN // scaling.m)
    method = check_choice("method", method, METHODS)
    if scaling.choices is not None:
        if method not in {"auto", "backup"}:
            raise DataError(
                f"method={method!r} needs continuous inputs; for discrete ones use 'backup' or "
                "'auto'"
            )
        method = "backup"
    return Options(
        method,
        t_ini,
        horizon,
        _noise_bound(noise, scaling.p),
        settings,
        check_count("seed", seed, 0, 2**64),
    )
