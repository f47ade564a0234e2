"""What the shield answers."""

from __future__ import annotations  # so that help() shows short names

from typing import Any, NamedTuple

from safe_io_gym._base.arrays import Array


class Decision(NamedTuple):
    """The outcome of one step. For a batch, every field is an array with a leading batch axis.

    Attributes:
        u: The action to apply, shape `(m,)`. It is the proposal itself unless `intervened`.
        h: The barrier after the step: 1 at the centre, 0 on the boundary, negative outside.
        decay: The λ used, so that `h >= (1 - decay) * h_before` inside the safe set.
        intervened: Whether `u` differs from the proposal.
        certified: Whether the guarantee holds for this step.
    """

    u: Array
    h: Any
    decay: Any
    intervened: Any
    certified: Any


def single(batch: Decision) -> Decision:
    """Return the only decision of a batch of one."""
    return Decision(batch.u[0], *(field.item() for field in batch[1:]))
