"""A batch of states of the paper's plant."""

from collections.abc import Callable
from functools import partial
from statistics import median
from timeit import timeit

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._data.windows import past_windows
from safe_io_gym._reports.tables import Table
from safe_io_gym.experiments._bench.peers import WithOsqp
from safe_io_gym.experiments._bench.race import ROUNDS, duration, ratio
from safe_io_gym.experiments._bench.step import LAMBDA_MIN, paper_plant, proposals
from safe_io_gym.experiments._paper import T_INI, paper_shield

_SIZE = 2_048
_OUR_REPEATS = 20  # a round; one call is too short to time


def measure(*, quick: bool) -> Table:
    """Filter consecutive states of one run, which is the order that suits a warm start best."""
    shield = paper_shield(LAMBDA_MIN)
    wishes = proposals(_SIZE)
    plant, y = paper_plant()
    guard = shield.start(y)
    samples = [[0.0, 0.0]] * T_INI
    for wish in wishes:
        u = guard.step(wish, y).u
        samples.append([u[0], y[0]])
        y = plant(u)
    states = past_windows(np.array(samples), 1, T_INI + np.arange(_SIZE), T_INI)

    def looped(peer: WithOsqp) -> Array:
        return np.array(
            [
                [peer.decide(xi, wish)[0]]
                for xi, (wish,) in zip(states, wishes.tolist(), strict=True)
            ]
        )

    filters: dict[str, tuple[Callable[[], Array], int]] = {
        "shield.filter": (lambda: shield.filter(states, wishes).u, _OUR_REPEATS),
        "OSQP in a loop": (partial(looped, WithOsqp(shield)), 1),
        "OSQP in a loop, λ fixed": (partial(looped, WithOsqp(shield, fixed=True)), 1),
    }
    rounds = [
        [timeit(call, number=number) / number for call, number in filters.values()]
        for _ in range(1 if quick else 2 * ROUNDS)
    ]
    times = [median(column) for column in zip(*rounds, strict=True)]
    rows = []
    for (name, (call, _)), seconds in zip(filters.items(), times, strict=True):
        h = shield.h(states @ shield.predictor.A.T + call() @ shield.predictor.B.T)
        rows.append(
            [name, duration(seconds), ratio(seconds, times[0]), f"{np.sum(h < -FEASIBLE):,}"]
        )
    header = ["Filter", "Time", "Against ours", "Answers that leave the safe set"]
    return Table(f"A batch of {_SIZE:,} states", header, rows)
