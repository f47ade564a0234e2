"""The audit of a backup, which also finds how far ahead it must look."""

from dataclasses import replace

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import EmptySafeSetError
from safe_io_gym._filters.backup.filter import BackupFilter
from safe_io_gym._filters.backup.search import most_roll_outs
from safe_io_gym._filters.interface import Settings
from safe_io_gym._methods.audit import rehearse
from safe_io_gym._predictors.evidence import Audit
from safe_io_gym._predictors.hankel import past_windows, window_ends
from safe_io_gym._predictors.neural.holdout import Holdout
from safe_io_gym._safe_sets.backup.calibration import error_courses
from safe_io_gym._safe_sets.backup.rollout import Backup

_BRIEF, _THOROUGH = (16, 120), (64, 250)  # runs and steps; most horizons fail the first
_MOST_WORK = 8 * 10**10  # multiplications of the second, at worst
_LONGER = 1.5  # each horizon that is tried is this many times the last
_SHORTSIGHTED = 0.003  # the share of a rehearsal's states that may fail only past the horizon
_CLEARLY = 0.03  # and none may fail by this much
_CHECKED = 3_000  # states on which that is measured
_WIDENINGS, _WIDER = 3, 1.4  # of the allowance, where no horizon passes
_LEAST_SHARE = 0.05  # of the starts must be safe, or there is no set to speak of
_SURPLUS = 1e-3


class BackupAudit:
    """The log, states from it, and the held-out errors with which a plant is rehearsed."""

    def __init__(
        self,
        log: Holdout,
        starts: Array,
        errors: Array,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self._log, self._starts, self._errors = log, starts, errors
        self._settings, self._rng = settings, rng

    def best(self, backups: list[Backup], horizon: int | None) -> tuple[BackupFilter, Audit]:
        """Return the one that passes with the largest safe set, or raise the first's refusal."""
        passed, refusals = [], []
        for backup in backups:
            try:
                passed.append(self._passed(backup, horizon))
            except EmptySafeSetError as error:
                refusals.append(error)
        if not passed:
            raise refusals[0]
        return max(passed, key=lambda x: float(np.mean(x[0].h_batch(self._starts) >= 0)))

    def _passed(self, backup: Backup, horizon: int | None) -> tuple[BackupFilter, Audit]:
        """Return the filter with the shortest horizon that is enough, or with the user's.

        It is enough if a hostile agent gets to no state whose roll-out fails further on. Where the
        predictor cannot tell that, it is the longest that holds in its rehearsal.
        """
        longest, peaks = backup.horizon, []
        for _ in range(_WIDENINGS):
            steps, held = horizon or min(backup.model.t_ini + 3, longest), None
            while result := self._audit(replace(backup, allowance=backup.allowance[: steps + 1])):
                core, audit, states = result
                peaks.append(audit.peak)
                if audit.peak <= 1 and not audit.contradicted:
                    enough = held is not None and self._is_farsighted(backup, core, states)
                    held = core, audit
                    if enough:
                        break
                if steps == longest:
                    break
                steps = min(round(_LONGER * steps), longest)
            if held:
                return held
            backup = replace(backup, allowance=_WIDER * backup.allowance)
        if peaks:
            raise EmptySafeSetError(
                "no backup policy passed its audit: under the log's own errors, a hostile agent "
                f"got {100 * (min(peaks) - 1):.2g} % of the margin past a limit"
            )
        raise EmptySafeSetError(
            "no backup policy keeps the limits with an allowance for the log's errors"
        )

    def _is_farsighted(self, longest: Backup, core: BackupFilter, states: Array) -> bool:
        """Check the rehearsed states, and the logged ones, which may have taken longer to reach."""
        sample = states[self._rng.integers(len(states), size=_CHECKED)]
        logged = self._starts[core.h_batch(self._starts) >= 0]
        uses = (longest.worst_use(x) for x in (sample, logged))
        return all(np.mean(x > 1) <= _SHORTSIGHTED and (x < 1 + _CLEARLY).all() for x in uses)

    def _contradictions(self, core: BackupFilter) -> tuple[int, Array]:
        """Replay the log. Errors past the bound are expected, but not ones that break a limit."""
        log, model, m = self._log, core.predictor, core.predictor.scaling.m
        ends = window_ends(log.starts, len(log.samples), model.t_ini)
        use = model.scaling.output_use(log.samples[:, m:])
        breaks = ends[(use[ends] > 1) & (use[ends - 1] <= 1)]
        before = np.where(np.isin(breaks - 1, ends), breaks - 1, breaks)
        h, earlier = (
            core.h_batch(past_windows(log.samples, m, x, model.t_ini)) for x in (breaks, before)
        )
        return len(ends), h[(h >= 0) & (earlier >= 0)]

    def _audit(self, backup: Backup) -> tuple[BackupFilter, Audit, Array] | None:
        """Return the filter, its audit and the states rehearsed; or None if its set is empty."""
        core = BackupFilter(backup, self._settings)
        replayed, wrong = self._contradictions(core)
        if len(wrong):  # take off as much as it takes to refuse those steps
            allowance = backup.allowance + (wrong.max() + _SURPLUS) * (backup.allowance > 0)
            core = BackupFilter(replace(backup, allowance=allowance), self._settings)
            replayed, wrong = self._contradictions(core)
        h = core.h_batch(self._starts)
        if np.mean(h >= 0) < _LEAST_SHARE:
            return None
        safe = self._starts[h >= np.median(h[h >= 0]) / 2]
        states, peak = self._rehearse(core, safe, *_BRIEF)
        weights = sum(x.size for x in (*backup.model.f.arrays, *backup.policy.arrays))
        work = _THOROUGH[1] * most_roll_outs(backup.model.scaling.m) * backup.horizon * weights
        if peak <= 1 and (runs := min(_THOROUGH[0], _MOST_WORK // work)) >= _BRIEF[0]:
            states, peak = self._rehearse(core, safe, runs, _THOROUGH[1])
        return core, Audit(replayed, len(wrong), 1, len(states), peak), states

    def _rehearse(
        self, core: BackupFilter, safe: Array, runs: int, steps: int
    ) -> tuple[Array, float]:
        model, rng = core.predictor, self._rng
        courses = error_courses(np.clip(self._errors, -model.bound, model.bound), runs, steps, rng)
        starts = safe[rng.integers(len(safe), size=runs)]
        return rehearse(core, lambda xi: model.predict(xi) + next(courses), starts, steps, rng)
