"""The limits in the library's units, as the methods see them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.lp import deepest_point
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.sizes import MAX_CHANNELS
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._data.distances import Distances, as_distances
from safe_io_gym._data.scaling import WIDEST, Scaling, scaling_for
from safe_io_gym._limits.inputs import InputLimits
from safe_io_gym._limits.outputs import OutputLimits

_WIDEST_DU = 4.0  # twice an input's range: a limit on its change that never binds
_REST_ERROR = 2e-5  # how well a float32 reading shows the input before the first
_ROUNDING = 2.0**-22  # of a channel's size: two casts to float32, with as much to spare


@dataclass(frozen=True, eq=False)
class ScaledLimits:
    """`inputs` and `outputs` are the limits as given. All else is in the units of `scaling`."""

    inputs: InputLimits
    outputs: OutputLimits
    scaling: Scaling

    @classmethod
    def for_log(cls, data: Dataset, inputs: InputLimits, outputs: OutputLimits) -> "ScaledLimits":
        """Return limits in the units that they and a log give."""
        return cls(inputs, outputs, scaling_for(data, inputs, outputs))

    @property
    def m(self) -> int:
        """The number of inputs."""
        return self.scaling.m

    @property
    def p(self) -> int:
        """The number of outputs."""
        return self.channels - self.m

    @property
    def channels(self) -> int:
        """The number of inputs and outputs."""
        return len(self.scaling.scale)

    @property
    def limited(self) -> Mask:
        """Which outputs have a limit."""
        return self.outputs.limited

    @cached_property
    def disturbed(self) -> Mask:
        """Which outputs are disturbances. They are assumed to stay within ±1."""
        return np.isin(np.arange(self.p), self.outputs.disturbances)

    @cached_property
    def parameters(self) -> Mask:
        """Which outputs only place a limit."""
        return np.isin(np.arange(self.p), self.outputs.parameters)

    @cached_property
    def modelled(self) -> Mask:
        """Which outputs a predictor learns: neither the disturbances nor the parameters."""
        return ~(self.disturbed | self.parameters)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The lowest and the highest admissible value of each channel, inputs first."""
        u, y = self.inputs.linear, self.outputs.linear
        sides = np.array([np.append(u.low, y.low), np.append(u.high, y.high)])
        low, high = (sides - self.scaling.centre) / self.scaling.scale
        return low, high

    @cached_property
    def u_box(self) -> tuple[Array, Array]:
        """The lowest and the highest admissible value of each input."""
        return self.box[0][: self.m], self.box[1][: self.m]

    @cached_property
    def open_ended(self) -> Mask:
        """Which channels lack a limit on some side, or have one too far out to set their scale."""
        return self.box[1] - self.box[0] > WIDEST

    @cached_property
    def u_faces(self) -> tuple[Array, Array]:
        """`H u <= c`, in rows of unit length."""
        return self.inputs.linear.scaled(
            self.scaling.centre[: self.m], self.scaling.scale[: self.m]
        )

    @cached_property
    def y_faces(self) -> tuple[Array, Array]:
        """`H y <= c`, in rows of unit length."""
        return self.outputs.linear.scaled(self.scaling.centre[self.m :], self.scaling.y_scale)

    @cached_property
    def faces(self) -> tuple[Array, Array]:
        """`C [u, y] <= c`: the inputs' faces, and then the outputs'."""
        Hu, cu = self.u_faces
        Hy, cy = self.y_faces
        C = np.block([[Hu, np.zeros((len(Hu), self.p))], [np.zeros((len(Hy), self.m)), Hy]])
        return C, np.concatenate([cu, cy])

    @property
    def input_faces(self) -> int:
        """How many of the `faces` are the inputs'."""
        return len(self.inputs.linear.c)

    @cached_property
    def du(self) -> tuple[Array, Array] | None:
        """The limits on an input's change, far enough inside for a cast to float32."""
        if self.inputs.du is None:
            return None
        scale = self.scaling.scale[: self.m]
        size = np.maximum(np.abs(self.inputs.linear.low), np.abs(self.inputs.linear.high)) / scale
        low, high = (np.clip(side / scale, -_WIDEST_DU, _WIDEST_DU) for side in self.inputs.du)
        rounding = np.minimum(_ROUNDING * size + _REST_ERROR, np.minimum(-low, high) / 2)
        return low + rounding, high - rounding

    @property
    def shortest_window(self) -> int:
        """A window must hold two inputs for their difference to be limited."""
        return 1 if self.inputs.du is None else 2

    @cached_property
    def choices(self) -> Array:
        """The only inputs allowed; no rows if they are continuous."""
        choices = self.inputs.choices
        return np.zeros((0, self.m)) if choices is None else self.scaling.scaled_u(choices)

    def with_disturbances(self, bound: Array) -> Array:
        """Return an error bound with each disturbance's at its whole range, rounding included."""
        size = 1 + np.abs(self.scaling.centre / self.scaling.scale)[self.m :]
        return np.where(self.disturbed, 1 + _ROUNDING * size, bound)

    @cached_property
    def distances(self) -> Distances:
        """The margins of the limits that are functions."""
        return Distances(self.outputs, self.scaling)

    def with_distances(self, y: Array, steps: int) -> "ScaledLimits":
        """Return the same limits, with the unit of each function's distance from a log."""
        functions = as_distances(self.outputs, self.scaling, self.scaling.scaled_y(y), steps)
        return replace(self, outputs=replace(self.outputs, functions=functions))

    def output_use(self, y: Array) -> Array:
        """Return how far out each row of outputs is: 1 on a limit, and never below 0."""
        use = np.zeros(y.shape[:-1])
        for row, bound in zip(*self.y_faces, strict=True):
            np.maximum(use, 1 + y @ row - bound, out=use)
        if self.outputs.functions.names:
            np.maximum(use, 1 - self.distances.at(y).distances.min(axis=-1), out=use)
        return use

    def centred_on(self, sample: Array) -> "ScaledLimits":
        """Return the same limits, in units whose origin is at `sample`."""
        centre = self.scaling.centre + self.scaling.scale * sample
        return replace(self, scaling=replace(self.scaling, centre=centre))

    def centred_inside(self) -> "ScaledLimits":
        """Return the same limits, with the origin moved inside the outputs' faces if need be."""
        if not self.outputs.linear.coupled.any():
            return self
        H, c = self.y_faces
        inside = deepest_point(H, c, np.ones(len(c)))[0] * self.outputs.linear.limited
        return self.centred_on(np.append(np.zeros(self.m), inside))

    def tightened(self, clearance: float) -> "ScaledLimits":
        """Return the same units, with each of the outputs' faces this much further in."""
        faces = self.outputs.linear
        c = faces.c - clearance * np.linalg.norm(faces.H * self.scaling.y_scale, axis=1)
        return replace(self, outputs=replace(self.outputs, linear=replace(faces, c=c)))

    def saved(self) -> Saved:
        """Return the `frame` of a shield file."""
        scaling = self.scaling
        units = plain(centre=scaling.centre, scale=scaling.scale, names=list(scaling.names))
        return self.inputs.saved() | self.outputs.saved() | units

    @classmethod
    def restored(cls, part: Saved) -> "ScaledLimits":
        """Read what `saved` gave."""
        inputs = InputLimits.restored(part)
        m, p = len(inputs.linear.low), len(part["y_limits"]["low"])
        if not (0 < m <= MAX_CHANNELS and 0 < p <= MAX_CHANNELS):
            raise ValueError("the number of channels is impossible")
        centre, scale = (saved_array(part, key, m + p) for key in ("centre", "scale"))
        names = tuple(map(str, part["names"]))
        if scale.min() <= 0 or len(names) not in {0, m + p}:
            raise ValueError("a scale or the list of names is impossible")
        outputs = OutputLimits.restored(part, centre[m:], scale[m:])
        return cls(inputs, outputs, Scaling(centre, scale, m, names))
