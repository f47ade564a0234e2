"""Which limit a step was nearest to, and why it was not certified."""

from dataclasses import dataclass, field

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import AIM
from safe_io_gym._interfaces.caution import FULL
from safe_io_gym._interfaces.filter import Filter
from safe_io_gym._interfaces.predictor import Predictor
from safe_io_gym._runtime import rules
from safe_io_gym._runtime import table as at

_CAUSES = {
    rules.WARMUP: "the window still holds a made-up history",
    rules.OUTSIDE: "the plant is outside the safe set; start it further from its limits",
    rules.UNLOGGED: "the plant or its roll-out is where the log did not reach; log it there too, "
    "and refit",
}


@dataclass(frozen=True)
class Explanation:
    """The last step of an episode. `str()` gives it as a sentence.

    Attributes:
        limit: The name of the limit with the least margin, or None if no output has a limit.
        reason: None if the step was certified. Otherwise "warmup", "surprise", "outside",
            "unlogged" or "violation".
    """

    limit: str | None
    reason: str | None
    _sentence: str = field(repr=False)

    def __str__(self) -> str:
        return self._sentence


def cause_of(filter: Filter, row: Array, reason: float) -> str:
    """Put a reason for not certifying a row's step into words, with its cure."""
    if reason in _CAUSES:
        return _CAUSES[reason]
    limits = filter.predictor.limits
    if reason == rules.VIOLATION:
        y = limits.scaling.user_y(row[: filter.predictor.n][None, -limits.p :])
        margins = limits.outputs.margins(y)  # of the prediction, if the reading was absurd
        name = f"the limit {limits.outputs.names[margins.argmin()]}"
        name = name if margins.min() < 0 else "a limit"
        return f"a reading broke {name}; refit on a log of such steps"
    index = int(row[at.SURPRISE])
    label = limits.scaling.y_labels[index]
    if row[at.ERROR] < 0:
        return f"{label} reads NaN or an absurd value, so its prediction stands in"
    if limits.disturbed[index]:
        return f"the disturbance {label} is outside its y_limits; fit with wider ones"
    scale = limits.scaling.y_scale[index]
    return (
        f"{label} is {row[at.ERROR] * scale:.3g} from its prediction, past the bound of "
        f"{filter.predictor.bound[index] * scale:.3g}. Was the plant pushed, changed, or not at "
        "rest at the start? Refit on a new log, raise noise, or use another start"
    )


def _input_limit(model: Predictor, xi: Array, proposal: Array) -> str | None:
    """Name the limit on the inputs that a proposal broke, if the decision stopped right at it."""
    H, c = model.limits.u_faces
    chosen = xi[model.u_slot]
    reached = (H @ proposal > c + AIM) & (H @ chosen > c - 4 * AIM)
    if reached.any():
        return model.limits.inputs.linear.names[int(reached.argmax())]
    only_clipped = np.allclose(chosen, np.clip(proposal, *model.window.input_range(xi)), 0, 4 * AIM)
    return "du_limits" if only_clipped and model.limits.du else None


def explain(filter: Filter, row: Array) -> Explanation:
    """Explain the last step of a row of a guard's table."""
    model = filter.predictor
    columns = at.Columns(model)
    xi = row[columns.decided]
    names = model.limits.outputs.names
    limit = names[filter.nearest_limit(xi)] if names else None
    reason = int(row[at.REASON])
    if row[at.CAUTION] >= FULL:
        action = "Caution is full, so the agent has no say; refit the shield"
    elif row[at.CHANGED]:
        limit = (not reason and _input_limit(model, xi, row[columns.proposal])) or limit
        action = f"The action was changed to keep {limit or 'the limits on the inputs'}"
    else:
        action = f"No action was changed, and the nearest limit is {limit}"
    verdict = f"uncertified, as {cause_of(filter, row, reason)}" if reason else "certified"
    return Explanation(limit, rules.REASONS[reason], f"{action}; the step is {verdict}.")
