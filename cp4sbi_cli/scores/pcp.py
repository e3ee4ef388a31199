"""Distance to the nearest draw on standardised axes (Wang et al. 2023): a union of balls."""

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.scores.protocol import Evidence
from cp4sbi_cli.scores.whitening import column_scales


class Pcp:
    def __init__(self, evidence: Evidence) -> None:
        from scipy.spatial import KDTree

        self.centres = evidence.draws
        self.scale, _ = column_scales(evidence.draws)
        self._tree = KDTree(self.centres / self.scale)

    def __call__(self, points: Array) -> Array:
        return self._tree.query(points / self.scale)[0]
