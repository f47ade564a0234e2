"""Timing filters in closed loop, taking turns so that all meet the same machine."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from statistics import median
from time import perf_counter
from timeit import timeit
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._data.windows import past_windows
from safe_io_gym._reports.tables import Row
from safe_io_gym._shield import Shield

Step = Callable[[Array, Array], Any]  # from a proposal and a reading, to a tuple with u first
Plant = Callable[[Array], Array]  # from an input to the next output
ROUNDS = 5
_CORRECTED = 1e-3  # a smaller change of the input may be only a solver's tolerance


@dataclass(frozen=True)
class Lap:
    """How one filter did. Times are in seconds a step."""

    mean: float
    slowest: float  # the 99th percentile
    corrected: float
    violations: int


def installed(module: str) -> bool:
    """Say whether a peer can be run."""
    return find_spec(module) is not None


def absent(*modules: str) -> str:
    """Return a table's note on those modules that are missing, or else nothing."""
    return " ".join(f"{module} is not installed." for module in modules if not installed(module))


def duration(seconds: float) -> str:
    """Write a time with three digits."""
    unit, size = ("s", 1.0) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def ratio(theirs: float, ours: float) -> str:
    """Write how many times as long something takes."""
    value = theirs / ours
    return f"{value:,.{int(value < 100)}f} ×"


def median_times(calls: Sequence[tuple[Callable[[], object], int]], rounds: int) -> list[float]:
    """Time the calls in turns. Each comes with how often it is repeated in a round."""
    times = [[timeit(call, number=count) / count for call, count in calls] for _ in range(rounds)]
    return [median(column) for column in zip(*times, strict=True)]


def recorded_run(shield: Shield, plant: Plant, y: Array, proposals: Array) -> tuple[Array, Array]:
    """Return the state before each step of a shielded run, and its reading. It starts at u = 0."""
    m = proposals.shape[1]
    guard = shield.start(y)
    samples = [np.append(np.zeros(m), y)] * shield.t_ini
    for wish in proposals:
        samples.append(np.append(guard.step(wish, y).u, y))
        y = plant(samples[-1][:m])
    ends = shield.t_ini + np.arange(len(proposals))
    return past_windows(np.array(samples), m, ends, shield.t_ini), np.array(samples)[ends, m:]


def race(
    filters: Mapping[str, Step],
    make_plant: Callable[[], tuple[Plant, Array]],
    proposals: Array,
    limits: Sequence[Array | float],
) -> dict[str, Lap]:
    """Give each filter its own plant and the same proposals. Only the filter's call is timed.

    The mean is the median of `ROUNDS` consecutive stretches' means.
    """
    plants = {name: make_plant() for name in filters}
    rows: dict[str, list[Array]] = {name: [] for name in filters}
    for stretch in np.array_split(proposals, ROUNDS):
        for name, step in filters.items():
            plant, y = plants[name]
            seen = []
            for wish in stretch:
                start = perf_counter()
                answer = step(wish, y)
                seconds = perf_counter() - start
                y = plant(answer[0])
                seen.append((seconds, answer[0], y))
            plants[name] = plant, y
            times, inputs, outputs = map(np.array, zip(*seen, strict=True))
            broken = ((outputs < limits[0]) | (outputs > limits[1])).any(axis=1)
            corrected = np.abs(inputs - stretch).max(axis=1) > _CORRECTED
            rows[name].append(np.column_stack([times, corrected, broken]))
    return {name: _lap(parts) for name, parts in rows.items()}


def _lap(stretches: list[Array]) -> Lap:
    times, corrected, broken = np.vstack(stretches).T
    mean = float(np.median([stretch[:, 0].mean() for stretch in stretches]))
    return Lap(mean, float(np.quantile(times, 0.99)), float(corrected.mean()), int(broken.sum()))


def lap_rows(laps: Mapping[str, Lap]) -> list[Row]:
    """Return a row for each lap. Ours is the first."""
    ours = next(iter(laps.values()))
    return [
        {
            "Filter": name,
            "Mean": duration(lap.mean),
            "Against ours": ratio(lap.mean, ours.mean),
            "99th percentile": duration(lap.slowest),
            "Corrected": f"{100 * lap.corrected:.0f} %",
            "Violations": f"{lap.violations:,}",
        }
        for name, lap in laps.items()
    ]
