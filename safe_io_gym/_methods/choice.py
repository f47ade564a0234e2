"""From a log to a shield: its wild readings are seen to, and then a method is chosen."""

from dataclasses import replace

from safe_io_gym._base.errors import DataError, EmptySafeSetError
from safe_io_gym._base.progress import Progress
from safe_io_gym._data.dataset import Dataset, lines_of, without_rows
from safe_io_gym._data.scaling import Scaling
from safe_io_gym._methods.backup import fit_backup, restore_backup
from safe_io_gym._methods.fitted import Fitted
from safe_io_gym._methods.options import Options
from safe_io_gym._methods.proved import ProvedFit, restore_proved
from safe_io_gym._predictors.linear.causes import cause_of_error
from safe_io_gym._predictors.linear.identify import Identifier
from safe_io_gym._predictors.linear.outliers import WildReading, wild_readings

_COSTLY_BOUND = 0.02  # scaled; a few steps of it take a tenth of the range

RESTORERS = {"proved": restore_proved, "backup": restore_backup}  # by a file's `method`


def _backup(data: Dataset, scaling: Scaling, options: Options, progress: Progress) -> Fitted:
    return fit_backup(Identifier(data, scaling.centred_inside()), options, progress)


def _hinted(fitted: Fitted, proved: ProvedFit) -> Fitted:
    """Note where a nonlinearity costs a proved shield much of its range."""
    model = fitted.filter.predictor
    if (model.bound * model.scaling.y_limits.limited).max() < _COSTLY_BOUND:
        return fitted
    cause = cause_of_error(proved.identifier)
    if cause is None or cause.kind != "nonlinear":
        return fitted
    hint = f"{cause.text}; method='backup' may leave more of the range, with a weaker guarantee"
    return fitted._replace(evidence=replace(fitted.evidence, hint=hint))


def _by_method(data: Dataset, scaling: Scaling, options: Options, progress: Progress) -> Fitted:
    """Fit by the method asked for. "auto" takes a proved one if it can, or else the backup."""
    if options.method == "backup":
        return _backup(data, scaling, options, progress)
    proved = ProvedFit(data, scaling, options, progress)
    if fitted := proved.shield():
        return _hinted(fitted, proved)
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
    return fitted._replace(notices=(weaker,))


def _told(reading: WildReading, data: Dataset, scaling: Scaling) -> str:
    channel = scaling.m + reading.output
    what = (
        "The rows after it go on as if it had not been, so the row was left out as a sensor "
        "glitch; "
        "if the plant can really do that, the shield does not allow for it"
        if reading.glitch
        else "The plant may really have moved, so the row was kept; split the log at a one-off"
    )
    return (
        f"{scaling.labels[channel]} reads {data.y[reading.row, reading.output]:.4g} in row "
        f"{lines_of(data)[reading.row]}, {abs(reading.error) * scaling.scale[channel]:.3g} from "
        "what the "
        f"rest of the log expects. {what}"
    )


def fit_method(data: Dataset, scaling: Scaling, options: Options, progress: Progress) -> Fitted:
    """Fit a log without its glitches, and name every wild reading in a warning or the refusal."""
    wild = wild_readings(Identifier(data, scaling))
    glitches = [reading.row for reading in wild if reading.glitch]
    try:
        fitted = _by_method(
            without_rows(data, glitches) if glitches else data, scaling, options, progress
        )
    except (EmptySafeSetError, DataError) as error:
        if not wild:
            raise
        raise type(error)(
            ". ".join([str(error), *(_told(x, data, scaling) for x in wild)])
        ) from None
    worst = fitted.evidence.worst / scaling.scale[scaling.m :]  # another window may expect a jolt
    told = [_told(x, data, scaling) for x in wild if x.glitch or abs(x.error) < 2 * worst[x.output]]
    evidence = replace(fitted.evidence, options=options.saved())
    return fitted._replace(evidence=evidence, notices=(*told, *fitted.notices))
