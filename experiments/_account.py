"""A readable account of a shield."""

import math

import numpy as np

from safe_io_gym._arrays import Array
from safe_io_gym._lp import LinearProgram
from safe_io_gym._shield import Shield
from safe_io_gym.experiments._tables import Table


def usable_range(shield: Shield) -> tuple[Array, Array]:
    """Return the lowest and highest value of each channel at which the plant may rest."""
    model, barrier = shield._core.model, shield._core.barrier
    rests = model.equilibria[1]
    states = np.column_stack([model.repeat(rest) for rest in rests.T])
    program = LinearProgram(np.hstack([barrier.H @ states, barrier.G]), np.ones(len(barrier.H)))
    axes = np.hstack([rests, np.zeros((len(rests), barrier.plan_size))])
    low, high = (sign * np.array([program.maximise(sign * x) for x in axes]) for sign in (-1, 1))
    return (
        model.frame.centre + model.frame.scale * low,
        model.frame.centre + model.frame.scale * high,
    )


def _span(low: float, high: float, scale: float) -> str:
    decimals = max(4 - math.floor(math.log10(scale)), 0)
    return " to ".join(f"{round(value, decimals) + 0.0:.10g}" for value in (low, high))


def _channels(shield: Shield) -> Table:
    model, evidence, bounds = shield._core.model, shield._evidence, shield.predictor.noise_bound
    frame, rows = model.frame, []
    lows, highs = usable_range(shield)
    for channel, label in enumerate(frame.labels):
        limits, index = (
            (frame.u_limits, channel) if channel < frame.m else (frame.y_limits, channel - frame.m)
        )
        low, high, scale = limits.low[index], limits.high[index], frame.scale[channel]
        usable, errors = _span(lows[channel], highs[channel], scale), ["", "", ""]
        if math.isfinite(high - low):
            usable += f" ({100 * (highs[channel] - lows[channel]) / (high - low):.2f} %)"
        if channel >= frame.m:
            errors = [f"{x[index]:.3g}" for x in (evidence.rms, evidence.worst, bounds)]
            if not model.relevant[index]:
                usable, errors[2] = "any", "not needed"
        rows.append([label, _span(low, high, scale), usable, *errors])
    header = ["Channel", "Limits", "Usable range", "Error rms", "Worst error", "Error bound"]
    note = (
        "The usable range is where the plant may rest; the error bound and the other limits "
        "narrow it. Errors are of one-step predictions, on data left out of the fit."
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
