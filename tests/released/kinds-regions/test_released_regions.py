"""A kde calibrator from before the density estimate changed keeps Scott's rule."""

import json
from pathlib import Path

import numpy as np

import cp4sbi_cli as cp

HERE = Path(__file__).parent


class Skewed:
    def sample(self, x, n, rng):
        return x + rng.exponential(size=(n, 2))


def test_scotts_rule_gives_the_regions_that_it_gave():
    regions = cp.region(HERE / "calibrator-kde.h5", {"x": [[0.1, -0.3]]}, Skewed(), grid=0)
    expected = json.loads((HERE / "results.json").read_text())
    for target, found in expected.items():
        np.testing.assert_allclose(regions.get("cutoff", target), found["cutoff"], rtol=1e-4)
        np.testing.assert_allclose(regions.get("volume", target), found["volume"], rtol=0.02)
        np.testing.assert_allclose(regions.get("extent", target), found["extent"], atol=0.01)
