"""Plots of a shield: its predictions on the log, and projections of its safe set."""

from pathlib import Path

import numpy as np

from safe_io_gym._reports import charts
from safe_io_gym._shield import Shield, evidence_of, filter_of

_MOST_OUTPUTS = 6
_FILLS = ((charts.SKY, 0.35), (charts.BLUE, 0.7))


def _shown(shield: Shield) -> list[int]:
    """Return the outputs to draw, those with limits first."""
    limited = filter_of(shield).predictor.scaling.y_limits.limited
    return list(np.argsort(~limited, kind="stable")[:_MOST_OUTPUTS])


def _plot_prediction(shield: Shield, path: Path) -> None:
    scaling, evidence, outputs = (
        filter_of(shield).predictor.scaling,
        evidence_of(shield),
        _shown(shield),
    )
    with charts.figure(path, 10, 0.8 + 2.2 * len(outputs)) as drawn:
        grid = drawn.subplots(len(outputs), 2, sharex=True, squeeze=False)
        for (left, right), index in zip(grid, outputs, strict=True):
            measured, predicted = evidence.measured[:, index], evidence.predicted[:, index]
            left.plot(measured, ".", color=charts.ORANGE, markersize=4, label="measured")
            left.plot(predicted, color=charts.BLUE, linewidth=1, label="predicted")
            left.set_ylabel(scaling.labels[scaling.m + index])
            bound = shield.predictor.noise_bound[index]
            right.axhspan(
                -bound, bound, color=charts.GREEN, alpha=0.15, linewidth=0, label="error bound"
            )
            right.plot(measured - predicted, ".", color="dimgrey", markersize=3)
        grid[0, 0].set_title("One-step prediction")
        grid[0, 1].set_title("Its error")
        for axes in grid[-1]:
            axes.set_xlabel("window of the log")
        charts.shared_legend(drawn)


def _plot_safe_set(shield: Shield, path: Path) -> None:
    core = filter_of(shield)
    scaling, lag = core.predictor.scaling, min(shield.t_ini, 2)
    outputs = [scaling.m + index for index in _shown(shield)]
    pairs = [((channel, 1), (channel, lag)) for channel in outputs if lag > 1]
    pairs += [((outputs[0], 1), (channel, 1)) for channel in [*outputs[1:], 0]]
    low = np.append(scaling.u_limits.low, scaling.y_limits.low)
    high = np.append(scaling.u_limits.high, scaling.y_limits.high)
    columns = 2 if len(pairs) == 4 else min(len(pairs), 3)
    rows = -(-len(pairs) // columns)
    with charts.figure(path, max(3.8 * columns, 5), 3.5 * rows + 0.7) as drawn:
        for index, pair in enumerate(pairs, 1):
            axes = drawn.add_subplot(rows, columns, index)
            regions = core.projections([core.predictor.place(*signal) for signal in pair])
            for (label, corners), (colour, alpha) in zip(regions.items(), _FILLS, strict=False):
                axes.fill(*corners.T, color=colour, alpha=alpha, label=label)
            (across, _), (up, _) = pair
            charts.draw_limits(axes, low[up], high[up])
            charts.draw_limits(axes, low[across], high[across], upright=True)
            names = [f"{scaling.labels[channel]} at t-{age}" for channel, age in pair]
            axes.set(xlabel=names[0], ylabel=names[1])
        drawn.suptitle(
            "Projections of the safe set"
            + ", cut off where it is open" * bool(scaling.open_ended.any())
        )
        charts.shared_legend(drawn)


def plot_shield(shield: Shield, folder: Path) -> list[Path]:
    """Draw both plots, and return their files."""
    files = [folder / "prediction.png", folder / "safe_set.png"]
    _plot_prediction(shield, files[0])
    _plot_safe_set(shield, files[1])
    return files
