"""Pickles from releases whose modules lay elsewhere in the package.

A pickle names each class by its module. Those names are kept importable here: with today's class
where it is public, and with a bare record where it was a part of a shield.
"""

import sys
from types import ModuleType
from typing import Any

from safe_io_gym._backup.ensemble import UserBound
from safe_io_gym._base import errors
from safe_io_gym._base.saved import Saved
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._identification.matrices import UserPredictor
from safe_io_gym._limits.polytope import Polytope
from safe_io_gym._runtime.decision import Decision

_PUBLIC: dict[str, dict[str, Any]] = {
    "_dataset": {"Dataset": Dataset},
    "_decision": {"Decision": Decision},
    "_errors": vars(errors),
    "_filters.decision": {"Decision": Decision},
    "_polytope": {"Polytope": Polytope},
    "_predictor": {"Predictor": UserPredictor},
    "_predictors.linear.matrices": {"UserPredictor": UserPredictor},
    "_predictors.neural.model": {"UserBound": UserBound},
    "_solvers.polytope": {"Polytope": Polytope},
}
_PARTS = {
    "_barrier": "Barrier",
    "_evidence": "Evidence",
    "_filter": "Filter",
    "_frame": "Frame",
    "_interval": "IntervalFilter",
    "_limits": "Limits",
    "_model": "Model",
    "_qp": "Daqp Osqp",
}


class _Record:
    """Takes whatever attributes were pickled. They have the names of the shield file's keys."""


def keep_importable() -> None:
    """Register the old modules."""
    modules = _PUBLIC | {key: dict.fromkeys(x.split(), _Record) for key, x in _PARTS.items()}
    for key, classes in modules.items():
        name = f"safe_io_gym.{key}"
        module = sys.modules.setdefault(name, ModuleType(name))  # `_limits` is a package today
        vars(module).update({kind: x for kind, x in classes.items() if isinstance(x, type)})


def _saved(record: object) -> Saved:
    parts = {key: _saved(x) for key, x in vars(record).items() if isinstance(x, _Record)}
    return vars(record) | parts


def migrated(state: Saved) -> Saved:
    """Return the attributes of an old pickled shield as the content of a version 1 file."""
    core = _saved(state["_core"])
    settings = {key: core[key] for key in ("lambda_min", "beta", "solver")}
    return core | {"version": 1, "settings": settings, "evidence": _saved(state["_evidence"])}
