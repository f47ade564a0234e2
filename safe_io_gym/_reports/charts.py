"""What all figures share: their look, and how they are saved."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._base.files import replacing

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PINK = "#CC79A7"
SKY = "#56B4E9"

_NO_FONT = (
    "no installed font has all letters of a name, so the plot shows their codes; install one, such "
    "as Noto Sans CJK, and delete fontlist*.json in matplotlib.get_cachedir()"
)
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


@cache
def _letters(family: str) -> frozenset[str]:
    file = font_manager.findfont(font_manager.FontProperties(family=[family]))
    return frozenset(map(chr, font_manager.get_font(file).get_charmap()))


def _make_legible(text: Text) -> None:
    """Add installed fonts for the letters that the usual one lacks, or else write their codes."""
    families = list(text.get_fontfamily())
    missing = set(text.get_text()) - _letters(families[0]) - {"\n"}
    installed = {font.name for font in font_manager.fontManager.ttflist if font.weight == 400}
    for family in sorted(installed):
        if missing and not family.startswith("Last Resort") and missing & _letters(family):
            families.append(family)
            missing -= _letters(family)
    text.set_fontfamily(families)
    if missing:
        text.set_text(text.get_text().translate({ord(x): ascii(x)[1:-1] for x in missing}))
        warnings.warn(_NO_FONT, SafeIOWarning, stacklevel=1)


@contextmanager
def figure(path: Path, width: float, height: float) -> Iterator[Figure]:
    """Yield a figure to draw on, sized in inches, and then save it."""
    with mpl.rc_context(_STYLE):
        drawn = Figure(figsize=(width, height), layout="constrained")
        yield drawn
        for text in drawn.findobj(Text):
            if not text.get_text().isascii():
                _make_legible(text)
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
