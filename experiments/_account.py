"""A readable account of a shield."""

import math

import numpy as np

from safe_io_gym._arrays import Array
from safe_io_gym._lp import LinearProgram
from safe_io_gym._shield import Shield
from safe_io_gym.experiments._tables import Table


def usable_range(shield: Shield) -> tuple[Array, Array]:
    """Return the lowest and highest value of each output at which the plant may rest."""
    model, barrier, m = shield._core.model, shield._core.barrier, shield._core.model.frame.m
    rows = np.hstack([barrier.H @ model.resting_states, barrier.G])
    program = LinearProgram(rows, np.ones(len(rows)))
    axes = np.pad(model.equilibria[1][m:], ((0, 0), (0, barrier.plan_size)))
    low, high = (sign * np.array([program.maximise(sign * x) for x in axes]) for sign in (-1, 1))
    centre, scale = model.frame.centre[m:], model.frame.scale[m:]
    return centre + scale * low, centre + scale * high


def _span(low: float, high: float, scale: float) -> str:
    decimals = max(4 - math.floor(math.log10(scale)), 0)
    return " to ".join(f"{round(value, decimals) + 0.0:.10g}" for value in (low, high))


def _channels(shield: Shield) -> Table:
    model, evidence, bounds = shield._core.model, shield._evidence, shield.predictor.noise_bound
    frame, m, (lows, highs) = model.frame, model.frame.m, usable_range(shield)
    inputs = zip(frame.labels, frame.u_limits.low, frame.u_limits.high, frame.scale, strict=False)
    rows = [[label, _span(low, high, scale), "", "", "", ""] for label, low, high, scale in inputs]
    for index, (label, scale) in enumerate(zip(frame.labels[m:], frame.scale[m:], strict=True)):
        low, high = frame.y_limits.low[index], frame.y_limits.high[index]
        usable = _span(lows[index], highs[index], scale)
        if math.isfinite(high - low):
            usable += f" ({100 * (highs[index] - lows[index]) / (high - low):.2f} %)"
        errors = [f"{x[index]:.3g}" for x in (evidence.rms, evidence.worst, bounds)]
        if not model.relevant[index]:
            usable, errors[2] = "any", "not needed"
        rows.append([label, _span(low, high, scale), usable, *errors])
    header = ["Channel", "Limits", "Usable range", "Error rms", "Worst error", "Error bound"]
    note = (
        "The usable range is where an output may rest. In passing it may go further, as a speed "
        "does. Errors are of one-step predictions, on data left out of the fit."
    )
    return Table("Channels", header, rows, note)


def account(shield: Shield) -> list[Table]:
    """Return what was learned, from what, and what it leaves of the limits."""
    core, evidence = shield._core, shield._evidence
    faces = f"{len(core.barrier.H):,} faces"
    plan = f"horizon {core.barrier.horizon}, " * (shield.method == "predictive")
    facts = [
        ["Log", f"{evidence.rows:,} rows; the error was measured on {evidence.windows:,} windows"],
        ["Window", f"t_ini = {shield.t_ini}, so the extended state has {core.model.n} values"],
        ["Method", f"{shield.method} ({plan}{faces})"],
        ["Filter", f"lambda_min = {core.lambda_min:g}, beta = {core.beta:g}, solver {core.solver}"],
    ]
    return [Table("Shield", ["Item", "Value"], facts), _channels(shield)]
