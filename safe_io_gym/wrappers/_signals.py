"""Finding the plant's inputs and outputs in an env's actions, observations and infos."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_io_gym._base.arrays import as_array
from safe_io_gym._base.errors import DataError

Info = dict[str, Any]
OutputLike = int | Sequence[int] | slice | str | Callable[[Any, Info], ArrayLike] | None


def box_of(space: gym.Space[Any]) -> gym.spaces.Box:
    """Return an action space if it is continuous and precise enough to carry a checked action."""
    if not isinstance(space, gym.spaces.Box) or space.dtype not in (np.float32, np.float64):
        raise DataError(
            f"the action space must be a Box of float32 or float64, got {space}; discrete actions "
            "cannot be corrected by a little, so expose the plant's continuous input"
        )
    return space


class OutputReader:
    """Reads the plant's output as the `output` argument says. The result may be a view."""

    def __init__(self, output: OutputLike, space: gym.Space[Any]) -> None:
        self._space, self._output = space, output
        self.indices: NDArray[np.intp] | None = None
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

    def __call__(self, obs: Any, info: Info) -> NDArray[Any]:
        """Return the output as a flat array of floats."""
        output = self._output
        if output is None:
            value = info["output"] if "output" in info else gym.spaces.flatten(self._space, obs)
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
            value = np.asarray(gym.spaces.flatten(self._space, obs))[self.indices]
        if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind == "f":
            return value
        return as_array("the output", value).ravel()
