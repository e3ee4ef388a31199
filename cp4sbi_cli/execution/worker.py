"""What runs inside a worker, of the local pool or of Dask."""

import contextlib
import functools
import os
import pickle
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from threadpoolctl import threadpool_limits

from cp4sbi_cli.arrays import Arrays
from cp4sbi_cli.errors import log
from cp4sbi_cli.inputs.rows import Block

# The one function behind every way of running. Each array's first axis is the block's rows.
Task: TypeAlias = Callable[[Block], Arrays]

# A result and the seconds that it took.
Timed: TypeAlias = tuple[Arrays, float]

# Samplers seed global generators, so the threads of one Dask worker take turns.
_turn = threading.Lock()


def timed(task: Task, block: Block) -> Timed:
    start = time.perf_counter()
    return task(block), time.perf_counter() - start


def start_pool_worker(parent: int, task_file: Path) -> None:
    # Ctrl-C reaches the whole process group; the parent alone acts on it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Stdout is for results, whatever a plugin prints.
    with contextlib.suppress(OSError):
        os.dup2(2, 1)
    sys.stdout = sys.stderr
    threading.Thread(target=_end_with, args=(parent, task_file), daemon=True).start()


@functools.cache
def _task_in(task_file: Path) -> Task:
    # Whatever there is to say on loading a posterior, the parent has said.
    log.disabled = True
    try:
        return pickle.loads(task_file.read_bytes())
    finally:
        log.disabled = False


def load_in_pool(task_file: Path) -> None:
    _task_in(task_file)


def run_in_pool(task_file: Path, block: Block) -> Timed:
    return timed(_task_in(task_file), block)


@functools.lru_cache(1)
def _task_of(pickled: bytes) -> Task:
    return pickle.loads(pickled)


def run_on_dask(pickled_task: bytes, pickled_block: bytes) -> Timed:
    with _turn:
        task = _task_of(pickled_task)
        with threadpool_limits(1):
            return timed(task, pickle.loads(pickled_block))


def _end_with(parent: int, task_file: Path) -> None:
    """A parent that is killed outright cannot stop its workers, so they watch it."""
    while os.getppid() == parent:
        time.sleep(0.2)
    shutil.rmtree(task_file.parent, ignore_errors=True)
    os._exit(1)
