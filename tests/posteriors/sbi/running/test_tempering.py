from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from scipy import stats

from cp4sbi_cli.posteriors.sbi.running.tempering import temper


@dataclass
class Target:
    prior: Any
    likelihood: Any
    calls: int = 0

    def from_prior(self, n, rng):
        return self.prior.rvs(n, random_state=rng).reshape(n, -1)

    def log_terms(self, theta):
        self.calls += 1
        terms = np.column_stack([self.prior.logpdf(theta), self.likelihood(theta)])
        return np.where(np.isfinite(terms).all(axis=1, keepdims=True), terms, -np.inf)


def normal(d):
    return stats.multivariate_normal(np.zeros(d))


def draws_of(prior, likelihood, n=2000):
    return temper(Target(prior, likelihood), n, np.random.default_rng(0))[0]


@pytest.mark.parametrize(("d", "noise", "n"), [(1, 3, 50), (2, 1e-4, 9000), (10, 0.1, 2000)])
def test_a_normal_posterior_has_the_right_law(d, noise, n):
    draws = draws_of(normal(d), lambda t: -((t - 1) ** 2).sum(axis=1) / (2 * noise**2), n)
    variance = 1 / (1 + noise**-2)
    z = (draws - variance / noise**2) / variance**0.5
    assert stats.kstest(z[:, 0], "norm").pvalue > 1e-3
    assert stats.kstest((z**2).sum(axis=1), stats.chi2(d).cdf).pvalue > 1e-3
    assert len(np.unique(draws, axis=0)) > 0.99 * n


def test_distant_modes_get_their_weights_in_any_slice_of_the_draws():
    def likelihood(t):
        near = [-((t - centre) ** 2).sum(axis=1) / 0.02 for centre in (1, -1)]
        return np.logaddexp(near[0], near[1] + np.log(3))

    for half in np.split(draws_of(normal(3), likelihood), 2):
        assert stats.binomtest(int((half[:, 0] > 0).sum()), len(half), 0.25).pvalue > 1e-3


class CountAndNormal:
    def rvs(self, n, random_state):
        return np.column_stack([random_state.poisson(3, n), random_state.normal(size=n)])

    def logpdf(self, t):
        return stats.poisson.logpmf(t[:, 0], 3) + stats.norm.logpdf(t[:, 1])


def test_a_discrete_parameter_stays_discrete_with_the_right_law():
    # The likelihood 2ᵏ turns Poisson(3) into Poisson(6).
    counts = draws_of(CountAndNormal(), lambda t: t[:, 0] * np.log(2) - 50 * t[:, 1] ** 2)[:, 0]
    assert np.array_equal(counts, counts.round())
    assert abs(counts.mean() - 6) < 5 * (6 / len(counts)) ** 0.5


@pytest.mark.parametrize(
    "likelihood",
    [lambda t: np.full(len(t), np.nan), lambda t: -1e30 * ((t - 1e6) ** 2).sum(axis=1)],
)
def test_a_target_out_of_reach_gives_nan_after_bounded_work(likelihood):
    target = Target(normal(2), likelihood)
    draws, log_prob = temper(target, 10, np.random.default_rng(0))
    assert draws.shape == (10, 2) and np.isnan(draws).all() and np.isnan(log_prob).all()
    assert target.calls < 1200
