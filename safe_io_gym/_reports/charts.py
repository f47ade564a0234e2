"""What all figures share: their look, and how they are saved."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from safe_io_gym._base.files import replacing

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PINK = "#CC79A7"
SKY = "#56B4E9"

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # users' names stay text, dollar signs and all
    "text.usetex": False,
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
}


@contextmanager
def figure(path: Path, width: float, height: float) -> Iterator[Figure]:
    """Yield a figure to draw on, sized in inches, and then save it."""
    with mpl.rc_context(_STYLE):
        drawn = Figure(figsize=(width, height), layout="constrained")
        yield drawn
        with replacing(path) as draft:
            drawn.savefig(draft, dpi=120)


def draw_limits(axes: Any, low: float, high: float, *, upright: bool = False) -> None:
    """Mark the finite limits of a signal."""
    line = axes.axvline if upright else axes.axhline
    for limit in (low, high):
        if np.isfinite(limit):
            line(limit, color="black", linestyle="--", linewidth=0.9, label="limit")


def shared_legend(drawn: Figure) -> None:
    """Put one legend under all panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in drawn.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    labels = sorted(entries, key=lambda label: label == "limit")
    if labels:
        handles = [entries[label] for label in labels]
        drawn.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 4))
