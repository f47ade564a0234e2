"""Pictures drawn straight into an array, so that rendering needs no graphics library."""

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.arrays import Array, check_choice

TRAIL = 100  # steps shown
_WIDTH = 480
_HEIGHT = 320
_SPAN = 1.5  # a strip shows this many half-ranges on either side of mid-range
_PAST_LIMIT = (250, 215, 210)
_TARGET = (0, 158, 115)
_OUTPUT = (0, 90, 170)
_RULE = (90, 90, 90)


def checked_mode(render_mode: str | None) -> str | None:
    """Return an env's `render_mode`, if it is one that can be drawn."""
    return None if render_mode is None else check_choice("render_mode", render_mode, ["rgb_array"])


def draw(trail: Array, marks: Array) -> NDArray[np.uint8]:
    """Draw one strip for each column. The rows of `marks` are low, high and target, all scaled."""
    height = max(_HEIGHT // marks.shape[1], 40)
    levels = np.linspace(_SPAN, -_SPAN, height)[:, None]
    pixel = 2 * _SPAN / height
    times = np.linspace(0, TRAIL - 1, _WIDTH + 1)
    strips = []
    for values, (low, high, target) in zip(trail.T, marks.T, strict=True):
        strip = np.full((height, _WIDTH, 3), 255, dtype=np.uint8)
        strip[((levels < low) | (levels > high))[:, 0]] = _PAST_LIMIT
        strip[(np.abs(levels - target) <= pixel) & (np.arange(_WIDTH) % 12 < 6)] = _TARGET
        if len(values):
            line = np.interp(
                times, np.arange(len(values)), values.clip(-_SPAN, _SPAN), right=np.nan
            )
            bottom = np.minimum(line[:-1], line[1:])
            top = np.fmax(line[:-1], line[1:])
            strip[(levels >= bottom - 1.5 * pixel) & (levels <= top + 1.5 * pixel)] = _OUTPUT
        strip[-1] = _RULE
        strips.append(strip)
    return np.vstack(strips)


def draw_plane(
    trail: Array, goal: tuple[Array, float], hazards: list[tuple[Array, float]], span: float
) -> NDArray[np.uint8]:
    """Draw a path, and discs given as centre and radius, on a square from `-span` to `span`."""
    image = np.full((_HEIGHT, _HEIGHT, 3), 255, dtype=np.uint8)
    x = np.linspace(-span, span, _HEIGHT)
    path = [(point, span / 100) for point in trail] + [(point, span / 30) for point in trail[-1:]]
    for colour, discs in ((_PAST_LIMIT, hazards), (_TARGET, [goal]), (_OUTPUT, path)):
        for centre, radius in discs:
            image[(x - centre[0]) ** 2 + (x[::-1, None] - centre[1]) ** 2 <= radius**2] = colour
    return image
