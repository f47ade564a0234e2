"""The predictor of the backup method: networks that tell how unsure they are."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_io_gym._backup.hyperparameters import HORIZON, WIDTH
from safe_io_gym._base.arrays import Array, Mask, check_count, frozen
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._interfaces.network import Network
from safe_io_gym._interfaces.predictor import Predictor, RestFinder, restored_basics

# The fewest whose disagreement says much. With two particles each, they fill a vector register.
MEMBERS = 4
PARTICLES = 2 * MEMBERS


@dataclass(frozen=True, eq=False)
class UserBound:
    """A backup shield's predictor as users see it. `Shield.predict` evaluates it."""

    noise_bound: Array


@dataclass(frozen=True, eq=False)
class Ensemble(Predictor):
    """Each member gives the next outputs, and then the logarithm of each one's mean error.

    That error is its *spread*. A member predicts a disturbance as mid-range, and a parameter as
    unchanged.

    Attributes:
        log_spread_range: The least and the most that those logarithms count as.
        affine: The best linear predictor, for LQR.
        gain: The outputs' usual slope, some steps ahead, in each input that is kept constant.
        ignored: Parameters, and outputs that have no limit and no bearing on one.
    """

    members: tuple[Network, ...]
    log_spread_range: Array
    affine: Network
    gain: Array
    ignored: tuple[int, ...] = ()

    @cached_property
    def stack(self) -> Network:
        """The members as one network."""
        return Network.stacked(self.members)

    @property
    def is_linear(self) -> bool:
        """Whether the members have no hidden layers."""
        return not self.members[0].width

    @property
    def is_narrow(self) -> bool:
        """Whether the members have half the width, as where their errors are slight."""
        return 0 < self.members[0].width < WIDTH

    @cached_property
    def faces(self) -> Array:
        """The outputs' faces, as `C y <= 1`. With no limit at all, one that never binds."""
        H, c = self.limits.y_faces
        return H / c[:, None] if self.limits.outputs.names else np.zeros((1, self.limits.p))

    def without_errors(self) -> "Ensemble":
        """Return the same members, with spreads of zero."""
        return replace(self, log_spread_range=np.full_like(self.log_spread_range, -np.inf))

    def predict(self, xi: Array) -> Array:
        """Return the members' mean."""
        return np.asarray(self.stack(xi)[..., : self.limits.p].mean(axis=0))

    @cached_property
    def relevant(self) -> Mask:
        """See `Predictor.relevant`."""
        return ~np.isin(np.arange(self.limits.p), self.ignored)

    @cached_property
    def linear(self) -> LinearPredictor:
        """The best linear predictor."""
        return LinearPredictor(self.limits, self.t_ini, self.bound, self.affine.A.T, self.affine.b)

    @property
    def rest_leads(self) -> int:
        """The steps for which a rest must last, as in one a hidden state can feign it.

        A disturbance is predicted as mid-range, so with one a rest lasts a single step.
        """
        return 1 if self.is_linear or self.limits.disturbed.any() else HORIZON

    @cached_property
    def rest_finder(self) -> RestFinder:
        """See `Predictor.rest_finder`."""
        rounds = 1 if self.is_linear else HORIZON  # a network's gain is only a mean
        return self._finder(self.gain, rounds, self.rest_leads, exact=False)

    def in_user_units(self) -> UserBound:
        """See `Predictor.in_user_units`."""
        return UserBound(frozen(self.bound * self.limits.scaling.y_scale))

    def saved(self) -> Saved:
        """Return the `model` of a shield file."""
        return plain(
            frame=self.limits.saved(),
            t_ini=self.t_ini,
            bound=self.bound,
            gain=self.gain,
            ignored=[*self.ignored],
            members=[member.saved() for member in self.members],
            log_spread_range=self.log_spread_range,
            affine=self.affine.saved(),
        )

    @classmethod
    def restored(cls, part: Saved) -> "Ensemble":
        """Read what `saved` gave."""
        limits, t_ini, bound = restored_basics(part)
        n = limits.channels * t_ini
        p = limits.p
        check_count("the number of members", len(part["members"]), MEMBERS, MEMBERS)
        members = tuple(Network.restored(member, n, 2 * p) for member in part["members"])
        log_spread_range = saved_array(part, "log_spread_range", 2, p)
        if len({(x.width, x.activation) for x in members}) > 1:
            raise ValueError("the members differ in form")
        affine = Network.restored(part["affine"], n, p)
        gain = saved_array(part, "gain", p, limits.m)
        ignored = tuple(map(int, part["ignored"]))
        return cls(limits, t_ini, bound, members, log_spread_range, affine, gain, ignored)
