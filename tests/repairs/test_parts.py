"""The pieces of a correction, against SciPy and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from cp4sbi_cli.repairs import warps
from cp4sbi_cli.repairs.density import Unwarped
from cp4sbi_cli.repairs.features import Features, pooled
from cp4sbi_cli.repairs.gain import Gain, flattery
from cp4sbi_cli.repairs.learning import exponents
from cp4sbi_cli.repairs.mixture import GAUSSIAN, Mixture
from cp4sbi_cli.repairs.network import Network
from cp4sbi_cli.repairs.prior import LearnedPrior
from cp4sbi_cli.repairs.tilt import Reshaped, Shape, Tilt
from cp4sbi_cli.repairs.training import Pairs, train
from cp4sbi_cli.repairs.warps import Warps, grid_steps


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def scrambled(rng, budget):
    network = Network.linear(rng.normal(size=(2, 50)), 3 * rng.normal(size=(4, 50)))
    network = network.deepened(budget, rng)
    noise = {k: rng.normal(0, 0.05, v.shape).astype(v.dtype) for k, v in network.weights.items()}
    return replace(network, weights={k: v + noise[k] for k, v in network.weights.items()})


@pytest.mark.parametrize("budget", [9, 12, 50])
def test_a_network_is_the_mixture_of_t_that_it_describes(rng, budget):
    network, inputs = scrambled(rng, budget), rng.normal(size=(2, 1))
    law = network.given(inputs)
    points = network.sample(inputs.repeat(4000, axis=1), rng)
    parts = zip(law.weights, law.means, law.factors, strict=True)
    terms = [
        np.log(w) + stats.multivariate_t(m, f @ f.T, law.degrees).logpdf(points.T)
        for w, m, f in parts
    ]
    expected = logsumexp(terms, axis=0)
    np.testing.assert_allclose(law.log_prob(points), expected, atol=1e-8)
    found = network.log_prob(inputs.repeat(4000, axis=1), points)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert stats.ks_2samp(expected, law.log_prob(law.sample(4000, rng))).pvalue > 1e-3


def test_training_learns_a_curved_mean_and_a_changing_spread(rng):
    u = rng.uniform(-1.7, 1.7, (1, 3000))
    mean, sd = np.sin(2 * u), 0.1 * np.exp(u / 2)
    pairs, held_out = Pairs(u, mean + sd * rng.normal(size=u.shape)).split(500)
    steps = []
    untrained = Network.linear(pairs.inputs, pairs.outputs).deepened(3, rng)
    network = train(untrained, pairs, held_out, 200, rng, steps.append)
    best = stats.norm.logpdf(held_out.outputs, mean[:, :500], sd[:, :500]).mean()
    assert held_out.fit_of(network) > best - 0.05
    assert sum(steps) == 200


def test_warps_suit_their_columns_in_any_units(rng):
    z = rng.normal(size=(4, 2000))
    values = np.array([1e-30 * z[0], 1e20 * np.exp(2 * z[1]), z[2] / z[3], 1e9 + z[3]])
    fitted = Warps.fit(values, values[:0], np.zeros((4, 1)))
    assert fitted.kinds.ravel().tolist() == [warps.PLAIN, warps.LOG, warps.ASINH, warps.PLAIN]
    np.testing.assert_allclose(fitted.inverse(fitted(values)), values, rtol=1e-8)
    step = 1e-3 / fitted.slopes(values)
    np.testing.assert_allclose(fitted(values + step) - fitted(values), 1e-3, rtol=0.01)


def test_counts_are_told_from_measurements(rng):
    values = [rng.poisson(3, 500), rng.poisson(3, 500) / 8, rng.normal(size=500).clip(0)]
    assert grid_steps(np.array(values)).ravel().tolist() == [1, 0.125, 0]


def test_a_wide_x_is_cut_to_the_columns_that_depend_on_theta(rng):
    theta, x = rng.normal(size=(2, 2000)), rng.standard_t(2, (60, 2000))
    x[7] += 2 * theta[0]
    x[31] *= theta[1] ** 2
    features, own = Features.fit(x, theta, rng.normal(size=(4, 2000)))
    assert features.columns.tolist() == [7, 31]
    assert own.shape == (2, 2000)


def test_a_wide_x_is_summarised_by_regression_or_else_by_the_draws(rng):
    theta = rng.normal(size=(2, 800))
    x = theta[0] + np.exp(theta[1] / 3) * rng.normal(size=(600, 800))
    moments = rng.normal(size=(4, 800))
    moments[1] = theta[1] + 0.1 * moments[1]
    features, own = Features.fit(pooled(x.T), theta, moments)
    assert features.borrowed.tolist() == [1, 3]
    assert np.corrcoef(own[0], theta[0])[0, 1] > 0.99


def test_the_prior_is_flat_or_a_mixture_as_the_rows_are(rng):
    theta = np.array([rng.uniform(-1, 1, 3000), rng.normal(rng.choice([-1, 1], 3000), 0.2)])
    prior = LearnedPrior.fit(theta, rng)
    assert prior.flat.tolist() == [True, False]
    truth = np.log(stats.norm.pdf(theta[1], [[-1], [1]], 0.2).mean(axis=0))
    assert np.std(prior.log_prob(theta) - truth) < 0.1
    assert stats.ks_2samp(prior.sample(3000, rng)[1], theta[1]).pvalue > 1e-3


def gaussian(mean, sd, dim):
    return Mixture(np.ones(1), np.full((1, dim), mean), sd * np.eye(dim)[None], 1e3 * GAUSSIAN)


def test_tilted_draws_and_density_are_those_of_the_product_of_gaussians(rng):
    """The guide is far off and q is 5 times too wide, so the proposal must adapt."""
    dim, theta = 3, rng.uniform(-4, 4, (3, 20_000))
    likelihood = Network.linear(theta, theta + 0.2 * rng.normal(size=theta.shape))
    guide = Network.linear(theta, 0.5 + 0.6 * rng.normal(size=theta.shape))
    shape = Shape(LearnedPrior.fit(theta, rng), likelihood, guide, 1.0, 1.0)
    zeros = np.zeros((dim, 1))
    plain = Warps(zeros, zeros, zeros + 1, zeros, zeros + 1)
    q = Unwarped(gaussian(0.0, 1.0, dim), plain)
    tilt = Tilt(shape, plain, zeros + 1, q, lambda points: points[:, 0] < 3)
    pool = tilt.pool(tilt.first_proposal(), 1000, rng)
    density = Reshaped(tilt, pool.proposal, pool.log_total)
    draws, log_prob = density.sample(2000, rng)
    exact = stats.norm(25 / 26, 26**-0.5)
    assert len(np.unique(draws[:, 0])) > 1800
    np.testing.assert_allclose(draws.mean(axis=0), exact.mean(), atol=0.025)
    np.testing.assert_allclose(draws.std(axis=0), exact.std(), rtol=0.08)
    np.testing.assert_allclose(density.log_prob(draws), log_prob, atol=1e-3)
    assert np.mean(log_prob - exact.logpdf(draws).sum(axis=1)) == pytest.approx(0, abs=0.1)


def test_the_exponents_recover_the_product_that_made_the_truth(rng):
    points = rng.normal(0, 2, (3000, 200))
    points[:, 0] = rng.normal(0.6, 1, 3000)  # N(0, 1)^0.4 · N(1, 1)^0.6
    wary, best = exponents(-(points**2) / 2, -((points - 1) ** 2) / 2, -(points**2) / 8)
    assert best == pytest.approx((0.4, 0.6), abs=0.06)
    assert wary[0] < best[0] - 0.05


def test_one_row_cannot_decide_a_gain(rng):
    before = rng.normal(size=500)
    assert not Gain.of(before + np.r_[1e6, np.zeros(499)], before).clear()
    assert Gain.of(before + np.r_[-np.inf, np.full(499, 0.5)], before).clear()


def test_the_rows_that_trained_a_posterior_are_recognised(rng):
    own, fresh = rng.lognormal(0, 0.5, (2, 3000, 5))
    moments = np.array([own[:2700].mean(axis=0), own[:2700].std(axis=0)])
    assert flattery(own, moments) > 0
    assert flattery(fresh, moments) == flattery(own, None) == 0


@pytest.mark.parametrize("width", [1, 40])
def test_an_x_that_says_nothing_has_no_features(rng, width):
    x = rng.normal(size=(width, 500)) * (width > 1)
    features, own = Features.fit(x, rng.normal(size=(2, 500)), rng.normal(size=(4, 500)))
    assert own.shape == features.blur(x).shape == features(x, None).shape == (0, 500)
