"""Optional dependencies."""

from importlib.util import find_spec

from safe_io_gym._base.errors import SafeIOError


class MissingExtraError(SafeIOError, ImportError):
    """An optional dependency is not installed; either kind of handler catches it."""


def require(module: str, extra: str, otherwise: str = "") -> None:
    """Say which extra brings `module`, if it is missing."""
    if find_spec(module) is None:
        raise MissingExtraError(
            f'{module} is not installed; run pip install ".[{extra}]" in a clone of safe_io_gym'
            + (f", or {otherwise}" if otherwise else "")
        )
