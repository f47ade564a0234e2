"""The backup policy's roll-out on the predictor, whose least margin is the barrier."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_io_gym._base.arrays import Array, Mask, check_count
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.sizes import MAX_PLAN
from safe_io_gym._base.tolerances import AIM, FEASIBLE
from safe_io_gym._data.scaling import limit_rows
from safe_io_gym._predictors.hankel import shifted
from safe_io_gym._predictors.interface import READABLE, Predictor
from safe_io_gym._predictors.network import Network
from safe_io_gym._predictors.neural.model import NeuralPredictor
from safe_io_gym._solvers.lp import deepest_point

_ASTRAY = 1e6  # a roll-out is held within this, so that it cannot overflow


class Inputs:
    """The admissible inputs of one predictor's scaling."""

    def __init__(self, model: Predictor) -> None:
        self._model, scaling, m = model, model.scaling, model.scaling.m
        (C, c), coupled = scaling.faces, np.flatnonzero(scaling.u_limits.coupled)
        self.U, self.bound, self.choices = C[coupled, :m], c[coupled] - AIM, scaling.scaled_choices
        count = len(scaling.u_limits.c)
        self.inner = (
            deepest_point(C[:count, :m], c[:count], np.ones(count))[0]
            if len(coupled)
            else np.zeros(m)
        )

    def distances(self, xi: Array, u: Array) -> Array:
        """Return each choice's squared distance from each `u`; infinite if a slew limit bars it."""
        low, high = (np.atleast_2d(side)[:, None] for side in self._model.input_range(xi))
        barred = ((self.choices < low - FEASIBLE) | (self.choices > high + FEASIBLE)).any(axis=2)
        return np.where(
            barred,
            np.inf,
            ((np.clip(u, -READABLE, READABLE)[:, None] - self.choices) ** 2).sum(axis=2),
        )

    def admissible(self, xi: Array, u: Array) -> Array:
        """Clip `u`, and then take the nearest choice, or draw it in to meet coupled limits."""
        low, high = self._model.input_range(xi)
        u = np.minimum(np.maximum(u, low), high)
        if len(self.choices):
            return np.asarray(self.choices[self.distances(xi, u).argmin(axis=1)])
        if not len(self.U):
            return u
        start, m = self._model.u_slot.start, u.shape[1]
        pivot = self.inner if self._model.scaling.slew is None else xi[:, start - m : start]
        before, after = pivot @ self.U.T, u @ self.U.T
        past = (after > self.bound) & (after > before)
        shares = np.maximum(self.bound - before, 0.0) / np.where(past, after - before, 1.0)
        share = np.where(past, shares, 1.0).min(axis=1, keepdims=True)
        return np.where(share < 1, pivot + share * (u - pivot), u)


@dataclass(frozen=True, eq=False)
class Backup:
    """A policy on a predictor, and how its roll-outs are judged.

    Attributes:
        policy: From the next extended state, whose newest input it ignores, to that input.
        allowance: What is taken off each limit's margin at each step, from now to the horizon.
        cover: The lowest and the highest value of each channel that the log vouches for.
    """

    model: NeuralPredictor
    policy: Network
    allowance: Array
    cover: Array

    @property
    def horizon(self) -> int:
        """The number of predicted steps."""
        return len(self.allowance) - 1

    @cached_property
    def inputs(self) -> Inputs:
        """The admissible inputs."""
        return Inputs(self.model)

    @cached_property
    def C(self) -> Array:
        """The output limits, as `C y <= 1`."""
        return limit_rows(self.model.scaling)

    @cached_property
    def usual(self) -> Array:
        """Weights on the squared outputs that have no limit, which keep a policy near the log."""
        scaling = self.model.scaling
        free = self.model.relevant & ~(scaling.y_limits.limited | scaling.disturbed)
        return np.asarray(free / scaling.p)

    def action(self, xi: Array) -> Array:
        """Return the backup's input for each next state."""
        return self.inputs.admissible(xi, self.policy(xi))

    def course(
        self, xi: Array, steps: int, errors: Iterable[Array | float] = ()
    ) -> Iterator[tuple[Array, Array]]:
        """Yield each state of the roll-out and the outputs after it, with `errors` added."""
        slot, added = self.model.u_slot, iter(errors)
        for step in range(steps):
            y = np.clip(self.model.predict(xi) + next(added, 0.0), -_ASTRAY, _ASTRAY)
            yield xi, y
            if step + 1 < steps:
                xi = shifted(xi, xi[:, slot], y)
                xi[:, slot] = self.action(xi)

    def roll_out(self, xi: Array) -> tuple[Array, Mask]:
        """Return each limit's least margin along each roll-out, and whether the log covers it."""
        p = self.model.scaling.p
        margins, covered = (
            1 - xi[:, -p:] @ self.C.T - self.allowance[0],
            np.ones(len(xi), dtype=bool),
        )
        for (state, y), allowance in zip(
            self.course(xi, self.horizon), self.allowance[1:], strict=True
        ):
            covered &= self._covers(state)
            margins = np.minimum(margins, 1 - y @ self.C.T - allowance)
        return margins, covered

    def worst_use(self, xi: Array) -> Array:
        """Return the most that each roll-out uses of a limit, while the log still covers it."""
        worst, covered = np.zeros(len(xi)), np.ones(len(xi), dtype=bool)
        for state, y in self.course(xi, self.horizon):
            covered &= self._covers(state)
            worst = np.maximum(worst, covered * (y @ self.C.T).max(axis=1, initial=0.0))
        return worst

    def _covers(self, xi: Array) -> Mask:
        samples = np.hstack([xi[:, self.model.u_slot], xi[:, -self.model.scaling.p :]])
        return np.asarray(((samples >= self.cover[0]) & (samples <= self.cover[1])).all(axis=1))

    def saved(self) -> Saved:
        """Return the `backup` of a shield file."""
        return {"policy": self.policy.saved(), **plain(allowance=self.allowance, cover=self.cover)}

    @classmethod
    def restored(cls, part: Saved, model: NeuralPredictor) -> "Backup":
        """Read what `saved` gave."""
        scaling, steps = (
            model.scaling,
            check_count("horizon", len(part["allowance"]) - 1, 1, MAX_PLAN),
        )
        return cls(
            model,
            Network.restored(part["policy"], model.n, scaling.m),
            saved_array(part, "allowance", steps + 1, len(scaling.y_limits.c)),
            saved_array(part, "cover", 2, len(scaling.scale)),
        )
