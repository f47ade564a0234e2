"""Finding the plant's inputs and outputs in an env's actions, observations and infos."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import iterate
from numpy.typing import ArrayLike, NDArray

from safe_io_gym._base.arrays import Array, Indices, as_array, unmasked
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._data.dataset import Source
from safe_io_gym._spaces.actions import leaves
from safe_io_gym._spaces.info import Info, info_of

OutputLike = int | Sequence[int] | slice | str | Callable[[Any, Info], ArrayLike] | None


def remembered(source: Source, space: gym.Space[Any]) -> OutputLike:
    """Return a log's `output`, unless it indexed an observation of another size."""
    is_other = source.observed and gym.spaces.flatdim(space) != source.observed
    return None if is_other else source.output


def _names(space: gym.Space[Any], name: str) -> list[str]:
    """Return a name for each value of a flattened space, such as "arm.joint[2]"."""
    if isinstance(space, gym.spaces.Dict):
        return [
            x for key, part in space.items() for x in _names(part, f"{name and name + '.'}{key}")
        ]
    size = gym.spaces.flatdim(space)
    return [name] if size == 1 else [f"{name}[{index}]" for index in range(size)]


class OutputReader:
    """Reads the plant's output as the `output` argument says. The result may be a view.

    Without that argument, the first reset decides whether they are `info["output"]` from then on.
    """

    def __init__(self, output: OutputLike, space: gym.Space[Any]) -> None:
        self._space = space
        self._output = output
        self._is_boxes = all(isinstance(x, gym.spaces.Box) for x in leaves(space, space))
        self.indices: NDArray[np.intp] | None = None
        self._in_info: bool | None = None  # whether the first reset gave info["output"]
        self._warned = False
        if output is None or isinstance(output, str) or callable(output):
            return
        size = gym.spaces.flatdim(space)
        try:
            chosen = np.arange(size)[output if isinstance(output, slice) else np.ravel(output)]
        except (IndexError, ValueError):
            chosen = np.arange(0)
        if not len(chosen):
            raise DataError(
                f"output must be indices into the {size} values of the flattened observation, "
                f"a key of info, or f(obs, info); got {output!r}"
            )
        self.indices = chosen

    def names(self, info: Info) -> tuple[str, ...]:
        """Return the outputs' names, if they are parts of a `Dict` observation."""
        if self.source(info) != "observation" or not isinstance(self._space, gym.spaces.Dict):
            return ()
        names = np.array(_names(self._space, ""))
        return tuple((names if self.indices is None else names[self.indices]).tolist())

    def for_log(self) -> Source:
        """Return what a log can keep of the `output` argument."""
        if self.indices is not None:
            return Source(tuple(self.indices.tolist()), gym.spaces.flatdim(self._space))
        return Source(self._output if isinstance(self._output, str) else None)

    def source(self, info: Info) -> Literal["observation", "info", "function"]:
        """Say where the outputs come from, given an info of the env."""
        if isinstance(self._output, str) or (self._output is None and self._has_key(info)):
            return "info"
        return "function" if callable(self._output) else "observation"

    def _has_key(self, info: Info) -> bool:
        if self._in_info is None:
            self._in_info = "output" in info
        if "output" in info and not (self._in_info or self._warned):
            self._warned = True
            warnings.warn(
                'the env gives info["output"] on its steps but not at reset, so the observation is '
                "taken for the plant's output; say where that is with output=",
                SafeIOWarning,
                stacklevel=5,
            )
        return self._in_info

    def key(self, info: Info) -> str | None:
        """Return the key of `info` that holds the outputs, if one does."""
        return str(self._output or "output") if self.source(info) == "info" else None

    def visible_range(self, info: Info) -> tuple[Array, Array]:
        """Return the least and the most that each output can read; empty if that is unknown."""
        flat = gym.spaces.flatten_space(self._space) if self.source(info) == "observation" else None
        if not isinstance(flat, gym.spaces.Box):
            return np.zeros(0), np.zeros(0)
        chosen = slice(None) if self.indices is None else self.indices
        return flat.low[chosen].astype(float), flat.high[chosen].astype(float)

    def _flat(self, obs: Any) -> NDArray[Any]:
        if not isinstance(self._space, gym.spaces.Box):
            return np.asarray(gym.spaces.flatten(self._space, unmasked(obs)))
        if type(obs) is np.ndarray:  # as above, in a tenth of the time
            return np.asarray(obs, self._space.dtype).ravel()
        return as_array("the observation", obs).ravel()

    def __call__(self, obs: Any, info: Info) -> NDArray[Any]:
        """Return the output as a flat array of floats."""
        output = self._output
        if output is None and self._has_key(info):
            output = "output"
        value: Any
        if output is None:
            value = self._flat(obs)
        elif isinstance(output, str):
            if output not in info:
                raise DataError(
                    f"output={output!r} is not a key of info, which has {sorted(info)}; "
                    "the env must give it at reset and on every step"
                )
            value = info[output]
        elif callable(output):
            value = output(obs, info)
        else:
            value = self._flat(obs)[self.indices]
        if type(value) is np.ndarray and value.dtype.char in "fd":
            return value.ravel()
        name = (
            f"info[{output!r}], the output unless output= names another,"
            if isinstance(output, str)
            else "the output"
        )
        return as_array(name, value).ravel()

    def rows(self, obs: Any, infos: Info, rows: Indices, space: gym.Space[Any] | None) -> Array:
        """Read some sub-envs of a batch. Without its `space`, `obs` lists the observations."""
        key = self.key(infos)
        values = None
        given = infos.get(f"_{key}")
        if key in infos and (given is None or np.asarray(given)[rows].all()):
            values = unmasked(infos[key])
        elif self.source(infos) == "observation" and space is not None and self._is_boxes:
            parts = [np.asarray(unmasked(x)) for x in leaves(space, obs)]
            values = np.hstack([x.reshape(len(x), -1) for x in parts])
            values = values if self.indices is None else values[:, self.indices]
        if isinstance(values, np.ndarray) and values.dtype != object:
            return np.asarray(values[rows].reshape(len(rows), -1), dtype=float)
        observations = obs if space is None else list(iterate(space, obs))
        return as_array(
            "the outputs", [self(observations[row], info_of(infos, row)) for row in rows]
        )
