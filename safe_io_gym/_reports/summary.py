"""A readable summary of a shield."""

import math
from dataclasses import astuple

import numpy as np

from safe_io_gym._filters.kernel.loader import kernel_in_use
from safe_io_gym._predictors.evidence import Audit
from safe_io_gym._reports.tables import Table
from safe_io_gym._shield import Shield, evidence_of, filter_of


def _span(low: float, high: float, scale: float) -> str:
    decimals = max(4 - math.floor(math.log10(scale)), 0)
    return " to ".join(f"{round(value, decimals) + 0.0:.10g}" for value in (low, high))


def _channels(shield: Shield) -> Table:
    core, evidence, bounds = filter_of(shield), evidence_of(shield), shield.predictor.noise_bound
    model = core.predictor
    scaling, m, (lows, highs) = model.scaling, model.scaling.m, core.usable_range()
    inputs = zip(
        scaling.labels, scaling.u_limits.low, scaling.u_limits.high, scaling.scale, strict=False
    )
    rows = [[label, _span(low, high, scale), "", "", "", ""] for label, low, high, scale in inputs]
    for index, (label, scale) in enumerate(zip(scaling.labels[m:], scaling.scale[m:], strict=True)):
        low, high = scaling.y_limits.low[index], scaling.y_limits.high[index]
        usable = _span(lows[index], highs[index], scale)
        if math.isfinite(high - low):
            usable += f" ({100 * (highs[index] - lows[index]) / (high - low):.2f} %)"
        errors = [f"{x[index]:.3g}" for x in (evidence.rms, evidence.worst, bounds)]
        if not model.relevant[index]:
            usable, errors[2] = "any", "not needed"
        if index in scaling.disturbances:
            centre = scaling.centre[m + index]
            low, high, usable, errors = centre - scale, centre + scale, "a disturbance", [""] * 3
        rows.append([label, _span(low, high, scale), usable, *errors])
    for row, step in zip(rows, np.transpose(scaling.du_limits or ()), strict=False):
        row[1] += f", by {step[0]:g} to {step[1]:g} a step"
    header = ["Channel", "Limits", "Usable range", "Error rms", "Worst error", "Error bound"]
    note = (
        "The usable range is where an output may rest. In passing it may go further, as a speed "
        "does. Errors are of one-step predictions, on data left out of the fit."
    )
    return Table("Channels", header, rows, note)


def _audit(audit: Audit | None) -> str:
    if audit is None:
        return "none: an earlier release fitted this shield; fit it again to have one"
    return (
        f"{audit.contradicted:,} of {audit.replayed:,} replayed windows contradict it; in "
        f"{audit.rehearsed:,} hostile steps on {audit.rivals} stand-in(s) for the plant, the "
        "outputs "
        f"reached {100 * audit.peak:.1f} % of the way to a limit"
    )


def summary(shield: Shield) -> list[Table]:
    """Return what was learned, from what, and what it leaves of the limits."""
    core, evidence = filter_of(shield), evidence_of(shield)
    lambda_min, beta, solver = astuple(core.settings)
    facts = [
        ["Log", f"{evidence.rows:,} rows; the error was measured on {evidence.windows:,} windows"],
        ["Window", f"t_ini = {shield.t_ini}, so the extended state has {core.predictor.n} values"],
        ["Method", f"{shield.method} ({core.describe()})"],
        ["Filter", f"lambda_min = {lambda_min:g}, beta = {beta:g}, solver {solver}"],
        ["Guarantee", core.guarantee],
        [
            "Past the bound",
            f"about {100 * core.exceedance(evidence.windows):.2g} % of the readings or fewer, "
            "on steps like the log's",
        ],
        ["Audit", _audit(evidence.audit)],
        ["Runs on", kernel_in_use()],
        *([["Hint", evidence.hint]] if evidence.hint else []),
    ]
    return [Table("Shield", ["Item", "Value"], facts), _channels(shield)]
