"""The two methods that prove safety for ever, on a linear predictor: maximal and predictive."""

from contextlib import nullcontext

import numpy as np

from safe_io_gym._base.saved import Saved
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._data.scaling import Scaling, scaling_for
from safe_io_gym._filters.interface import Filter, Settings
from safe_io_gym._filters.polytopic.interval import filter_for
from safe_io_gym._methods.options import Options
from safe_io_gym._predictors.evidence import Evidence, gather_evidence
from safe_io_gym._predictors.linear.identify import Identifier
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._predictors.linear.window import WindowSearch, warn_if_doubtful
from safe_io_gym._safe_sets.barrier import Barrier
from safe_io_gym._safe_sets.diagnosis import suspecting_window
from safe_io_gym._safe_sets.synthesis import safe_set


def fit_proved(data: Dataset, scaling: Scaling, options: Options) -> tuple[Filter, Evidence]:
    """Choose a window and its error bound, and compute an invariant set for them."""

    def search(scaling: Scaling) -> WindowSearch:
        bound = options.noise
        if bound is not None:
            bound = np.maximum(bound / scaling.scale[scaling.m :], np.finfo(float).eps)
        return WindowSearch(Identifier(data, scaling), bound, explicit=options.method == "maximal")

    windows, t_ini = search(scaling), options.t_ini
    found = windows.candidates(t_ini)
    with nullcontext() if t_ini is None else suspecting_window(windows, t_ini):
        model, barrier = safe_set(
            found,
            options.method,
            options.horizon,
            lambda u, y: search(scaling_for(data, u, y)).candidates(t_ini),
        )
    warn_if_doubtful(found[0])
    fit, samples = found[0].fit, windows.identifier.samples
    evidence = gather_evidence(found[0].model, samples, fit.ends, fit.rms, fit.worst)
    return filter_for(model, barrier, options.settings), evidence


def restore_proved(content: Saved, settings: Settings) -> Filter:
    """Read the keys that this method's filter saved."""
    model = LinearPredictor.restored(content["model"])
    return filter_for(
        model, Barrier.restored(content["barrier"], model.n, model.scaling.m), settings
    )
