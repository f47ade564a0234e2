"""The units in which a policy and a value are trained."""

from typing import NamedTuple

import numpy as np

from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._interfaces.network import Network
from safe_io_gym._training.learning import standardiser
from safe_io_gym._training.signals import acts_linearly


class FeatureUnits(NamedTuple):
    """`features M + shift` is standardised. A feature that is not read counts as `usual`."""

    M: Array
    shift: Array
    usual: Array

    @classmethod
    def of(cls, barrier: Barrier, starts: Array, positions: Mask) -> "FeatureUnits":
        """Measure them on some states. The newest input and the ignored outputs are not read.

        Nor is the level of any of the `positions` that has no limit. It is trusted far beyond the
        log, where a network that read it would only guess.
        """
        model = barrier.model
        limits = model.limits
        features = barrier.simulator.features(barrier.simulator.place(starts))
        read = np.ones(features.shape[1])
        read[: model.n] = model.repeat(np.append(np.ones(limits.m), model.relevant))
        read[model.u_slot] = 0.0
        weights = np.full(len(starts), 1 / len(starts))
        M, shift = standardiser(features * read, weights, limits.m, limits.p, model.t_ini)
        # A position that only functions limit is seen through those, so it too may be anywhere.
        through_functions = acts_linearly(model)[limits.m :] & limits.parameters.any()
        through_functions &= limits.outputs.functions.limited & ~limits.outputs.linear.limited
        anywhere = through_functions | (positions & ~limits.limited)
        levels = model.n - limits.p + np.flatnonzero(anywhere)
        M[:, levels] = shift[levels] = 0.0
        return cls(M, shift, features.mean(axis=0))

    def plain(self, network: Network) -> Network:
        """Return the network on features that one on standardised features stands for."""
        return network.after(self.M, self.shift)

    def standardised(self, network: Network) -> Network:
        """Undo `plain`, so that a network can be trained further."""
        inverse = np.linalg.pinv(self.M)
        return network.after(inverse, self.usual - (self.usual @ self.M + self.shift) @ inverse)

    def blinded(self, network: Network) -> Network:
        """Return a network on features as it acts if those that are not read are as usual."""
        return self.plain(self.standardised(network))
