"""Workers that are copies of this process: they start in milliseconds, with the task in memory."""

import contextlib
import gc
import os
import pickle
import queue
import signal
import socket
import sys
import traceback
import warnings
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NoReturn

from cp4sbi_cli.execution.worker import Task, Timed, timed
from cp4sbi_cli.inputs.rows import Block

# A container may allow 2³⁰ open files, and an old kernel closes them one by one.
_MOST_FILES = 2**16


def can_fork(task: Task) -> bool:
    """Whether a copy can run a task that is a `Scorer`, or holds one as `scorer`.

    torch and a user's code may rely on threads, devices or open files, which a copy lacks or
    shares. On macOS the system's own libraries do.
    """
    scorer = getattr(task, "scorer", task)
    return sys.platform == "linux" and getattr(scorer, "self_contained", False)


class Forks:
    """A thread for each worker sends it one block at a time, so no pipe can jam."""

    def __init__(self, threads: ThreadPoolExecutor, channels: list[socket.socket]) -> None:
        self._threads, self._count = threads, len(channels)
        self._idle: queue.SimpleQueue[socket.socket] = queue.SimpleQueue()
        for channel in channels:
            self._idle.put(channel)

    def ready(self) -> bool:
        return True

    def slots(self) -> int:
        return self._count

    def submit(self, block: Block) -> Future[Timed]:
        return self._threads.submit(self._run, block)

    def _run(self, block: Block) -> Timed:
        channel = self._idle.get()
        try:
            _send(channel, block)
            answer: Timed | Exception = _receive(channel)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise OSError(
                "A worker was killed, perhaps for want of memory. Try fewer --workers."
            ) from error
        finally:
            self._idle.put(channel)
        if isinstance(answer, Exception):
            raise answer
        return answer


@contextlib.contextmanager
def forked_pool(task: Task, workers: int) -> Iterator[Forks]:
    with contextlib.ExitStack() as stack:
        # Shut down last: its threads wait for workers until those are killed.
        threads = stack.enter_context(ThreadPoolExecutor(workers))
        channels = [stack.enter_context(_forked(task)) for _ in range(workers)]
        stack.callback(threads.shutdown, wait=False, cancel_futures=True)
        yield Forks(threads, channels)


@contextlib.contextmanager
def _forked(task: Task) -> Iterator[socket.socket]:
    ours, theirs = socket.socketpair()
    with ours:
        # Python warns of other threads; the copy needs no lock that they could hold.
        with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            if not (child := os.fork()):
                _serve(task, theirs)
        try:
            yield ours
        finally:
            with contextlib.suppress(ProcessLookupError, ChildProcessError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def _serve(task: Task, channel: socket.socket) -> NoReturn:
    """Until the channel closes, as it does when the parent is killed outright."""
    try:
        _detach(channel.fileno())
        while True:
            block = _receive(channel)
            try:
                _send(channel, timed(task, block))
            except Exception as error:
                # A traceback does not pickle; this one is for --debug.
                error.add_note("".join(["In a worker:\n", *traceback.format_exception(error)]))
                _send(channel, error)
    finally:
        os._exit(0)


def _detach(channel: int) -> None:
    # The parent's objects are neither finalised here nor copied by a collection.
    gc.freeze()
    # These may reach the whole process group; the parent alone acts on them.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.set_wakeup_fd(-1)
    # The locks on the parent's files must end with the parent.
    os.closerange(3, channel)
    os.closerange(channel + 1, min(os.sysconf("SC_OPEN_MAX"), _MOST_FILES))
    sys.stdout = sys.stderr = open(2, "w", buffering=1, closefd=False)  # noqa: SIM115


def _send(channel: socket.socket, value: object) -> None:
    channel.sendall(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))


def _receive(channel: socket.socket) -> Any:
    with channel.makefile("rb") as stream:
        return pickle.load(stream)
