"""Plots of a shield: its errors on the log, and projections or slices of its safe set."""

from pathlib import Path

import numpy as np

from safe_io_gym._invariant.filter import InvariantFilter
from safe_io_gym._reports import charts
from safe_io_gym._reports.slices import plot_slices
from safe_io_gym._shield import Shield, evidence_of, filter_of

_MOST_OUTPUTS = 6
_FILLS = ((charts.SKY, 0.35), (charts.BLUE, 0.7))


def _shown(shield: Shield) -> list[int]:
    """Return the outputs to draw, those with limits first."""
    limits = filter_of(shield).predictor.limits
    order = np.argsort(~limits.limited, kind="stable")
    return list(order[~limits.parameters[order]][:_MOST_OUTPUTS])


def _plot_prediction(shield: Shield, path: Path) -> None:
    scaling = filter_of(shield).predictor.limits.scaling
    evidence = evidence_of(shield)
    outputs = _shown(shield)
    columns = 2 if len(outputs) == 4 else min(len(outputs), 3)
    rows = -(-len(outputs) // columns)
    with charts.figure(path, max(3.8 * columns, 6), 2.8 * rows + 0.9) as drawn:
        for place, index in enumerate(outputs, 1):
            axes = drawn.add_subplot(rows, columns, place)
            levels = evidence.levels[:, index]
            least, lower, _, upper, most = evidence.quartiles[..., index].T
            for low, high, (colour, alpha), label in (
                (least, most, _FILLS[0], "all errors"),
                (lower, upper, _FILLS[1], "their middle half"),
            ):
                axes.stairs(
                    high, levels, baseline=low, fill=True, color=colour, alpha=alpha, label=label
                )
            bound = shield.predictor.noise_bound[index]
            for side in (-bound, bound):
                axes.axhline(side, color=charts.GREEN, linestyle="--", label="error bound")
            axes.set(xlabel=scaling.y_labels[index], ylabel="error")
        drawn.suptitle("One-step errors, for each tenth of the logged levels")
        charts.shared_legend(drawn)


def _plot_safe_set(shield: Shield, filter: InvariantFilter, path: Path) -> None:
    limits = filter.predictor.limits
    scaling = limits.scaling
    lag = min(shield.t_ini, 2)
    outputs = [scaling.m + index for index in _shown(shield)]
    pairs = [((channel, 1), (channel, lag)) for channel in outputs if lag > 1]
    pairs += [((outputs[0], 1), (channel, 1)) for channel in [*outputs[1:], 0]]
    low = np.append(limits.inputs.linear.low, limits.outputs.linear.low)
    high = np.append(limits.inputs.linear.high, limits.outputs.linear.high)
    columns = 2 if len(pairs) == 4 else min(len(pairs), 3)
    rows = -(-len(pairs) // columns)
    with charts.figure(path, max(3.8 * columns, 5), 3.5 * rows + 0.7) as drawn:
        for index, pair in enumerate(pairs, 1):
            axes = drawn.add_subplot(rows, columns, index)
            regions = filter.projections([filter.predictor.place(*signal) for signal in pair])
            for (label, corners), (colour, alpha) in zip(regions.items(), _FILLS, strict=False):
                axes.fill(*corners.T, color=colour, alpha=alpha, label=label)
            (across, _), (up, _) = pair
            charts.draw_limits(axes, low[up], high[up])
            charts.draw_limits(axes, low[across], high[across], upright=True)
            names = [f"{scaling.labels[channel]} at t-{age}" for channel, age in pair]
            axes.set(xlabel=names[0], ylabel=names[1])
        cut = ", cut off where it is open" if limits.open_ended.any() else ""
        drawn.suptitle(f"Projections of the safe set{cut}")
        charts.shared_legend(drawn)


def plot_shield(shield: Shield, folder: Path) -> list[Path]:
    """Draw both plots, and return their files."""
    prediction = folder / "prediction.png"
    safe_set = folder / "safe_set.png"
    _plot_prediction(shield, prediction)
    if isinstance(filter := filter_of(shield), InvariantFilter):
        _plot_safe_set(shield, filter, safe_set)
    else:
        plot_slices(shield, _shown(shield), safe_set)
    return [prediction, safe_set]
