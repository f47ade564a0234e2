"""Whose arrays these are, and their way to the host and back."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from safe_io_gym._base.library import NUMPY, Library


class Kind(NamedTuple):
    """A library's name, whether its floats are doubles, and for torch their device."""

    name: str = "numpy"
    is_double: bool = True
    device: Any = None


def kind_of(x: Any) -> Kind:
    """Return the kind of an array. Anything else counts as NumPy's."""
    if hasattr(x, "is_cuda"):
        return Kind("torch", x.is_floating_point() and x.element_size() == 8, x.device)
    if hasattr(x, "at") and hasattr(x, "aval"):
        return Kind("jax", x.dtype == np.float64)
    return Kind()


@cache
def library_of(kind: Kind) -> Library:
    """Return the library for arrays of some kind."""
    if kind.name == "torch":
        from safe_io_gym._base.torch_library import TorchLibrary  # noqa: PLC0415 - optional

        return TorchLibrary(kind.device, is_double=kind.is_double)
    if kind.name == "jax":
        from safe_io_gym._base.jax_library import JaxLibrary  # noqa: PLC0415 - optional

        return JaxLibrary(is_double=kind.is_double)
    return NUMPY


def is_accelerated(x: Any) -> bool:
    """Say whether an array lies elsewhere than on the CPU."""
    device = getattr(x, "device", None)
    return getattr(device, "type", getattr(device, "platform", "cpu")) != "cpu"


def on_host(x: Any) -> Any:
    """Return a copy of an array of torch or JAX in NumPy, and anything else as it is."""
    name = kind_of(x).name
    if name == "torch":
        is_short = x.is_floating_point() and x.element_size() < 4
        return (x.float() if is_short else x).numpy(force=True).copy()
    return np.array(x) if name == "jax" else x


def beside(x: np.ndarray[Any, Any], other: Any) -> Any:
    """Return a NumPy array in the library and on the device of an `other`, with floats as wide."""
    kind = kind_of(other)
    x = np.array(x, np.float32 if x.dtype == np.float64 and not kind.is_double else x.dtype)
    if kind.name == "jax":
        is_single = len(other.devices()) == 1
        return other.__array_namespace__().asarray(x, device=other.device if is_single else None)
    return library_of(kind).array(x)
