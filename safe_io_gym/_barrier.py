"""The one form that both methods' safe sets take."""

from dataclasses import dataclass

from safe_io_gym._arrays import Array


@dataclass(frozen=True, eq=False)
class Barrier:
    """A scaled state is safe if some plan `v` has `H xi + G v <= 1`. A maximal set needs no plan.

    The origin is an equilibrium, so `h = max over v of min(1 - H xi - G v)` is 1 there and 0 on
    the boundary.

    Attributes:
        give: How readily each row is sacrificed in a recovery; 0 marks a limit on a past input.
        follow: Maps `[s, v]` to `[u, v']`, the plan's next action and its remainder. `s` is the
            next extended state with zero for `u`. It has no rows for a maximal set.
        horizon: The number of free moves, the present one included; 1 for a maximal set.
    """

    H: Array
    G: Array
    give: Array
    follow: Array
    horizon: int

    @property
    def plan_size(self) -> int:
        """The length of `v`."""
        return int(self.G.shape[1])
