"""Which wrappers may lie between a shield and its plant. docs/own-env.md gives the rule."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, SupportsFloat

import gymnasium as gym
import numpy as np

from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._spaces.host import is_batched
from safe_io_gym._spaces.info import Info
from safe_io_gym._spaces.outputs import OutputReader


class _Rule(NamedTuple):
    harm: str
    fatal: bool
    observation_only: bool = False  # harmless if the outputs come from info


_SAME_BOUND = 1e-4  # scaled; a limit this near the space's bound is that bound, rounded

_CHANGES_ACTIONS = _Rule("replaces actions, so the plant does not get the one it was sent", True)
_SKIPS = _Rule("skips steps, on which nothing watches the limits", False)
_CONVERTS = _Rule("hands on arrays that may not be NumPy's", False)
_POOLS = _Rule("pools readings, which hides the lowest", True, True)
_RULES: dict[str, Sequence[_Rule]] = {
    "NormalizeObservation": [_Rule("rescales the outputs by running statistics", True, True)],
    "DelayObservation": [_Rule("shows zeros at each start, and old outputs later", False, True)],
    "DictInfoToList": [_Rule("turns info into a list", True)],
    "StickyAction": [_CHANGES_ACTIONS],
    "StickyActionEnv": [_CHANGES_ACTIONS],
    "RepeatAction": [_SKIPS],
    "MaxAndSkipObservation": [_POOLS, _SKIPS],
    "MaxAndSkipEnv": [_POOLS, _SKIPS],
    **dict.fromkeys(("ArrayConversion", "NumpyToTorch", "JaxToTorch"), (_CONVERTS,)),
}


def check_single(env: object, user: str, cure: str) -> None:
    """Refuse a vector env, of Gymnasium or of Stable-Baselines3, where one env is needed."""
    if is_batched(env):
        raise DataError(f"{user} takes a single env, not a vector env; {cure}")
    if hasattr(env, "env_method"):
        raise DataError(
            f"{user} takes a single env, not a Stable-Baselines3 VecEnv; use it on one env, and "
            "make shielded copies with safe_io_gym.agents.sb3.make_shielded_vec_env"
        )


def stepped(env: gym.Env[Any, Any], action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
    """Step an env, which must answer as Gymnasium's do."""
    result = env.step(action)
    if len(result) != 5:
        raise DataError(
            f"the env's step returns {len(result)} values, not Gymnasium's five. If it has six, "
            "with a cost after the reward as in Safety-Gymnasium, wrap it so that the cost goes "
            "into info, as safety_gymnasium.wrappers.SafetyGymnasium2Gymnasium does"
        )
    return result


class Stack:
    """The wrappers of an env, outermost first. Those of a vector env include its sub-envs'."""

    def __init__(self, env: Any) -> None:
        self._env = env
        self._layers = self._unwrap(env)
        base = getattr(env, "unwrapped", env)
        if isinstance(base, gym.vector.SyncVectorEnv):
            self._layers += [layer for sub in base.envs for layer in self._unwrap(sub)]
        names = [kind.__name__ for layer in self._layers for kind in type(layer).__mro__]
        if isinstance(base, gym.vector.AsyncVectorEnv):
            names += re.findall(r"<(\w+)", "".join(base.call("__str__")))
        self._names = dict.fromkeys(names)  # each once, in order
        self._checked = False

    @staticmethod
    def _unwrap(env: Any) -> list[Any]:
        layers = []
        while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
            layers.append(env)
            env = env.env
        return layers

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def actuator(self) -> gym.Space[Any]:
        """Return the actions that reach the plant as they are, which `ClipAction` hides."""

        def actions(env: Any) -> gym.Space[Any]:
            space: gym.Space[Any] = getattr(env, "single_action_space", env.action_space)
            return space

        space = actions(self._env)
        for layer in self._layers:
            if type(layer).__name__ == "ClipAction" and actions(layer) == space:
                space = actions(layer.env)
        if "ClipAction" in self and isinstance(space, gym.spaces.Box) and not space.is_bounded():
            raise DataError("ClipAction hides the actuator's range; put it outside the shield")
        return space

    def _is_frozen(self) -> bool:
        running = [x.update_running_mean for x in self._layers if "obs_rms" in vars(x)]
        return bool(running) and not any(running)

    def check(self, user: str, read: OutputReader, info: Info) -> None:
        """Refuse, or warn of, what keeps `user` from the plant. It takes the first reset's info."""
        if self._checked:
            return
        source = read.source(info)
        for name in self._names:
            for rule in _RULES.get(name, ()):
                harmless = rule.observation_only and source == "info"
                harmless |= rule is _CONVERTS and is_batched(self._env)
                if harmless or (name == "NormalizeObservation" and self._is_frozen()):
                    continue
                text = f"{name} lies between {user} and the plant, and {rule.harm}; put it outside"
                if rule.fatal and not (rule.observation_only and source == "function"):
                    cure = ", or read the outputs from info" if rule.observation_only else ""
                    raise DataError(text + cure)
                warnings.warn(text, SafeIOWarning, stacklevel=3)
        self._checked = True

    def check_shield(self, scaled: ScaledLimits, read: OutputReader, info: Info) -> None:
        """Do `check` for a shield, which must also have the last word and see its limits."""
        if self._checked:
            return
        self.check("ShieldAction", read, info)
        if "ShieldAction" in self:
            warnings.warn(
                "another ShieldAction lies between this one and the plant, and may change checked "
                "actions; fit one shield with the limits of both",
                SafeIOWarning,
                stacklevel=3,
            )
        low, high = read.visible_range(info)
        if np.size(low) != scaled.p:
            return
        limits = scaled.outputs.linear
        tolerance = _SAME_BOUND * scaled.scaling.y_scale
        below = np.isfinite(limits.low) & (limits.low < low - tolerance)
        above = np.isfinite(limits.high) & (limits.high > high + tolerance)
        for index in np.flatnonzero(below | above)[:1]:
            warnings.warn(
                f"the observation space shows {scaled.scaling.y_labels[index]} only from "
                f"{low[index]:g} to {high[index]:g}, so the shield may not see it pass its limits "
                f"of ({limits.low[index]:g}, {limits.high[index]:g}); fit it with limits inside "
                "that range, or read the outputs before they are clipped",
                SafeIOWarning,
                stacklevel=3,
            )
