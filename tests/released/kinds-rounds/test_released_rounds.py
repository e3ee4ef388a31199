"""A round, its weighted scores and its calibrator go on giving what they gave."""

import json
from pathlib import Path

import numpy as np

import cp4sbi_cli as cp

HERE = Path(__file__).parent
OBSERVATIONS = np.array([[1.0, -1.0], [12.0, 0.0]])


class Narrow:
    """0.7 times as wide as the truth, for θ ~ N(0, 3² I) and x = θ + N(0, I)."""

    def sample(self, x, n, rng):
        return 0.9 * x + 0.664 * rng.normal(size=(n, 2))

    def log_prob(self, theta, x):
        return -0.5 * (((theta - 0.9 * x) / 0.664) ** 2).sum(axis=1) - np.log(0.882 * np.pi)

    def prior_log_prob(self, theta):
        return -(theta**2).sum(axis=1) / 18 - np.log(18 * np.pi)


def results(calibrator):
    found = cp.region(calibrator, OBSERVATIONS, Narrow(), volume=False)
    return {key: found.get(key).tolist() for key in ("cutoff", "distant", "parameters/interval")}


def kept():
    return json.loads((HERE / "results.json").read_text())


def test_the_calibrator_gives_its_results():
    for key, values in results(HERE / "calibrator.h5").items():
        np.testing.assert_allclose(values, kept()[key], rtol=1e-6)


def test_the_round_and_its_scores_keep_their_weights():
    stored = cp.Scores.load(HERE / "scores.h5")
    again = cp.score(HERE / "round.h5", Narrow(), draws=100)
    np.testing.assert_allclose(again.log_ratio, stored.log_ratio)
    assert again.origins[0].near.x == stored.origins[0].near.x == (1, -1)
    cutoff = results(cp.calibrate(stored))["cutoff"][0]
    np.testing.assert_allclose(cutoff, kept()["cutoff"][0], rtol=0.1)
