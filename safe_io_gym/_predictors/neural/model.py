"""A network as a predictor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_io_gym._base.arrays import Array, Mask, frozen
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._data.scaling import Scaling
from safe_io_gym._predictors.hankel import per_sample
from safe_io_gym._predictors.interface import Predictor, RestFinder, held, restored_basics
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._predictors.network import Network

_REST_ROUNDS = 6  # the gain is only a mean, so it takes a few
_REST_LEADS = 6  # in one step, a hidden state can make any input look like a rest
_NUDGE = 0.1
_SLIGHT = 2e-3  # scaled; an effect well inside the least error bound


def _leads(f: Network, scaling: Scaling) -> int:
    """A disturbance is predicted as mid-range, so with one a rest lasts a single step."""
    return _REST_LEADS if f.width and not scaling.disturbances else 1


@dataclass(frozen=True, eq=False)
class UserBound:
    """A backup shield's predictor as users see it. `Shield.predict` evaluates it."""

    noise_bound: Array


@dataclass(frozen=True, eq=False)
class NeuralPredictor(Predictor):
    """`y = f(xi) + w`. `affine` is the best linear fit, which `f` equals if it has no layers."""

    f: Network
    affine: Network
    gain: Array  # the outputs' usual slope, some steps ahead, in each input that is held
    ignored: tuple[int, ...]  # outputs without a limit, that hardly bear on those with one

    @cached_property
    def relevant(self) -> Mask:
        """See `Predictor.relevant`."""
        return ~np.isin(np.arange(self.scaling.p), self.ignored)

    @property
    def network(self) -> Network:
        """See `Predictor.network`."""
        return self.f

    @cached_property
    def linear(self) -> LinearPredictor:
        """See `Predictor.linear`."""
        return LinearPredictor(self.scaling, self.t_ini, self.bound, self.affine.A.T, self.affine.b)

    @cached_property
    def rest_finder(self) -> RestFinder:
        """See `Predictor.rest_finder`."""
        return self._finder(
            self.gain,
            _REST_ROUNDS if self.f.width else 1,
            _leads(self.f, self.scaling),
            exact=False,
        )

    def in_user_units(self) -> UserBound:
        """See `Predictor.in_user_units`."""
        return UserBound(frozen(self.bound * self.scaling.scale[self.scaling.m :]))

    def saved(self) -> Saved:
        """Return the `model` of a shield file."""
        networks = {"network": self.f.saved(), "affine": self.affine.saved()}
        return {
            "frame": self.scaling.saved(),
            **plain(t_ini=self.t_ini, bound=self.bound, gain=self.gain, ignored=list(self.ignored)),
            **networks,
        }

    @classmethod
    def restored(cls, part: Saved) -> "NeuralPredictor":
        """Read what `saved` gave."""
        scaling, t_ini, bound = restored_basics(part)
        shape = (len(scaling.scale) * t_ini, scaling.p)
        f, affine = (Network.restored(part[key], *shape) for key in ("network", "affine"))
        gain, ignored = (
            saved_array(part, "gain", scaling.p, scaling.m),
            tuple(map(int, part["ignored"])),
        )
        return cls(scaling, t_ini, bound, f, affine, gain, ignored)


def ignorable(f: Network, X: Array, scaling: Scaling, t_ini: int) -> tuple[int, ...]:
    """Return `NeuralPredictor.ignored`: outputs that could as well stay at their mean in `X`."""
    outputs = per_sample(np.arange(-scaling.m, scaling.p, dtype=float), scaling.m, t_ini)
    moved = (np.abs(f(np.where(outputs == j, X.mean(axis=0), X)) - f(X)) for j in range(scaling.p))
    bears_on = np.array([np.quantile(change, 0.99, axis=0) > _SLIGHT for change in moved])
    relevant = scaling.y_limits.limited | scaling.disturbed
    for _ in range(scaling.p):
        relevant = relevant | bears_on[:, relevant].any(axis=1)
    return tuple(np.flatnonzero(~relevant).tolist())


def decoupled(f: Network, ignored: tuple[int, ...], X: Array, m: int, t_ini: int) -> Network:
    """Return `f` with no linear effect of the ignored outputs, as their prediction may diverge."""
    marked = np.isin(np.arange(-m, len(f.b)), ignored)
    cut = f.A * np.outer(per_sample(marked.astype(float), m, t_ini), ~marked[m:])
    return Network(f.A - cut, f.b + X.mean(axis=0) @ cut, f.hidden)


def mean_gain(f: Network, X: Array, scaling: Scaling, t_ini: int) -> Array:
    """Return `NeuralPredictor.gain` over the windows `X`."""
    m = scaling.m

    def after(nudge: Array) -> Array:
        u = X[:, m * (t_ini - 1) : m * t_ini] + nudge
        return held(
            f, per_sample(np.hstack([u, X[:, -len(f.b) :]]), m, t_ini), u, _leads(f, scaling)
        )

    slopes = [np.median(after(x) - after(-x), axis=0) for x in _NUDGE * np.eye(m)]
    return np.column_stack(slopes) / (2 * _NUDGE)
