"""A filter as the two flat arrays that `sio_bind` in core.c reads."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._predictors.interface import Predictor

SIZES = (
    "method", "m", "p", "t_ini", "predictor_width", "rest_rounds", "rest_leads", "rest_directions",
    "slews", "rows", "rising", "falling", "policy_width", "horizon", "faces", "couplings",
    "choices",
)  # fmt: skip
SOLVER, INTERVAL, BACKUP = range(3)
HUGE = 1e300  # stands for infinity


class MethodConstants(NamedTuple):
    """What a method adds to the constants that all share: sizes by name, and arrays in order."""

    sizes: dict[str, int]
    arrays: Sequence[Array] = ()
    steepest: float = 0.0


class Constants(NamedTuple):
    """All that the core knows of a shield."""

    sizes: dict[str, int]
    data: Array


def constants_of(
    model: Predictor, lambda_min: float, beta: float, own: MethodConstants
) -> Constants:
    """Lay out a predictor, the settings and a method's own constants."""
    scaling, network, rest, m = model.scaling, model.network, model.rest_finder, model.scaling.m
    shared = {
        "m": m,
        "p": scaling.p,
        "t_ini": model.t_ini,
        "predictor_width": network.width,
        "rest_rounds": rest.rounds,
        "rest_leads": rest.leads,
        "rest_directions": len(rest.least),
        "slews": int(scaling.slew is not None),
    }
    arrays: list[Any] = [
        [lambda_min, beta, own.steepest], scaling.centre, scaling.scale,
        scaling.u_limits.low, scaling.u_limits.high, *(side[:m] for side in scaling.box),
        *(scaling.slew or np.zeros((2, m))), *network.arrays,
        np.where(model.relevant, model.bound, HUGE), model.far_rounding,
        rest.first, rest.probe, rest.move, rest.least, *own.arrays,
    ]  # fmt: skip
    data = np.clip(np.concatenate([np.ravel(array) for array in arrays]), -HUGE, HUGE)
    return Constants(dict.fromkeys(SIZES, 0) | shared | own.sizes, data)
