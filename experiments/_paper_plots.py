"""The paper's three figures."""

from pathlib import Path
from typing import Any, cast

import numpy as np
from scipy.spatial import ConvexHull

from safe_io_gym._base.arrays import Array
from safe_io_gym._invariant.filter import InvariantFilter
from safe_io_gym._invariant.geometry import projection
from safe_io_gym._reports import charts
from safe_io_gym._shield import Shield, filter_of

_SIGNALS = {"u[t-1]": (0, 1), "y[t-1]": (1, 1), "y[t-2]": (1, 2), "y[t-3]": (1, 3)}
_PLANE = ("y[t-1]", "y[t-2]")
_TICKS = (-1, 0, 1)


def polytopic(shield: Shield) -> InvariantFilter:
    """Return the filter of a maximal or predictive shield, for studies of its faces."""
    return cast("InvariantFilter", filter_of(shield))


def _corners(shield: Shield, names: tuple[str, ...]) -> Array:
    core = polytopic(shield)
    places = [core.predictor.place(*_SIGNALS[name]) for name in names]
    return projection(core.predictor, core.barrier, places)


def _label(axes: Any, names: tuple[str, ...]) -> None:
    for axis, name in zip("xyz", names, strict=False):
        axes.set(**{f"{axis}label": name, f"{axis}ticks": _TICKS})


def plot_projections(path: Path, shield: Shield) -> None:
    """Figure 1: the maximal set, seen along three choices of coordinates."""
    with charts.figure(path, 12, 4.2) as drawn:
        axes: Any = drawn.add_subplot(1, 3, 1, aspect="equal", title="(I)")
        axes.fill(*_corners(shield, _PLANE).T, facecolor=(charts.BLUE, 0.4), edgecolor=charts.BLUE)
        _label(axes, _PLANE)
        views = {"(II)": (*_PLANE, "y[t-3]"), "(III)": ("u[t-1]", *_PLANE)}
        for place, (title, names) in enumerate(views.items(), 2):
            axes = drawn.add_subplot(1, 3, place, projection="3d", title=title)
            corners = _corners(shield, names)
            axes.plot_trisurf(
                *corners.T,
                triangles=ConvexHull(corners).simplices,
                color=charts.SKY,
                shade=False,
                edgecolor=charts.BLUE,
                linewidth=0.3,
                alpha=0.6,
            )
            axes.set_box_aspect(None, zoom=0.88)
            _label(axes, names)
        drawn.suptitle("Projections of the maximal input-output safe set")


def plot_barrier(path: Path, shield: Shield) -> None:
    """Figure 2: `min(c - H y)` of the projected set, which is a cone over it."""
    corners = _corners(shield, _PLANE)
    x, y = np.vstack([corners, [0, 0]]).T
    h = np.append(np.zeros(len(corners)), 1.0)
    fan = [(index, (index + 1) % len(corners), len(corners)) for index in range(len(corners))]
    with charts.figure(path, 10, 4.4) as drawn:
        axes: Any = drawn.add_subplot(1, 2, 1, projection="3d", zlabel="h")
        axes.plot_trisurf(
            x,
            y,
            h,
            triangles=fan,
            color=charts.SKY,
            edgecolor=charts.BLUE,
            linewidth=0.3,
            shade=False,
            alpha=0.7,
        )
        axes.set_box_aspect(None, zoom=0.92)
        _label(axes, _PLANE)
        axes = drawn.add_subplot(1, 2, 2, aspect="equal")
        drawn.colorbar(axes.tricontourf(x, y, fan, h, levels=np.linspace(0, 1, 11)), label="h")
        _label(axes, _PLANE)
        drawn.suptitle("The barrier over the safe set's projection")


def plot_simulation(path: Path, runs: dict[float, dict[str, Array]]) -> None:
    """Figure 3: input, output, barrier and decay rate for each `lambda_min`."""
    colours = (charts.GREEN, charts.ORANGE, charts.BLUE)
    with charts.figure(path, 11, 8) as drawn:
        column = drawn.subplots(4, 1, sharex=True)
        for axes, (key, name) in zip(
            column, {"u": "u", "y": "y", "h": "h", "decay": "λ"}.items(), strict=True
        ):
            for (value, run), colour in reversed(list(zip(runs.items(), colours, strict=True))):
                axes.plot(
                    run["time"], run[key], color=colour, linewidth=0.9, label=f"λ_min = {value:g}"
                )
            axes.axvline(run["time"][len(run["time"]) // 2], color="dimgrey", linewidth=0.8)
            axes.set_ylabel(name)
        for axes in column[:2]:
            charts.draw_limits(axes, -1, 1)
        column[0].set_title("Held random inputs, and from 200 s on LQR")
        column[-1].set(yscale="log", xlabel="time (s)")
        column[-1].yaxis.set_major_formatter("{x:g}")
        charts.shared_legend(drawn)
