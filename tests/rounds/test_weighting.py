"""Proposals and their weights on bare arrays, where many repeats are cheap."""

import contextlib

import numpy as np
import pytest
from scipy import stats

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.metrics.estimate import share
from cp4sbi_cli.rounds.neighbourhood import Observation, choose_neighbourhood, few_rows
from cp4sbi_cli.rounds.proposal import draw_proposal
from cp4sbi_cli.rounds.weights import counted, effective_rows, normalised


class Rows:
    """What a neighbourhood reads of scored rows."""

    def __init__(self, x, mean, spread):
        self.x, self.mean, self.spread = x, mean, spread * np.ones_like(mean)

    def __len__(self):
        return len(self.x)


def proposed(draws, prior, n, bounds=None):
    bounds = np.tile(bounds or prior.support(), (draws.shape[1], 1))
    rng = np.random.default_rng(0)
    return draw_proposal(draws, lambda theta: prior.logpdf(theta).sum(axis=1), bounds, n, 1, rng)


@pytest.mark.parametrize(
    ("posterior", "prior", "ends"),
    [
        (stats.lognorm(1), stats.loguniform(1e-3, 1e3), (0.05, 20)),
        (stats.expon(2, 1e-6), stats.uniform(2, 1), (2, 2 + 5e-6)),
        (stats.beta(30, 1), stats.uniform(0, 1), (0.85, 1)),
    ],
)
def test_a_skewed_posterior_s_proposal_has_the_density_that_it_states(posterior, prior, ends):
    theta, log_prob = proposed(posterior.rvs((1000, 1), random_state=0), prior, 20_000)
    within = (ends[0] < theta[:, 0]) & (theta[:, 0] < ends[1])
    mass = np.mean(within * np.exp(prior.logpdf(theta[:, 0]) - log_prob))
    assert mass == pytest.approx(np.diff(prior.cdf(ends))[0], rel=0.04)


def test_a_scale_that_is_known_to_a_factor_of_e_is_calibrated():
    prior, rng = stats.loguniform(1e-5, 1e5), np.random.default_rng(0)
    theta, log_prob = proposed(rng.lognormal(size=(1000, 2)), prior, 2000, (-np.inf, np.inf))
    x = np.log(theta) + rng.normal(size=theta.shape)
    rows, levels = Rows(x, 1.65 * np.exp(x), 2.16 * np.exp(x)), ((np.log(theta) - x) ** 2).sum(1)
    log_ratio = prior.logpdf(theta).sum(axis=1) - log_prob
    near = choose_neighbourhood(rows, theta, log_ratio, Observation("", (0, 0)), levels)
    weights = near.weights(rows, log_ratio)
    assert effective_rows(weights) > 300 and not near.doubts
    assert weights @ (levels < stats.chi2.ppf(0.9, 2)) == pytest.approx(0.9, abs=0.035)


def test_rows_from_the_posterior_itself_never_pass_in_silence():
    rng, doubts = np.random.default_rng(0), []
    for _ in range(40):
        theta = rng.normal(size=(1000, 2))
        x = theta + rng.normal(size=theta.shape)
        log_ratio, levels = (theta**2).sum(axis=1) / 2, ((theta - x) ** 2).sum(axis=1)
        with contextlib.suppress(InputError):
            near = Observation("", (0, 0))
            doubts += [choose_neighbourhood(Rows(x, x, 1), theta, log_ratio, near, levels).doubts]
    assert 0 < len(doubts) < 15 and all(doubts)


def test_a_cutoff_from_few_rows_is_in_doubt():
    assert "off by 5%" in few_rows(36, 0.1)[0] and not few_rows(50, 0.1)


def test_a_weighted_coverage_is_rarely_below_its_interval_though_heavy_misses_go_unseen():
    rng, above = np.random.default_rng(0), []
    for _ in range(400):
        # Under a flat prior, from a proposal that is barely wide enough. x is near 0.
        theta, noise = rng.normal(size=(2, 500, 2)) * np.array([2, 1])[:, None, None]
        weights = normalised((theta**2).sum(axis=1) / 8 - ((theta + noise) ** 2).sum(axis=1) / 4)
        hits = (noise**2).sum(axis=1) < stats.chi2.ppf(0.97, 2)
        above.append(share(*counted(hits, weights)).interval[0] > 0.97)
    assert np.mean(above) < 0.03
