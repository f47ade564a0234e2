"""Choosing the window and the kind of predictor, by held-out error over many steps."""

from functools import cache, partial
from importlib.util import find_spec

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.ensemble import Ensemble
from safe_io_gym._backup.simulator import Simulator
from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.extras import require
from safe_io_gym._base.progress import Progress
from safe_io_gym._base.tolerances import READABLE
from safe_io_gym._data.windows import newest, shifted
from safe_io_gym._training.linear_members import linear_ensemble
from safe_io_gym._training.log import CALIBRATION, SELECTION, Log, Windows

_LARGEST_STATE = 200  # searched without being asked for
_ROWS_A_COEFFICIENT = 4
_USUAL_LOG = 10_000  # windows
_EXACT = 1e-4  # an error that no other predictor needs to beat


def candidate_windows(log: Log, t_ini: int | None) -> list[Windows]:
    """Return the windows of each length that the log can fit, while they keep most of its rows."""
    limits = log.limits
    found: list[Windows] = []
    for length in [t_ini] if t_ini else [t for t in hp.WINDOWS if t >= limits.shortest_window]:
        windows = log.windows(length)
        size = length * limits.channels
        enough = len(windows.training.ends) >= _ROWS_A_COEFFICIENT * (size + 1)
        if not (enough and np.isin([SELECTION, CALIBRATION], windows.fold).all()):
            break
        if found and (size > _LARGEST_STATE or 2 * len(windows.ends) < len(found[0].ends)):
            break
        found.append(windows)
    if not found:
        raise DataError(
            f"too little data: {len(log.samples)} rows do not fix a predictor and test it; "
            "log more or longer trajectories"
        )
    return found


def _scored(log: Log) -> Mask:
    """Mark the outputs whose errors count: the limited ones, or else all."""
    limited = log.limits.limited
    return limited if limited.any() else ~limited


def held_out_error(log: Log, model: Ensemble, windows: Windows) -> float:
    """Return the usual error of the limited outputs, many steps on from the selection's windows.

    It is a geometric mean, as a few runaways would otherwise make all predictors look alike.
    """
    limits = log.limits
    windows = windows.where(windows.fold == SELECTION)
    windows = windows.where(np.arange(0, len(windows.ends), 1 + len(windows.ends) // hp.SAMPLES))
    windows = windows._replace(
        t_ini=model.t_ini, X=newest(windows.X, limits.m, windows.t_ini, model.t_ini)
    )
    scored = _scored(log)
    xi = windows.X.copy()

    def step() -> Array:
        xi[:] = shifted(xi, xi[:, model.u_slot], np.clip(model.predict(xi), -READABLE, READABLE))
        return xi

    weights = windows.weights
    total = count = 0.0
    for predicted, logged, running in log.replay(windows, step, hp.LOOKAHEAD):
        errors = np.log(np.abs(predicted - logged)[:, scored].clip(_EXACT, 1.0)).mean(axis=1)
        total += float((weights * running) @ errors)
        count += float(weights @ running)
        weights = weights * np.where(limits.output_use(logged) <= hp.NEAR, 1, 1 - hp.FOCUS)
    return float(np.exp(total / count))


def _next_step_error(log: Log, model: Ensemble) -> float:
    """Return the usual error of the limited outputs one step on, by Laplace's likelihood.

    That credits a predictor for knowing where it errs, as a linear one cannot.
    """
    windows = log.windows(model.t_ini)
    windows = windows.where(windows.fold == SELECTION)
    mean, spread = (x.mean(axis=0) for x in Simulator(model).predict(windows.X))
    spread = spread.clip(_EXACT)
    surprise = np.abs(windows.Y - mean) / spread - 1 + np.log(spread)
    return float(np.exp(windows.weights @ surprise[:, _scored(log)].mean(axis=1)))


def _first_good(errors: list[float]) -> int:
    """Return the place of the first error that no other clearly beats."""
    return next(place for place, own in enumerate(errors) if own <= hp.BETTER * min(errors))


class _Networks:
    """Trains ensembles of networks, fully or in a quick trial, and scores them."""

    def __init__(
        self, log: Log, candidates: list[Windows], rng: np.random.Generator, progress: Progress
    ) -> None:
        self._log = log
        self._windows = {x.t_ini: x for x in candidates}
        self._steps = hp.TRAINING_STEPS * np.sqrt(max(len(candidates[0].ends) / _USUAL_LOG, 1))
        self._rng = rng
        self._progress = progress
        self.error = cache(partial(held_out_error, log, windows=candidates[-1]))
        self.trial = cache(partial(self._trained, share=hp.TRIAL))

    def _trained(self, t_ini: int, width: int = hp.WIDTH, share: float = 1.0) -> Ensemble:
        from safe_io_gym._training.network_members import network_ensemble  # noqa: PLC0415 - torch

        self._progress.stage(f"training a predictor with t_ini={t_ini}")
        steps = round(share * self._steps)
        return network_ensemble(self._log.limits, self._windows[t_ini], width, steps, self._rng)

    def _is_easy(self, network: Ensemble, share: float = 1.0) -> bool:
        """Say whether the error is slight for that share of the training, and no contact shows."""
        windows = self._windows[network.t_ini]
        windows = windows.where(windows.fold == SELECTION).inside
        errors = np.abs(windows.Y - network.predict(windows.X))[:, self._log.limits.limited]
        return bool(share * self.error(network) < hp.SLIGHT and (errors < hp.RESERVE).all())

    def _narrowest(self, t_ini: int) -> Ensemble:
        """Return networks of half the width where they do, as they run in a third of the time."""
        if self._is_easy(self.trial(t_ini), hp.TRIAL):
            narrow = self._trained(t_ini, hp.WIDTH // 2)
            if self._is_easy(narrow):
                return narrow
        return self._trained(t_ini)

    def best(self, lengths: list[int], *, wide: bool) -> Ensemble:
        """Return the networks of the smallest width and window that no other clearly beats.

        Quick trials pick one longer window. They flatter it, so it must also win fully trained.
        """
        network = self._trained(lengths[0]) if wide else self._narrowest(lengths[0])
        error = self.error(network)
        if error < hp.SLIGHT or len(lengths) == 1:
            return network
        errors = [self.error(self.trial(t_ini)) + hp.SLIGHT for t_ini in lengths]
        errors[0] /= hp.BETTER  # a network with a past can be unstable, so it must gain twice over
        if not (place := _first_good(errors)):
            return network
        longer = self._trained(lengths[place])
        wins = hp.BETTER * (self.error(longer) + hp.SLIGHT) < error + hp.SLIGHT
        return longer if wins else network


def best_predictor(
    log: Log,
    candidates: list[Windows],
    nonlinear: bool,
    rng: np.random.Generator,
    progress: Progress,
    wide: bool = False,
) -> Ensemble:
    """Return the simplest predictor that no other clearly beats. Networks need torch.

    If the log is known to be `nonlinear`, it is the linear one that must be clearly better.
    If it is known to need `wide` networks, no narrow ones are tried.
    """
    networks = _Networks(log, candidates, rng, progress)
    error = networks.error
    linears = [linear_ensemble(log.limits, x.training, rng) for x in candidates]
    errors = [error(model) for model in linears]
    linear = linears[_first_good(errors)]
    if len(log.samples) < hp.SAMPLES or (error(linear) < 2 * _EXACT and not nonlinear):
        return linear
    if nonlinear:
        require("torch", "nonlinear")
    elif not find_spec("torch"):
        return linear
    gain = np.sqrt(hp.BETTER)  # of a quick trial, which has yet to show its best
    if not nonlinear:
        trials = [networks.trial(t_ini) for t_ini in sorted({candidates[0].t_ini, linear.t_ini})]
        nonlinear = gain * _next_step_error(log, trials[-1]) < _next_step_error(log, linear)
        if not nonlinear and gain * min(map(error, trials)) > min(errors):
            return linear
    # A delay shows in the linear predictor's window, however long it is.
    lengths = sorted({linear.t_ini, *(x.t_ini for x in candidates[:2] + candidates[3:4])})
    network = networks.best(lengths, wide=wide)
    ranked = [network, linear] if nonlinear else [linear, network]
    return ranked[_first_good([error(model) for model in ranked])]
