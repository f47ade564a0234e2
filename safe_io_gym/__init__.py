"""Hard input and output limits for reinforcement learning, from nothing but a log."""

from importlib import import_module as _import_module
from pathlib import Path as _Path

from safe_io_gym import functional
from safe_io_gym._base.errors import (
    BudgetError,
    DataError,
    EmptySafeSetError,
    SafeIOError,
    SafeIOWarning,
    UnsafeStateError,
)
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._interfaces.assessment import Assessment
from safe_io_gym._limits.polytope import Polytope
from safe_io_gym._runtime.decision import Decision
from safe_io_gym._runtime.guard import Guard
from safe_io_gym._shield import Shield
from safe_io_gym._trials.assess import assess
from safe_io_gym._trials.learn import learn_shield
from safe_io_gym.wrappers import ObserveHistory, ShieldAction, collect

__version__ = "0.1.0"

__all__ = [
    "Assessment",
    "BudgetError",
    "DataError",
    "Dataset",
    "Decision",
    "EmptySafeSetError",
    "Guard",
    "ObserveHistory",
    "Polytope",
    "SafeIOError",
    "SafeIOWarning",
    "Shield",
    "ShieldAction",
    "UnsafeStateError",
    "assess",
    "collect",
    "functional",
    "learn_shield",
]

# In a checkout, the subpackages envs, agents and experiments lie beside this folder, not in it.
if not (_Path(__file__).parent / "envs").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

_import_module("safe_io_gym.envs")  # registers the SafeIO/ envs
