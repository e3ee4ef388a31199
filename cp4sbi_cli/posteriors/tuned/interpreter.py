"""Carries out a program with NumPy, where there is no compiled kernel."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.tuned.program import GELU_LINEAR, NO_CONTEXT, Op, Program, Step
from cp4sbi_cli.posteriors.tuned.spline import slope_of, spline

# Enough draws to spread the cost of a NumPy call, few enough for the table to stay in cache.
_BLOCK = 2048

_INVERSE = (Op.INVERSE_AFFINE, Op.INVERSE_ZUKO_AFFINE, Op.INVERSE_SPLINE, Op.INVERSE_ZUKO_SPLINE)


class Interpreter:
    """A program, ready to run."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._steps = [Step(*fields) for fields in program.steps.tolist()]

    def __call__(self, context: Array, points: Array) -> Array:
        """Transform (d, n) float32 points in place; (n,) what the steps add to the log-density."""
        dim, n = points.shape
        result = slice(self._program.result, self._program.result + dim)
        log_prob = np.zeros(n, np.float32)
        for start in range(0, n, _BLOCK):
            block = slice(start, min(start + _BLOCK, n))
            table = np.empty((self._program.rows, block.stop - start), np.float32)
            table[:dim] = points[:, block]
            with np.errstate(all="ignore"):
                for step in self._steps:
                    self._carry_out(step, table, context, log_prob[block])
            points[:, block] = table[result]
        return log_prob

    def _carry_out(self, step: Step, table: Array, context: Array, log_prob: Array) -> None:
        op = step.op
        target = table[step.target : step.target + step.targets]
        source = table[step.source : step.source + step.sources]
        constants = self._program.constants[step.constants :]
        if op <= Op.GELU:
            _dense(step, target, source, constants, context)
        elif op == Op.RECTIFY:
            np.maximum(source, 0, out=target)
        elif op == Op.GATE:
            target += source * context[step.context : step.context + step.targets, None]
        elif op == Op.NORMALISE:
            target *= constants[: step.targets, None]
            target += source
            target += context[step.context : step.context + step.targets, None]
            target -= np.full(step.targets, 1 / step.targets, np.float32) @ target
            variance = np.einsum("dn,dn->n", target, target) / step.targets
            target *= 1 / np.sqrt(variance + constants[step.targets])
        elif op == Op.GAUSSIAN:
            log_prob -= 0.5 * np.einsum("dn,dn->n", target, target)
        elif op < Op.SPLINE:
            scale, shift = slope_of(source[::2], op >= Op.ZUKO_AFFINE, constants[0]), source[1::2]
            target[:] = (target - shift) / scale if op in _INVERSE else target * scale + shift
            log_prob += np.log(scale).sum(axis=0)
        else:
            parameters = source.reshape(step.targets, -1, source.shape[1])
            zuko = op >= Op.ZUKO_SPLINE
            target[:], log_slope = spline(target, parameters, constants, op in _INVERSE, zuko)
            log_prob += log_slope.sum(axis=0)


def _dense(step: Step, target: Array, source: Array, constants: Array, context: Array) -> None:
    size = step.targets * step.sources
    weight = constants[:size].reshape(step.targets, step.sources)
    bias = constants[size : size + step.targets]
    if step.context != NO_CONTEXT:
        bias = bias + context[step.context : step.context + step.targets]
    np.dot(weight, source, out=target)
    target += bias[:, None]
    if step.op == Op.TANH:
        np.tanh(target, out=target)
    elif step.op == Op.RELU:
        np.maximum(target, 0, out=target)
    elif step.op == Op.ELU:
        np.maximum(target, np.expm1(np.minimum(target, 0)), out=target)
    elif step.op == Op.SILU:
        target /= 1 + np.exp(-target)
    elif step.op == Op.GELU:
        gelu(target)


def gelu(z: Array) -> Array:
    """The activation of `Op.GELU`, in place."""
    factor = np.square(z)
    factor += GELU_LINEAR
    factor *= z
    np.tanh(factor, out=factor)
    factor += 1
    z *= factor
    return z
