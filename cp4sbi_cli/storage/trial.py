"""Trying a read in a forked process, where HDF5 may crash, spin or fill memory without harm."""

import contextlib
import faulthandler
import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from h5py._objects import phil

_STEP_SECONDS = 2.0  # of the processor, so that a slow disk or a busy node does not count
_SPARE_BYTES = 128 * 2**20
_PASSED = b"."


def try_first(read: Callable[[], object], memory: int) -> None:
    """Raise ValueError if `read` fails, stalls, or needs much more than `memory` bytes.

    Where no process can be forked, nothing is tried.
    """
    if not hasattr(os, "fork"):
        return
    ours, theirs = os.pipe()
    with os.fdopen(ours, "rb") as answer:
        try:
            # With h5py's lock held, no other thread is inside HDF5; the child needs no other lock.
            with phil, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                child = os.fork()
            if not child:
                _try(read, memory, theirs)
        except OSError:
            return
        finally:
            os.close(theirs)
        try:
            verdict = answer.read()
        finally:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(child, 0)
    if verdict != _PASSED:
        raise ValueError(verdict.decode(errors="replace") or "HDF5 crashes or hangs on it")


def next_step() -> None:
    """Called by a long `read` as it makes progress."""
    signal.setitimer(signal.ITIMER_PROF, _STEP_SECONDS)


def _try(read: Callable[[], object], memory: int, answer: int) -> NoReturn:
    try:
        _confine(memory)
        read()
        os.write(answer, _PASSED)
    except Exception as error:
        os.write(answer, str(error).encode(errors="replace")[:300])
    finally:
        os._exit(0)


def _confine(memory: int) -> None:
    import resource

    # The parent's objects must not be finalised here, nor a crash reported as the parent's.
    gc.disable()
    faulthandler.disable()
    if sys.__stderr__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # Only Linux tells the present size, and a lower limit may be in force already.
    with contextlib.suppress(OSError, ValueError):
        size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        most = size + memory + _SPARE_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (most, most))
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    next_step()
