"""Chooses what runs a program: the compiled kernel if it was built, else NumPy."""

import functools
import importlib
import os
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.posteriors.tuned.interpreter import Interpreter
from cp4sbi_cli.posteriors.tuned.program import Op, Program

# (context, points (d, n), transformed in place) → (n,) log-density; all C-ordered float32.
Runner: TypeAlias = Callable[[Array, Array], Array]

_KERNEL = "cp4sbi_cli.posteriors.tuned._kernel"


def engines() -> tuple[str, ...]:
    """The engines that can run here, fastest first."""
    try:
        kernel = importlib.import_module(_KERNEL)
    except ImportError:
        return ("numpy",)
    # A checkout may hold a kernel built from other source, which numbers the steps otherwise.
    current = getattr(kernel, "OP_COUNT", None) == len(Op)
    return (*kernel.supported(), "numpy") if current else ("numpy",)


def engine() -> str:
    """The engine in use: the fastest, unless CP4SBI_ENGINE names another."""
    available = engines()
    name = os.environ.get("CP4SBI_ENGINE") or available[0]
    if name not in available:
        raise InputError(
            f"CP4SBI_ENGINE={name} cannot run here. Choose from {', '.join(available)}."
        )
    return name


def runner(program: Program) -> Runner:
    """The program as a function."""
    name = engine()
    if name == "numpy":
        _say_slow(built=len(engines()) > 1)
        return Interpreter(program)
    kernel = importlib.import_module(_KERNEL)
    fixed = (name, program.steps, program.constants, program.rows, program.result)

    def run(context: Array, points: Array) -> Array:
        log_prob = np.empty(points.shape[1], np.float32)
        kernel.run(*fixed, context, points, log_prob)
        return log_prob

    return run


@functools.cache
def _say_slow(built: bool) -> None:
    remedy = "Unset CP4SBI_ENGINE" if built else "Install cp4sbi again with GCC or Clang at hand"
    log.warning("Networks run on the slower NumPy engine. %s, for the compiled kernel.", remedy)
