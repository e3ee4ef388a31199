"""The arms that heavy tails give a region. They are too thin for sampled points to follow."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.view import View, within
from cp4sbi_cli.scores.whitening import Whitening

_ICA_STEPS, _ROUNDS = 8, 12
# As shares of the way from the centre: steps to either side, and onwards.
_ASIDE = np.r_[0, np.outer([1, -1], np.geomspace(1e-5, 0.3, 12)).ravel()][:, None, None]
_ONWARDS = 1 + np.r_[0, np.geomspace(1e-3, 30, 20)][:, None, None]


def find_arms(view: View, cutoff: float) -> tuple[Array, Array]:
    """The best draw (k,), and up to 2k points as far out from it as each arm goes.

    Each starts along an independent component of the draws. By turns it steps aside to the floor
    of its valley, and onwards to the region's edge.
    """
    k, draws = view.dim, view.seen.draws
    centre, axes = draws[view.seen.draw_scores.argmin()], _independent_axes(draws)
    ways, each = 1e-3 * np.vstack([axes, -axes]), np.arange(2 * k)
    lengths = np.full(2 * k, 1e-3)

    def scores(tried: Array) -> Array:
        return view.score((centre + tried).reshape(-1, k)).reshape(len(tried), -1)

    for _ in range(_ROUNDS):
        runs = np.logical_and.accumulate(within(scores(_ONWARDS * ways), cutoff)).sum(axis=0)
        growth = _ONWARDS[np.maximum(runs - 1, 0), 0, 0]
        ways, lengths = ways * growth[:, None], lengths * growth
        for shift in range(1, k):
            tried = ways + _ASIDE * lengths[:, None] * axes[(each + shift) % k]
            ways = tried[scores(tried).argmin(axis=0), each]
    return centre, (centre + ways)[within(scores(ways[None])[0], cutoff)]


def _independent_axes(draws: Array) -> Array:
    """(k, k) each a standard deviation long: FastICA on the kurtosis (Hyvärinen 1999)."""
    whitening = Whitening.of(draws)
    z, turn = whitening(draws), np.eye(draws.shape[1])
    for _ in range(_ICA_STEPS):
        along = z @ turn.T
        left, _, right = np.linalg.svd((along * along * along).T @ z / len(z) - 3 * turn)
        turn = left @ right
    return turn @ np.linalg.inv(whitening.matrix)
