"""The paper's QP in other tools, on the shield's own predictor and safe set."""

import numpy as np
import osqp
from scipy import sparse

from safe_io_gym._base.arrays import Array
from safe_io_gym._shield import Shield
from safe_io_gym.experiments._paper_plots import polytopic


class PaperQP:
    """`min (u - wish)² + beta λ²` subject to `h(next) >= (1 - λ) h`, in `u` and `sqrt(beta) λ`.

    A subclass solves it. Where a solver fails, the last input is repeated.
    """

    def __init__(self, shield: Shield) -> None:
        core = polytopic(shield)
        predictor = shield.predictor
        self._H = core.barrier.H
        self._lambda = core.settings.lambda_min
        self._root = core.settings.beta**0.5
        self._A = predictor.A
        self._B = predictor.B[:, 0]
        self._g = self._H @ self._B
        self._xi = np.zeros(len(self._A))

    def solve(self, slack: Array, h: float, wish: float) -> float | None:
        """Return `u`, given that the next state's margins are `slack - g u`."""
        raise NotImplementedError

    def decide(self, xi: Array, wish: float, y: float | None = None) -> tuple[float, Array]:
        """Return the input, and the next state without it."""
        after = self._A @ xi
        if y is not None:
            after[-1] = y
        h = max(1 - (self._H @ xi).max(), 0.0)
        u = self.solve(1 - self._H @ after, h, wish)
        return float(self._B @ xi) if u is None else min(max(u, -1.0), 1.0), after

    def step(self, wish: Array, y: Array) -> tuple[Array]:
        """Do what `Guard.step` does, but for its checks and its monitor."""
        u, after = self.decide(self._xi, wish[0], y[0])
        self._xi = after + self._B * u
        return (np.array([u]),)


class WithOsqp(PaperQP):
    """OSQP, set up once and warm-started. With `fixed`, λ is held and no matrix changes."""

    def __init__(self, shield: Shield, *, fixed: bool = False) -> None:
        super().__init__(shield)
        self._fixed = fixed
        self._movable = np.flatnonzero(self._g)
        g = self._g[self._movable, None]
        A = g if fixed else np.block([[g, -np.ones_like(g)], [np.eye(1, 2, 1)]])
        matrix = sparse.csc_matrix(A)
        size = A.shape[1]
        self._entries = matrix.data.copy()
        self._q = np.zeros(size)
        self._upper = np.full(len(A), self._root)
        lower = np.full(len(A), -np.inf)
        lower[len(g) :] = self._root * self._lambda
        self._solver = osqp.OSQP()
        self._solver.setup(
            sparse.csc_matrix(np.eye(size)), self._q, matrix, lower, self._upper, verbose=False
        )

    def solve(self, slack: Array, h: float, wish: float) -> float | None:
        """See `PaperQP.solve`."""
        rows = len(self._movable)
        self._q[0] = -wish
        if self._fixed:
            self._solver.update(q=self._q, u=slack[self._movable] - (1 - self._lambda) * h)
        else:
            self._entries[rows:-1] = -h / self._root
            self._upper[:rows] = slack[self._movable] - h
            self._solver.update(q=self._q, u=self._upper, Ax=self._entries)
        result = self._solver.solve(raise_error=False)
        return None if "infeasible" in result.info.status else float(result.x[0])


class WithCvxpy(PaperQP):
    """CVXPY with Clarabel, compiled once with parameters."""

    def __init__(self, shield: Shield) -> None:
        import cvxpy as cp  # noqa: PLC0415 - optional

        super().__init__(shield)
        self._movable = np.flatnonzero(self._g)
        self._u = cp.Variable()
        decay = cp.Variable()
        self._slack = cp.Parameter(len(self._movable))
        self._h = cp.Parameter()
        self._wish = cp.Parameter()
        after = self._slack - self._g[self._movable] * self._u
        barrier = after >= self._h * (1 - decay / self._root)
        self._problem = cp.Problem(
            cp.Minimize((self._u - self._wish) ** 2 + decay**2),
            [barrier, decay >= self._root * self._lambda, decay <= self._root],
        )
        self.solve(np.ones(len(self._g)), 1.0, 0.0)

    def solve(self, slack: Array, h: float, wish: float) -> float | None:
        """See `PaperQP.solve`."""
        self._slack.value = slack[self._movable]
        self._h.value = h
        self._wish.value = wish
        self._problem.solve(solver="CLARABEL", warm_start=True)
        return None if self._u.value is None else float(self._u.value)
