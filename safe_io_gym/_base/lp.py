"""Linear programs over one polytope, kept warm in HiGHS."""

import math

import highspy
import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import FEASIBLE

_STATUS = highspy.HighsModelStatus
_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "threads": 1,
    "simplex_strategy": 4,  # primal: only the objective changes between most solves
    "simplex_iteration_limit": 20_000,
    "primal_feasibility_tolerance": FEASIBLE,
    "dual_feasibility_tolerance": FEASIBLE,
    "small_matrix_value": 1e-12,  # the least that HiGHS allows; it drops smaller entries
}
_DUAL_SIMPLEX = 1


class LinearProgram:
    """Maximises one objective after another over `H x <= c`, whose rows may change in place."""

    def __init__(self, H: Array, c: Array) -> None:
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._size = size = H.shape[1]
        self._columns = np.arange(size, dtype=np.int32)
        self._highs.addVars(size, np.full(size, -np.inf), np.full(size, np.inf))
        self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        self.add(H, c)

    def add(self, H: Array, c: Array) -> None:
        """Append the rows `H x <= c`."""
        rows, columns = np.nonzero(H)
        starts = np.searchsorted(rows, np.arange(len(H))).astype(np.int32)
        low = np.full(len(H), -np.inf)
        status = self._highs.addRows(
            len(H), low, c, len(rows), starts, columns.astype(np.int32), H[rows, columns]
        )
        if status == highspy.HighsStatus.kError:
            self._size = 0  # rows are missing, so no answer may be given from here on

    def move(self, row: int, bound: float) -> None:
        """Set the right-hand side of a row; infinity switches the row off."""
        self._highs.changeRowBounds(row, -np.inf, bound)

    def maximise(self, objective: Array) -> float:
        """Return the maximum: `inf` if unbounded, `-inf` if infeasible, NaN if HiGHS failed."""
        if not self._size:
            return math.nan
        self._highs.changeColsCost(self._size, self._columns, objective)
        value = self._run()
        if math.isnan(value) or value == -math.inf:  # ask again, cold and by the other method
            self._highs.clearSolver()
            self._highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
            value = self._run()
            self._highs.setOptionValue("simplex_strategy", _OPTIONS["simplex_strategy"])
        return value

    def point(self) -> Array:
        """Return where the last finite maximum was reached."""
        return np.array(self._highs.getSolution().col_value)

    def multipliers(self) -> Array:
        """Return how much each row held back the last finite maximum."""
        return np.abs(self._highs.getSolution().row_dual)

    def _run(self) -> float:
        # A run fixes the number of threads for all later ones, and fails under another number.
        highspy.Highs.resetGlobalScheduler(True)
        self._highs.run()
        highspy.Highs.resetGlobalScheduler(True)
        status = self._highs.getModelStatus()
        if status == _STATUS.kOptimal:
            return float(self._highs.getObjectiveValue())
        if status == _STATUS.kUnbounded:
            return math.inf
        return -math.inf if status == _STATUS.kInfeasible else math.nan


def deepest_point(H: Array, c: Array, softness: Array, cap: float = 1.0) -> tuple[Array, float]:
    """Return `(x, t)` with the largest `t <= cap` such that `H x + t softness <= c`.

    Where there is none, or HiGHS fails, `t` is `-inf` and `x` is zero.
    """
    depth = np.eye(1, H.shape[1] + 1, H.shape[1])
    program = LinearProgram(np.vstack([np.column_stack([H, softness]), depth]), np.append(c, cap))
    t = program.maximise(depth[0])
    return (program.point()[:-1], t) if math.isfinite(t) else (np.zeros(H.shape[1]), -math.inf)
