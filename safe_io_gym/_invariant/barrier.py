"""The one form that both methods' safe sets take."""

from dataclasses import dataclass

from safe_io_gym._base.arrays import Array, check_count
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.sizes import MAX_PLAN


@dataclass(frozen=True, eq=False)
class Barrier:
    """A scaled state is safe if some plan `v` has `H xi + G v <= 1`. A maximal set needs no plan.

    The origin is an equilibrium, so `h = max over v of min(1 - H xi - G v)` is 1 there and 0 on
    the boundary.

    Attributes:
        softness: How readily each row is sacrificed in a recovery; 0 marks a limit on a past input.
        follow: Maps `[s, v]` to `[u, v']`, the plan's next action and its remainder. `s` is the
            next extended state with zero for `u`. It has no rows for a maximal set.
        horizon: The number of free moves, the present one included; 1 for a maximal set.
    """

    H: Array
    G: Array
    softness: Array
    follow: Array
    horizon: int

    @property
    def plan_size(self) -> int:
        """The length of `v`."""
        return int(self.G.shape[1])

    def saved(self) -> Saved:
        """Return the `barrier` of a shield file."""
        rows = plain(H=self.H, G=self.G, give=self.softness, follow=self.follow)
        return rows | {"horizon": self.horizon}

    @classmethod
    def restored(cls, part: Saved, n: int, m: int) -> "Barrier":
        """Read what `saved` gave, for states of size `n` and `m` inputs."""
        rows = len(part["give"])
        plan = len(part["G"][0])
        return cls(
            saved_array(part, "H", rows, n),
            saved_array(part, "G", rows, plan),
            saved_array(part, "give", rows),
            saved_array(part, "follow", m + plan if plan else 0, n + plan),
            check_count("horizon", part["horizon"], 1, MAX_PLAN),
        )
