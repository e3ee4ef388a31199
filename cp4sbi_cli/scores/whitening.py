"""Axes on which draws have unit spread, whatever their scales, constants or collinearity."""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array

# Above float32 rounding, far below any real correlation.
_SMALLEST_EIGENVALUE = 1e-10


def column_scales(draws: Array) -> tuple[Array, Array]:
    """Each column's standard deviation (k,), and which columns are constant (k,).

    A constant column gets a scale just above rounding error, so other values lie far away.
    """
    constant = (draws == draws[0]).all(axis=0)
    hair = np.where(draws[0] == 0, 1e-12, 1e-4 * np.abs(draws[0]))
    return np.where(constant, hair, draws.std(axis=0, ddof=1)), constant


@dataclass(frozen=True)
class Whitening:
    """z = (θ − mean) @ matrix has the identity for its covariance."""

    mean: Array  # (k,)
    matrix: Array  # (k, k)
    dim: int  # the columns that vary
    log_scale: float  # ½ log det of their covariance

    @classmethod
    def of(cls, draws: Array) -> "Whitening":
        mean = draws.mean(axis=0)
        scale, constant = column_scales(draws)
        standard = (draws - mean) / scale
        correlation = standard.T @ standard / (len(draws) - 1)
        np.fill_diagonal(correlation, 1.0)
        values, vectors = np.linalg.eigh(correlation)
        values = np.maximum(values, _SMALLEST_EIGENVALUE)
        log_scale = np.log(scale[~constant]).sum() + 0.5 * np.log(values).sum()
        matrix = vectors / np.sqrt(values) / scale[:, None]
        return cls(mean, matrix, int((~constant).sum()), float(log_scale))

    def __call__(self, points: Array) -> Array:
        return (points - self.mean) @ self.matrix


def rounded(scores: Array) -> Array:
    """Scores to float32 precision, so that equal points tie exactly.

    A matrix product's last bit depends on a point's place in the batch, and with discrete
    parameters the cutoff falls on a tie.
    """
    largest = np.finfo(np.float32).max
    return np.minimum(scores, largest).astype(np.float32).astype(np.float64)
