"""What the shield answers."""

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
