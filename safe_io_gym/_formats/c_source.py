"""A shield as C: the kernel's core, the shield's constants, and two functions."""

import re
import textwrap
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.files import write_text
from safe_io_gym._filters.backup.search import most_roll_outs, most_sweeping
from safe_io_gym._filters.guards import SLOTS
from safe_io_gym._filters.interface import Filter
from safe_io_gym._filters.kernel.constants import INTERVAL, SOLVER

_MARK = "Written by safe_io_gym"
_HALVINGS = 50  # SIO_HALVINGS

_HEADER = """\
/* {mark}. It needs {name}.c, a C99 compiler and libm.
 *
{channels}
 */
#ifndef {name}_H_INCLUDED
#define {name}_H_INCLUDED

#ifdef __cplusplus
extern "C" {{
#endif

enum {{ {name}_INPUTS = {m}, {name}_OUTPUTS = {p} }};

/* One plant's history. Each plant and each thread needs its own. */
typedef struct {name}_guard {{
    double state[{state}], work[{work}];
}} {name}_guard;

/* Begin with a plant at rest at the outputs y. */
void {name}_start({name}_guard *guard, const double *y);

/* Take the proposal u and the reading y, of which the first is the one given to start, and write
 * the input to apply. Returns nonzero if the step is certified. */
int {name}_step({name}_guard *guard, const double *u, const double *y, double *applied);

#ifdef __cplusplus
}}
#endif
#endif
"""

_SOURCE = """\
/* {mark}. */
#include "{name}.h"

{core}
/* ---- This shield ---- */

static const sio_sizes sio_these_sizes = {{{sizes}}};

static const double sio_these_constants[] = {{
{data}
}};

void {name}_start({name}_guard *guard, const double *y)
{{
    sio_shield shield;
    sio_bind(&shield, &sio_these_sizes, sio_these_constants);
    sio_start(&shield, guard->state, y, 1, guard->work);
}}

int {name}_step({name}_guard *guard, const double *u, const double *y, double *applied)
{{
    sio_shield shield;
    double decay, wish[{m}];
    int finite = 1;
    sio_bind(&shield, &sio_these_sizes, sio_these_constants);
    for (int i = 0; i < {m}; i++) {{ /* a proposal that is no number becomes the centre */
        finite &= fabs(u[i]) < SIO_HUGE;
        wish[i] = u[i] - u[i] == 0 ? u[i] : shield.centre[i];
    }}
    sio_observe(&shield, guard->state, y);
    sio_decide(&shield, guard->state, wish, NULL, 1, guard->work);
    return sio_accept(&shield, guard->state, wish, applied, &decay, guard->work) && finite;
}}
"""


class Footprint(NamedTuple):
    """Bytes of constants and of one guard, and a bound on a step's arithmetic."""

    constants: int
    guard: int
    operations: int


def _lengths(sizes: dict[str, int]) -> tuple[int, int]:
    """Return the doubles of a guard's state, and of its scratch as `SIO_WORK` has them."""
    m, p, n = sizes["m"], sizes["p"], (sizes["m"] + sizes["p"]) * sizes["t_ini"]
    widths = 2 * (sizes["predictor_width"] + sizes["policy_width"])
    search = sizes["rows"] + sizes["choices"] + (sizes["faces"] + 1) * (m + 4)
    return n + p + len(SLOTS), 3 * n + widths + search + 12 * m + 3 * p


def footprint(core: Filter) -> Footprint:
    """Return what the exported shield needs."""
    sizes, data = core.constants
    m, p, n, rows, faces = sizes["m"], sizes["p"], core.predictor.n, sizes["rows"], sizes["faces"]

    def network(width: int, outputs: int) -> int:
        return 2 * (n * outputs + width * (n + width + outputs + 3))

    predict = network(sizes["predictor_width"], p)
    admit = m * (8 * (sizes["choices"] + sizes["couplings"]) + 6)
    act = network(sizes["policy_width"], m) + admit
    roll_outs = sizes["choices"] + 2 if sizes["choices"] else most_roll_outs(m)
    deciding = (roll_outs * (sizes["horizon"] + 1) + 1) * (
        predict + act + 2 * faces * (p + 2)
    ) + most_sweeping(m, faces)
    if sizes["method"] == INTERVAL:  # Newton's method on the floor, and then two bisections
        deciding = rows * (2 * n + 4 * (rows + 2) + 8 * _HALVINGS + 20)
    return Footprint(
        data.nbytes, 8 * sum(_lengths(sizes)), deciding + predict + admit + 10 * (m + p)
    )


def _inert(text: str) -> str:
    """Return text that can neither end a comment nor join two lines."""
    return re.sub(r"[^\w '.,:()\[\]%+=-]", lambda x: f"<U+{ord(x[0]):04X}>", text, flags=re.ASCII)


def export(core: Filter, path: str | PathLike[str]) -> list[Path]:
    """Write the two files, and return them. Neither replaces a file that is not an export."""
    (sizes, data), scaling, source = core.constants, core.predictor.scaling, Path(path)
    if sizes["method"] == SOLVER:
        raise DataError(
            f"this {core.method} shield needs a QP solver on each step, which the C core has not; "
            'fit it with method="backup"'
            + ', or with solver="auto"'
            * (core.method == "maximal" and scaling.m == 1)
        )
    name = source.stem
    if source.suffix not in {"", ".c"} or not re.fullmatch(
        r"(?!(?i:sio)(_|$))[A-Za-z]\w*", name, re.ASCII
    ):
        raise DataError(
            f"{source} must be NAME.c, with a NAME of letters, digits and _ that C can use, "
            "such as shield.c"
        )
    low, high = (
        np.append(getattr(scaling.u_limits, x), getattr(scaling.y_limits, x))
        for x in ("low", "high")
    )
    places = [*(f"u[{i}]" for i in range(scaling.m)), *(f"y[{i}]" for i in range(scaling.p))]
    channels = zip(places, scaling.labels, low, high, strict=True)
    state, work = _lengths(sizes)
    lines = (
        f" * {x} is {_inert(name)}, limited from {a:g} to {b:g}." for x, name, a, b in channels
    )
    numbers = textwrap.fill(", ".join(map(repr, data.tolist())), 96, break_on_hyphens=False)
    fields = {
        "mark": _MARK,
        "name": name,
        "m": scaling.m,
        "p": scaling.p,
        "state": state,
        "work": work,
        "channels": "\n".join(lines),
        "core": files("safe_io_gym._filters.kernel").joinpath("core.c").read_text("utf-8"),
        "sizes": ", ".join(map(str, sizes.values())),
        "data": textwrap.indent(numbers, "    "),
    }
    texts = {source.with_suffix(".c"): _SOURCE, source.with_suffix(".h"): _HEADER}
    for file in texts:
        if file.exists() and not (file.is_file() and _MARK.encode() in file.read_bytes()[:100]):
            raise DataError(f"{file} exists and is not an exported shield; choose another name")
    for file, text in texts.items():
        write_text(file, text.format(**fields))
    return list(texts)
