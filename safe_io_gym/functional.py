"""A guard as pure functions, for `jax.jit`, `vmap` and `scan`, and for `torch.compile`.

They take one plant or a batch, and work in the library and on the device of the readings `y`.
Nothing is copied to the host, so they give no warnings: watch `Decision.certified`.

>>> import gymnasium as gym
>>> import numpy as np
>>> from safe_io_gym import Shield, collect
>>> data = collect(gym.make("SafeIO/DelayedDoubleIntegrator-v0"), steps=200, seed=0)
>>> shield = Shield.fit(data, y_limits=(-1, 1))
>>> y = np.array([[0.0], [0.999]])
>>> step(shield, start(shield, y), np.ones((2, 1)), y)[1].intervened
array([False,  True])
"""

from __future__ import annotations  # so that help() shows short names

from typing import Any

from safe_io_gym._base.arrays import check_choice
from safe_io_gym._base.devices import Kind, kind_of, library_of
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.library import mapped
from safe_io_gym._runtime.decision import Decision
from safe_io_gym._runtime.pure import PureGuard
from safe_io_gym._runtime.rules import State
from safe_io_gym._shield import Shield, filter_of

__all__ = ["restart", "start", "step"]


def _prepare(shield: Shield, name: str, is_double: bool, device: Any) -> None:
    kind = Kind(name, is_double, device)
    if kind not in (guards := filter_of(shield).pure_guards):
        guards[kind] = PureGuard(filter_of(shield), library_of(kind))


# As `torch.compiler.assume_constant_result` would, which cannot be imported here: the compiler
# then runs this once, and does not trace it.
vars(_prepare)["_dynamo_marked_constant"] = True


def _guard(shield: Shield, like: Any) -> PureGuard:
    if not isinstance(shield, Shield):
        raise DataError(f"shield must be a Shield, as Shield.load gives; got {shield!r:.80}")
    kind = kind_of(like)
    _prepare(shield, *kind)
    return filter_of(shield).pure_guards[kind]  # type: ignore[no-any-return]


def _rows(guard: PureGuard, name: str, x: Any, batch: tuple[int, ...], size: int) -> Any:
    library = guard.library
    x = library.array(x)
    if tuple(x.shape) != (*batch, size) and not (size == 1 and tuple(x.shape) == batch):
        raise DataError(f"{name} must have shape {(*batch, size)}, got {tuple(x.shape)}")
    return library.floats(library.xp.reshape(x, (-1, size)))


def _flags(guard: PureGuard, name: str, x: Any, batch: tuple[int, ...]) -> Any:
    x = guard.library.array(x)
    if tuple(x.shape) not in ((), batch):
        raise DataError(f"{name} must be a flag, or have shape {batch}; got {tuple(x.shape)}")
    return guard.library.xp.broadcast_to(x != 0, batch or (1,))


def _batched(state: State, batch: tuple[int, ...]) -> State:
    return state if batch else mapped(lambda x: x[None], state)


def _as_given(result: Any, batch: tuple[int, ...]) -> Any:
    return result if batch else mapped(lambda x: x[0], result)


def _is_at_rest(history: str) -> bool:
    return check_choice("history", history, ("rest", "warmup")) == "rest"


def start(shield: Shield, y: Any, *, history: str = "rest") -> State:
    """Return the state of a guard for a plant at `y`, of shape `(p,)`, or for rows of them.

    It is a named tuple of arrays. Its `caution` begins at the shield's, and the rows share it.
    `history` is "rest" for plants at rest, or "warmup" if nothing is known of their past.
    """
    guard = _guard(shield, y)
    batch = tuple(guard.library.array(y).shape[:-1][:1])
    y = _rows(guard, "y", y, batch, guard.p)
    return _as_given(guard.start[_is_at_rest(history)](y, shield.caution), batch)  # type: ignore[no-any-return]


def step(shield: Shield, state: State, u: Any, y: Any) -> tuple[State, Decision]:
    """Take the proposal `u[t]` and the reading `y[t]`; return the next state, and what to apply.

    The first `y` is the one given to `start` or `restart`. NaN in a reading or in a proposal makes
    that row's step uncertified.
    """
    guard = _guard(shield, state.h)
    batch = tuple(state.h.shape)
    u, y = _rows(guard, "u", u, batch, guard.m), _rows(guard, "y", y, batch, guard.p)
    state, decision = guard.step(_batched(state, batch), u, y)
    return _as_given(state, batch), _as_given(decision, batch)


def restart(
    shield: Shield, state: State, y: Any, where: Any, failed: Any = False, *, history: str = "rest"
) -> State:
    """End the episodes `where` a flag is set, update the caution, and begin the next ones at `y`.

    `failed` flags the failures that the guard has not read, as after an episode's last step.
    """
    guard = _guard(shield, state.h)
    batch = tuple(state.h.shape)
    flags = (_flags(guard, "where", where, batch), _flags(guard, "failed", failed, batch))
    y = _rows(guard, "y", y, batch, guard.p)
    return _as_given(guard.restart[_is_at_rest(history)](_batched(state, batch), y, *flags), batch)  # type: ignore[no-any-return]
