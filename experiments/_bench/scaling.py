"""Fit time, step time and memory against a plant's size and delay."""

import tracemalloc
from timeit import repeat

import numpy as np

from safe_io_gym._reports.tables import Table
from safe_io_gym._shield import Shield, filter_of
from safe_io_gym.experiments._bench.race import duration, race, ratio
from safe_io_gym.experiments._bench.rig import Rig
from safe_io_gym.experiments._paper_plots import polytopic

_PLANTS = [
    *(
        (f"Double integrator, delay {x}", "DelayedDoubleIntegrator", {"delay": x})
        for x in (2, 0, 5, 10, 20)
    ),
    ("Quadruple tank", "QuadrupleTank", {}),
    ("Tank, non-minimum phase", "QuadrupleTankNonMinimumPhase", {}),
    *((f"Chain, {2 * x} states", "MassSpringChain", {"masses": x}) for x in (1, 2, 5, 10, 20)),
]
_THINNING = 40  # steps of the walk between two samples


def share_kept(maximal: Shield, predictive: Shield, samples: int) -> float:
    """Return the share of the maximal set's volume that is in the other, by a hit-and-run walk."""
    model = polytopic(maximal).predictor
    H = polytopic(maximal).barrier.H
    rng = np.random.default_rng(0)
    x = np.zeros(model.n)
    points = []
    shape = np.linalg.cholesky(np.linalg.inv(H.T @ H))  # directions that suit a thin set
    for _ in range(samples):
        for direction in rng.normal(size=(_THINNING, model.n)) @ shape.T:
            closing = H @ direction / (1 - H @ x)
            x = x + rng.uniform(1 / closing.min(), 1 / closing.max()) * direction
        points.append(x)
    centre, scale = model.state_units
    return float(np.mean(predictive.h(centre + scale * np.array(points)) >= 0))


def measure(*, quick: bool) -> Table:
    """Fit each plant with default options, and run a bang-bang agent on it."""
    rows = []
    first = 0.0
    steps = 200 if quick else 2_000
    for label, name, options in _PLANTS[:: 5 if quick else 1]:
        rig = Rig(name, **options)
        seconds = min(repeat(rig.fit, number=1, repeat=1 if quick else 3))
        first = first or seconds
        tracemalloc.start()
        shield = rig.fit()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        step = shield.start(rig.plant()[1]).step
        lap = race({"": step}, rig.plant, rig.proposals(steps), rig.y_limits)[""]
        row = {
            "Plant": label,
            "Inputs": str(filter_of(shield).predictor.limits.m),
            "Shield": f"{shield.method}, t_ini {shield.t_ini}",
            "Fit": f"{duration(seconds)} ({ratio(seconds, first)})",
            "Fit's memory": f"{peak / 1e6:.0f} MB",
            "Step": duration(lap.mean),
            "Violations": str(lap.violations),
        }
        if shield.method == "maximal":
            predictive = rig.fit(method="predictive", t_ini=shield.t_ini)
            row["Predictive share"] = f"{100 * share_kept(shield, predictive, steps):.1f} %"
        rows.append(row)
    return Table("Size and delay", rows)
