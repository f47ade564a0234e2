"""The compiled kernel, where the install built one."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from safe_io_gym._filters.decision import Decision
from safe_io_gym._filters.kernel.constants import Constants

if TYPE_CHECKING:
    from safe_io_gym._filters.kernel.binding import Kernel


def _binding() -> Any:
    if os.environ.get("SAFE_IO_GYM_KERNEL") == "numpy":
        return None
    try:
        return import_module("safe_io_gym._filters.kernel.binding")
    except ImportError:
        return None


def kernel_in_use() -> str:
    """Say which code runs the shields made from now on."""
    return "compiled kernel" if _binding() else "NumPy, without the compiled kernel"


def kernel_for(constants: Constants) -> "Kernel | None":
    """Return a kernel that holds a copy of the constants."""
    binding, sizes = _binding(), np.array(list(constants.sizes.values()), dtype=np.intc)
    return binding.Kernel(sizes, constants.data, np.empty, Decision) if binding else None
