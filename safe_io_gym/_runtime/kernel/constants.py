"""A filter as the sizes and the two flat arrays that `sio_bind` in layout.c reads."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.decision import full_margin, tolerance
from safe_io_gym._backup.ensemble import PARTICLES
from safe_io_gym._backup.filter import BackupFilter
from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import AIM, HUGE
from safe_io_gym._interfaces.caution import FULL_MARGIN
from safe_io_gym._interfaces.filter import Filter
from safe_io_gym._interfaces.network import ACTIVATIONS, Network
from safe_io_gym._interfaces.predictor import Predictor
from safe_io_gym._invariant.filter import InvariantFilter
from safe_io_gym._invariant.programs import Programs
from safe_io_gym._invariant.step import Problem
from safe_io_gym._limits.formula import OPERATIONS

SIZES = (
    "method", "work", "m", "p", "t_ini", "du_limits", "rest_rounds", "rest_leads",
    "rest_directions",
    "faces", "functions", "learned", "operations",  # of the outputs' limits
    "members", "member_width", "member_outputs", "softsign",  # of the predictor
    "rows", "rising", "falling", "plan",  # of a proved set
    "corners", "horizon", "sloped", "policy_width", "policy_softsign", "values", "value_width",
    "value_softsign", "couplings", "choices", "projections", "sweeps", "secants",  # of a backup
)  # fmt: skip

# How a step is decided: by a QP solver, by clipping one input to an interval, or by roll-outs.
SOLVER, INTERVAL, BACKUP = range(3)

_BLOCK = 16  # columns of a hidden layer that layers.c works out at a time


class Constants(NamedTuple):
    """All that the core knows of a shield."""

    sizes: dict[str, int]
    data: Array
    floats: NDArray[np.float32]


class _Numbers(NamedTuple):
    """The single numbers that follow a filter's settings. Each method has only some."""

    full_margin: float = FULL_MARGIN
    steepest: float = 0.0  # bounds the QP's multiplier for each unit of correction
    factor: float = 0.0
    reserve: float = 0.0
    tolerance: float = 0.0
    tuned: tuple[float, ...] = (0.0,) * 5  # hyperparameters of the roll-out and the decision


class _Part(NamedTuple):
    """What a method adds to the constants that all share."""

    members: tuple[Network, ...]
    sizes: dict[str, int]
    arrays: list[Any]
    numbers: _Numbers = _Numbers()
    networks: tuple[Network, ...] = ()  # the policy and the value


def _doubles(stack: tuple[Network, ...]) -> Array:
    """Return the affine parts, by result, then input, then particle."""
    lanes = stack if len(stack) == 1 else stack * (PARTICLES // len(stack))
    return np.array([np.vstack([x.A, x.b]) for x in lanes]).T


def _width(network: Network) -> int:
    """Return the width that the core sees: hidden layers are filled up to whole blocks."""
    return network.width + -network.width % _BLOCK


def _floats(stack: tuple[Network, ...]) -> list[Array]:
    """Return the hidden layers: by block of columns, then row, then column, then network."""

    def blocks(W: Array, b: Array, more_rows: int) -> Array:
        padding = ((0, 0), (0, more_rows), (0, -W.shape[-1] % _BLOCK))
        rows = np.pad(np.concatenate([b, W], axis=1), padding)
        return rows.reshape(*rows.shape[:2], -1, _BLOCK).transpose(2, 1, 3, 0).ravel()

    if not stack[0].hidden:
        return []
    W1, b1, W2, b2, W3 = Network.stacked(stack).hidden
    filling = _width(stack[0]) - stack[0].width
    return [blocks(W1, b1, 0), blocks(W2, b2, filling), blocks(W3, 0 * W3[:, :1], filling)]


def _solvers_rows(problem: Problem) -> tuple[dict[str, int], list[Any]]:
    """Return the sizes and arrays for active_rows.c, with the rows in the QP's order."""
    barrier = problem.barrier
    programs = Programs(problem.model, barrier)
    moved, aim = np.zeros((2, len(barrier.H)))
    moved[programs.movable] = 1.0
    aim[programs.movable] = programs.aim
    sizes = {"method": SOLVER, "rows": len(aim), "plan": barrier.plan_size}
    return sizes, [-barrier.H.T, -barrier.G.T, moved, aim, HUGE * (barrier.softness == 0)]


def _invariant(filter: InvariantFilter) -> _Part:
    model = filter.predictor
    barrier = filter.barrier
    members = (Network(model.R.T, model.offset),)
    if filter.settings.solver == "osqp" or filter.problem.coupled:
        return _Part(members, {"method": SOLVER}, [])
    if filter.settings.solver != "auto" or model.limits.m > 1 or barrier.plan_size:
        return _Part(members, *_solvers_rows(filter.problem))
    slope = barrier.H[:, model.u_slot.start]
    rising, falling, level = (np.flatnonzero(x) for x in (slope > 0, slope < 0, slope == 0))
    order = np.concatenate([rising, falling, level])
    pull = 1 / np.abs(np.where(slope == 0, 1.0, slope))[order]
    soft = barrier.softness[order] > 0
    sizes = {"method": INTERVAL, "rows": len(order), "rising": len(rising), "falling": len(falling)}
    arrays = [-barrier.H[order].T, pull, AIM * soft, HUGE * ~soft]
    return _Part(members, sizes, arrays, _Numbers(steepest=max(pull.max(), 1.0)))


def _backup(filter: BackupFilter) -> _Part:
    barrier = filter.barrier
    model = filter.predictor
    limits = model.limits
    window = model.window
    value = barrier.value or Network(np.zeros((0, 0)), np.zeros(0))
    sizes = {
        "method": BACKUP,
        "corners": len(barrier.corners),
        "horizon": barrier.horizon,
        "sloped": len(limits.distances.sloped),
        "policy_width": _width(barrier.policy),
        "policy_softsign": ACTIVATIONS.index(barrier.policy.activation),
        "values": len(value.b),
        "value_width": _width(value),
        "value_softsign": ACTIVATIONS.index(value.activation),
        "couplings": len(window.U_bound),
        "choices": len(window.choices),
        **dict(zip(("projections", "sweeps", "secants"), hp.SEARCH, strict=True)),
    }
    choices = limits.inputs.choices
    arrays: list[Any] = [
        model.log_spread_range, barrier.directions.T, barrier.corners, limits.distances.sloped,
        _doubles((barrier.policy,)), _doubles((value,)), model.faces[: len(limits.y_faces[1])],
        limits.limited, barrier.trusted_range, window.U.T, window.U_bound, window.inner,
        window.choices, [] if choices is None else choices,
    ]  # fmt: skip
    tuned = (hp.FIRST_STEP, hp.LINGERING, hp.NUDGE, hp.RESERVE, hp.NEGLIGIBLE)
    numbers = _Numbers(
        full_margin(barrier), 0.0, barrier.factor, barrier.reserve, tolerance(barrier), tuned
    )
    return _Part(model.members, sizes, arrays, numbers, (barrier.policy, value))


def _limits(model: Predictor) -> tuple[dict[str, int], list[Any]]:
    limits = model.limits
    faces = limits.outputs.linear
    functions = limits.outputs.functions
    operations = [
        [OPERATIONS.index(name), *(operands * 2 or (value, 0))[:2]]
        for name, operands, value in functions.formula.operations
    ]
    sizes = {
        "m": limits.m,
        "p": limits.p,
        "du_limits": int(limits.du is not None),
        "faces": len(faces.c),
        "functions": len(functions.names),
        "learned": functions.learned,
        "operations": len(operations),
    }
    arrays = [
        limits.scaling.centre, limits.scaling.scale, limits.inputs.linear.low,
        limits.inputs.linear.high, limits.u_box, limits.du or np.zeros((2, limits.m)),
        faces.H, faces.c, operations, functions.formula.results, functions.scale, functions.length,
    ]  # fmt: skip
    return sizes, arrays


def _scratch(z: dict[str, int]) -> int:
    """Return the doubles that the core's deepest chain of calls needs for its own use."""
    m, p = z["m"], z["p"]
    limits = z["faces"] + z["functions"]
    features = (m + p) * z["t_ini"] + z["functions"] * (1 + z["sloped"])
    search = 7 * m + limits * (m + 7) + 2 * z["choices"] + z["rows"]
    lanes = 3 * features + 3 * limits + m + 4 * p + z["operations"]
    return search + features + 2 * p + PARTICLES * lanes * (z["method"] == BACKUP)


def constants_of(filter: Filter) -> Constants:
    """Lay out a filter for the core."""
    assert isinstance(filter, BackupFilter | InvariantFilter)
    own = _backup(filter) if isinstance(filter, BackupFilter) else _invariant(filter)
    model = filter.predictor
    rest = model.rest_finder
    settings = filter.settings
    limit_sizes, limit_arrays = _limits(model)
    sizes = dict.fromkeys(SIZES, 0) | limit_sizes | own.sizes
    sizes |= {
        "t_ini": model.t_ini,
        "rest_rounds": rest.rounds,
        "rest_leads": rest.leads,
        "rest_directions": len(rest.least),
        "members": len(own.members),
        "member_width": _width(own.members[0]),
        "member_outputs": len(own.members[0].b),
        "softsign": ACTIVATIONS.index(own.members[0].activation),
    }
    sizes["work"] = _scratch(sizes)
    arrays: list[Any] = [
        [settings.lambda_min, settings.beta, settings.risk], *own.numbers, *limit_arrays,
        _doubles(own.members),
        np.where(model.relevant, model.bound, HUGE), model.far_rounding,
        rest.first, rest.probe, rest.move, rest.least, *own.arrays,
    ]  # fmt: skip
    data = np.concatenate([np.ravel(array) for array in arrays])
    stacks = [own.members, *((network,) for network in own.networks)]
    floats = [layer for stack in stacks for layer in _floats(stack)]
    return Constants(sizes, np.clip(data, -HUGE, HUGE), np.concatenate([[], *floats], dtype="f"))
