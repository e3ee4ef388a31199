"""Axes on which draws have unit spread, whatever their scales, constants or collinearity."""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array

# Above float32 rounding, far below any real correlation.
_SMALLEST_EIGENVALUE = 1e-10
_LARGEST = float(np.finfo(np.float32).max)


def column_scales(draws: Array) -> tuple[Array, Array]:
    """(…, n, k) → each column's standard deviation (…, k), and which are constant (…, k).

    A constant column gets a scale just above rounding error, so other values lie far away.
    """
    return _scales(draws, draws.std(axis=-2, ddof=1))


def _scales(draws: Array, spread: Array) -> tuple[Array, Array]:
    first = draws[..., 0, :]
    constant = (draws == first[..., None, :]).all(axis=-2)
    return np.where(constant, np.where(first == 0, 1e-12, 1e-4 * np.abs(first)), spread), constant


def whitenings(draws: Array) -> tuple[Array, Array, Array, Array]:
    """The fields of a `Whitening` for each of (…, n, k) sets of draws."""
    (n, k), mean = draws.shape[-2:], draws.mean(axis=-2)
    centred = draws - mean[..., None, :]
    covariance = centred.swapaxes(-1, -2) @ centred / (n - 1)
    scale, constant = _scales(draws, np.sqrt(np.einsum("...ii->...i", covariance)))
    correlation = covariance / scale[..., None] / scale[..., None, :]
    values, vectors = np.linalg.eigh(np.where(np.eye(k, dtype=bool), 1.0, correlation))
    values = np.maximum(values, _SMALLEST_EIGENVALUE)
    log_scale = (np.log(scale) * ~constant + 0.5 * np.log(values)).sum(axis=-1)
    matrix = vectors / np.sqrt(values)[..., None, :] / scale[..., None]
    return mean, matrix, (~constant).sum(axis=-1), log_scale


@dataclass(frozen=True)
class Whitening:
    """z = (θ − mean) @ matrix has the identity for its covariance."""

    mean: Array  # (k,)
    matrix: Array  # (k, k)
    dim: int  # the columns that vary
    log_scale: float  # ½ log det of their covariance

    @classmethod
    def of(cls, draws: Array) -> "Whitening":
        mean, matrix, dim, log_scale = whitenings(draws)
        return cls(mean, matrix, int(dim), float(log_scale))

    def __call__(self, points: Array) -> Array:
        return (points - self.mean) @ self.matrix


def rounded(scores: Array) -> Array:
    """Scores to float32 precision, so that equal points tie exactly.

    A matrix product's last bit depends on a point's place in the batch, and with discrete
    parameters the cutoff falls on a tie.
    """
    return np.minimum(scores, _LARGEST).astype(np.float32).astype(np.float64)
