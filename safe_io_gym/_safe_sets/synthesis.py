"""From assessed windows to a verified safe set, by the method asked for."""

from safe_io_gym._base.errors import BudgetError, EmptySafeSetError
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._predictors.linear.tube import central_equilibrium
from safe_io_gym._predictors.linear.window import Candidate
from safe_io_gym._safe_sets.barrier import Barrier
from safe_io_gym._safe_sets.diagnosis import Assess, empty_set_error
from safe_io_gym._safe_sets.maximal import maximal_barrier
from safe_io_gym._safe_sets.predictive import predictive_barrier


def safe_set(
    found: list[Candidate], method: str, horizon: int | None, assess: Assess
) -> tuple[LinearPredictor, Barrier]:
    """Return the first candidate's model, centred where `h` is 1, and its barrier."""
    model, tube = found[0].model, found[0].tube
    centre = central_equilibrium(model, tube.tightening if tube else 0.0)
    if centre is None:
        raise empty_set_error(found, assess)
    model = model.centred_on(centre)
    if method != "predictive":
        # Worth a try even without a tube: saturating inputs can do what linear feedback cannot.
        try:
            return model, maximal_barrier(model)
        except EmptySafeSetError:
            pass
        except BudgetError:
            if method == "maximal" and tube:
                raise
    if tube is None or method == "maximal":
        raise empty_set_error(found, assess)
    return model, predictive_barrier(model, tube, horizon)
