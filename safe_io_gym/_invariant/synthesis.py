"""From an assessed window to a verified safe set, by the method asked for."""

from dataclasses import replace

from safe_io_gym._base.errors import BudgetError, EmptySafeSetError
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._identification.tube import central_equilibrium, tubes
from safe_io_gym._identification.window import Candidate
from safe_io_gym._invariant.barrier import Barrier
from safe_io_gym._invariant.maximal import maximal_barrier
from safe_io_gym._invariant.predictive import predictive_barrier

_LEAST_TUBE_DEPTH = -0.5  # no saturating feedback makes up for a tube that misses by more


def safe_set(
    candidate: Candidate, method: str, horizon: int | None, clearance: float
) -> tuple[LinearPredictor, Barrier] | None:
    """Return the model, centred where `h` is 1, and its barrier; or None if there is no set.

    The set keeps the outputs a scaled `clearance` inside their limits.
    """
    limits = candidate.model.limits
    if clearance:
        model = replace(candidate.model, limits=limits.tightened(clearance))
        found = safe_set(replace(candidate, model=model, tubes=tubes(model)), method, horizon, 0.0)
        if found is None:
            return None
        model, barrier = found
        return replace(model, limits=replace(limits, scaling=model.limits.scaling)), barrier
    model = candidate.model
    tube = candidate.tube
    centre = central_equilibrium(model, tube.tightening if tube else 0.0)
    if centre is None or (candidate.tubes and candidate.tubes[0].depth < _LEAST_TUBE_DEPTH):
        return None
    model = model.centred_on(centre)
    if method != "predictive":
        # Worth a try even without a tube: saturating inputs can do what linear feedback cannot.
        try:
            return model, maximal_barrier(model, patient=method == "maximal")
        except EmptySafeSetError:
            pass
        except BudgetError:
            if method == "maximal" and tube:
                raise
    if tube is None or method == "maximal":
        return None
    return model, predictive_barrier(model, tube, horizon)
