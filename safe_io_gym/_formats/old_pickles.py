"""Pickles from the releases whose modules lay loose in the package.

A pickle names each class by its module. Those names are kept importable here: with today's class
where it is public, and with a bare record where it was a part of a shield.
"""

import sys
from types import ModuleType
from typing import Any

from safe_io_gym._base import errors
from safe_io_gym._base.saved import Saved
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._filters.decision import Decision
from safe_io_gym._predictors.linear.matrices import UserPredictor
from safe_io_gym._solvers.polytope import Polytope

_PUBLIC = {"_dataset": Dataset, "_decision": Decision, "_polytope": Polytope}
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
    modules: dict[str, dict[str, Any]] = {
        key: {kind.__name__: kind} for key, kind in _PUBLIC.items()
    }
    modules |= {key: dict.fromkeys(names.split(), _Record) for key, names in _PARTS.items()}
    modules |= {"_errors": vars(errors), "_predictor": {"Predictor": UserPredictor}}
    for key, classes in modules.items():
        module = sys.modules[f"safe_io_gym.{key}"] = ModuleType(f"safe_io_gym.{key}")
        vars(module).update({name: x for name, x in classes.items() if isinstance(x, type)})


def _saved(record: object) -> Saved:
    parts = {key: _saved(x) for key, x in vars(record).items() if isinstance(x, _Record)}
    return vars(record) | parts


def migrated(state: Saved) -> Saved:
    """Return the attributes of an old pickled shield as the content of a version 1 file."""
    core = _saved(state["_core"])
    settings = {key: core[key] for key in ("lambda_min", "beta", "solver")}
    return core | {"version": 1, "settings": settings, "evidence": _saved(state["_evidence"])}
