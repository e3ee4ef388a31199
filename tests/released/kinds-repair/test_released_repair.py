"""A repair file of format version 1 goes on giving the posterior that it gave."""

import json
from pathlib import Path

import numpy as np

import cp4sbi_cli as cp

HERE = Path(__file__).parent


class Offset:
    """Too wide and off centre, for a log-normal θ₀ and a uniform θ₁ that x sees only squared."""

    prior_bounds = ((0, np.inf), (-1, 1))

    def sample(self, x, n, rng):
        return [x[0] + 0.5, 0] + 0.6 * rng.normal(size=(n, 2))

    def log_prob(self, theta, x):
        return -0.5 * (((theta - [x[0] + 0.5, 0]) / 0.6) ** 2).sum(axis=1) - np.log(0.72 * np.pi)


def test_it_gives_the_scores_that_it_gave():
    kept = json.loads((HERE / "results.json").read_text())
    repair = cp.Repair.load(HERE / "repair.h5")
    assert repair.changes == "location, scale and shape"
    table = cp.score(
        (np.array(kept["theta"]), np.array(kept["x"])), Offset(), repair=repair
    ).table()
    # Another processor's rounding can change a resampling, and so a row's further draws.
    assert np.median(np.abs(table.score - kept["score"])) < 1e-3
    np.testing.assert_allclose(table.score, kept["score"], atol=0.15)
    np.testing.assert_allclose(table.spread, kept["spread"], rtol=0.15)
