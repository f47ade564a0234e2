"""Finding outputs by name."""

from collections.abc import Sequence
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import numpy as np

from safe_io_gym._base.errors import DataError


def places_of(key: object, names: Sequence[str], count: int) -> int | list[int]:
    """Return the place of an index or a name, or all the places of `key[0]`, `key[1]` and so on."""
    if isinstance(key, Integral) and not isinstance(key, bool) and -count <= int(key) < count:
        return int(key) % count
    if not isinstance(key, str):
        raise DataError(f"{key!r} is neither a name nor the index of one of the {count} output(s)")
    if key and key in names:
        return list(names).index(key)
    if group := [place for place, name in enumerate(names) if name.startswith(f"{key}[")]:
        return group
    if not any(names):
        raise DataError(
            f"no output is called {key!r}, as they have no names; use its index, or give names= to "
            "collect or learn_shield"
        )
    known = list(dict.fromkeys([*names, *(name.partition("[")[0] for name in names)]))
    nearest = get_close_matches(key, known, cutoff=0.0)
    raise DataError(f"no output is called {key!r}; the nearest are {', '.join(map(repr, nearest))}")


class Outputs(np.ndarray):
    """The vector that a constraint gets, which may also be indexed by name."""

    names: Sequence[str] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = places_of(key, self.names, len(self))
        return super().__getitem__(key)
