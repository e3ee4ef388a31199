"""One task over many rows, a block at a time, with results in order and memory bounded."""

import contextlib
import pickle
import sys
from collections import deque
from collections.abc import Generator
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.errors import log
from cp4sbi_cli.execution.options import Execution, usable_cores
from cp4sbi_cli.execution.progress import progress
from cp4sbi_cli.execution.worker import Task, Timed, timed
from cp4sbi_cli.inputs.rows import Block, Rows

# Short enough that a kill loses little; long enough to drown the cost of sending a block.
_BLOCK_SECONDS = 0.1
_BLOCK_BYTES = 8 * 2**20
_BLOCK_ROWS = 256
_BLOCKS_PER_WORKER = 3
# The work left, in seconds, for which starting workers pays: they import NumPy, or torch too.
_POOL_PAYS, _POOL_PAYS_WITH_TORCH = 1.5, 10.0


class Workers(Protocol):
    def ready(self) -> bool: ...

    def slots(self) -> int: ...

    def submit(self, block: Block) -> Any:
        """A future of a `Timed`."""


class _Feed:
    """Hands out blocks, sized by what the rows so far have cost."""

    def __init__(self, rows: Rows, chosen: Array) -> None:
        self._rows, self._left = rows, chosen
        self.size, self.blocks_seen, self._seconds_per_row = 1, 0, 0.0

    def __len__(self) -> int:
        return len(self._left)

    def take(self, slots: int = 1) -> Block:
        # Smaller at the end, so that the workers finish together.
        size = min(self.size, max(len(self) // slots, self.size // 4, 1))
        chosen, self._left = self._left[:size], self._left[size:]
        return self._rows.read(chosen)

    def note(self, result: Timed) -> Arrays:
        arrays, seconds = result
        n = _length(arrays)
        self.blocks_seen += 1
        self._seconds_per_row = max(seconds / n, 1e-6)
        row_bytes = max(self._rows.info.row_bytes, sum(a.nbytes for a in arrays.values()) / n)
        fitting = min(_BLOCK_SECONDS / self._seconds_per_row, _BLOCK_BYTES / row_bytes)
        self.size = max(int(min(fitting, 8 * n, _BLOCK_ROWS)), 1)
        return arrays

    def seconds_left(self) -> float:
        return len(self) * self._seconds_per_row


def run_blocks(
    task: Task, rows: Rows, chosen: Array, execution: Execution, label: str, done: int = 0
) -> Generator[Arrays, None, None]:
    """The task's results for the `chosen` row numbers, skipping the first `done`.

    Close the generator (`contextlib.closing`) if it may not be run to its end.
    """
    feed = _Feed(rows, chosen[done:])
    with (
        contextlib.ExitStack() as stack,
        progress(label, done, len(chosen), execution.progress) as advance,
    ):
        stack.enter_context(threadpool_limits(1))
        for arrays in _results(task, feed, execution, stack):
            advance(_length(arrays))
            yield arrays


def _results(
    task: Task, feed: _Feed, execution: Execution, stack: contextlib.ExitStack
) -> Generator[Arrays, None, None]:
    workers: Workers | None = None
    cores = execution.workers or usable_cores()
    if execution.scheduler:
        from cp4sbi_cli.execution.cluster import dask_cluster

        workers = stack.enter_context(dask_cluster(task, execution.scheduler))
    while feed and not (workers and workers.ready()):
        yield feed.note(timed(task, feed.take()))
        pays = _POOL_PAYS_WITH_TORCH if "torch" in sys.modules else _POOL_PAYS
        # The first block pays for imports and caches, so its time says little.
        if cores > 1 and feed.blocks_seen > 1 and feed.seconds_left() > pays:
            workers, cores = _start_pool(task, min(cores, len(feed)), stack), 1
    flying: deque[Any] = deque()
    while workers and (feed or flying):
        while feed and len(flying) < _BLOCKS_PER_WORKER * workers.slots():
            flying.append(workers.submit(feed.take(workers.slots())))
        yield feed.note(flying.popleft().result())


def _start_pool(task: Task, cores: int, stack: contextlib.ExitStack) -> Workers | None:
    from cp4sbi_cli.execution.pool import local_pool

    try:
        return stack.enter_context(local_pool(task, cores))
    except (pickle.PicklingError, OSError) as error:
        log.warning("Running on one core: %s.", error)
        return None


def _length(arrays: Arrays) -> int:
    return len(next(iter(arrays.values())))
