"""Distance from the posterior mean in standard deviations (Mahalanobis): regions are ellipsoids."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.scores.protocol import Evidence
from cp4sbi_cli.scores.whitening import Whitening, rounded


class Symmetric:
    def __init__(self, evidence: Evidence) -> None:
        self.whitening = Whitening.of(evidence.draws)

    def __call__(self, points: Array) -> Array:
        return rounded(np.linalg.norm(self.whitening(points), axis=1))
