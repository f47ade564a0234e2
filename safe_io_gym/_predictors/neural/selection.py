"""Choosing the window and the kind of predictor, by held-out error over several steps."""

from dataclasses import replace
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.extras import require
from safe_io_gym._base.progress import Progress
from safe_io_gym._predictors.hankel import newest, per_sample
from safe_io_gym._predictors.network import Network
from safe_io_gym._predictors.neural.holdout import LEADS, Holdout, Windows, linear_fit, rarity
from safe_io_gym._predictors.neural.walls import without_walls

_LENGTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_LARGEST_STATE = 200
_ROWS_A_COEFFICIENT = 6
_LINEAR_GAIN, _NEURAL_GAIN = 1.15, 1.25  # a longer window, or a network, must do this much better
_FAR_LEADS = 40  # a long linear window can follow a curve for a few steps, but not for so many
_LEAP = 2.0  # a gain that no luck explains
_KEPT = 0.7  # the share of the windows near the limits that a longer window must keep
_NEGLIGIBLE = 5e-4  # an error that no other predictor needs to beat
_FEWEST_FOR_A_NETWORK = 500
_SCARCE, _BROAD = 0.4, 0.1  # with so few windows near the limits, all are tried with this weight
_PATIENCE = 2  # longer windows on which a network is tried in vain
_TRIAL_STEPS, _FINAL_STEPS = 600, 4_000
_ENOUGH = 10_000  # windows, to tell which channels the network needs
_NEEDED = 1.3  # the network needs a channel if its error grows by this factor without it
_SLIGHT = (2e-4, 3e-5)  # and by this much, scaled, for the two kinds in `_curved`


class Learned(NamedTuple):
    """A predictor, and its errors on windows that it was not fitted to, in their order in the log.

    `curved` marks the channels that it takes to act nonlinearly, and `walled` the outputs that it
    predicts as if they met no walls.
    """

    f: Network
    affine: Network
    windows: Windows
    held: Windows
    errors: Array
    curved: Mask
    walled: Mask


class _Model(NamedTuple):
    f: Network
    windows: Windows


def _fitted(windows: Windows) -> Windows:
    """Return the windows from which a network learns."""
    windows = windows.where(windows.fold != 0)
    return windows._replace(weights=windows.weights * rarity(windows))


class Selection:
    """The predictors of one log. Fold 0 is held out."""

    def __init__(self, holdout: Holdout, t_ini: int | None, seed: int, progress: Progress) -> None:
        self._holdout, self._rng, self._progress = holdout, np.random.default_rng(seed), progress
        self._m, self._channels = holdout.scaling.m, len(holdout.scaling.scale)
        self._windows: dict[int, Windows] = {}
        self._walled: dict[int, Mask] = {}
        for length in (
            [t_ini] if t_ini else [t for t in _LENGTHS if t >= holdout.scaling.shortest_window]
        ):
            windows, size = holdout.windows(length), length * self._channels
            plenty = (
                len(windows.ends) >= max(50, _ROWS_A_COEFFICIENT * size)
                and len(np.unique(windows.fold)) > 1
            )
            if not plenty or not windows.near[windows.fold == 0].any():
                break
            most = max((x.near.sum() for x in self._windows.values()), default=0)
            if most and (size > _LARGEST_STATE or windows.near.sum() < _KEPT * most):
                break
            self._windows[length], self._walled[length], linear = without_walls(
                windows, holdout.scaling.y_limits.limited
            )
            if linear and self._walled[length].any():
                self._windows = {length: self._windows[length]}
                break
        if not self._windows:
            raise DataError(
                f"too little data: {len(holdout.samples)} rows do not fix a predictor and test it "
                "near the limits; log more or longer trajectories there"
            )

    def _beats(self, challenger: _Model, holder: _Model, gain: float, leads: int = LEADS) -> bool:
        """Say whether one predictor is better by this factor, on the windows that both have."""
        longer = max(challenger.windows, holder.windows, key=lambda windows: windows.t_ini)
        held = longer.where(longer.fold == 0)

        def score(model: _Model) -> float:
            X = newest(held.X, self._m, held.t_ini, model.windows.t_ini)
            return self._holdout.score(model.f, held._replace(X=X), leads)

        return gain * score(challenger) + _NEGLIGIBLE < score(holder)

    def _is_exact(self, model: _Model) -> bool:
        held = model.windows.where(model.windows.fold == 0)
        return self._holdout.score(model.f, held) < _NEGLIGIBLE

    def best(self, *, nonlinear: bool) -> Learned:
        """Return the linear predictor, unless a network does clearly better. That needs torch."""
        lengths = [_Model(linear_fit(x.where(x.fold != 0)), x) for x in self._windows.values()]
        linear, leaps = lengths[0], set()
        for model in lengths[1:]:
            if self._beats(model, linear, _LINEAR_GAIN):
                leaps |= {model.windows.t_ini} if self._beats(model, linear, _LEAP) else set()
                linear = model
        if len(self._holdout.samples) >= _FEWEST_FOR_A_NETWORK and (
            nonlinear or not self._is_exact(linear)
        ):
            if nonlinear:
                require("torch", "nonlinear")
            if find_spec("torch") and (neural := self._neural(linear, leaps, nonlinear=nonlinear)):
                return neural
        windows, f = linear.windows, linear_fit(linear.windows)
        predicted = windows.Y - self._holdout.cross_validated(windows)
        return self._learned(f, windows, windows, predicted, np.zeros(self._channels, dtype=bool))

    def _learned(
        self, f: Network, windows: Windows, held: Windows, predicted: Array, curved: Mask
    ) -> Learned:
        """Measure the errors of predictions for the `held` windows against the log as it is."""
        keep, scaling = self._holdout.matters(held, predicted), self._holdout.scaling
        errors = (self._holdout.samples[held.ends, self._m :] - predicted) * ~scaling.disturbed
        walled = self._walled[windows.t_ini]
        return Learned(
            f, linear_fit(windows), windows, held.where(keep), errors[keep], curved, walled
        )

    def _train(self, windows: Windows, channels: Mask, steps: int) -> _Model:
        from safe_io_gym._predictors.neural.training import trained  # noqa: PLC0415 - loads torch

        self._progress.stage(f"training a predictor with t_ini={windows.t_ini}")
        return _Model(trained(_fitted(windows), self._m, channels, steps, self._rng), windows)

    def _neural(self, linear: _Model, leaps: set[int], *, nonlinear: bool) -> Learned | None:
        """Try ever longer windows briefly, and train the best at length.

        A delay shows as one of the `leaps` in the linear predictors' accuracy, however long it is.
        """
        lengths, everything = list(self._windows.values()), np.ones(self._channels, dtype=bool)
        trial, in_vain = self._train(lengths[0], everything, _TRIAL_STEPS), 0
        if lengths[0].near.mean() < _SCARCE:  # the windows far outside may teach the same law
            broad = [x._replace(weights=np.maximum(x.weights, _BROAD)) for x in lengths]
            rival = self._train(broad[0], everything, _TRIAL_STEPS)
            trial, lengths = (trial, lengths) if self._beats(trial, rival, 1.0) else (rival, broad)
        for windows in lengths[1:]:
            if (in_vain < _PATIENCE or windows.t_ini in leaps) and not self._is_exact(trial):
                longer = self._train(windows, everything, _TRIAL_STEPS)
                trial, in_vain = (
                    (longer, 0)
                    if self._beats(longer, trial, _NEURAL_GAIN)
                    else (trial, in_vain + 1)
                )
        if not nonlinear and not self._beats(trial, linear, 1.0):
            return None
        curved = self._curved(*trial)
        best = self._train(trial.windows, curved, _FINAL_STEPS)
        # A state that is hidden at all may take more samples than a brief training can use.
        for windows in [x for x in lengths if x.t_ini > trial.windows.t_ini > lengths[0].t_ini][:1]:
            longer = self._train(windows, curved, _FINAL_STEPS)
            best = best if self._beats(best, longer, _NEURAL_GAIN) else longer
        if self._beats(trial, best, 1.0):  # the longer training has learned the noise
            best, curved = trial, everything
        if (
            self._beats(linear, best, _NEURAL_GAIN, _FAR_LEADS)
            if nonlinear
            else not self._beats(best, linear, _NEURAL_GAIN)
        ):
            return None
        f, windows = best
        held = windows.where(windows.fold == 0)
        return self._learned(f, windows, held, f(held.X), curved)

    def _curved(self, f: Network, windows: Windows) -> Mask:
        """Mark the channels that the network is to see.

        If it can, it goes without an output whose limits the log did not reach, and then without
        those that have none. In a log they move with others, for which they could stand in.
        """
        from safe_io_gym._predictors.neural.training import refitted  # noqa: PLC0415

        fitted, held = _fitted(windows), windows.where(windows.fold == 0)
        fitted = fitted.where(np.arange(len(fitted.ends)) % (1 + len(fitted.ends) // _ENOUGH) == 0)
        mean, (W1, b1, *rest) = np.average(fitted.X, axis=0, weights=fitted.weights), f.hidden

        def error(channels: Mask) -> Array:
            blind = per_sample((~channels).astype(float), self._m, windows.t_ini)
            hidden = (W1 * (1 - blind[:, None]), b1 + (blind * mean) @ W1, *rest)
            g = refitted(replace(f, hidden=hidden), fitted)
            return np.asarray(held.weights @ np.abs(held.Y - g(held.X)) / held.weights.sum())

        curved = np.ones(self._channels, dtype=bool)
        least = _NEEDED * error(curved)
        (low, high), samples = self._holdout.scaling.box, self._holdout.samples
        short = (np.isfinite(low) & (low < samples.min(axis=0))) | (
            np.isfinite(high) & (high > samples.max(axis=0))
        )
        free = ~(self._holdout.scaling.y_limits.limited | self._holdout.scaling.disturbed)
        for channel in self._m + np.append(np.flatnonzero(short[self._m :]), np.flatnonzero(free)):
            allowed = least + _SLIGHT[0 if short[channel] else 1]
            curved[channel] = False
            curved[channel] = (error(curved) > allowed).any()
        return curved
