"""The table of methods, and what comes before and after each of them in a fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from safe_io_gym._base.arrays import check_choice
from safe_io_gym._base.errors import DataError, EmptySafeSetError
from safe_io_gym._base.progress import Progress
from safe_io_gym._data.dataset import (
    Dataset,
    actions_of,
    lines_of,
    marks_of,
    next_readings,
    output_names,
    source_of,
    starts_of,
    without_rows,
)
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._data.scaling import Scaling
from safe_io_gym._identification.causes import cause_of_error, wrapped_angle
from safe_io_gym._identification.excitation import check_inputs_vary
from safe_io_gym._identification.identify import Identifier
from safe_io_gym._identification.outliers import Outlier, find_outliers
from safe_io_gym._interfaces.caution import DEFAULT_RISK
from safe_io_gym._interfaces.evidence import Fitted
from safe_io_gym._interfaces.options import DEFAULT_BETA, DEFAULT_LAMBDA_MIN, Options, Settings
from safe_io_gym._invariant.fit import ProvedFit, fit_proved, needs_backup
from safe_io_gym._limits.from_failures import learned_limit
from safe_io_gym._limits.function import ConstraintsLike
from safe_io_gym._limits.inputs import parse_inputs
from safe_io_gym._limits.linear import LimitsLike
from safe_io_gym._limits.outputs import OutputLimits, OutputLimitsLike, parse_outputs
from safe_io_gym._training.fit import fit_backup

Method = Callable[[Dataset, ScaledLimits, Options, Progress], Fitted]

NOT_PROVED = "the proved methods have no safe set"  # begins the warning of method="auto"
_HELD_OUT = 5  # every fifth episode only tests a limit that is learned


def _fit_auto(data: Dataset, limits: ScaledLimits, options: Options, progress: Progress) -> Fitted:
    """Take a proved method if one gives a safe set, or else the backup."""
    if needs_backup(limits):
        return fit_backup(data, limits, options, progress)
    proved = ProvedFit(data, limits, options, progress)
    if fitted := proved.shield():
        return fitted
    cause = cause_of_error(proved.identifier)
    if not proved.backup_may_help(cause):
        raise proved.refusal(cause)
    try:
        fitted = fit_backup(data, limits, options, progress)
    except (EmptySafeSetError, DataError) as error:
        others = f"Nor do the proved methods apply: {proved.refusal(cause)}"
        raise EmptySafeSetError(f"{error}. {others}") from None
    why = cause.text if cause else "the prediction error is too large for them"
    weaker = (
        f"{NOT_PROVED} ({why}), so this shield uses method='backup', whose guarantee is "
        f"weaker. It is {fitted.filter.guarantee}. Ask for that method to accept this"
    )
    return fitted._replace(notices=(weaker,))


METHODS: dict[str, Method] = {
    "auto": _fit_auto,
    "maximal": fit_proved,
    "predictive": fit_proved,
    "backup": fit_backup,
}


def parsed(
    data: Dataset,
    *,
    u_limits: LimitsLike | None = None,
    y_limits: OutputLimitsLike | None = None,
    constraints: ConstraintsLike | None = None,
    parameters: Sequence[int | str] | None = None,
    u_choices: ArrayLike | None = None,
    du_limits: LimitsLike | None = None,
    disturbances: Sequence[int | str] | None = None,
    lambda_min: float = DEFAULT_LAMBDA_MIN,
    beta: float = DEFAULT_BETA,
    solver: str = "auto",
    risk: float = DEFAULT_RISK,
    seed: int = 0,
    **options: Any,
) -> tuple[ScaledLimits, Options]:
    """Check the arguments of `Shield.fit`, of which `options` are those of `Options.checked`."""
    if not isinstance(data, Dataset):
        raise DataError(f"data must be a Dataset(u, y), got {type(data).__name__}")
    inputs = parse_inputs(data.u, actions_of(data), u_limits, u_choices, du_limits)
    y_limits = {} if y_limits is None and marks_of(data) is not None else y_limits
    outputs = parse_outputs(
        data.y, y_limits, constraints, disturbances, parameters, output_names(data)
    )
    limits = ScaledLimits.for_log(data, inputs, outputs)
    checked = Options.checked(
        limits, Settings.checked(lambda_min, beta, solver, risk), seed, **options
    )
    check_choice("method", checked.method, METHODS)
    return limits, checked


def with_learned_limit(data: Dataset, outputs: OutputLimits) -> tuple[OutputLimits, str | None]:
    """Return the limits with one for the log's failures, if it marks any, and a report on that."""
    if (marks := marks_of(data)) is None:
        return outputs, None
    rows = np.arange(len(data))
    episodes = np.searchsorted(starts_of(data), rows, "right")
    parts = episodes if episodes[-1] >= _HELD_OUT else rows * _HELD_OUT // len(data)
    if learned := learned_limit(next_readings(data), marks, parts % _HELD_OUT == 2, outputs):
        functions = outputs.functions.with_learned(learned.limit).scaled_to(data.y)
        return replace(outputs, functions=functions), learned.report
    if not outputs.names:
        raise DataError(
            "the log has no failure, so there is no limit to learn; log for longer or with bolder "
            "actions, and check unsafe="
        )
    return outputs, None


def _check_no_flag(data: Dataset, limits: ScaledLimits) -> None:
    """Refuse a limit on an output that is only a flag, as nothing warns before it is raised."""
    readings = np.vstack([data.y, next_readings(data)])
    for index in np.flatnonzero(limits.limited):
        values = readings[np.isfinite(readings[:, index]), index]
        if (
            np.isin(values, (0, 1)).all()
            and np.ptp(values)
            and limits.outputs.broken(readings).any()
        ):
            raise DataError(
                f"{limits.scaling.y_labels[index]} is only ever 0 or 1, so nothing shows how near "
                "its limit the plant is. Leave it out of the outputs, and give it as unsafe= to "
                "collect, Dataset or Dataset.read, or as --unsafe"
            )


def _describe(reading: Outlier, data: Dataset, scaling: Scaling) -> str:
    outcome = "The plant may really have moved, so the row was kept; split the log at a one-off"
    if reading.glitch:
        outcome = (
            "The rows after it go on as if it had not been, so the row was left out as a sensor "
            "glitch; if the plant can really do that, the shield does not allow for it"
        )
    row = reading.row
    output = reading.output
    return (
        f"{scaling.y_labels[output]} reads {data.y[row, output]:.4g} in row {lines_of(data)[row]}, "
        f"{abs(reading.error) * scaling.y_scale[output]:.3g} from what the rest of the log "
        f"expects. {outcome}"
    )


def fit_log(
    data: Dataset,
    limits: ScaledLimits,
    options: Options,
    progress: Progress,
    method: Method | None = None,
) -> Fitted:
    """Fit a log without its glitches, and name every outlier in a warning or in the refusal.

    The method is the one that the options name, unless another is given.
    """
    method = method or METHODS[check_choice("method", options.method, METHODS)]
    check_inputs_vary(data)
    _check_no_flag(data, limits)
    outputs, report = with_learned_limit(data, limits.outputs)
    limits = replace(limits, outputs=outputs)
    identifier = Identifier(data, limits)
    outliers: list[Outlier] = []
    try:
        with threadpool_limits(1):  # the matrices are small, and the result must repeat
            outliers = find_outliers(identifier)
            glitches = [reading.row for reading in outliers if reading.glitch]
            fitted = method(
                without_rows(data, glitches) if glitches else data, limits, options, progress
            )
    except (EmptySafeSetError, DataError) as error:
        texts = [_describe(reading, data, limits.scaling) for reading in outliers]
        raise type(error)(". ".join([str(error), *texts])) from None
    except np.linalg.LinAlgError as error:
        raise DataError(
            f"the log's numbers defeat the fit ({error}); its largest value is "
            f"{np.abs(identifier.samples).max():.3g} times its channel's scale, so check the units "
            "of the limits, and leave out huge readings"
        ) from None
    worst = fitted.evidence.worst / limits.scaling.y_scale
    # An outlier that the fit predicts after all, as from a longer window, was none.
    named = [x for x in outliers if x.glitch or abs(x.error) < 2 * worst[x.output]]
    notices = [_describe(reading, data, limits.scaling) for reading in named] + [*fitted.notices]
    wrap = wrapped_angle(identifier)
    if wrap and not any(wrap.text in text for text in notices):
        notices.append(wrap.text)
    evidence = replace(
        fitted.evidence,
        options=options.saved(),
        source=source_of(data),
        learned=report,
        warnings=(*notices, *fitted.doubts),
    )
    return fitted._replace(evidence=evidence, notices=tuple(notices))
