"""Refitting the shield of some wrappers while an agent trains on them."""

from collections.abc import Callable, Sequence
from typing import Any

from safe_io_gym._collect.probation import Probation
from safe_io_gym._collect.refitter import Refitter
from safe_io_gym._collect.schedule import Schedule
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._shield import Shield, fingerprint_of
from safe_io_gym._spaces.info import Info

Call = Callable[..., list[Any]]  # calls a method of each `ShieldAction`, by its name

_MOST_SKIPS = 7  # refits that are left out after one that did worse


def _alike(one: Shield, other: Shield) -> bool:
    """Say whether two shields differ in nothing but their caution."""
    return one is other or fingerprint_of(one.with_caution(other.caution)) == fingerprint_of(other)


class Refits:
    """Says when to refit, hands the refit over, and takes it back if it does worse."""

    def __init__(self, data: Dataset, shield: Shield, schedule: Schedule) -> None:
        self.refitter = Refitter(data, shield)
        self.schedule = schedule
        self._probation = Probation(shield)
        self._cautions: dict[int, float] = {}  # of each env
        self._skips = 0  # that are left
        self._next_skips = 1

    @property
    def shield(self) -> Shield:
        """The shield in use, with the largest caution of the envs."""
        shield = self._probation.shield
        return shield.with_caution(max(self._cautions.values(), default=shield.caution))

    def sync(self, call: Call) -> bool:
        """Take the envs' steps, and follow their `set_shield`. Say if they have one shield."""
        shields = call("get_wrapper_attr", "shield")
        self.refitter.keep(call("_take_log"))
        self._cautions = {env: shield.caution for env, shield in enumerate(shields)}
        if not _alike(shields[0], self._probation.shield):
            self._probation.replace(shields[0], for_good=True)
        return all(_alike(shield, shields[0]) for shield in shields[1:])

    def begin(self, env: int) -> None:
        """Note that an env has been reset."""
        self._probation.begin(env)

    def step(self, call: Call, infos: dict[int, Info], reset: Sequence[int] = ()) -> str | None:
        """Take a step of some envs, of which some were then `reset`. Return any news."""
        news = None
        in_use = self._probation.shield
        for env, info in infos.items():
            self._cautions[env] = info["shield_caution"]
            if info["shield_violations"]:
                news = self._probation.fail(env) or news
        if news and _alike(call("get_wrapper_attr", "shield")[0], in_use):
            self._skips = self._next_skips
            self._next_skips = min(2 * self._skips + 1, _MOST_SKIPS)
            news += f"; the next {self._skips} refit(s) are left out"
            call("_take_refit", self._probation.shield)
        else:
            news = None
        for env in reset:
            self.begin(env)
        if self.schedule.is_due(list(infos.values())):
            return self._refit(call) or news
        return news

    def _refit(self, call: Call) -> str | None:
        if not self.sync(call):
            return "nothing is refitted, as set_shield has given the envs different shields"
        if self._skips:
            self._skips -= 1
            return None
        refit = self.refitter.refit(self._probation.shield)
        if refit.shield is not self._probation.shield:
            self._probation.replace(refit.shield, for_good=refit.is_of_a_changed_plant)
            call("_take_refit", refit.shield)
        return refit.news
