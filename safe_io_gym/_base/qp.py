"""The QP solvers. Every QP here is a weighted projection onto a polytope."""

import ctypes
import signal
import threading
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

import daqp
import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import FEASIBLE

_DAQP_SETTINGS = {"primal_tol": FEASIBLE / 10, "iter_limit": 3_000, "zero_tol": 1e-14}
_OSQP_SETTINGS = {
    "verbose": False,
    "eps_abs": 10 * FEASIBLE,
    "eps_rel": 0.0,
    "max_iter": 2_000,
    # The rows come with unit length. OSQP's own tuning stalls where one input alone is safe.
    "scaling": 0,
    "adaptive_rho": False,
    "rho": 1.0,
}
_NO_BOUND = -1e30  # DAQP's minus infinity

# While it solves, OSQP puts its own handler of Ctrl-C in the place of the process's. Two solves at
# once would leave it there for good.
_SIGINT_HANDLER = threading.Lock()


class Solution(NamedTuple):
    """A solver's answer, not yet checked, and its rows' multipliers."""

    x: Array
    multipliers: Array


class Projector(Protocol):
    """Minimises `sum(weights * (x - target)**2) / 2` subject to `A x <= b`, for fixed `A`."""

    def __init__(self, A: Array, weights: Array) -> None: ...

    def project(self, target: Array, b: Array) -> Solution | None:
        """Return the answer, or None if the problem is infeasible or the solver failed."""


def _unit_rows(A: Array) -> tuple[Array, Array]:
    norms = np.linalg.norm(A, axis=1)
    norms[norms == 0] = 1.0
    return np.ascontiguousarray(A / norms[:, None]), 1 / norms


class Daqp:
    """DAQP, a dense active-set solver, warm-started from its last success."""

    def __init__(self, A: Array, weights: Array) -> None:
        self._root = np.sqrt(weights)
        self._slope = -self._root
        self._A, self._row_scale = _unit_rows(A / self._root)
        self._model: daqp.Model | None = None

    def project(self, target: Array, b: Array) -> Solution | None:
        """See `Projector.project`."""
        f = target * self._slope
        upper = b * self._row_scale
        warm = self._model is not None
        if self._model is not None:
            flag = self._model.update(f=f, bupper=upper)
        else:
            self._model = daqp.Model()
            lower = np.full(len(b), _NO_BOUND)
            flag, _ = self._model.setup(np.eye(len(f)), f, self._A, upper, lower)
            if flag >= 0:
                self._model.settings = _DAQP_SETTINGS
        if flag >= 0:
            x, _, flag, info = self._model.solve()
            if flag > 0:
                return Solution(x / self._root, info["lam"] * self._row_scale)
        self._model = None
        return self.project(target, b) if warm else None


@cache
def _interrupt_flag(library: str) -> Callable[[], int]:
    """Return OSQP's own record of Ctrl-C. Its status misses one that comes after its last look."""
    return getattr(ctypes.CDLL(library), "osqp_is_interrupted", lambda: 0)


class Osqp:
    """OSQP, a first-order solver, warm-started."""

    def __init__(self, A: Array, weights: Array) -> None:
        import osqp  # noqa: PLC0415 - slow to import, and few ask for it
        from scipy import sparse  # noqa: PLC0415

        A, self._row_scale = _unit_rows(A)
        self._weights = weights
        self._solver = osqp.OSQP()
        self._caught_interrupt = _interrupt_flag(self._solver.ext.__file__)
        self._solver.setup(
            P=sparse.csc_matrix(np.diag(weights)),
            q=np.zeros(len(weights)),
            A=sparse.csc_matrix(A),
            l=np.full(len(A), -np.inf),
            u=np.ones(len(A)),
            **_OSQP_SETTINGS,
        )

    def project(self, target: Array, b: Array) -> Solution | None:
        """See `Projector.project`."""
        self._solver.update(q=-self._weights * target, u=b * self._row_scale)
        with _SIGINT_HANDLER:
            result = self._solver.solve(raise_error=False)
            interrupted = result.info.status == "interrupted" or self._caught_interrupt()
        if interrupted:
            signal.raise_signal(signal.SIGINT)
        if result.info.status != "solved":
            return None
        return Solution(np.array(result.x), result.y * self._row_scale)
