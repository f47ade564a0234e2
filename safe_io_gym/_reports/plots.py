"""Plots of a shield: its predictions on the log, and projections or slices of its safe set."""

from pathlib import Path

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._reports import charts
from safe_io_gym._shield import Shield, evidence_of, filter_of

_MOST_OUTPUTS = 6
_GRID = 60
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


def _axis(shield: Shield, output: int) -> Array:
    """Return values of an output across its limits, or across the log where it has none."""
    limits, logged = (
        filter_of(shield).predictor.scaling.y_limits,
        evidence_of(shield).measured[:, output],
    )
    low, high = (
        x if np.isfinite(x) else y
        for x, y in ((limits.low[output], logged.min()), (limits.high[output], logged.max()))
    )
    return np.linspace(low - (high - low) / 10, high + (high - low) / 10, _GRID)


def _plot_slices(shield: Shield, path: Path) -> None:
    """Draw `h` for each limited output against each other one, and against its own change."""
    model, shown, logged = filter_of(shield).predictor, _shown(shield), evidence_of(shield).measured
    scaling, m, t_ini = model.scaling, model.scaling.m, model.t_ini
    typical = logged[
        np.abs((logged - np.median(logged, axis=0)) / scaling.scale[m:]).sum(axis=1).argmin()
    ]
    centre, scale = model.state_units
    base = centre + scale * model.resting_state(
        ((typical - scaling.centre[m:]) / scaling.scale[m:])[None]
    )
    limited = [i for i in shown if scaling.y_limits.limited[i]] or shown[:1]
    pairs = [
        (i, j)
        for j in shown[::-1]
        for i in limited
        if (t_ini > 1 or len(shown) == 1 if i == j else j not in limited or j > i)
    ][:_MOST_OUTPUTS]
    columns = 2 if len(pairs) == 4 else min(len(pairs), 3)
    rows = -(-len(pairs) // columns)
    with charts.figure(path, max(3.8 * columns, 5) + 0.8, 3.3 * rows + 0.9) as drawn:
        for index, (across, up) in enumerate(pairs, 1):
            level = _axis(shield, across)
            other = (
                _axis(shield, up) if up != across else np.ptp(level) * np.linspace(-0.1, 0.1, _GRID)
            )
            (x, y), xi = np.meshgrid(level, other), np.tile(base, (_GRID**2, 1))
            for lag in range(1, t_ini + 1):
                xi[:, model.place(m + up, lag)] = y.ravel()
                xi[:, model.place(m + across, lag)] = (x - (up == across) * (lag - 1) * y).ravel()
            axes, h = drawn.add_subplot(rows, columns, index), shield.h(xi).reshape(x.shape)
            filled = axes.contourf(
                x, y, h, levels=np.linspace(0, 1, 11), cmap="viridis", extend="max"
            )
            for output, upright in {up: False, across: True}.items():
                charts.draw_limits(
                    axes,
                    scaling.y_limits.low[output],
                    scaling.y_limits.high[output],
                    upright=upright,
                )
            axes.set(
                xlabel=scaling.labels[m + across],
                ylabel=scaling.labels[m + up] if up != across else "its change in a step",
            )
        drawn.colorbar(filled, ax=drawn.axes, label="h; white is outside the safe set")
        drawn.suptitle("Slices of h through a typical state")


def plot_shield(shield: Shield, folder: Path) -> list[Path]:
    """Draw both plots, and return their files."""
    files = [folder / "prediction.png", folder / "safe_set.png"]
    _plot_prediction(shield, files[0])
    (_plot_safe_set if filter_of(shield).can_project else _plot_slices)(shield, files[1])
    return files
