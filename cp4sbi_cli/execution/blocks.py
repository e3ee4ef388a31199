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
from cp4sbi_cli.execution.forks import can_fork, forked_pool
from cp4sbi_cli.execution.options import Execution, usable_cores
from cp4sbi_cli.execution.progress import progress
from cp4sbi_cli.execution.worker import Task, Timed, timed
from cp4sbi_cli.inputs.rows import Block, Rows

# Long enough to drown the cost of sending a block; short enough that a kill loses little.
_SHORTEST_BLOCK, _LONGEST_BLOCK = 0.05, 0.5
_BLOCK_BYTES = 8 * 2**20
_BLOCK_ROWS = 256
_BLOCKS_PER_WORKER = 3
# The work left, in seconds, that pays for each forked worker; and for a pool of new processes,
# which import NumPy, or torch too.
_FORK_PAYS, _POOL_PAYS, _POOL_PAYS_WITH_TORCH = 0.05, 1.5, 10.0


class Workers(Protocol):
    def ready(self) -> bool: ...

    def slots(self) -> int: ...

    def submit(self, block: Block) -> Any:
        """A future of a `Timed`."""


class _Feed:
    """Hands out blocks, sized by what the rows so far have cost."""

    def __init__(self, rows: Rows, chosen: Array) -> None:
        self._rows, self._left = rows, chosen
        self._most, self.blocks_seen, self._seconds_per_row = 1, 0, 1.0

    def __len__(self) -> int:
        return len(self._left)

    def take(self, slots: int = 1) -> Block:
        # Shorter towards the end, so that the workers finish together.
        share = self.seconds_left() / (_BLOCKS_PER_WORKER * slots)
        seconds = min(max(share, _SHORTEST_BLOCK), _LONGEST_BLOCK)
        size = max(min(int(seconds / self._seconds_per_row), self._most), 1)
        chosen, self._left = self._left[:size], self._left[size:]
        return self._rows.read(chosen)

    def note(self, result: Timed) -> Arrays:
        arrays, seconds = result
        n = _length(arrays)
        self.blocks_seen += 1
        self._seconds_per_row = max(seconds / n, 1e-6)
        row_bytes = max(self._rows.info.row_bytes, sum(a.nbytes for a in arrays.values()) / n)
        self._most = int(min(_BLOCK_BYTES / row_bytes, 8 * n, _BLOCK_ROWS))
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
        # While workers may yet start, blocks are short, so that they get their share.
        yield feed.note(timed(task, feed.take(len(feed) if cores > 1 or workers else 1)))
        # The first block pays for imports and caches, so its time says little.
        if feed.blocks_seen > 1 and (count := min(cores, _workers_that_pay(task, feed))) > 1:
            workers, cores = _start_pool(task, count, stack), 1
    flying: deque[Any] = deque()
    while workers and (feed or flying):
        while feed and len(flying) < _BLOCKS_PER_WORKER * workers.slots():
            flying.append(workers.submit(feed.take(workers.slots())))
        yield feed.note(flying.popleft().result())


def _workers_that_pay(task: Task, feed: _Feed) -> int:
    if can_fork(task):
        return min(int(feed.seconds_left() / _FORK_PAYS), len(feed))
    pays = _POOL_PAYS_WITH_TORCH if "torch" in sys.modules else _POOL_PAYS
    return len(feed) if feed.seconds_left() > pays else 0


def _start_pool(task: Task, cores: int, stack: contextlib.ExitStack) -> Workers | None:
    try:
        if can_fork(task):
            return stack.enter_context(forked_pool(task, cores))
        from cp4sbi_cli.execution.pool import local_pool

        return stack.enter_context(local_pool(task, cores))
    except (pickle.PicklingError, OSError) as error:
        log.warning("Running on one core: %s.", error)
        return None


def _length(arrays: Arrays) -> int:
    return len(next(iter(arrays.values())))
