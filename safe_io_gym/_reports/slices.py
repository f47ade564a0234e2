"""Slices of a backup shield's barrier, through a typical state of its log."""

from pathlib import Path
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._reports import charts
from safe_io_gym._shield import Shield, evidence_of, filter_of

_GRID = 60
_MOST_SLICES = 6
_DRAWS = 300  # of outputs from their logged levels


def _typical_state(shield: Shield) -> Array:
    """Return a rest at outputs like the logged ones, near their median and inside the limits.

    An obstacle is small, so with parameters it is the outputs nearest a limit.
    """
    model = filter_of(shield).predictor
    levels = model.limits.scaling.scaled_y(evidence_of(shield).levels)
    drawn = np.random.default_rng(0).integers(len(levels), size=(_DRAWS, model.limits.p))
    y = np.vstack([np.median(levels, axis=0), np.take_along_axis(levels, drawn, axis=0)])
    distances = np.abs(y - y[0]).sum(axis=1)
    use = model.limits.output_use(y)
    typical = np.lexsort((-use if model.limits.parameters.any() else distances, use > 1))[0]
    centre, scale = model.state_units
    return np.asarray(centre + scale * filter_of(shield).numpy.resting_state(y[[typical]])[0])


def _axis(shield: Shield, output: int) -> Array:
    """Return values of an output across its limits, or across the log where it has none."""
    box = filter_of(shield).predictor.limits.outputs.linear
    logged = evidence_of(shield).levels[:, output]
    low = box.low[output] if np.isfinite(box.low[output]) else logged.min()
    high = box.high[output] if np.isfinite(box.high[output]) else logged.max()
    return np.linspace(low - (high - low) / 10, high + (high - low) / 10, _GRID)


def _draw_slice(shield: Shield, axes: Any, across: int, up: int) -> Any:
    """Draw `h` against two outputs, or against one and its change if they are the same."""
    model = filter_of(shield).predictor
    limits = model.limits
    m = limits.m
    levels = _axis(shield, across)
    others = np.ptp(levels) * np.linspace(-0.1, 0.1, _GRID) if up == across else _axis(shield, up)
    x, y = np.meshgrid(levels, others)
    xi = np.tile(_typical_state(shield), (x.size, 1))
    for lag in range(1, model.t_ini + 1):
        xi[:, model.place(m + up, lag)] = y.ravel()
        xi[:, model.place(m + across, lag)] = (x - (lag - 1) * y if up == across else x).ravel()
    h = shield.h(xi).reshape(x.shape)
    filled = axes.contourf(x, y, h, levels=np.linspace(0, 1, 11), cmap="viridis", extend="max")
    box = limits.outputs.linear
    for output, upright in {up: False, across: True}.items():
        charts.draw_limits(axes, box.low[output], box.high[output], upright=upright)
    slanted = np.append(box.coupled, np.ones(len(limits.outputs.functions.names), dtype=bool))
    for margins in limits.outputs.margins(xi[:, -limits.p :]).T[slanted]:
        if margins.min() < 0 < margins.max():
            grid = margins.clip(-1, 1).reshape(x.shape)
            axes.contour(x, y, grid, [0], colors="black", linestyles="--", linewidths=0.9)
    labels = limits.scaling.y_labels
    axes.set(xlabel=labels[across], ylabel="its change in a step" if up == across else labels[up])
    return filled


def plot_slices(shield: Shield, outputs: list[int], path: Path) -> None:
    """Draw each limited one of these outputs against each other one, and against its own change."""
    limited = [i for i in outputs if filter_of(shield).predictor.limits.limited[i]] or outputs[:1]
    pairs = [(i, j) for i in limited for j in limited if i < j]
    pairs += [(i, j) for j in outputs[::-1] if j not in limited for i in limited]
    if shield.t_ini > 1 or not pairs:
        pairs += [(i, i) for i in limited]
    pairs = pairs[:_MOST_SLICES]
    columns = 2 if len(pairs) == 4 else min(len(pairs), 3)
    rows = -(-len(pairs) // columns)
    with charts.figure(path, max(3.8 * columns, 5) + 0.8, 3.3 * rows + 0.9) as drawn:
        for index, pair in enumerate(pairs, 1):
            filled = _draw_slice(shield, drawn.add_subplot(rows, columns, index), *pair)
        drawn.colorbar(filled, ax=drawn.axes, label="h; white is outside the safe set")
        drawn.suptitle("Slices of h through a typical state; dashes are limits")
