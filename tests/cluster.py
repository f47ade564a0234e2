"""A real Dask cluster on loopback."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def cluster(folder, workers):
    """Yield the scheduler's address and the workers. Each works in a folder of its own."""
    file = folder / "dask.json"

    def start(name, *words):
        (folder / name).mkdir()
        command = [sys.executable, "-m", "dask", *words, "--host", "127.0.0.1", "--no-dashboard"]
        flags = ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(file)]
        return subprocess.Popen([*command, *flags], cwd=folder / name, stderr=subprocess.DEVNULL)

    processes = [start("scheduler", "scheduler", "--port", "0")]
    try:
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        processes += [start(name, "worker", "--nthreads", "2", "--no-nanny") for name in workers]
        yield json.loads(file.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()
