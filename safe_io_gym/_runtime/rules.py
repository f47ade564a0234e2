"""The rules of a guard: pure functions of a `State`, on any array library. guard.c is their twin.

After a start, a step is `observe`, the filter's decision, and `accept`. Every array has a row for
each plant. Readings are in the user's units, and all else is scaled.
"""

from typing import Any, NamedTuple

from safe_io_gym._base.library import Library
from safe_io_gym._base.tolerances import READABLE, ROUND_OFF
from safe_io_gym._interfaces.caution import FULL, RISE
from safe_io_gym._interfaces.decider import Decider, Verdict
from safe_io_gym._runtime.decision import Decision

REASONS = (None, "warmup", "surprise", "outside", "unlogged", "violation")
CERTIFIED, WARMUP, SURPRISED, OUTSIDE, UNLOGGED, VIOLATION = map(float, range(len(REASONS)))

# An episode is not the agent's doing until the plant has been inside the safe set.
UNCOUNTED, KEPT, FAILED = 0.0, 1.0, 2.0


class State(NamedTuple):
    """What a guard remembers. All are floats, and the first five have a second axis."""

    xi: Any  # the extended state
    predicted: Any  # its next outputs
    tolerance: Any  # by how much each may be off
    decided: Any  # the state of the last decision, to explain it
    proposal: Any  # the last one
    h: Any  # the barrier after the last decision
    h_output: Any  # the same, without the faces that only limit past inputs
    decay: Any  # the λ of that decision
    changed: Any  # whether it differs from the proposal
    reason: Any  # the place in `REASONS` of why that step is not certified
    violated: Any  # whether the last reading broke a limit
    caution: Any  # the shield's, which all rows share and which outlasts their episodes
    warming_up: Any  # readings still to come whose prediction rests on a made-up history
    distrust: Any  # steps still to come whose window holds a surprising reading
    surprise: Any  # the output that was last surprising
    error: Any  # its distance from the prediction, or -1 if it was unreadable
    outcome: Any  # of the episode so far
    age: Any  # its steps


def _reason(xp: Any, state: State, least_h: Any, trusted: Any) -> Any:
    """Return why steps are not certified. This is the whole rule, until the plant has moved."""
    reason = xp.where(trusted, xp.full_like(least_h, CERTIFIED), UNLOGGED)
    reason = xp.where(least_h >= 0, reason, OUTSIDE)
    reason = xp.where(state.warming_up > 0, WARMUP, reason)
    return xp.where(state.distrust > 0, SURPRISED, reason)


def _outcome(library: Library, state: State) -> Any:
    inside = (state.h >= 0) & (state.reason != WARMUP)
    return library.xp.maximum(state.outcome, KEPT * library.floats(inside))


def _begun(decider: Decider, xi: Any, verdict: Verdict, caution: Any) -> State:
    xp = decider.library.xp
    zero = xp.zeros_like(verdict.h)
    numbers = dict.fromkeys(State._fields[5:], zero)
    state = State(xi, *decider.predict(xi), xi, xp.zeros_like(verdict.u), **numbers)
    return state._replace(
        h=verdict.h,
        h_output=zero + 1,
        decay=zero + decider.settings.lambda_min,
        reason=_reason(xp, state, verdict.h, verdict.trusted),
        caution=zero + caution,
    )


def resume(decider: Decider, xi: Any, caution: Any) -> State:
    """Begin episodes from their histories. The next readings are yet to be observed."""
    return _begun(decider, xi, decider.judge(xi), caution)


def start(decider: Decider, y: Any, caution: Any, *, at_rest: bool) -> State:
    """Begin episodes from their first readings alone, which are yet to be observed."""
    library = decider.library
    xp = library.xp
    window = decider.window
    scaled = window.scaled_outputs(y)
    readable = xp.abs(scaled) < READABLE
    state = resume(decider, decider.resting_state(xp.where(readable, scaled, 0.0)), caution)

    def with_best_input(state: State) -> State:
        best = decider.decide(state.xi, state.proposal, state.h_output, state.age, None)
        return _begun(decider, window.with_input(state.xi, best.u), best, state.caution)

    if window.t_ini == 1:  # the made-up input is no part of the history
        state = library.only_where(state.h < 0, with_best_input, state)
        return state._replace(warming_up=state.warming_up + 1)
    made_up = ~xp.all(readable, axis=-1) | (not at_rest)
    return state._replace(
        warming_up=window.t_ini * library.floats(made_up),
        reason=xp.where(made_up, WARMUP, state.reason),
    )


def observe(decider: Decider, state: State, y: Any) -> State:
    """Compare readings with their predictions, and move the windows on.

    A step that ends in a surprise or a violation loses its certificate.
    """
    library = decider.library
    xp = library.xp
    window = decider.window
    measured = window.scaled_outputs(y)
    readable = xp.abs(measured) < READABLE
    measured = xp.where(readable, measured, library.clip(state.predicted, -READABLE, READABLE))
    errors = xp.where(readable, xp.abs(measured - state.predicted), -1.0)
    wrong = ~(readable & ((errors <= state.tolerance) | (state.warming_up[:, None] > 0)))
    surprised = xp.any(wrong, axis=-1)
    output = xp.argmax(library.floats(wrong), axis=-1, keepdims=True)
    is_certified = state.reason == CERTIFIED
    state = state._replace(
        xi=window.shifted(state.xi, measured),
        reason=xp.where(is_certified & surprised, SURPRISED, state.reason),
        violated=xp.zeros_like(state.violated),
        warming_up=xp.maximum(state.warming_up - 1, 0.0),
        distrust=xp.where(surprised, float(window.t_ini), state.distrust),
        surprise=xp.where(surprised, library.floats(output[:, 0]), state.surprise),
        error=xp.where(surprised, xp.take_along_axis(errors, output, axis=-1)[:, 0], state.error),
    )
    return fail(library, state, window.breaks_a_limit(y))


def fail(library: Library, state: State, failed: Any) -> State:
    """Count the last readings as violations where they have `failed`."""
    xp = library.xp
    outcome = _outcome(library, state)
    return state._replace(
        reason=xp.where(failed & (state.reason == CERTIFIED), VIOLATION, state.reason),
        violated=library.floats(failed | (state.violated > 0)),
        outcome=xp.where(failed & (outcome == KEPT), FAILED, outcome),
    )


def accept(decider: Decider, state: State, proposal: Any, verdict: Verdict) -> State:
    """Take over the verdicts on some proposals."""
    library = decider.library
    xp = library.xp
    xi = decider.window.with_input(state.xi, verdict.u)
    predicted, tolerance = decider.predict(xi)
    lambda_min = decider.settings.lambda_min
    faster = verdict.h < (1 - lambda_min) * state.h - ROUND_OFF
    needed = 1 - xp.maximum(verdict.h, 0.0) / xp.maximum(state.h, ROUND_OFF)
    return state._replace(
        xi=xi,
        predicted=predicted,
        tolerance=tolerance,
        decided=xi,
        proposal=proposal,
        h=verdict.h,
        h_output=verdict.h_output,
        decay=xp.where(faster, needed, lambda_min),
        changed=library.floats(xp.any(verdict.u != proposal, axis=-1)),
        reason=_reason(xp, state, xp.minimum(state.h, verdict.h), verdict.trusted),
        distrust=xp.maximum(state.distrust - 1, 0.0),
        age=state.age + 1,
    )


def applied(decider: Decider, state: State, u: Any) -> Any:
    """Return the accepted inputs in the user's units: their own `u`, unless it was changed."""
    chosen = decider.window.user_inputs(decider.window.newest_input(state.xi))
    return decider.library.pick(state.changed > 0, chosen, u)


def decide(decider: Decider, state: State, u: Any) -> tuple[State, Decision]:
    """Ask the filter about the user's `u`, and accept its verdict."""
    proposal = decider.window.scaled_inputs(u)
    verdict = decider.decide(state.xi, proposal, state.h, state.caution, None)
    state = accept(decider, state, proposal, verdict)
    certified = state.reason == CERTIFIED
    return state, Decision(
        applied(decider, state, u), state.h, state.decay, state.changed > 0, certified
    )


def failures(library: Library, state: State, failed: Any) -> Any:
    """Mark the episodes that count as failed, given which have `failed` unknown to the guard."""
    outcome = _outcome(library, state)
    return (outcome == FAILED) | ((outcome == KEPT) & failed)


def conclude(decider: Decider, state: State, ended: Any, failed: Any, whole: bool = True) -> State:
    """Let the episodes that have `ended` move the caution, once each.

    One that is not `whole` counts only if it failed.
    """
    library = decider.library
    xp = library.xp
    risk = decider.settings.risk
    broke = ended & failures(library, state, failed)
    kept = ended & ~broke & (_outcome(library, state) == KEPT) & (state.age > 0) & whole
    change = RISE * xp.mean(library.floats(broke) - library.floats(kept) * risk / (1 - risk))
    highest = xp.maximum(state.caution, FULL + RISE)
    return state._replace(
        caution=xp.minimum(xp.maximum(state.caution + change, 0.0), highest),
        outcome=xp.where(ended, UNCOUNTED, state.outcome),
        age=xp.where(ended, 0.0, state.age),
    )
