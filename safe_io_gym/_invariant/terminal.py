"""The predictive filter's terminal set: where feedback to an equilibrium is safe for ever."""

from dataclasses import dataclass

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import BudgetError
from safe_io_gym._base.lp import LinearProgram
from safe_io_gym._base.tolerances import SPARE
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._identification.tube import MAX_SETTLING, Tube, closed_loop

# The final equilibrium keeps this share of its slack unused, which is what ends the rows.
_STEADY_MARGIN = 0.02

# An output without a limit may be this far from its equilibrium, scaled. It makes the set
# bounded, which the proof of invariance needs, and no plan comes near it.
_FAR = 1e4

_MAX_ENTRIES = 10_000_000  # of the terminal set's matrix


@dataclass(frozen=True, eq=False)
class Loop:
    """The plant under feedback to an equilibrium `theta`, on the state `z = [xi, theta]`.

    `z' = Phi z + B v + W w` with `|w| <= 1`, and the input is `K [s, theta] + v`. The rows
    `stage z <= 1` limit the newest sample, and `window z <= 1` every sample of the window.
    """

    Phi: Array
    B: Array
    W: Array
    K: Array
    stage: Array
    window: Array
    stage_inputs: Mask  # which of those rows limit inputs
    window_inputs: Mask


def loop_for(model: LinearPredictor, K: Array) -> Loop:
    """Close the loop of a model that is centred on an equilibrium."""
    limits = model.limits
    n = model.n
    m = limits.m
    A, B, _ = model.dynamics
    Phi, W = closed_loop(model, K)
    _, N = model.equilibria
    feedforward = N[:m] - K @ A @ model.resting_states
    C, c = limits.faces
    open_ended = limits.open_ended & np.append(np.ones(m, bool), model.relevant)
    far = np.eye(m + limits.p)[open_ended] / _FAR
    on_sample = np.vstack([C / c[:, None], far, -far])
    on_theta = np.vstack([0 * C, -far, far]) @ N
    on_input = np.arange(len(on_sample)) < limits.input_faces
    du_faces, every_du_face = (
        np.pad(x, ((0, 0), (0, m))) for x in (model.du_rows(), model.every_du_row())
    )
    return Loop(
        Phi=np.block([[Phi, B @ feedforward], [np.zeros((m, n)), np.eye(m)]]),
        B=np.vstack([B, np.zeros((m, m))]),
        W=np.vstack([W, np.zeros((m, limits.p))]),
        K=np.hstack([K, feedforward]),
        stage=np.vstack([np.hstack([model.at_lag(on_sample), on_theta]), du_faces]),
        window=np.vstack(
            [
                np.hstack([model.at_every_lag(on_sample), np.tile(on_theta, (model.t_ini, 1))]),
                every_du_face,
            ]
        ),
        stage_inputs=np.append(on_input, np.ones(len(du_faces), dtype=bool)),
        window_inputs=np.append(
            np.tile(on_input, model.t_ini), np.ones(len(every_du_face), dtype=bool)
        ),
    )


@dataclass(frozen=True, eq=False)
class Rows:
    """`H z <= c`, where each row stands for a limit `lead` steps ahead."""

    H: Array
    c: Array
    lead: Array
    on_input: Mask


def one_step_back(loop: Loop, H: Array, c: Array) -> tuple[Array, Array]:
    """Return the rows that make `H z <= c` hold a step later, whatever the error, with spare."""
    return H @ loop.Phi, c - np.abs(H @ loop.W).sum(axis=1) - SPARE


def terminal_set(model: LinearPredictor, tube: Tube, loop: Loop) -> Rows:
    """Return the rows that, with `loop.window`, make a robustly invariant set of `[xi, theta]`.

    Each limit is followed further and further ahead until an LP shows that its next row is
    implied by those already there. That is the proof of invariance (Gilbert and Tan, 1991).
    """
    C, c = model.limits.faces
    _, N = model.equilibria
    steady = np.hstack([np.zeros((len(C), model.n)), C @ N / c[:, None]])
    slack = (1 - tube.tightening / c - SPARE * tube.settling) * (1 - _STEADY_MARGIN)
    is_input = loop.stage_inputs
    parts = [(steady, slack, np.full(len(C), np.inf), is_input[: len(C)])]
    program = LinearProgram(
        np.vstack([loop.window, steady]), np.append(np.ones(len(loop.window)), slack)
    )
    H = loop.stage
    bounds = np.ones(len(loop.stage))
    entries = 0
    check_at = 1
    for lead in range(1, 2 * MAX_SETTLING):
        H, bounds = one_step_back(loop, H, bounds)
        if lead == check_at:
            check_at += 1 + lead // 3
            while len(H) and program.maximise(H[-1]) <= bounds[-1]:
                H = H[:-1]
                bounds = bounds[:-1]
                is_input = is_input[:-1]
            if not len(H):
                return Rows(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        entries += H.size
        if entries > _MAX_ENTRIES or (bounds <= 0).any():
            break
        program.add(H, bounds)
        parts.append((H, bounds, np.full(len(H), lead), is_input))
    raise BudgetError(
        f"no terminal set could be verified within {lead:,} steps: the plant settles too slowly "
        "for its sampling period, or its error bound leaves next to no room; use a longer period"
    )
