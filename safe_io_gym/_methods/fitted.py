"""What every method gives."""

from typing import NamedTuple

from safe_io_gym._filters.interface import Filter
from safe_io_gym._predictors.evidence import Evidence


class Fitted(NamedTuple):
    """An audited filter, its evidence, and what the user is to be warned of."""

    filter: Filter
    evidence: Evidence
    doubts: list[str]  # of whether the log is good enough
    notices: tuple[str, ...] = ()  # whatever else the user must be warned of
