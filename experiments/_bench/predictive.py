"""One step of the predictive filter, on the quadruple tank."""

import warnings

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._invariant.programs import PLAN_WEIGHT
from safe_io_gym._reports.tables import Table
from safe_io_gym._shield import Shield
from safe_io_gym.experiments._bench.race import Step, absent, installed, lap_rows, race
from safe_io_gym.experiments._bench.rig import Rig
from safe_io_gym.experiments._paper_plots import polytopic


def _cvxpy_step(shield: Shield, first: Array, solver: str) -> Step:
    """Return the same QP in CVXPY, compiled once. A failed solve repeats the last input."""
    import cvxpy as cp  # noqa: PLC0415 - optional

    model = polytopic(shield).predictor
    barrier = polytopic(shield).barrier
    A, _, _ = model.dynamics
    m = model.limits.m
    slot = model.u_slot
    scaling = model.limits.scaling
    rows = np.hstack([barrier.H[:, slot], barrier.G])
    H = barrier.H[rows.any(axis=1)]
    rows = rows[rows.any(axis=1)]
    x = cp.Variable(rows.shape[1])
    slack = cp.Parameter(len(H))
    wish = cp.Parameter(m)
    cost = cp.sum_squares(x[:m] - wish) + PLAN_WEIGHT * cp.sum_squares(x[m:])
    problem = cp.Problem(cp.Minimize(cost), [rows @ x <= slack])
    xi = polytopic(shield).numpy.resting_state(scaling.scaled_y(first[None]))[0]

    def step(u: Array, y: Array) -> tuple[Array]:
        after = A @ xi
        after[-len(y) :] = scaling.scaled_y(y)
        slack.value = 1 - H @ after
        wish.value = scaling.scaled_u(u)
        try:
            problem.solve(solver=solver, warm_start=True)
            after[slot] = xi[slot] if x.value is None else np.clip(x.value[:m], -1, 1)
        except cp.SolverError:
            after[slot] = xi[slot]
        xi[:] = after
        return (scaling.user_u(xi[slot]),)

    slack.value = np.ones(len(H))
    wish.value = np.zeros(m)
    problem.solve(solver=solver)
    return step


def measure(*, quick: bool) -> Table:
    """Race `guard.step` against CVXPY with each of three solvers."""
    rig = Rig("QuadrupleTank")
    steps = 200 if quick else 3_000
    shield = rig.fit(method="predictive")
    first = rig.plant()[1]
    filters: dict[str, Step] = {"guard.step": shield.start(first).step}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        if installed("cvxpy"):
            for solver in ("Clarabel", "OSQP", "DAQP"):
                filters[f"CVXPY, {solver}"] = _cvxpy_step(shield, first, solver.upper())
        laps = race(filters, rig.plant, rig.proposals(steps), rig.y_limits)
    title = f"A predictive step on the quadruple tank, {steps:,} steps"
    return Table(title, lap_rows(laps), absent("cvxpy"))
