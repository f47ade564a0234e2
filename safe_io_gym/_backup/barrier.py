"""The barrier: the least margin that the backup policy is sure to keep from a state."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.ensemble import PARTICLES, Ensemble
from safe_io_gym._backup.inputs import Inputs
from safe_io_gym._backup.simulator import Particles, Simulator
from safe_io_gym._base.arrays import Array, Mask, check_count, check_number
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.sizes import MAX_PLAN
from safe_io_gym._base.tolerances import FEASIBLE, HUGE
from safe_io_gym._interfaces.network import Network

_MOST_SAVED_COURSES = 256  # a file with more is damaged

# roll_out.c has these too.
_LINGERING = 0.1  # the weight of the mean shortfall
_DISAGREEMENT_DOUBT = 3.0  # how many times the members' disagreement counts in the first step
_EXCESS_DOUBT = 3.0  # and how many times that step's doubt counts, where it exceeds the reserve

_CHUNK = 256  # states rolled out at a time, so that the layers stay in a cache


class RollOuts(NamedTuple):
    """For each state: its newest input, `h`, each limit's margin, and if the log covers it.

    Unlike `h`, the margins leave out the present outputs, as no input can change those. A search
    near a limit would otherwise see no slope. Shield files of version 2 do count them. `first` is
    the least margin after the first step, which no later input can mend.
    """

    u: Array
    h: Array
    margins: Array
    covered: Mask
    first: Array

    @property
    def ahead(self) -> Array:
        """The least of the margins."""
        return np.asarray(self.margins.min(axis=1))

    @property
    def certifiable(self) -> Mask:
        """Whether `h` is at least 0, on a roll-out that the log covers."""
        return np.asarray((self.h >= 0) & self.covered)


@dataclass(frozen=True, eq=False)
class Barrier:
    """`h = min over limits and steps of (mean - factor * deviation)` of the particles' margins.

    At the last step, each particle's margins are less the further loss that the value expects.
    Below zero, the mean shortfall over the steps counts too, so that a quick return ranks first.

    Attributes:
        policy: From the features of the next state, whose newest input it ignores, to that input.
        value: From those features, to the margin of each limit that the policy will yet lose.
        directions: A row for each particle, of the sign of its noise in each output. The members
            take the particles in turn.
        courses: Rows of disturbances. The roll-out is done with each.
        allowance: What is taken off each margin, in a row for now and each step ahead. It is
            zero but in shield files of version 2, which have one particle.
        cover: The lowest and the highest value of each channel at which the predictor is trusted.
        doubt: How many times the members' spreads count in the first step.
        reserve: The `h` that a proposal must leave. It absorbs errors, so that `h` stays above 0.
    """

    model: Ensemble
    policy: Network
    value: Network | None
    directions: Array
    courses: Array
    allowance: Array
    cover: Array
    factor: float = 0.0
    doubt: float = 1.0
    reserve: float = 0.0

    @property
    def horizon(self) -> int:
        """The number of predicted steps."""
        return len(self.allowance) - 1

    @cached_property
    def inputs(self) -> Inputs:
        """The admissible inputs."""
        return Inputs(self.model)

    @cached_property
    def simulator(self) -> Simulator:
        """The ensemble's steps."""
        return Simulator(self.model)

    @cached_property
    def stops(self) -> Array:
        """Where a random course halts each output that has no limit: just outside the `cover`.

        Beyond it a network only guesses. One signal that ran away there would drag the others
        along, and then every policy would seem lost.
        """
        limits = self.model.limits
        beyond = np.where(limits.limited, np.inf, hp.NEGLIGIBLE)
        return np.asarray(self.cover[:, limits.m :] + np.outer([-1, 1], beyond))

    @cached_property
    def shock(self) -> float:
        """The largest error bound of a limited output."""
        limits = self.model.limits
        return float(self.model.bound[limits.limited & limits.modelled].max(initial=0.0))

    def action(self, xi: Array) -> Array:
        """Return the backup's input for each next state."""
        return self._action(self.simulator.features(xi))

    def _action(self, features: Array) -> Array:
        rows = features.reshape(-1, features.shape[-1])
        u = self.inputs.admissible(rows, self.policy(rows))
        return u.reshape(*features.shape[:-1], u.shape[-1])

    def covers(self, xi: Array) -> Mask:
        """Mark the states whose newest sample lies within `cover`."""
        sample = np.hstack([xi[:, self.model.u_slot], xi[:, -self.model.limits.p :]])
        return np.asarray(((sample >= self.cover[0]) & (sample <= self.cover[1])).all(axis=1))

    def foreseen_errors(self, xi: Array) -> Array | float:
        """Return the errors in the next outputs that a roll-out allows for."""
        if not self.model.has_spreads:
            return 0.0
        return self._foreseen(self.simulator.predict(xi, xi[:, self.model.u_slot])[1])

    def _foreseen(self, spreads: Array) -> Array:
        return np.asarray(self.factor * spreads.mean(axis=0) * self.model.limits.modelled)

    def _agrees(self, xi: Array) -> Mask:
        """Mark where the members' standard deviation is within the bound, or else foreseen."""
        model = self.model
        means, spreads = self.simulator.predict(xi, xi[:, model.u_slot])
        foreseen = self._foreseen(spreads) if model.has_spreads else 0.0
        close = means.std(axis=0) <= np.maximum(model.bound, foreseen)
        return np.asarray(close[:, model.relevant].all(axis=1))

    def roll_out(self, xi: Array, u: Array) -> RollOuts:
        """Apply `u` in each next state, and then the backup policy."""
        chunks = (np.array_split(x, 1 + len(xi) // _CHUNK) for x in (xi, u))
        return RollOuts(*map(np.concatenate, zip(*map(self._rolled_out, *chunks), strict=True)))

    def best_h(self, xi: Array) -> Array:
        """Return `h` of next states in which the backup takes over."""
        return self.roll_out(xi, self.action(xi)).h

    def _rolled_out(self, start: Array, u: Array) -> RollOuts:
        simulator = self.simulator
        slot = self.model.u_slot
        start = start.copy()
        start[:, slot] = u
        present = self.margins(start) - self.allowance[0]
        least = np.full_like(present, HUGE) if self.model.has_spreads else present
        shortfall = np.zeros_like(least)
        first = np.full(len(start), HUGE)
        covered = self._agrees(start)
        for course in self.courses:
            particles = Particles(simulator, self.directions, start)
            for lead in range(1, self.horizon + 1):
                covered &= self.covers(particles.xi.mean(axis=(0, 1)))
                xi = particles.advance(course)
                features = simulator.features(xi)
                margins = simulator.margins(features)
                if lead < self.horizon:
                    xi[..., slot] = self._action(features)
                elif self.value:
                    margins -= np.maximum(self.value(features), 0.0)
                sure = margins.mean(axis=(0, 1)) - self.factor * margins.std(axis=(0, 1))
                if self.value and lead == 1:
                    sure = self._doubted(margins, sure)
                sure = np.where(np.isfinite(sure), sure, -HUGE) - self.allowance[lead]
                least = np.minimum(least, sure)
                if lead == 1:
                    first = np.minimum(first, sure.min(axis=1, initial=HUGE))
                shortfall += np.minimum(sure, 0.0) / (self.horizon * len(self.courses))
        lingering = self.model.has_spreads * _LINGERING * shortfall
        both = np.maximum(np.minimum(present, least) + lingering, -HUGE)
        h = both.min(axis=1) if both.size else np.ones(len(start))
        return RollOuts(u, h, np.maximum(least + lingering, -HUGE), covered, first)

    def _first_error(self, margins: Array) -> Array:
        """Return the error that the first step must bear.

        An agent or a search picks that input, and so finds where the members share an error. A
        doubt beyond the reserve tells of an event nearby, such as a contact, whose edge they all
        blur alike. So that part counts more, up to the `shock`.
        """
        disagreement = margins.mean(axis=0).std(axis=0)
        spread = np.sqrt(margins.var(axis=0).mean(axis=0))
        error = self.factor * np.hypot(_DISAGREEMENT_DOUBT * disagreement, self.doubt * spread)
        near_event = self.reserve + _EXCESS_DOUBT * (error - self.reserve)
        return np.asarray(np.maximum(error, np.minimum(near_event, self.shock)))

    def _doubted(self, margins: Array, sure: Array) -> Array:
        """Rescale the first step's margins, to reach the reserve just where its input may pass.

        No errors add up in one step, so what is already taken off counts as up to half of the
        reserve. The margins keep their sign, and so the backup is not stopped.
        """
        taken = self.factor * margins.std(axis=(0, 1))
        rest_of_reserve = np.maximum(self.reserve - taken, self.reserve / 2) + FEASIBLE
        needed = np.maximum(self._first_error(margins) - taken, rest_of_reserve)
        return np.asarray(sure - (1 - self.reserve / needed) * np.clip(sure, 0, needed))

    def random_step(
        self, xi: Array, u: Array, rng: np.random.Generator, course: Array | None = None
    ) -> Array:
        """Advance rows of states under random errors. Each member takes an equal share of them."""
        shape = (len(self.model.members), len(xi) // len(self.model.members))
        noise, corners = self.simulator.random_noise(shape, rng)
        course = corners if course is None else course.reshape(corners.shape)
        states, inputs = (x.reshape(*shape, -1) for x in (xi, u))
        after = self.simulator.advance(states, inputs, noise, course, self.stops)
        return np.asarray(after.reshape(xi.shape))

    def random_course(self, xi: Array, steps: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield the states as the policy moves them, each with its disturbances at one corner."""
        course = self.simulator.random_noise((len(xi),), rng)[1]
        for _ in range(steps):
            xi = self.random_step(xi, self.action(xi), rng, course)
            yield xi

    def margins(self, xi: Array) -> Array:
        """Return each limit's margin at the newest outputs of the states."""
        return np.asarray(self.simulator.margins(self.simulator.features(xi)))

    def nearest_limit(self, xi: Array, u: Array) -> int:
        """Return which limit usually leaves the least margin, if `u` is applied in these states."""
        limits = self.model.limits
        least = np.minimum(self.margins(xi), self.roll_out(xi, u).margins)
        place = int(np.median(least, axis=0).argmin())
        if place < (faces := len(self.simulator.C)):
            return place
        # A roll-out sorts the functions' margins, so they have lost their names.
        exact = replace(self, model=self.model.without_errors())
        copies = np.repeat(xi, len(self.model.members), axis=0)
        course = np.array(
            [copies, *exact.random_course(copies, hp.LOOKAHEAD, np.random.default_rng(0))]
        )
        margins = limits.outputs.functions.margins(limits.scaling.user_y(course[..., -limits.p :]))
        return faces + int(np.median(margins.min(axis=0), axis=0).argmin())

    def saved(self) -> Saved:
        """Return the `backup` of a shield file."""
        both = plain(policy=self.policy.saved(), cover=self.cover)
        if not self.model.has_spreads:
            return both | plain(allowance=self.allowance)
        return both | plain(
            value=self.value and self.value.saved(),
            directions=self.directions,
            courses=self.courses,
            horizon=self.horizon,
            factor=self.factor,
            doubt=self.doubt,
            reserve=self.reserve,
        )

    @classmethod
    def restored(cls, part: Saved, model: Ensemble) -> "Barrier":
        """Read what `saved` gave."""
        p = model.limits.p
        count = len(model.limits.outputs.names)
        features = Simulator(model).features(np.zeros(model.n)).size
        policy = Network.restored(part["policy"], features, model.limits.m)
        value = Network.restored(part["value"], features, count) if part.get("value") else None
        if any(x and x.width and x.activation != model.stack.activation for x in (policy, value)):
            raise ValueError("the networks differ in their activation")
        cover = saved_array(part, "cover", 2, model.limits.channels)
        if not model.has_spreads:
            steps = check_count("horizon", len(part["allowance"]) - 1, 1, MAX_PLAN)
            allowance = saved_array(part, "allowance", steps + 1, count)
            return cls(model, policy, None, np.zeros((1, p)), np.zeros((1, p)), allowance, cover)
        directions = saved_array(part, "directions", PARTICLES, p)
        course_count = check_count("courses", len(part["courses"]), 1, _MOST_SAVED_COURSES)
        courses = saved_array(part, "courses", course_count, p)
        allowance = np.zeros((check_count("horizon", part["horizon"], 1, MAX_PLAN) + 1, count))
        numbers = (
            check_number(key, part[key], zero=True) for key in ("factor", "doubt", "reserve")
        )
        return cls(model, policy, value, directions, courses, allowance, cover, *numbers)
