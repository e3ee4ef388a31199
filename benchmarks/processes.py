"""Timing the command as a user meets it: a whole process, from start to exit."""

import compileall
import functools
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import cp4sbi_cli

# A child's peak memory starts from its parent's, so the parent must be small.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float  # of the largest process


def python(script: str, *args: object, environment: dict[str, str]) -> list[float]:
    """The numbers that a script prints."""
    command = [sys.executable, "-c", script, *map(str, args)]
    return [float(word) for word in subprocess.check_output(command, env=environment).split()]


def cp4sbi(*args: object, repeats: int = 1, **variables: str) -> Cost:
    """The best of some runs of the command."""
    _compile()
    command = (sys.executable, "-m", "cp4sbi_cli", *args)
    command += () if "--help" in args else ("--force", "--quiet")
    environment = os.environ | variables
    seconds, peak = min(python(MEASURE, *command, environment=environment) for _ in range(repeats))
    return Cost(seconds, peak / 1e6 * (1 if sys.platform == "darwin" else 1024))


@functools.cache
def _compile() -> None:
    # As pip leaves an installed package; a checkout may have no bytecode.
    compileall.compile_dir(Path(cp4sbi_cli.__file__).parent, quiet=1)
