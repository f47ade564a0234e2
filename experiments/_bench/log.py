"""Reading and fitting a long log."""

import re
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from safe_io_gym._data.dataset import Dataset
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym._shield import Shield
from safe_io_gym.experiments._bench.race import duration


def _read_and_fit(file: Path) -> Row:
    """Return the two times, and this process's peak memory where Linux tells it."""
    with threadpool_limits(1):
        start = perf_counter()
        data = Dataset.read(file, inputs="u", outputs="y", time="time")
        middle = perf_counter()
        Shield.fit(data, u_limits=(-1, 1), y_limits=(-1, 1))
    end = perf_counter()
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    memory = f"{int(peak[1]) * 1024 / 1e6:,.0f} MB" if peak else "unknown"
    return {
        "Reading": duration(middle - start),
        "Fitting": duration(end - middle),
        "Peak memory of the process": memory,
    }


def measure(*, quick: bool) -> Table:
    """Write a noisy second-order plant's log as CSV, and take it to a shield in a new process."""
    rows = []
    rng = np.random.default_rng(0)
    with TemporaryDirectory() as folder:
        for count in (1_000,) if quick else (100_000, 1_000_000):
            u = rng.uniform(-1, 1, count)
            file = Path(folder, "log.csv")
            y = lfilter([0, 0.1, 0.1], [1, -1.4, 0.5], u) + rng.uniform(-0.01, 0.01, count)
            columns = np.column_stack([np.arange(count), u, y])
            np.savetxt(file, columns, "%.5f", ",", header="time,u,y", comments="")
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                rows.append({"Rows": f"{count:,}", **pool.submit(_read_and_fit, file).result()})
    return Table("A long log", rows)
