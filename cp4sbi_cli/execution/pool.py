"""Worker processes on this machine, each with one BLAS thread."""

import contextlib
import os
import pickle
import tempfile
from collections.abc import Iterator
from concurrent.futures import Future
from pathlib import Path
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

    def __init__(self, executor: Any, workers: int, task_file: Path) -> None:
        self._executor, self._workers, self._task_file = executor, workers, task_file
        self._loading = executor.submit(worker.load_in_pool, task_file)

    def ready(self) -> bool:
        return self._loading.done()

    def slots(self) -> int:
        return self._workers

    def submit(self, block: Block) -> "Future[Timed]":
        return self._executor.submit(worker.run_in_pool, self._task_file, block)


@contextlib.contextmanager
def local_pool(task: Task, workers: int) -> Iterator[Pool]:
    from joblib.externals.loky import ProcessPoolExecutor

    # In a file: as an argument, it would hold up the parent until each worker had started.
    with tempfile.TemporaryDirectory(prefix="cp4sbi-") as folder:
        task_file = Path(folder) / "task"
        task_file.write_bytes(pickle_task(task))
        executor = ProcessPoolExecutor(
            workers,
            initializer=worker.start_pool_worker,
            initargs=(os.getpid(), task_file),
            env=_ONE_THREAD,
        )
        try:
            yield Pool(executor, workers, task_file)
        finally:
            # loky needs psutil for this, or else a pgrep, which slim containers lack.
            executor.shutdown(kill_workers=True)
