"""The shields behind which a log goes on."""

from typing import NamedTuple

from safe_io_gym._base.errors import SafeIOError
from safe_io_gym._base.progress import Progress
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._data.limits import LimitsLike
from safe_io_gym._data.scaling import scaling_for
from safe_io_gym._filters.interface import DEFAULT_BETA, DEFAULT_LAMBDA_MIN, Settings
from safe_io_gym._methods.choice import fit_method
from safe_io_gym._methods.options import checked_options
from safe_io_gym._predictors.linear.excitation import check_inputs_vary
from safe_io_gym._shield import Shield

_SETTINGS = Settings(DEFAULT_LAMBDA_MIN, DEFAULT_BETA, "auto")


class Attempt(NamedTuple):
    """A shield if the fit gave one, what is wrong with the log, and whether the plant is curved."""

    shield: Shield | None
    doubt: str | None
    curved: bool


def attempt(data: Dataset, u_limits: LimitsLike, y_limits: LimitsLike, *, curved: bool) -> Attempt:
    """Fit as a user would, but by the backup method where a proved one costs much of the range."""
    try:
        check_inputs_vary(data)
        scaling, method = scaling_for(data, u_limits, y_limits), "backup" if curved else "auto"
        options = checked_options(scaling, method, None, None, "auto", _SETTINGS, 0)
        fitted = fit_method(data, scaling, options, Progress(shown=False))
    except SafeIOError as error:
        return Attempt(None, str(error), curved)
    curved = bool(fitted.evidence.hint) or fitted.filter.predictor.network.width > 0
    return Attempt(Shield(fitted.filter, fitted.evidence), next(iter(fitted.doubts), None), curved)
