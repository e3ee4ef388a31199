"""A network as a flat list of steps, which NumPy and the compiled kernel both carry out.

The steps act on a table with one row per feature and one column per draw, and add to one
log-density per draw. What depends on x alone is worked out once and passed in as the *context*.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cp4sbi_cli.arrays import Array

NO_CONTEXT = -1

# gelu(u) ≈ u/2 · (1 + tanh(a·u + b·u³)), with a and b fitted to the least largest error, 3e-4.
# For z = ∛b·u that is z·(1 + tanh(z·(z² + a/∛b))) / (2·∛b), which takes fewer operations.
GELU_SCALE = 0.03470089 ** (1 / 3)
GELU_LINEAR = 0.80015708 / GELU_SCALE


class Op(IntEnum):
    """What a step does to its target rows t, from its source rows s. kernel/kernel.h mirrors it."""

    LINEAR = 0  # t = z = W s + b + context
    TANH = 1  # t = tanh(z)
    RELU = 2
    ELU = 3
    SILU = 4
    GELU = 5  # t = 2c · gelu(z / c), with c = GELU_SCALE
    RECTIFY = 6  # t = max(s, 0)
    GATE = 7  # t += context · s
    NORMALISE = 8  # t = g · t + s + context, standardised over its rows; the constants are g, ε
    GAUSSIAN = 9  # log-density −= |t|² / 2
    # The rest also add the log-derivative of the map from θ towards noise, whichever way they go.
    # nflows and zuko differ in how they make a scale or a slope positive: see spline.slope_of.
    AFFINE = 10  # t = t · scale + shift; s holds (unconstrained scale, shift) for each t
    INVERSE_AFFINE = 11
    ZUKO_AFFINE = 12
    INVERSE_ZUKO_AFFINE = 13
    SPLINE = 14  # t = spline(t); s holds 3 · bins − 1 parameters for each t
    INVERSE_SPLINE = 15
    ZUKO_SPLINE = 16
    INVERSE_ZUKO_SPLINE = 17


class Step(NamedTuple):
    """One operation. `constants` and `context` are offsets into those vectors."""

    op: int
    target: int
    targets: int
    source: int
    sources: int
    constants: int
    context: int


@dataclass(frozen=True)
class Program:
    """Steps that take d-dimensional points from rows 0 … d to rows `result` … `result` + d."""

    steps: Array  # (n, 7) int32, the fields of Step
    constants: Array  # float32
    rows: int
    result: int


class ProgramWriter:
    """Collects the steps of one program."""

    def __init__(self, dim: int) -> None:
        self.points = range(dim)
        self._rows = dim
        self._steps: list[Step] = []
        self._constants: list[Array] = []
        self._size = 0

    def reserve(self, count: int) -> range:
        """Fresh rows of the table."""
        self._rows += count
        return range(self._rows - count, self._rows)

    def add(
        self,
        op: Op,
        target: range,
        source: range = range(0),
        constants: ArrayLike = (),
        context: int = NO_CONTEXT,
    ) -> None:
        """Append a step."""
        values = np.asarray(constants, np.float32)
        self._steps.append(
            Step(op, target.start, len(target), source.start, len(source), self._size, context)
        )
        self._constants.append(values)
        self._size += values.size

    def dense(
        self,
        op: Op,
        target: range,
        source: range,
        weight: Array,
        bias: Array,
        context: int = NO_CONTEXT,
    ) -> None:
        """Append a layer: weight (targets, sources), bias (targets,)."""
        if weight.shape != (len(target), len(source)) or bias.shape != (len(target),):
            raise ValueError("the sizes of its layers do not fit together")
        if target:
            self.add(op, target, source, np.concatenate([weight.ravel(), bias]), context)

    def finish(self, result: range) -> Program:
        """The program, whose outcome is in these rows."""
        steps = np.array(self._steps, np.int32)
        return Program(steps, np.concatenate(self._constants), self._rows, result.start)
