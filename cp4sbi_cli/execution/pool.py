"""Worker processes on this machine, each with one BLAS thread."""

import contextlib
import os
import pickle
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

from cp4sbi_cli.execution import worker
from cp4sbi_cli.execution.worker import Task, Timed
from cp4sbi_cli.inputs.rows import Block

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def pickle_task(task: Task) -> bytes:
    """By value where it must be: a posterior's class may live in a script or a notebook."""
    import cloudpickle

    try:
        return cloudpickle.dumps(task)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise pickle.PicklingError(f"the posterior cannot be sent to workers ({error})") from error


class Pool:
    """It starts in the background, so that the caller can work on until it is `ready`."""

    def __init__(self, executor: Any, workers: int, pickled: bytes) -> None:
        self._executor, self._workers, self._pickled = executor, workers, pickled
        self._started = threading.Event()
        executor.submit(worker.load, "", pickled).add_done_callback(lambda _: self._started.set())

    def ready(self) -> bool:
        return self._started.is_set()

    def slots(self) -> int:
        return self._workers

    def submit(self, block: Block) -> "Future[Timed]":
        return self._executor.submit(worker.run_in_pool, "", self._pickled, block)


@contextlib.contextmanager
def local_pool(task: Task, workers: int) -> Iterator[Pool]:
    from joblib.externals.loky import ProcessPoolExecutor

    pickled = pickle_task(task)
    executor = ProcessPoolExecutor(
        workers, initializer=worker.start_pool_worker, initargs=(os.getpid(),), env=_ONE_THREAD
    )
    try:
        yield Pool(executor, workers, pickled)
    finally:
        executor.shutdown(kill_workers=True)
