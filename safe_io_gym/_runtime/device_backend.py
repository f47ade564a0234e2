"""A back end that keeps its books on the host, and runs its roll-outs on an accelerator."""

from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.devices import beside, kind_of, library_of, on_host
from safe_io_gym._base.tolerances import READABLE
from safe_io_gym._runtime import table as at
from safe_io_gym._runtime.numpy_backend import NumpyBackend, check_actions
from safe_io_gym._runtime.table import Rows


class DeviceBackend(NumpyBackend):
    """For a backup shield. It decides in the library and on the device of the array `like`."""

    def __init__(self, host: NumpyBackend, like: Any) -> None:
        super().__init__(host.filter)
        vars(self).update(start=host.start, observe=host.observe, accept=host.accept)
        library = library_of(kind_of(like))
        self._like = like
        self._decide = library.compiled(host.filter.on(library).decide)

    def decide(
        self, table: Array, rows: Rows, u: Array, permitted: Mask | None, workspaces: Any
    ) -> None:
        """See `NumpyBackend.decide`. Rows are repeated, as JAX compiles each shape anew."""
        check_actions(u)
        window = self.filter.numpy.window
        part = table[rows]
        state = self.columns.state(part)
        proposal = window.scaled_inputs(u)
        finite = proposal.clip(-READABLE, READABLE)
        filled = np.arange(len(table)) % len(part)
        arguments = [
            x if x is None else beside(x[filled], self._like)
            for x in (state.xi, finite, state.h, state.caution, permitted)
        ]
        chosen, *margins = (on_host(x)[: len(part)] for x in self._decide(*arguments))
        is_same = (chosen == finite.astype(chosen.dtype)).all(axis=1)
        chosen = np.where(is_same[:, None], proposal, chosen)
        part[:, self.filter.predictor.u_slot] = window.admissible(state.xi, chosen)
        part[:, self.columns.proposal] = proposal
        part[:, at.NEXT_H :] = np.transpose(margins)
        table[rows] = part
