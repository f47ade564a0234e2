"""Refitting a shield on what training sees."""

import warnings

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from safe_io_gym._base.arrays import Array, check_count
from safe_io_gym._base.errors import DataError, SafeIOError, SafeIOWarning
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._base.tolerances import AIM, FEASIBLE
from safe_io_gym._data.dataset import Dataset, actions_of, assemble, names_of, starts_of
from safe_io_gym._predictors.hankel import past_windows, window_ends
from safe_io_gym._shield import Shield, filter_of

_MOST_ROWS = 40_000  # that are kept
_PIECE = 200  # rows that are kept or forgotten together
_HELD_OUT = 5  # every fifth new piece only judges the new shield
_CELLS = 4  # for each output, in which rows count as alike
_WORSE = 1.1  # a new shield whose held-out error is this many times the old one's is turned down


def _pieces(data: Dataset) -> list[Dataset]:
    cuts = np.union1d(starts_of(data), np.arange(0, len(data), _PIECE))
    first = np.zeros(1, dtype=np.intp)
    parts = zip(np.split(data.u, cuts[1:]), np.split(data.y, cuts[1:]), strict=True)
    return [assemble(u, y, first, names_of(data), actions=actions_of(data)) for u, y in parts]


def _bounded(pieces: list[Dataset]) -> list[Dataset]:
    """Forget the pieces that show the commonest regions, the older ones first among equals."""
    y, lengths = np.vstack([piece.y for piece in pieces]), np.array([len(x) for x in pieces])
    if len(y) <= _MOST_ROWS:
        return pieces
    cells = np.floor(_CELLS * (y - y.min(axis=0)) / (np.ptp(y, axis=0) + FEASIBLE))
    _, cell, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    rarity = np.add.reduceat(1 / counts[cell.ravel()], np.cumsum(lengths) - lengths) / lengths
    order = np.lexsort((-np.arange(len(pieces)), -rarity))
    return [pieces[index] for index in np.sort(order[np.cumsum(lengths[order]) <= _MOST_ROWS])]


def _error(shield: Shield, data: Dataset, t_ini: int, scale: Array) -> float:
    """Return the mean one-step error on the windows that have `t_ini` samples before them."""
    ends, m = window_ends(starts_of(data), len(data), t_ini), data.u.shape[1]
    xi = past_windows(np.hstack([data.u, data.y]), m, ends, shield.t_ini)
    return float(np.mean(np.abs(shield.predict(xi) - data.y[ends]) / scale)) if len(ends) else 0.0


class RefitCallback(BaseCallback):
    """Add the steps of training to `data`, and give the envs a refitted shield `every` so many.

    The log holds the applied actions and the outputs as the shield read them. It keeps 40,000 rows,
    those of the rarest regions. A refit that fails, or predicts new held-out steps worse, leaves
    the old shield in place, with a `SafeIOWarning`.
    """

    def __init__(self, data: Dataset, *, every: int) -> None:
        super().__init__()
        if not isinstance(data, Dataset):
            raise DataError(f"data must be the shield's Dataset, got {type(data).__name__}")
        self._pieces, self._every = _pieces(data), check_count("every", every, 1, MAX_ROWS)
        self._due = self._refits = 0

    def _on_training_start(self) -> None:
        if not self.training_env.has_attr("set_shield"):
            raise DataError("RefitCallback found no shield; wrap the env in ShieldAction")
        self._shield: Shield = self.training_env.get_attr("shield", 0)[0]
        self._due = self.num_timesteps + self._every
        self.training_env.env_method("_take_log")

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._due:
            self._due = self.num_timesteps + self._every
            logs = filter(None, self.training_env.env_method("_take_log"))
            if problem := self._refit([piece for log in logs for piece in _pieces(log)]):
                text = f"the old shield stays in place at step {self.num_timesteps:,}: {problem}"
                warnings.warn(text, SafeIOWarning, stacklevel=2)
        self.logger.record("shield/refits", self._refits)
        return True

    def _refit(self, new: list[Dataset]) -> str | None:
        """Put a new shield in place, or say why not."""
        if not new:
            return "no step had readable outputs"
        held = new[_HELD_OUT - 1 :: _HELD_OUT] or new[-1:]
        fitted = _bounded([*self._pieces, *(piece for piece in new if piece not in held)])
        self._pieces, test = fitted + held, Dataset.concat(held)
        try:
            shield = self._shield.refit(Dataset.concat(fitted))
        except SafeIOError as error:
            return f"the refit failed, as {error}"
        scaling, t_ini = filter_of(shield).predictor.scaling, max(shield.t_ini, self._shield.t_ini)
        scale = np.where(scaling.disturbed, np.inf, scaling.scale[scaling.m :])
        before, after = (_error(x, test, t_ini, scale) for x in (self._shield, shield))
        if after > _WORSE * before + AIM:
            return f"the refit's held-out error is {after / max(before, AIM):.2g} times as large"
        self._shield, self._refits = shield, self._refits + 1
        self.training_env.env_method("set_shield", shield)
        return None
