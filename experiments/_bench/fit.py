"""What the vain attempt at a maximal set adds to a fit."""

from functools import partial
from statistics import median
from timeit import repeat

from safe_io_gym._reports.tables import Table
from safe_io_gym.experiments._bench.race import ROUNDS, duration, ratio
from safe_io_gym.experiments._bench.rig import Rig


def measure(*, quick: bool) -> Table:
    """Fit the quadruple tank, for which "auto" ends in the predictive method."""
    rig = Rig("QuadrupleTank")
    rounds = 1 if quick else ROUNDS
    times = {
        method: median(repeat(partial(rig.fit, method=method), number=1, repeat=rounds))
        for method in ("auto", "predictive")
    }
    rows = [
        {"Method": name, "Time": duration(x), "Against predictive": ratio(x, times["predictive"])}
        for name, x in times.items()
    ]
    return Table("Fitting the quadruple tank", rows)
