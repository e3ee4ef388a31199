"""Looking for valleys of the score that no draw is near.

A posterior may give a mode next to no mass, and the calibrated cutoff still take that mode in.
"""

import functools
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.islands import find_islands, hill_between
from cp4sbi_cli.scores.protocol import ScoreFunction
from cp4sbi_cli.scores.whitening import Whitening

_ANCHORS, _ACROSS, _ALONG_AXES = 64, 96, 48
# A guess that is far from every mode shows its valley only after some way downhill.
_ROLLED, _FIRST_STEPS = 16, 2
_MOST_VALLEYS, _MOST_STEPS = 8, 20
_LADDER = 2.0 ** np.arange(-6, 2)
# A descent ends when a step makes up less than this share of the way to the draws' scores.
_HOPELESS = 0.02


@dataclass(frozen=True)
class Scout:
    score: ScoreFunction
    draws: Array  # (M, k)
    draw_scores: Array  # (M,)
    whitening: Whitening  # of the draws
    low: Array  # (k,) a finite box to look in
    high: Array  # (k,)
    thorough: bool

    def look(self, guesses: Array) -> tuple[Array, Array]:
        """Scored points: the guesses, others across the box, and the floors of their valleys."""
        whitening = self.whitening
        good = np.argsort(self.draw_scores)[: len(self.draws) // 2 + 1]
        good = good[:: -(-len(good) // _ANCHORS)]
        anchors = self.draws[good]
        points = np.vstack([self._spread(anchors[0]), guesses])
        points = np.clip(np.asfortranarray(points), self.low, self.high)
        scores = self.score(points)
        if self.thorough:
            rolled = self._descend(points[:_ROLLED], scores[:_ROLLED], _FIRST_STEPS)
            points[:_ROLLED], scores[:_ROLLED] = rolled
        points, scores = points[scores < np.inf], scores[scores < np.inf]
        z = whitening(anchors)
        nearest = (np.square(z).sum(axis=1) - 2 * whitening(points) @ z.T).argmin(axis=1)
        level = np.maximum(scores, self.draw_scores[good][nearest])
        apart = np.flatnonzero(hill_between(self.score, anchors[nearest], points, level))
        valleys, _ = find_islands(self.score, points[apart], scores[apart], -np.inf, _MOST_VALLEYS)
        if len(best := apart[[valley[0] for valley in valleys]]):
            floors = self._descend(points[best], scores[best], _MOST_STEPS)
            points[best], scores[best] = floors
        return points, scores

    def _spread(self, centre: Array) -> Array:
        """Points across the box, and the centre moved along one axis or mirrored in zero."""
        k = len(centre)
        points = self.low + (self.high - self.low) * _latin_hypercube(_ACROSS + _ALONG_AXES, k)
        moved = np.arange(_ALONG_AXES)[:, None] % k == np.arange(k)
        points[_ACROSS:] = np.where(moved, points[_ACROSS:], centre)
        return np.vstack([points, -centre, centre * (1 - 2 * np.eye(k))])

    def _descend(self, points: Array, scores: Array, steps: int) -> tuple[Array, Array]:
        """All at once: down the slope, or on along the last two steps, as far as is best."""
        k, root = points.shape[1], np.linalg.inv(self.whitening.matrix)
        points, scores, earlier = points.copy(), scores.copy(), points.copy()
        lengths = np.maximum(np.linalg.norm(self.whitening(points), axis=1), 1.0)
        going, goal = np.flatnonzero(scores < np.inf), np.median(self.draw_scores)
        for _ in range(steps):
            if not len(going):
                break
            here, length = points[going], lengths[going, None, None]
            sides = self._scores(here[:, None] + 0.01 * length * np.vstack([root, -root]))[1]
            slope = np.diff(np.minimum(sides, 1e30).reshape(-1, 2, k), axis=1)
            slope /= np.maximum(np.linalg.norm(slope, axis=2, keepdims=True), 1e-300)
            moves = length * slope @ root
            onwards = (moves[:, 0] / 4 + 4 * (here - earlier[going]))[:, None]
            ladders = [_LADDER[:, None] * move for move in (moves, onwards)]
            tried, found = self._scores(here[:, None] + np.concatenate(ladders, axis=1))
            best = np.arange(len(going)), found.argmin(axis=1)
            gains = scores[going] - found[best]
            better = going[gains > 0]
            earlier[better] = (earlier[better] + points[better]) / 2
            points[better], scores[better] = tried[best][gains > 0], found[best][gains > 0]
            taken = np.linalg.norm((points[going] - here) @ self.whitening.matrix, axis=1)
            lengths[going] = np.where(gains > 0, 2 * taken, lengths[going] * _LADDER[0])
            left = scores[going] - goal
            going = going[(left > 0) & ((gains > _HOPELESS * left) | (gains <= 0))]
            going = going[lengths[going] > 1e-3]
        return points, scores

    def _scores(self, points: Array) -> tuple[Array, Array]:
        """(n, m, k) points moved into the box, and their (n, m) scores."""
        points = np.clip(points, self.low, self.high)
        return points, self.score(points.reshape(-1, points.shape[2])).reshape(points.shape[:2])


@functools.cache
def _latin_hypercube(n: int, k: int) -> Array:
    """(n, k) the same for all rows: their draws make each search its own."""
    rng = np.random.default_rng(0)
    strata = rng.permuted(np.tile(np.arange(n), (k, 1)), axis=1).T
    return (strata + rng.random((n, k))) / n
