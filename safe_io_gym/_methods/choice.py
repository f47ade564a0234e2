"""Which method gives a shield."""

from safe_io_gym._base.errors import DataError, EmptySafeSetError
from safe_io_gym._base.progress import Progress
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._data.scaling import Scaling
from safe_io_gym._methods.backup import fit_backup, restore_backup
from safe_io_gym._methods.fitted import Fitted
from safe_io_gym._methods.options import Options
from safe_io_gym._methods.proved import ProvedFit, restore_proved
from safe_io_gym._predictors.linear.causes import cause_of_error
from safe_io_gym._predictors.linear.identify import Identifier

RESTORERS = {"proved": restore_proved, "backup": restore_backup}  # by a file's `method`


def _backup(data: Dataset, scaling: Scaling, options: Options, progress: Progress) -> Fitted:
    return fit_backup(Identifier(data, scaling.centred_inside()), options, progress)


def fit_method(data: Dataset, scaling: Scaling, options: Options, progress: Progress) -> Fitted:
    """Fit by the method asked for. "auto" takes a proved one, and the backup where there is none."""
    if options.method == "backup":
        return _backup(data, scaling, options, progress)
    proved = ProvedFit(data, scaling, options, progress)
    if fitted := proved.shield():
        return fitted
    cause = cause_of_error(proved.identifier)
    if options.method != "auto" or not proved.backup_may_help(cause):
        raise proved.refusal(cause)
    try:
        fitted = _backup(data, scaling, options, progress)
    except (EmptySafeSetError, DataError) as error:
        raise EmptySafeSetError(f"{proved.refusal(cause)}. With method='backup', {error}") from None
    why = cause.text if cause else "the prediction error is too large for them"
    weaker = (
        f"the proved methods have no safe set ({why}), so this shield uses method='backup', whose "
        f"guarantee is weaker. It is {fitted.filter.guarantee}. Ask for that method to accept this"
    )
    return fitted._replace(warnings=[". Also, ".join([weaker, *fitted.warnings])])
