"""−log of a Gaussian kernel density estimate, by Scott's rule on the full covariance."""

import math

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.scores.protocol import Evidence
from cp4sbi_cli.scores.whitening import Whitening, rounded

_PAIRS_IN_CACHE = 2**16
# Kernels are floored at e⁻⁸⁰ to keep float32 off subnormals; sums near that floor are redone.
_FLOOR, _RELIABLE = np.float32(-80), math.exp(-55)
# Squared lengths past which float32 cancellation would exceed 1e-3.
_FAR = 2_000.0


class Kde:
    """Equal to `scipy.stats.gaussian_kde`, with all distances from one matrix product."""

    def __init__(self, evidence: Evidence) -> None:
        self.centres, n = evidence.draws, len(evidence.draws)
        self.whitening = Whitening.of(evidence.draws)
        dim = self.whitening.dim
        self.bandwidth = n ** (-1 / (dim + 4))
        self._log_norm = (
            math.log(n)
            + self.whitening.log_scale
            + dim * math.log(self.bandwidth * math.sqrt(2 * math.pi))
        )
        centres = self.whitening(evidence.draws) / self.bandwidth
        # [z, 1, −½|z|²] · [c, −½|c|², 1] = −½|z − c|²
        self._centres = np.vstack([centres.T, -0.5 * _squares(centres), np.ones(n)])
        # Ties decide membership when every column is discrete; they need float64.
        ordered = np.sort(evidence.draws, axis=0)
        self._discrete = bool((np.diff(ordered, axis=0) != 0).sum(axis=0).max() < 0.9 * n)

    def __call__(self, points: Array) -> Array:
        z = self.whitening(points) / self.bandwidth
        squares = _squares(z)
        lifted = np.column_stack([z, np.ones(len(z)), -0.5 * squares])
        sums = np.zeros(len(z))
        if not self._discrete:
            near = squares < _FAR
            sums[near] = self._quick_sums(lifted[near])
        redo = sums < _RELIABLE
        log_sums = np.log(np.maximum(sums, _RELIABLE))
        log_sums[redo] = self._careful_log_sums(lifted[redo])
        return rounded(self._log_norm - log_sums)

    def _slices(self, n: int) -> list[slice]:
        step = max(1, _PAIRS_IN_CACHE // self._centres.shape[1])
        return [slice(start, start + step) for start in range(0, n, step)]

    def _quick_sums(self, lifted: Array) -> Array:
        lifted, centres = lifted.astype(np.float32), self._centres.astype(np.float32)
        ones = np.ones(centres.shape[1], np.float32)
        floor = ones * _FLOOR
        sums = np.empty(len(lifted), np.float32)
        for part in self._slices(len(lifted)):
            kernels = lifted[part] @ centres
            np.maximum(kernels, floor, out=kernels)
            sums[part] = np.exp(kernels, out=kernels) @ ones
        return sums

    def _careful_log_sums(self, lifted: Array) -> Array:
        log_sums = np.empty(len(lifted))
        for part in self._slices(len(lifted)):
            exponents = lifted[part] @ self._centres
            top = exponents.max(axis=1)
            exponents -= top[:, None]
            kernels = np.exp(np.maximum(exponents, -80.0, out=exponents), out=exponents)
            log_sums[part] = top + np.log(kernels.sum(axis=1))
        return log_sums


def _squares(z: Array) -> Array:
    return np.einsum("ij,ij->i", z, z)
