"""Distance outside the box of marginal quantiles: regions are boxes."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.scores.protocol import Evidence
from cp4sbi_cli.scores.whitening import column_scales


class Quantile:
    """max over columns of max(low − θ, θ − high) / scale.

    In one dimension the scale is 1, as in the paper. Above, it is each column's standard
    deviation, so that one cutoff moves every side of the box.
    """

    def __init__(self, evidence: Evidence) -> None:
        draws = evidence.draws
        self.low, self.high = np.quantile(draws, evidence.tails, axis=0)
        self.scale = np.ones(1)
        if draws.shape[1] > 1:
            self.scale, _ = column_scales(draws)
            # A side of no width would hold the score at 0 and keep the box from shrinking.
            margin = np.where(self.low == self.high, self.scale, 0.0)
            self.low, self.high = self.low - margin, self.high + margin

    def __call__(self, points: Array) -> Array:
        return (np.maximum(self.low - points, points - self.high) / self.scale).max(axis=1)
