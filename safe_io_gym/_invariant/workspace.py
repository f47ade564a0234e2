"""What the filter keeps between the steps of one episode."""

from functools import cached_property
from typing import Any

from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._invariant.barrier import Barrier
from safe_io_gym._invariant.margin import Margin
from safe_io_gym._invariant.programs import Programs


class Workspace:
    """Warm solvers and the last plan. Solvers are made when first needed, and never pickled."""

    corrected = False  # whether the last step needed the solver

    def __init__(self, model: LinearPredictor, barrier: Barrier) -> None:
        self._model = model
        self._barrier = barrier
        self.plan: list[float] | None = None
        self.outside = 0  # steps in a row outside the safe set
        self.recovery_programs: Programs | None = None

    def without_past(self) -> "Workspace":
        """Forget the episode, keep the solvers, and return the workspace."""
        self.plan = None
        self.outside = 0
        return self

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
        return {key: getattr(self, key) for key in kept} | {"recovery_programs": None}
