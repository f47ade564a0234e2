"""The predictive safety filter's set (the paper's section IV), with no projection."""

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import BudgetError
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._identification.probes import probes
from safe_io_gym._identification.tube import Tube
from safe_io_gym._invariant.barrier import Barrier
from safe_io_gym._invariant.margin import Margin
from safe_io_gym._invariant.projection import without_round_off
from safe_io_gym._invariant.terminal import Loop, Rows, loop_for, one_step_back, terminal_set

# The shortest is chosen whose set, along the probes, is within _WORTHWHILE of the longest's.
_HORIZONS = (2, 4, 8, 12, 18, 27, 40, 60)
_LARGEST_PLAN = 80
_WORTHWHILE = 0.005

# In a recovery, a limit gives way less the further ahead it lies, down to this, and a planned
# input hardly at all. So the plan leads back inside instead of settling where the plant is.
_LEAST_SOFTNESS = 1e-2


def plan_barrier(model: LinearPredictor, loop: Loop, terminal: Rows, horizon: int) -> Barrier:
    """Return the set of `(xi, v)` whose plan keeps the limits and ends in the terminal set.

    The present input is part of `xi`. The plan is `theta` and then `horizon - 1` moves, each
    added to the feedback. Errors tighten the rows so that the shifted plan stays feasible.
    """
    n = model.n
    m = model.limits.m
    moves = horizon - 1
    is_input = loop.stage_inputs
    H = terminal.H
    c = terminal.c
    lead = terminal.lead
    on_input = terminal.on_input
    G = np.zeros((len(H), 0))
    for _ in range(moves):  # from the end of the horizon back to now
        G = np.vstack([np.zeros((len(loop.stage), G.shape[1])), G])
        H, c = np.vstack([loop.stage, H]), np.append(np.ones(len(loop.stage)), c)
        lead = np.append(0 * is_input, lead) + 1
        on_input = np.append(is_input, on_input)
        G = np.hstack([H @ loop.B, G])
        H, c = one_step_back(loop, H, c)
    if (c <= 0).any():
        raise BudgetError("the error bound leaves no room over this horizon; shorten the horizon")
    softness = np.maximum(
        _LEAST_SOFTNESS ** (lead / (horizon + 2 * model.t_ini)) * ~on_input, _LEAST_SOFTNESS
    )
    now = np.hstack([loop.window, np.zeros((len(loop.window), moves * m))])
    rows = without_round_off(np.vstack([now, np.hstack([H, G]) / c[:, None]]))
    follow = np.zeros((m + m * horizon, n + m * horizon))
    follow[:m, : n + m] = loop.K
    follow[:m, n + m :] = np.eye(m, moves * m)
    follow[m : 2 * m, n : n + m] = np.eye(m)
    follow[2 * m :, n + m :] = np.eye(moves * m, k=m)
    softness = np.append(1.0 * ~loop.window_inputs, softness)
    return Barrier(rows[:, :n], rows[:, n:], softness, follow, horizon)


def _shrink_factors(barrier: Barrier, states: Array) -> Array:
    """Return by what factor each probe must shrink to be safe, if above 1, or may grow."""
    margin = Margin(barrier)
    return np.maximum([1 - margin.outputs(1 - barrier.H @ xi)[0] for xi in states], _WORTHWHILE)


def predictive_barrier(model: LinearPredictor, tube: Tube, horizon: int | None) -> Barrier:
    """Return the predictive set of a model centred on an equilibrium, choosing the horizon."""
    loop = loop_for(model, tube.K)
    terminal = terminal_set(model, tube, loop)
    if horizon is not None:
        return plan_barrier(model, loop, terminal, horizon)
    horizons = [h for h in _HORIZONS if h * model.limits.m <= _LARGEST_PLAN] or [_HORIZONS[0]]
    states = probes(model)[-1]
    longest = plan_barrier(model, loop, terminal, horizons[-1])
    least = _shrink_factors(longest, states)
    for horizon in horizons[:-1]:
        barrier = plan_barrier(model, loop, terminal, horizon)
        if np.mean(1 - least / _shrink_factors(barrier, states)) < _WORTHWHILE:
            return barrier
    return longest
