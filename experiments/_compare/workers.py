"""Where runs are done: here, in other processes, or on a Dask cluster."""

from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor

from joblib import Parallel, delayed

from safe_io_gym._base.errors import DataError
from safe_io_gym.experiments._compare.prepare import Setup
from safe_io_gym.experiments._compare.run import Outcome, execute
from safe_io_gym.experiments._compare.study import Run, Study

Task = tuple[Study, Run, Setup]
Outcomes = Generator[Outcome, None, None]

_CONNECT_SECONDS = 10


def on_this_machine(tasks: list[Task], jobs: int) -> Outcomes:
    """Yield outcomes as they come.

    A worker that dies takes its pool with it. The runs left then go one at a time, so that a run
    which kills its worker fails alone.
    """
    left = {task[1].key: task for task in tasks}
    try:
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        for outcome in pool(delayed(execute)(*task) for task in tasks):
            del left[outcome.run.key]
            yield outcome
    except BrokenExecutor:
        for task in left.values():
            try:
                yield from Parallel(2, max_nbytes=None)([delayed(execute)(*task)])
            except BrokenExecutor as error:
                yield Outcome(task[1], error=f"{error}\nits worker died; is memory short?")


def on_cluster(tasks: list[Task], address: str, say: Callable[[str], None]) -> Outcomes:
    """Yield outcomes as they come. Dask gives a lost worker's runs to another."""
    from distributed import Client, as_completed  # noqa: PLC0415 - optional

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(
            f"no Dask scheduler answers at {address} ({error}); start one with 'dask scheduler'"
        ) from None
    with client:
        if not client.nthreads():
            say(f"waiting for a worker; start one with 'dask worker {address} --nthreads 1'")
        futures = {client.submit(execute, *task, pure=False): task[1] for task in tasks}
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Outcome(futures[future], error=f"the cluster lost it: {error!r}")
            yield outcome
