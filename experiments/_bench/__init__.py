"""Benchmarks. Each section measures us and the installed peers on the same work, in one run."""

from importlib import import_module

from threadpoolctl import threadpool_limits

from safe_io_gym._reports.tables import Table

SECTIONS = (
    "step",
    "batch",
    "vector",
    "predictive",
    "backup",
    "hopper",
    "devices",
    "set",
    "training",
    "features",
    "scaling",
    "memory",
    "noise",
    "soak",
    "careful",
    "unsafe",
)


def measure(section: str, *, quick: bool) -> Table:
    """Run one section on one core."""
    module = import_module(f"{__name__}.{section}")
    with threadpool_limits(1):
        table: Table = module.measure(quick=quick)
    return table
