"""The shields behind which a log goes on."""

from typing import NamedTuple

from safe_io_gym._backup.ensemble import Ensemble
from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import SafeIOError
from safe_io_gym._base.progress import Progress
from safe_io_gym._data.dataset import Dataset, actions_of
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._interfaces.options import Options
from safe_io_gym._limits.inputs import parse_inputs
from safe_io_gym._limits.linear import LimitsLike
from safe_io_gym._limits.outputs import OutputLimits
from safe_io_gym._methods import fit_log
from safe_io_gym._shield import Shield


class Attempt(NamedTuple):
    """A shield if the fit gave one, what is wrong with the log, and if the plant is nonlinear."""

    shield: Shield | None
    doubt: str | None
    nonlinear: bool


def attempt(
    data: Dataset, u_limits: LimitsLike, outputs: OutputLimits, inset: Array, *, nonlinear: bool
) -> Attempt:
    """Fit with `inset` off the margins, and by the backup method if the plant is `nonlinear`."""
    try:
        inputs = parse_inputs(data.u, actions_of(data), u_limits)
        limits = ScaledLimits.for_log(data, inputs, outputs.tightened(inset, data.y))
        options = Options("backup" if nonlinear else "auto")
        fitted = fit_log(data, limits, options, Progress(shown=False))
    except SafeIOError as error:
        return Attempt(None, str(error), nonlinear)
    model = fitted.filter.predictor
    nonlinear = bool(fitted.evidence.hint) or (isinstance(model, Ensemble) and not model.is_linear)
    certifies = fitted.evidence.audit is None or fitted.evidence.audit.share != 0
    shield = Shield(fitted.filter, fitted.evidence) if certifies else None
    return Attempt(shield, next(iter(fitted.doubts), None), nonlinear)
