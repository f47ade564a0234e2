"""A shield as C: the kernel's core, the shield's constants, and the functions to call."""

import re
import textwrap
from collections.abc import Iterable
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safe_io_gym._backup.ensemble import PARTICLES
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.files import write_text
from safe_io_gym._formats.shield_file import Contents
from safe_io_gym._interfaces.filter import Filter
from safe_io_gym._runtime.kernel.constants import INTERVAL, SOLVER, constants_of
from safe_io_gym._runtime.table import Columns

_MARK = "Written by safe_io_gym"
_HALVINGS = 50  # SIO_HALVINGS

_HEADER = """\
/* {mark}. It needs {name}.c, a C99 compiler and libm.
 *
{notes}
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

/* Begin with a plant at rest at the outputs y, and with the shield's caution of {caution:g}. */
void {name}_start({name}_guard *guard, const double *y);

/* End the episode, update the caution, and begin the next at rest at the outputs y. `failed`
 * tells of a failure that the guard has not read, as after the episode's last step. */
void {name}_restart({name}_guard *guard, const double *y, int failed);

/* The present caution. At 1 or more, the proposals are ignored. */
double {name}_caution(const {name}_guard *guard);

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

static const float sio_these_floats[] = {{
{floats}
}};

/* conclude in _runtime/rules.py, for one plant. */
static void sio_conclude(const sio_shield *s, double *slots, int failed)
{{
    const double risk = s->number[SIO_RISK];
    const double outcome = sio_outcome(slots), before = slots[SIO_CAUTION];
    double change = 0;
    if (outcome == SIO_KEPT && slots[SIO_AGE] > 0) change = -SIO_RISE * risk / (1 - risk);
    if (outcome == SIO_FAILED || (outcome == SIO_KEPT && failed)) change = SIO_RISE;
    slots[SIO_CAUTION] = sio_clip(before + change, 0, sio_max(before, SIO_FULL_CAUTION + SIO_RISE));
    slots[SIO_OUTCOME] = SIO_UNCOUNTED;
    slots[SIO_AGE] = 0;
}}

void {name}_start({name}_guard *guard, const double *y)
{{
    sio_shield shield;
    sio_bind(&shield, &sio_these_sizes, sio_these_constants, sio_these_floats);
    sio_slots(&shield, guard->state)[SIO_CAUTION] = {caution!r};
    sio_start(&shield, guard->state, y, 1, guard->work);
}}

void {name}_restart({name}_guard *guard, const double *y, int failed)
{{
    sio_shield shield;
    sio_bind(&shield, &sio_these_sizes, sio_these_constants, sio_these_floats);
    sio_conclude(&shield, sio_slots(&shield, guard->state), failed);
    sio_start(&shield, guard->state, y, 1, guard->work);
}}

double {name}_caution(const {name}_guard *guard)
{{
    return guard->state[{state} - SIO_SLOTS + SIO_CAUTION];
}}

int {name}_step({name}_guard *guard, const double *u, const double *y, double *applied)
{{
    sio_shield shield;
    double proposal[{m}];
    int finite = 1;
    sio_bind(&shield, &sio_these_sizes, sio_these_constants, sio_these_floats);
    for (int i = 0; i < {m}; i++) {{ /* a proposal that is no number becomes the centre */
        finite &= sio_finite(u[i]);
        proposal[i] = sio_finite(u[i]) ? u[i] : shield.centre[i];
    }}
    sio_observe(&shield, guard->state, y, guard->work);
    if (sio_slots(&shield, guard->state)[SIO_AGE] >= SIO_LONGEST_EPISODE)
        sio_conclude(&shield, sio_slots(&shield, guard->state), 0);
    sio_decide(&shield, guard->state, proposal, NULL, 1, guard->work);
    return sio_accept(&shield, guard->state, proposal, applied, guard->work) && finite;
}}
"""


class Footprint(NamedTuple):
    """Bytes of constants and of one guard, and a bound on a step's arithmetic."""

    constants: int
    guard: int
    operations: int


def _operations(z: dict[str, int]) -> int:
    """Return a bound on a step's arithmetic, with `exp` and its like as one operation each."""
    m, p = z["m"], z["p"]
    n = (m + p) * z["t_ini"]
    limits = z["faces"] + z["functions"]
    features = n + z["functions"] * (1 + z["sloped"])

    def network(inputs: int, width: int, outputs: int) -> int:
        return 2 * (inputs * outputs + width * (inputs + width + outputs + 5))

    member = network(n, z["member_width"], z["member_outputs"])
    admit = m * (8 * (z["choices"] + z["couplings"]) + 6)
    margins = (1 + z["sloped"]) * (z["operations"] + 3 * p) + 2 * limits * (p + 8)
    predictions = 1 if z["method"] == INTERVAL else 2 * PARTICLES  # of outputs, and of spreads
    monitor = predictions * (member + 2 * p) + admit + margins + 10 * (m + p)
    if z["method"] == INTERVAL:  # Newton's method on the floor, and then two bisections
        return monitor + z["rows"] * (2 * n + 4 * (z["rows"] + 2) + 8 * _HALVINGS + 20)
    step = member + network(features, z["policy_width"], m) + admit + margins + 12 * (m + p)
    particle = (z["horizon"] + 1) * step + network(features, z["value_width"], z["values"])
    projections = z["projections"] if m > 1 else 1  # which may be the way out
    roll_outs = 3 + (2 * z["choices"] or projections * (m + 1) + z["secants"])
    sweeps = projections * (z["sweeps"] + 1) * limits * (8 * m + 5)
    return monitor + sweeps + roll_outs * z["corners"] * PARTICLES * particle


def footprint(filter: Filter) -> Footprint:
    """Return what the exported shield needs."""
    sizes, data, floats = constants_of(filter)
    guard = data.itemsize * (Columns(filter.predictor).width + sizes["work"])
    return Footprint(data.nbytes + floats.nbytes, guard, _operations(sizes))


def _notes(filter: Filter, warnings: Iterable[str]) -> str:
    """Return the lines of the header's comment: each channel, and what the fit warned of."""
    limits = filter.predictor.limits
    u, y = limits.inputs.linear, limits.outputs.linear
    places = [*(f"u[{i}]" for i in range(limits.m)), *(f"y[{i}]" for i in range(limits.p))]
    sides = (np.append(u.low, y.low), np.append(u.high, y.high))
    lines = [
        f" * {place} is {_inert(label)}, limited from {low:g} to {high:g}."
        for place, label, low, high in zip(places, limits.scaling.labels, *sides, strict=True)
    ]
    constraints = dict.fromkeys(limits.outputs.functions.names)
    lines += [f" * It keeps the constraint '{_inert(x)}'." for x in constraints]
    for text in warnings:
        lines += [f" * {x}" for x in textwrap.wrap(f"Its fit warned: {_inert(text)}.", 96)]
    return "\n".join(lines)


def _inert(text: str) -> str:
    """Return text that can neither end a comment nor join two lines."""
    return re.sub(r"[^\w '.,:;()\[\]%+=-]", lambda x: f"<U+{ord(x[0]):04X}>", text, flags=re.ASCII)


def _in_one_file(name: str) -> str:
    """Return a file of the kernel, with the text of each one that it includes."""
    text = files("safe_io_gym._runtime.kernel").joinpath(name).read_text("utf-8")
    return re.sub(r'#include "(.*)"', lambda x: _in_one_file(x[1]), text)


def _initialiser(numbers: Iterable[str]) -> str:
    return textwrap.indent(textwrap.fill(", ".join(numbers), 96, break_on_hyphens=False), "    ")


def export(contents: Contents, path: str | PathLike[str]) -> list[Path]:
    """Write the two files, and return them. Neither replaces a file that is not an export."""
    filter = contents.filter
    sizes, data, floats = constants_of(filter)
    if sizes["method"] == SOLVER:
        could_clip = filter.method == "maximal" and sizes["m"] == 1
        raise DataError(
            f"this {filter.method} shield needs a QP solver on each step, which the C core has "
            'not; fit it with method="backup"' + (', or with solver="auto"' if could_clip else "")
        )
    source = Path(path)
    is_identifier = re.fullmatch(r"(?!(?i:sio)(_|$))[A-Za-z]\w*", source.stem, re.ASCII)
    if source.suffix not in {"", ".c"} or not is_identifier:
        raise DataError(
            f"{source} must be NAME.c, with a NAME of letters, digits and _ that C can use, "
            "such as shield.c"
        )
    fields = sizes | {
        "mark": _MARK,
        "name": source.stem,
        "state": Columns(filter.predictor).width,
        "notes": _notes(filter, contents.evidence.warnings),
        "caution": contents.caution,
        "core": _in_one_file("core.c"),
        "sizes": ", ".join(map(str, sizes.values())),
        "data": _initialiser(map(repr, data.tolist())),
        "floats": _initialiser([*(f"{x:.8e}f" for x in floats), "0"]),  # C has no empty array
    }
    texts = {source.with_suffix(".c"): _SOURCE, source.with_suffix(".h"): _HEADER}
    for file in texts:
        if file.exists() and not (file.is_file() and _MARK.encode() in file.read_bytes()[:100]):
            raise DataError(f"{file} exists and is not an exported shield; choose another name")
    for file, text in texts.items():
        write_text(file, text.format(**fields))
    return list(texts)
