"""What the polytopic filter keeps between the steps of one episode."""

from functools import cached_property
from typing import Any

from safe_io_gym._filters.polytopic.programs import Programs
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._safe_sets.barrier import Barrier
from safe_io_gym._safe_sets.margin import Margin


class Workspace:
    """Warm solvers and the last plan. Solvers are made when first needed, and never pickled."""

    corrected = False  # whether the last step needed the solver

    def __init__(self, model: LinearPredictor, barrier: Barrier) -> None:
        self._model, self._barrier = model, barrier
        self.plan: list[float] | None = None
        self.outside = 0  # steps in a row outside the safe set
        self.detour: Programs | None = None

    @cached_property
    def margin(self) -> Margin:
        """The barrier's evaluator."""
        return Margin(self._barrier)

    @cached_property
    def programs(self) -> Programs:
        """The step's problems."""
        return Programs(self._model, self._barrier)

    def __getstate__(self) -> dict[str, Any]:
        kept = ("_model", "_barrier", "plan", "outside", "corrected")
        return {key: getattr(self, key) for key in kept} | {"detour": None}
