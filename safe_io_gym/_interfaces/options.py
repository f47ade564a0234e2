"""The options of `Shield.fit` other than the limits, checked."""

from dataclasses import dataclass

import numpy as np

from safe_io_gym._base.arrays import Array, as_array, check_choice, check_count, check_number
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.saved import Saved, plain
from safe_io_gym._base.sizes import MAX_PLAN, MAX_STATE, MAX_T_INI
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._interfaces.caution import DEFAULT_RISK

SOLVERS = ("auto", "daqp", "osqp")
DEFAULT_LAMBDA_MIN = 1.0  # changes the fewest actions
DEFAULT_BETA = 1e6
_HIGHEST_RISK = 0.99


@dataclass(frozen=True)
class Settings:
    """The options that shape a decision and not the safe set."""

    lambda_min: float = DEFAULT_LAMBDA_MIN
    beta: float = DEFAULT_BETA
    solver: str = "auto"
    risk: float = DEFAULT_RISK

    @classmethod
    def checked(cls, lambda_min: object, beta: object, solver: object, risk: object) -> "Settings":
        """Return the settings, or raise `DataError`."""
        return cls(
            check_number("lambda_min", lambda_min, high=1.0),
            check_number("beta", beta),
            check_choice("solver", solver, SOLVERS),
            check_number("risk", risk, high=_HIGHEST_RISK),
        )


@dataclass(frozen=True, eq=False)
class Options:
    """What the user chose of the predictor and the safe set. None leaves a choice to the method."""

    method: str = "auto"
    t_ini: int | None = None
    horizon: int | None = None
    noise: Array | None = None  # in the user's units
    settings: Settings = Settings()
    seed: int = 0

    @classmethod
    def checked(
        cls,
        limits: ScaledLimits,
        settings: Settings,
        seed: int,
        method: str = "auto",
        t_ini: int | None = None,
        horizon: int | None = None,
        noise: object = "auto",
    ) -> "Options":
        """Return the options, or raise `DataError`. The method is checked where it is looked up."""
        if t_ini is not None:
            longest = min(MAX_T_INI, MAX_STATE // limits.channels)
            t_ini = check_count("t_ini", t_ini, limits.shortest_window, longest)
        if horizon is not None:
            horizon = check_count("horizon", horizon, 1, MAX_PLAN // limits.m)
        seed = check_count("seed", seed, 0, 2**64)
        return cls(method, t_ini, horizon, _noise_bound(noise, limits.p), settings, seed)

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


def noise_too_small(limits: ScaledLimits, bound: Array, worst: Array) -> list[str]:
    """Name the first output whose logged errors pass the bound that the user gave."""
    return [
        f"noise is below the log's own prediction error for {limits.scaling.y_labels[i]}, "
        f"which reaches {worst[i] * limits.scaling.y_scale[i]:.3g}, so expect "
        "uncertified steps and broken limits; raise noise or leave it at 'auto'"
        for i in np.flatnonzero(worst > bound)[:1]
    ]
