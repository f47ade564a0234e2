"""A batch of states of the paper's plant."""

from collections.abc import Callable
from functools import partial

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._reports.tables import Table
from safe_io_gym.experiments._bench.peers import WithOsqp
from safe_io_gym.experiments._bench.race import ROUNDS, duration, median_times, ratio, recorded_run
from safe_io_gym.experiments._bench.step import LAMBDA_MIN, paper_plant, proposals
from safe_io_gym.experiments._paper import paper_shield

_SIZE = 2_048
_OUR_REPEATS = 20  # a round; one call is too short to time


def measure(*, quick: bool) -> Table:
    """Filter consecutive states of one run, which is the order that suits a warm start best."""
    shield = paper_shield(LAMBDA_MIN)
    wishes = proposals(_SIZE)
    states, _ = recorded_run(shield, *paper_plant(), wishes)

    def looped(peer: WithOsqp) -> Array:
        pairs = zip(states, wishes[:, 0].tolist(), strict=True)
        return np.array([[peer.decide(xi, wish)[0]] for xi, wish in pairs])

    filters: dict[str, tuple[Callable[[], Array], int]] = {
        "shield.filter": (lambda: shield.filter(states, wishes).u, _OUR_REPEATS),
        "OSQP in a loop": (partial(looped, WithOsqp(shield)), 1),
        "OSQP in a loop, λ fixed": (partial(looped, WithOsqp(shield, fixed=True)), 1),
    }
    times = median_times([*filters.values()], 1 if quick else 2 * ROUNDS)
    rows = []
    for (name, (call, _)), seconds in zip(filters.items(), times, strict=True):
        h = shield.h(states @ shield.predictor.A.T + call() @ shield.predictor.B.T)
        row = {
            "Filter": name,
            "Time": duration(seconds),
            "Against ours": ratio(seconds, times[0]),
            "Answers that leave the safe set": f"{np.sum(h < -FEASIBLE):,}",
        }
        rows.append(row)
    return Table(f"A batch of {_SIZE:,} states", rows)
