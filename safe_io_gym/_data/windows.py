"""Windows of a log: the columns of the paper's Hankel matrices, held here as rows."""

import numpy as np

from safe_io_gym._base.arrays import Array, Indices


def window_ends(starts: Indices, rows: int, t_ini: int) -> Indices:
    """Return every `t` whose `t_ini` predecessors lie in its own trajectory."""
    first = np.repeat(starts, np.diff(starts, append=rows))
    return np.flatnonzero(np.arange(rows) - first >= t_ini)


def past_windows(samples: Array, m: int, ends: Indices, t_ini: int) -> Array:
    """Return `xi[t]` for each `t` in `ends`: the transpose of the paper's `W = [U_p; Y_p]`."""
    lags = ends[:, None] + np.arange(-t_ini, 0)
    parts = (samples[:, :m], samples[:, m:])
    return np.hstack([part[lags].reshape(len(ends), t_ini * part.shape[1]) for part in parts])


def window_peaks(values: Array, t_ini: int) -> Array:
    """Return, for each `t`, the largest of `values[t - t_ini .. t]`."""
    peaks = values.copy()
    for lag in range(1, t_ini + 1):
        np.maximum(peaks[lag:], values[:-lag], out=peaks[lag:])
    return peaks


def per_sample(values: Array, m: int, t_ini: int) -> Array:
    """Lay out one value per channel, inputs first, as an extended state is laid out."""
    return np.concatenate([values[..., :m]] * t_ini + [values[..., m:]] * t_ini, axis=-1)


def per_channel(rows: Array, m: int, t_ini: int) -> Array:
    """Sum the columns of `rows`, laid out as an extended state, over each channel's lags."""
    parts = np.split(rows, [m * t_ini], axis=1)
    return np.hstack([x.reshape(len(rows), t_ini, x.shape[1] // t_ini).sum(axis=1) for x in parts])


def newest(states: Array, m: int, t_ini: int, length: int) -> Array:
    """Return the windows of the last `length` samples, from rows that hold `t_ini` of them."""
    p = states.shape[1] // t_ini - m
    return np.hstack(
        [states[:, m * (t_ini - length) : m * t_ini], states[:, states.shape[1] - p * length :]]
    )


def padded(rows: Array, m: int, t_ini: int, length: int) -> Array:
    """Return rows on `t_ini` samples as rows on a longer window, whose oldest they ignore."""
    parts = np.split(rows, [m * t_ini], axis=1)
    return np.hstack(
        [np.pad(x, ((0, 0), ((length - t_ini) * x.shape[1] // t_ini, 0))) for x in parts]
    )


def shifted(states: Array, u: Array, y: Array) -> Array:
    """Return each row's next extended state, with the sample `[u, y]` as its newest."""
    m, p = u.shape[1], y.shape[1]
    split = states.shape[1] // (m + p) * m
    return np.hstack([states[:, m:split], u, states[:, split + p :], y])
