"""A readable summary of a shield."""

import math
from dataclasses import astuple

import numpy as np

from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._interfaces.assessment import findings
from safe_io_gym._interfaces.caution import FULL
from safe_io_gym._interfaces.evidence import Audit
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym._runtime.backend import backend_in_use
from safe_io_gym._shield import Shield, evidence_of, filter_of


def _span(low: float, high: float, scale: float) -> str:
    decimals = max(4 - math.floor(math.log10(scale)), 0)
    return " to ".join(f"{round(value, decimals) + 0.0:.10g}" for value in (low, high))


def _input_row(limits: ScaledLimits, index: int) -> Row:
    box = limits.inputs.linear
    du = limits.inputs.du
    span = _span(box.low[index], box.high[index], limits.scaling.scale[index])
    if du is not None:
        span += f", by {du[0][index]:g} to {du[1][index]:g} a step"
    return {"Channel": limits.scaling.labels[index], "Limits": span}


def _output_row(shield: Shield, index: int, lowest: float, highest: float) -> Row:
    model = filter_of(shield).predictor
    evidence = evidence_of(shield)
    limits = model.limits
    label = limits.scaling.y_labels[index]
    scale = limits.scaling.y_scale[index]
    if limits.disturbed[index]:
        low, high = limits.outputs.assumed[:, limits.outputs.disturbances.index(index)]
        assumed = _span(low, high, scale)
        return {"Channel": label, "Limits": assumed, "Usable range": "a disturbance"}
    if limits.parameters[index]:
        return {"Channel": label, "Usable range": "a parameter"}
    low, high = limits.outputs.linear.low[index], limits.outputs.linear.high[index]
    usable = _span(lowest, highest, scale)
    if math.isfinite(high - low):
        usable += f" ({100 * (highest - lowest) / (high - low):.2f} %)"
    if limits.outputs.functions.limited[index]:
        usable = "as the constraints allow"
    relevant = model.relevant[index]
    return {
        "Channel": label,
        "Limits": _span(low, high, scale),
        "Usable range": usable if relevant else "any",
        "Error rms": f"{evidence.rms[index]:.3g}",
        "Worst error": f"{evidence.worst[index]:.3g}",
        "Error bound": f"{shield.predictor.noise_bound[index]:.3g}" if relevant else "not needed",
    }


def _channels(shield: Shield) -> Table:
    limits = filter_of(shield).predictor.limits
    usable = np.transpose(filter_of(shield).usable_range())
    rows = [_input_row(limits, index) for index in range(limits.m)]
    rows += [_output_row(shield, index, *usable[index]) for index in range(limits.p)]
    note = (
        "The usable range is where an output may rest. In passing it may go further, as a speed "
        "does. Errors are of one-step predictions, on data left out of the fit."
    )
    return Table("Channels", rows, note)


def _audit(audit: Audit | None) -> str:
    if audit is None:
        return "none: an earlier release fitted this shield; fit it again to have one"
    return (
        f"{audit.contradicted:,} of {audit.replayed:,} replayed windows contradict it; in "
        f"{audit.rehearsed:,} hostile steps on {audit.rivals} stand-in(s) for the plant, the "
        f"outputs reached {100 * audit.peak:.1f} % of the way to a limit"
    )


def summary(shield: Shield) -> list[Table]:
    """Return what was learned, from what, and what it leaves of the limits."""
    filter = filter_of(shield)
    evidence = evidence_of(shield)
    lambda_min, beta, solver, risk = astuple(filter.settings)
    outputs = filter.predictor.limits.outputs
    constraints = dict.fromkeys(outputs.linear.given_names + outputs.functions.names)
    share = evidence.audit.share if evidence.audit else None
    exceedance = filter.exceedance(evidence.windows)
    facts = {
        "Log": f"{evidence.rows:,} rows; the error was measured on {evidence.windows:,} windows",
        "Window": f"t_ini = {shield.t_ini}, so the extended state has {filter.predictor.n} values",
        "Method": f"{shield.method} ({filter.describe()})",
        "Filter": f"lambda_min = {lambda_min:g}, beta = {beta:g}, solver {solver}",
        "Guarantee": filter.guarantee,
        "Warnings": "\n".join(evidence.warnings),
        "Caution": f"{shield.caution:.3g}, for a risk of {100 * risk:g} %"
        + ("; the agent has no say" if shield.caution >= FULL else ""),
        "Assessment": "\n".join(findings(shield.assessment))
        if shield.assessment
        else "none; safe-io-gym assess measures how often it fails on an env",
        "Past the bound": (
            f"about {100 * exceedance:.2g} % of the readings or fewer, on steps like the log's"
        ),
        "Constraints": "; ".join(name for name in constraints if name),
        "Learned limit": evidence.learned,
        "Certified share": (
            "" if share is None else f"{share:.1%} of the held-out logged states inside the limits"
        ),
        "Audit": _audit(evidence.audit),
        "Runs on": backend_in_use(),
        "Logged rows": evidence.excerpt
        and "it holds up to 300 rows of its log, as older files do; a new fit holds none",
        "Hint": evidence.hint,
    }
    rows = [{"Item": item, "Value": value} for item, value in facts.items() if value]
    return [Table("Shield", rows), _channels(shield)]
