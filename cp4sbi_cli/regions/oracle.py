"""The highest-density region of reference draws, to draw beside a calibrated one."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.grid import rings
from cp4sbi_cli.scores.whitening import column_scales

_MOST_DRAWS, _PROBES, _NODES = 5_000, 1_000, 400
_BANDWIDTHS = np.geomspace(0.002, 1, 20)
# The likeliest bandwidth gives a ragged edge.
_SMOOTHING = 1.4


def oracle_shape(draws: Array, alpha: float) -> Array:
    """Intervals (m, 2) from (K, 1) draws, or rings (·, 2) from (K, 2), holding 1 − α of them.

    A kernel estimate whose bandwidth is cross-validated: Scott's rule would blur thin modes.
    """
    draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
    scale, _ = column_scales(draws)
    z = (draws - draws.mean(axis=0)) / scale
    bandwidth, heights = _cross_validated(z)
    axes = np.linspace(z.min(axis=0) - 3 * bandwidth, z.max(axis=0) + 3 * bandwidth, _NODES).T
    kernels = _kernel((axes[:, :, None] - z.T[:, None, :]) ** 2, bandwidth)
    axes = draws.mean(axis=0)[:, None] + scale[:, None] * axes
    level = float(np.quantile(heights, alpha))
    if len(axes) == 2:
        return rings(axes, -kernels[0] @ kernels[1].T, -level)
    inside = np.r_[0, kernels[0].sum(axis=1) >= level, 0]
    return axes[0][np.flatnonzero(np.diff(inside)).reshape(-1, 2) - [0, 1]]


def _cross_validated(z: Array) -> tuple[float, Array]:
    """The bandwidth, and the kernel sums at some of the draws, each left out of its own."""
    probes = np.arange(0, len(z), -(-len(z) // _PROBES))
    squares = sum((column[probes, None] - column) ** 2 for column in z.T.astype(np.float32))
    squares = np.asarray(squares)
    squares[np.arange(len(probes)), probes] = np.inf
    fits = [
        np.log(_kernel(squares, h).sum(axis=1) + 1e-3).mean() - z.shape[1] * np.log(h)
        for h in _BANDWIDTHS
    ]
    bandwidth = _SMOOTHING * float(_BANDWIDTHS[np.argmax(fits)])
    return bandwidth, _kernel(squares, bandwidth).sum(axis=1)


def _kernel(squares: Array, bandwidth: float) -> Array:
    return np.exp(np.maximum(squares * float(-0.5 / bandwidth**2), -40))
