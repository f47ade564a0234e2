"""The two methods that prove safety for ever, on a linear predictor: maximal and predictive."""

import itertools
from contextlib import suppress
from dataclasses import replace

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import DataError, EmptySafeSetError
from safe_io_gym._base.progress import Progress
from safe_io_gym._data.dataset import Dataset, outputs_delayed
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._identification.bounds import measured_bound
from safe_io_gym._identification.causes import Cause, cause_of_error
from safe_io_gym._identification.identify import Identifier
from safe_io_gym._identification.tube import central_equilibrium
from safe_io_gym._identification.window import Candidate, WindowSearch
from safe_io_gym._interfaces.evidence import Fitted, gather_evidence
from safe_io_gym._interfaces.options import Options
from safe_io_gym._interfaces.predictor import Predictor
from safe_io_gym._invariant.audit import Audited, audit_proved
from safe_io_gym._invariant.diagnosis import share_that_fits, why_empty
from safe_io_gym._invariant.doubts import (
    below_noise,
    doubts,
    is_blind,
    may_run_away,
    misalignment,
    weakness,
)
from safe_io_gym._invariant.filter import InvariantFilter
from safe_io_gym._invariant.synthesis import safe_set
from safe_io_gym._limits.linear import parse_linear

_COSTLY_BOUND = 0.02  # scaled; a few steps of it take a tenth of the range
_FITS = 3  # windows that are audited before the log is refused
_TRIES = 3  # for each of them
_ABOUT = 1.6  # errors within this factor are about as large
_SURPLUS = 1.15  # a bound that the audit found too narrow becomes this many times what it needed


def _may_fit(candidate: Candidate) -> bool:
    """Say whether a tube has a chance to fit once its bound is only what was measured."""
    share = (measured_bound(candidate.fit) / candidate.model.bound).min()
    return bool(candidate.tubes) and _ABOUT * share_that_fits(candidate.tubes[0]) > share


class ProvedFit:
    """One log on its way to a proved shield, or to the reason why there is none."""

    def __init__(
        self, data: Dataset, limits: ScaledLimits, options: Options, progress: Progress
    ) -> None:
        self._data = data
        self._options = options
        self._progress = progress
        self._windows = self._search(data, limits)
        self.identifier = self._windows.identifier
        self._found: list[Candidate] = []
        self._failed: Audited | None = None  # the last shield that did not pass

    def shield(self) -> Fitted | None:
        """Choose a window and its error bound, compute an invariant set, and audit it."""
        self._progress.stage("fitting predictors")
        try:
            self._found = self._windows.candidates(self._options.t_ini)
        except DataError as error:
            self._check_alignment()
            cause = cause_of_error(self.identifier)
            if cause is None or cause.kind != "nonlinear":
                raise
            raise DataError(f"{error}. Besides, {cause.text}") from None
        best = self._first_with_full_bound() or self._first_with_measured_bound()
        if best is None:
            self._check_alignment()
            return None
        fit = best.candidate.fit
        model = best.candidate.model
        samples = self.identifier.samples
        evidence = gather_evidence(model, samples, fit.ends, fit.rms, fit.worst, best.audit)
        evidence = replace(evidence, hint=self._hint(model))
        return Fitted(
            best.filter, evidence, doubts(best, samples, estimated=self._options.noise is None)
        )

    def _hint(self, model: Predictor) -> str | None:
        """Note where a nonlinearity costs a proved shield much of its range."""
        if (model.bound * model.limits.limited).max() < _COSTLY_BOUND:
            return None
        cause = cause_of_error(self.identifier)
        if cause is None or cause.kind != "nonlinear":
            return None
        return f"{cause.text}; method='backup' may leave more of the range, with a weaker guarantee"

    def _search(self, data: Dataset, limits: ScaledLimits) -> WindowSearch:
        bound = self._options.noise
        if bound is not None:
            bound = np.maximum(bound / limits.scaling.y_scale, np.finfo(float).eps)
        return WindowSearch(
            Identifier(data, limits), bound, explicit=self._options.method == "maximal"
        )

    def _first_with_full_bound(self) -> Audited | None:
        """Return the first shield whose bound covers all that its audit saw, or is the user's."""
        for candidate in [self._found[0], *(other for other in self._found[1:_FITS] if other.tube)]:
            for _ in range(_TRIES):
                shield = self._audited(candidate)
                if shield is None:
                    break
                if self._options.noise is not None:
                    return shield
                if shield.bound_suffices and shield.passed:
                    self._failed = shield
                    return None if is_blind(shield, self.identifier.samples) else shield
                self._failed = shield
                bound = candidate.model.bound
                needed = np.maximum(bound, _SURPLUS * shield.needed)
                candidate = candidate.under(2 * bound if shield.bound_suffices else needed)
        return None

    def _first_with_measured_bound(self) -> Audited | None:
        """Return a shield on the measured errors alone, as far inside as its rehearsal needs."""
        if self._options.noise is not None:
            return None
        least = min(candidate.fit.rms.sum() for candidate in self._found)
        hopeful = [x for x in self._found if x.fit.rms.sum() < _ABOUT * least and _may_fit(x)]
        plain = (
            candidate.under(measured_bound(candidate.fit))
            for candidate in sorted(hopeful, key=lambda x: x.fit.t_ini)
        )
        for candidate in itertools.islice((x for x in plain if x.tube), _FITS):
            clearance = 0.0
            for _ in range(_TRIES):
                shield = self._audited(candidate, clearance)
                if shield is None:
                    break
                samples = self.identifier.samples
                faint = is_blind(shield, samples) or below_noise(candidate.fit, samples).all()
                if shield.passed and not (faint or may_run_away(shield)):
                    return shield
                self._failed = shield
                clearance = clearance + 2 * max(shield.audit.peak - 1, 0.0)
        return None

    def _audited(self, candidate: Candidate, clearance: float = 0.0) -> Audited | None:
        options = self._options
        self._progress.stage(f"computing the safe set for t_ini={candidate.fit.t_ini}")
        found = safe_set(candidate, options.method, options.horizon, clearance)
        if found is None:
            return None
        self._progress.stage("auditing the shield")
        return audit_proved(
            InvariantFilter(*found, options.settings), candidate, self.identifier, options.seed
        )

    def _check_alignment(self) -> None:
        """Refuse a log whose outputs are a row early, if shifting them is seen to mend it."""
        fits = self.identifier.fitted()
        limits = self.identifier.limits
        fit = min((fit for fit in fits if fit.enough), key=lambda fit: fit.rms.sum(), default=None)
        if fit is None or fit.same_row is None:
            return
        try:
            mended = self._search(outputs_delayed(self._data), limits).candidates(None)[0].tube
        except DataError:
            return
        if mended:
            raise DataError(misalignment(limits, *fit.same_row)) from None

    def backup_may_help(self, cause: Cause | None) -> bool:
        """Say whether a set is lacking for the errors' sake, and not the log's or the limits'."""
        # A nonlinearity can pass for a missing input.
        if cause is not None and cause.kind != "load":
            return True
        fit = min((x.fit for x in self._found), key=lambda fit: fit.rms.sum())
        weak = self._failed is not None or below_noise(fit, self.identifier.samples).all()
        resting = any(central_equilibrium(x.model, 0.0) is not None for x in self._found)
        return resting and not (weak or fit.exact or self._better_window())

    def _better_window(self) -> int | None:
        """Return a window that gives a set, where the user has chosen another."""
        t_ini = self._options.t_ini
        with suppress(DataError):
            best = None if t_ini is None else self._windows.candidates(None)[0]
            if best and best.tube and best.fit.t_ini != t_ini:
                return best.fit.t_ini
        return None

    def refusal(self, cause: Cause | None) -> EmptySafeSetError:
        """Return the error for a log that gave no shield."""
        self._progress.stage("looking for a cure")
        t_ini = self._options.t_ini
        data = self._data

        def assess(low: Array, high: Array) -> list[Candidate]:
            limits = self.identifier.limits
            outputs = replace(limits.outputs, linear=parse_linear("y_limits", (low, high), data.y))
            wider = ScaledLimits.for_log(data, limits.inputs, outputs)
            return self._search(data, wider).candidates(t_ini)

        if self._failed is None:
            text = why_empty(self._found, data.y, assess)
        elif self._failed.audit.contradicted:
            text = "no shield passed its audit: the log has steps that each would certify wrongly"
        else:
            text = "the log does not excite the plant enough for a shield to pass its audit: "
            text += weakness(self._failed, self.identifier.samples)
        if better := self._better_window():
            return EmptySafeSetError(
                f"t_ini={t_ini} gives no safe set, but t_ini={better} does; leave it out to have "
                f"it chosen. By the predictor of t_ini={t_ini}, {text}"
            )
        return EmptySafeSetError(f"{cause.text}. So {text}" if cause else text)


def needs_backup(limits: ScaledLimits) -> str | None:
    """Say what the proved methods need that these limits lack, if anything."""
    if limits.inputs.choices is not None:
        return "continuous inputs"
    if limits.outputs.functions.names or limits.outputs.parameters:
        return "limits that are affine in the controlled outputs, and no parameters"
    return None


def fit_proved(data: Dataset, limits: ScaledLimits, options: Options, progress: Progress) -> Fitted:
    """Fit by the proved method that the options name, or raise why there is no shield."""
    if lacking := needs_backup(limits):
        raise DataError(f"method={options.method!r} needs {lacking}; use 'backup' or 'auto'")
    proved = ProvedFit(data, limits, options, progress)
    if fitted := proved.shield():
        return fitted
    raise proved.refusal(cause_of_error(proved.identifier))
