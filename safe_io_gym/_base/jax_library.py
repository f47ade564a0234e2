"""JAX behind the array API."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from safe_io_gym._base.library import Library, Rows, mapped

# On a CPU, rows are worked on in so many parts, of at least and at most so many rows.
_PARTS = 8
_PART = (4, 128)


class JaxLibrary(Library):
    """Constants stay in NumPy, so that they belong to no trace and no device."""

    def __init__(self, *, is_double: bool) -> None:
        super().__init__(jnp, np.float64 if is_double else np.float32)

    def constant(self, x: Any) -> Any:
        """See `Library.constant`."""
        return np.clip(np.array(x, dtype=float), -self.huge, self.huge).astype(self.dtype)

    def matmul(self, x: Any, W: Any) -> Any:
        """See `Library.matmul`."""
        return jnp.matmul(x, W, precision="highest")

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """See `Library.compiled`. Outside `jit`, each loop would be compiled on every call."""
        return jax.jit(function)  # type: ignore[no-any-return]

    def repeat(self, times: int, step: Callable[[Rows], Rows], rows: Rows) -> Rows:
        """See `Library.repeat`."""
        return jax.lax.fori_loop(0, times, lambda _, x: step(x), rows)  # type: ignore[no-any-return]

    def only_where(self, mask: Any, step: Callable[[Rows], Rows], rows: Rows) -> Rows:
        """See `Library.only_where`. A CPU gains by leaving out rows, and a GPU by fewer steps."""
        count = len(mask)
        size = count
        if jax.default_backend() == "cpu":
            size = min(int(np.clip(count // _PARTS, *_PART)), count)
        chosen = jnp.nonzero(mask, size=-(-count // size) * size, fill_value=count)[0]

        def part(index: Any, rows: Rows) -> Any:
            places = chosen.reshape(-1, size)[index]
            new = step(mapped(lambda x: x.at[places].get(mode="clip"), rows))
            return mapped(lambda x, y: x.at[places].set(y, mode="drop"), rows, new)

        return jax.lax.fori_loop(0, -(-mask.sum() // size), part, mapped(jnp.asarray, rows))  # type: ignore[no-any-return]
