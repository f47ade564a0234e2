"""The simulation study of Bajelani and van Heusden, with our values beside theirs."""

from pathlib import Path

import gymnasium as gym
import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.files import write_text
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._data.windows import past_windows
from safe_io_gym._identification.matrices import extended_dynamics
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym._shield import Shield
from safe_io_gym.agents import RandomAgent
from safe_io_gym.agents._baselines import lqr_gain
from safe_io_gym.experiments._paper_plots import (
    plot_barrier,
    plot_projections,
    plot_simulation,
    polytopic,
)

T_INI = 5
SAMPLES = 17
PERIOD = 0.1
STEPS = 4_000
HOLD = 20
LAMBDAS = (0.01, 0.1, 1.0)
PRINTED_R = np.array([[0.005, 0.01, 0, 0, 0, 0, 0, -0.5, 0, 1.5]])
PRINTED_K = "0.05, 0.16, 0.15, 0.143, 0.13, 0, 0, -5.44, -5.16, 11.46"


class PaperPlant:
    """The paper's plant in float64, at rest at zero, with no saturation."""

    def __init__(self) -> None:
        self.y = self._speed = self._older = self._newer = 0.0

    def step(self, u: float) -> float:
        """Apply an input, which acts two steps later, and return the next output."""
        self.y = self.y + PERIOD * self._speed
        self._speed = self._speed + PERIOD * self._older
        self._older = self._newer
        self._newer = u
        return self.y


def paper_log(seed: int = 0) -> Dataset:
    """Return 17 samples under a normally distributed input."""
    u = np.random.default_rng(seed).normal(size=SAMPLES)
    plant = PaperPlant()
    return Dataset(u, [0.0, *map(plant.step, u[:-1])])


def paper_shield(lambda_min: float = 1.0, seed: int = 0) -> Shield:
    """Return the shield with the paper's settings."""
    return Shield.fit(
        paper_log(seed), u_limits=(-1, 1), y_limits=(-1, 1), t_ini=T_INI, lambda_min=lambda_min
    )


def _gain(R: Array) -> Array:
    return lqr_gain(*extended_dynamics(R, T_INI)[:2], np.eye(R.shape[1]), 1.0)


def simulate(shield: Shield | None, K: Array, seed: int) -> dict[str, Array]:
    """Run held random inputs for the first half and LQR for the second; without a shield, clip."""
    plant = PaperPlant()
    guard = shield.start(0.0) if shield else None
    agent = RandomAgent(gym.spaces.Box(-1, 1, dtype=np.float64), hold=HOLD, seed=seed)
    inputs = [0.0] * T_INI
    outputs = [0.0] * T_INI
    rows = []
    for t in range(STEPS):
        wish = agent() if t < STEPS // 2 else -K @ (inputs[-T_INI:] + outputs[-T_INI:])
        u, *rest = guard.step(wish, plant.y) if guard else (wish.clip(-1, 1), 0, 0, 0, 0)
        inputs.append(float(u[0]))
        outputs.append(plant.y)
        rows.append((t * PERIOD, wish[0], u[0], plant.y, *rest))
        plant.step(inputs[-1])
    names = ("time", "proposed", "u", "y", "h", "decay", "intervened", "certified")
    return dict(zip(names, np.array(rows, dtype=float).T, strict=True))


def _listed(row: Array, decimals: int) -> str:
    return ", ".join(f"{value:g}" for value in row.ravel().round(decimals) + 0.0)


def _values(data: Dataset, shield: Shield, runs: dict[float, dict[str, Array]]) -> Table:
    samples = np.hstack([data.u, data.y])
    R = shield.predictor.R
    hankel = past_windows(samples, 1, np.arange(T_INI + 1, SAMPLES + 1), T_INI + 1).T
    W = past_windows(samples, 1, np.arange(T_INI, SAMPLES), T_INI).T
    future = data.y[T_INI:].T
    misfit = [np.abs(row @ W - future).max() for row in (PRINTED_R, R)]
    rows = [
        ["Hankel size", "6 × 12", f"{len(hankel) // 2} × {hankel.shape[1]}", "The same."],
        ["Hankel rank", "10", str(np.linalg.matrix_rank(hankel)), "The same."],
        [
            "R",
            _listed(PRINTED_R, 4),
            _listed(R, 4),
            f"The past windows have rank {np.linalg.matrix_rank(W)} of {len(W)}, so R is not "
            f"unique. Ours has the least norm. They miss the log by {misfit[0]:.0e} and "
            f"{misfit[1]:.0e}. The safe sets differ only on windows that the plant cannot produce.",
        ],
        [
            "K, from the printed R",
            PRINTED_K,
            _listed(_gain(PRINTED_R), 3),
            "The same, with the last digits cut off.",
        ],
        [
            "K, from our R",
            "",
            _listed(_gain(R), 3),
            "It follows R. Both give the same input on every trajectory of the plant.",
        ],
        [
            "Rows of H",
            "120",
            str(len(polytopic(shield).barrier.H)),
            "We keep no redundant face; the paper notes that its representation is not unique.",
        ],
        [
            "Error bound",
            "none",
            f"{shield.predictor.noise_bound[0]:.1e}",
            "Without one, round-off alone carries the output past its limit.",
        ],
        [
            "h at the origin",
            "not given",
            f"{shield.h(np.zeros(2 * T_INI)):.3f}",
            "We scale each face to 1 there. Another scaling gives other curves of h.",
        ],
        [
            "Steps with λ above λ_min",
            "some",
            str(sum(int(np.sum(run["decay"] > value)) for value, run in runs.items())),
            "Under our scaling every level set of h is invariant too, so λ_min is always feasible.",
        ],
    ]
    header = ("Quantity", "Printed", "Ours", "Why")
    return Table("The paper's values and ours", [dict(zip(header, x, strict=True)) for x in rows])


def _judged(name: str, run: dict[str, Array]) -> Row:
    size = np.abs(run["y"])
    return {"λ_min": name, "Peak |y|": f"{size.max():.6f}", "Violations": f"{np.sum(size > 1):,}"}


def _outcomes(runs: dict[float, dict[str, Array]], unshielded: dict[str, Array]) -> Table:
    rows = [
        {
            **_judged(f"{value:g}", run),
            "Corrected": f"{np.sum(run['intervened'] > 0):,}",
            "Uncertified": f"{np.sum(run['certified'] == 0):,}",
        }
        for value, run in runs.items()
    ]
    return Table(f"{STEPS:,} steps", [*rows, _judged("no shield", unshielded)])


def write_study(folder: Path, seed: int) -> list[Table]:
    """Write the three figures and the tables, and return the tables."""
    shields = {value: paper_shield(value, seed) for value in LAMBDAS}
    shield = shields[1.0]
    K = _gain(shield.predictor.R)
    runs = {value: simulate(each, K, seed) for value, each in shields.items()}
    tables = [_values(paper_log(seed), shield, runs), _outcomes(runs, simulate(None, K, seed))]
    plot_projections(folder / "figure1_safe_set.png", shield)
    plot_barrier(folder / "figure2_barrier.png", shield)
    plot_simulation(folder / "figure3_simulation.png", runs)
    write_text(folder / "values.md", "\n".join(table.markdown() for table in tables))
    return tables
