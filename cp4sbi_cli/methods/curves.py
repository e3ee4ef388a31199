"""Each row's quantiles of the score, with the noise of its draws filtered out.

Order statistics of M draws have a known noise. Where rows differ by no more than that, the
typical row is the better estimate; where they differ by more, the row itself is. This is a Wiener
filter, and it reads no true θ. If all rows are alike it gives them one curve, as `global` does.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.draws_cdf import logit, tail_slope
from cp4sbi_cli.scores.summaries import Scored, knot_ranks

_HIGHEST_LEVEL = 0.991  # further out, a row's draws are too sparse to measure from
_SIMULATED_ROWS = 2_000
_MARGIN = 1.5  # on the largest variance that noise alone gives any direction
_ODD = 3.0  # a row whose correction is this many times the usual, in squares, is not just noisy
_LEAST_GAP = 1e-7  # between knots, relative to the row's unit or to their size


@dataclass(frozen=True)
class Curves:
    centre: Array  # (F,) of the rows' coordinates
    whitening: Array  # (F, r) from there to directions in which the noise has variance 1
    variances: Array  # (r,) of the rows in each; 1 where noise explains it
    from_noise: Array  # (r, F)

    @classmethod
    def learn(cls, rows: Scored, rng: np.random.Generator) -> "Curves":
        seen, noise = _coordinates(rows), _coordinates(_redrawn(rows, rng))
        centre, noise = seen.mean(axis=0), noise - noise.mean(axis=0)
        # An unnormalised density's height is corrected, but is no evidence.
        sd = noise.std(axis=0)
        used = (sd > 1e-12 * (1 + np.abs(centre))) & (rows.comparable | (np.arange(len(sd)) > 0))
        scaling = np.diag(1 / np.where(used, sd, np.inf))
        variances, axes = np.linalg.eigh(np.cov(noise @ scaling, rowvar=False, bias=True))
        whitening = scaling @ axes[:, variances > 1e-10] / np.sqrt(variances[variances > 1e-10])
        n, r = len(rows), whitening.shape[1]
        # Zero rows are added, so that few rows still give every direction.
        whitened = np.pad((seen - centre) @ whitening, ((0, r), (0, 0)))
        _, sizes, directions = np.linalg.svd(whitened, full_matrices=False)
        whitening, variances = whitening @ directions.T, sizes**2 / n
        # The edge of the Marchenko–Pastur law.
        real = variances > _MARGIN * (1 + math.sqrt(r / n)) ** 2
        from_noise = (noise @ whitening).T @ noise / len(noise)
        return cls(centre, whitening, np.where(real, variances, 1.0), from_noise)

    @property
    def alike(self) -> bool:
        return bool((self.variances == 1).all())

    def __call__(self, rows: Scored) -> tuple[Array, Array, Array]:
        """(N,) lowest scores, (N,) units, and (N, Q) increasing knots above the first, in units."""
        seen = _coordinates(rows)
        noise = _product(seen - self.centre, self.whitening) / self.variances
        usual = _ODD * max(noise.shape[1], 1)
        noise *= usual / np.maximum((noise**2).sum(axis=1, keepdims=True), usual)
        found = seen - _product(noise, self.from_noise)
        unit, knots = np.exp(found[:, 1]), found[:, 2:]
        return found[:, 0] * (1.0 if rows.log_density else unit), unit, increasing(knots)


def increasing(knots: Array) -> Array:
    """(…, Q) from 0, with ties and inversions parted."""
    ordered = np.maximum.accumulate(np.maximum(knots - knots[..., :1], 0), axis=-1)
    return (1 + ordered) * (1 + _LEAST_GAP * np.arange(knots.shape[-1])) - 1


def _coordinates(rows: Scored) -> Array:
    """(N, 2 + Q) the lowest score, the log unit and the shape: their noise is alike in all rows."""
    knots, unit = rows.score_quantiles[:, rows.levels < _HIGHEST_LEVEL], _unit(rows)
    lowest = knots[:, 0] if rows.log_density else knots[:, 0] / unit
    return np.column_stack([lowest, np.log(unit), (knots - knots[:, :1]) / unit[:, None]])


def _unit(rows: Scored) -> Array:
    ends = np.searchsorted(rows.levels, [0.09, 0.89]).clip(max=len(rows.levels) - 1)
    chord = np.diff(rows.score_quantiles[:, ends])[:, 0]
    return np.where(chord > 0, chord, tail_slope(rows))


def _redrawn(rows: Scored, rng: np.random.Generator) -> Scored:
    """The typical row, many times, as fresh draws would show it."""
    grid, knots, unit = logit(rows.levels), rows.score_quantiles, _unit(rows)
    shape = np.median((knots - knots[:, :1]) / unit[:, None], axis=0)
    typical = np.median(knots[:, 0]) + np.median(unit) * shape
    # The masses between order statistics are Dirichlet.
    between = np.diff([0, *knot_ranks(rows.draws), rows.draws + 1])
    levels = rng.dirichlet(between, _SIMULATED_ROWS).cumsum(axis=1)[:, :-1]
    # The first and last segments run on.
    logits, scores = (
        [100 * (a[0] - a[1]) + a[0], *a, 100 * (a[-1] - a[-2]) + a[-1]] for a in (grid, typical)
    )
    quantiles = np.interp(logit(levels), logits, scores)
    return replace(rows.take(np.zeros(_SIMULATED_ROWS, dtype=int)), score_quantiles=quantiles)


def _product(left: Array, right: Array) -> Array:
    """left @ right, but with last bits that do not depend on the other rows of the batch."""
    total = np.zeros((len(left), right.shape[1]))
    for column, row in zip(left.T, right, strict=True):
        total += column[:, None] * row
    return total
