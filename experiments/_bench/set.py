"""The paper's maximal set."""

import logging
from importlib import import_module
from statistics import median
from time import perf_counter
from timeit import repeat

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._invariant.maximal import MAX_ITERATIONS
from safe_io_gym._reports.tables import Table
from safe_io_gym.experiments._bench.race import ROUNDS, absent, duration, installed, ratio
from safe_io_gym.experiments._paper import paper_shield
from safe_io_gym.experiments._paper_plots import polytopic


def _with_polytope(A: Array, B: Array) -> int:
    """Iterate `S = Pre(S) ∩ S` until no face cuts `S`, and return the number of faces."""
    import polytope  # noqa: PLC0415 - optional

    n = len(A)
    safe = polytope.box2poly([[-1, 1]] * n)
    inputs = np.outer([1, -1], np.eye(1, n + 1, n))
    for _ in range(MAX_ITERATIONS):
        rows = np.vstack([safe.A @ np.hstack([A, B]), inputs])
        lifted = polytope.Polytope(rows, np.append(safe.b, [1, 1]))
        smaller = polytope.projection(lifted, list(range(1, n + 1)), solver="fm").intersect(safe)
        # The package's own subset test is far slower than comparing the faces.
        known = np.column_stack([safe.A, safe.b])
        if all(
            np.abs(known - face).max(axis=1).min() < 1e-7
            for face in np.column_stack([smaller.A, smaller.b])
        ):
            break
        safe = smaller
    return len(safe.b)


def measure(*, quick: bool) -> Table:
    """Time our whole fit, from the log on, against the peer's iteration alone."""
    shield = paper_shield()
    ours = median(repeat(paper_shield, number=1, repeat=1 if quick else 2 * ROUNDS))
    results = {"Shield.fit": (ours, len(polytopic(shield).barrier.H))}
    if installed("polytope"):
        logging.getLogger("polytope").setLevel(logging.ERROR)
        import_module("polytope")
        start = perf_counter()
        with np.errstate(invalid="ignore"):
            faces = _with_polytope(shield.predictor.A, shield.predictor.B)
        results["polytope"] = (perf_counter() - start, faces)
    rows = [
        {"Tool": tool, "Time": duration(x), "Against ours": ratio(x, ours), "Faces": str(faces)}
        for tool, (x, faces) in results.items()
    ]
    return Table("The paper's maximal set", rows, absent("polytope"))
