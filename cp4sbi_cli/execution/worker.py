"""What runs inside a worker, of the local pool or of Dask."""

import contextlib
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import TypeAlias

from threadpoolctl import threadpool_limits

from cp4sbi_cli.arrays import Arrays
from cp4sbi_cli.inputs.rows import Block

# The one function behind every way of running. Each array's first axis is the block's rows.
Task: TypeAlias = Callable[[Block], Arrays]

# A result and the seconds that it took.
Timed: TypeAlias = tuple[Arrays, float]

_loaded: dict[str, Task] = {}
# Samplers seed global generators, so the threads of one Dask worker take turns.
_turn = threading.Lock()


def timed(task: Task, block: Block) -> Timed:
    start = time.perf_counter()
    return task(block), time.perf_counter() - start


def load(key: str, pickled: bytes) -> None:
    """Unpickle the task, and with it the posterior, once per process."""
    if key not in _loaded:
        _loaded.clear()
        _loaded[key] = pickle.loads(pickled)


def start_pool_worker(parent: int) -> None:
    # Ctrl-C reaches the whole process group; the parent alone acts on it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Stdout is for results, whatever a plugin prints.
    with contextlib.suppress(OSError):
        os.dup2(2, 1)
    sys.stdout = sys.stderr
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def run_in_pool(key: str, pickled: bytes, block: Block) -> Timed:
    load(key, pickled)
    return timed(_loaded[key], block)


def run_on_dask(key: str, pickled: bytes, block: Block) -> Timed:
    with _turn:
        load(key, pickled)
        with threadpool_limits(1):
            return timed(_loaded[key], block)


def _end_with(parent: int) -> None:
    """A parent that is killed outright cannot stop its workers, so they watch it."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
