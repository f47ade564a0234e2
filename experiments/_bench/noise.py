"""How often a noisy reading passes the error bound, beside how often it is said to."""

import warnings
from collections.abc import Callable

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._data.dataset import assemble, starts_of
from safe_io_gym._data.windows import past_windows
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym._shield import Shield, evidence_of, filter_of
from safe_io_gym.experiments._bench.rig import Rig
from safe_io_gym.wrappers import collect

Noise = Callable[[np.random.Generator, int], Array]

_SAMPLES = 6_000
_NOISES: dict[str, Noise] = {
    "uniform, ±0.01": lambda rng, size: rng.uniform(-0.01, 0.01, size),
    "Gaussian, σ = 0.005": lambda rng, size: rng.normal(0, 0.005, size),
}


def _row(rig: Rig, noise: Noise, steps: int, seed: int) -> Row:
    rng = np.random.default_rng(seed)
    clean = collect(rig.make(), _SAMPLES, seed=seed)
    data = assemble(clean.u, clean.y + noise(rng, _SAMPLES)[:, None], starts_of(clean))
    shield = Shield.fit(data, u_limits=(-1, 1), y_limits=(-1, 1))
    plant, y = rig.plant()
    errors = noise(rng, steps)
    rows = []
    guard = shield.start(y + errors[0])
    for wish, error in zip(rig.proposals(steps), errors, strict=True):
        decision = guard.step(wish, y + error)
        rows.append((decision.u[0], y[0] + error, abs(y[0]), decision.certified))
        y = plant(decision.u)
    run = np.array(rows)
    predictor = shield.predictor
    ends = np.arange(shield.t_ini, steps)
    predicted = past_windows(run[:, :2], 1, ends, shield.t_ini) @ predictor.R[0] + predictor.offset
    exceeded = np.sum(np.abs(run[ends, 1] - predicted) > predictor.noise_bound)
    chance = filter_of(shield).exceedance(evidence_of(shield).windows)
    return {
        "t_ini": str(shield.t_ini),
        "Bound": f"{predictor.noise_bound[0]:.4f}",
        "Exceedances, stated": f"{steps * chance:.1f}",
        "Measured": f"{exceeded:,}",
        "Uncertified": f"{np.sum(run[:, 3] == 0):,}",
        "Peak": f"{run[:, 2].max():.3f}",
        "Violations": f"{np.sum(run[:, 2] > 1):,}",
    }


def measure(*, quick: bool) -> Table:
    """Fit a noisy log of the paper's plant with default options, and run a bang-bang agent."""
    rig = Rig("DelayedDoubleIntegrator")
    steps = 500 if quick else 100_000
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafeIOWarning)  # uncertified steps are counted instead
        rows = [
            {"Noise": name, "Seed": str(seed), **_row(rig, noise, steps, seed)}
            for name, noise in _NOISES.items()
            for seed in range(1 if quick else 3)
        ]
    return Table(f"Sensor noise, {_SAMPLES:,} samples and then {steps:,} steps", rows)
