from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from cp4sbi_cli.bench.priors import Normal, cube
from cp4sbi_cli.bench.simulations import exact_draws, simulate, true_draws
from cp4sbi_cli.bench.task import Task, numbered
from cp4sbi_cli.bench.tasks import TASKS, bernoulli_glm, lotka_volterra, sir, slcp_distractors
from cp4sbi_cli.bench.true_posterior import TruePosterior
from cp4sbi_cli.errors import InputError

LEVEL = 1e-4  # for each of about a hundred comparisons


def draws_at(task, theta, count=1000):
    """An observation simulated at θ, and draws from its posterior."""
    rows = simulate(task, 1, seed=0, at=np.array(theta))
    (draws,) = true_draws(replace(task, posterior=None), rows, count, seed=0)
    return rows["x"][0].astype(float), draws.astype(float)


def toy(log_likelihood, dim=2, mirrored=()):
    task = Task("toy", numbered(dim), cube(1.0, dim), None, None, None, log_likelihood, mirrored)
    return TruePosterior(task, np.zeros(1))


def slcp_by_scipy(theta, x):
    sds = theta[2:4] ** 2
    correlation = np.array([[1, np.tanh(theta[4])], [np.tanh(theta[4]), 1]])
    covariance = np.outer(sds, sds) * correlation + 1e-6 * np.eye(2)
    return stats.multivariate_normal(theta[:2], covariance).logpdf(x.reshape(4, 2)).sum()


BY_SCIPY = {
    "slcp": slcp_by_scipy,
    "bernoulli_glm_raw": lambda theta, x: stats.bernoulli.logpmf(
        x, special.expit(bernoulli_glm.DESIGN @ theta)
    ).sum(),
    "sir": lambda theta, x: stats.binom.logpmf(x, 1000, sir.infected_share(theta[None])).sum(),
    "lotka_volterra": lambda theta, x: stats.lognorm.logpdf(
        x, 0.1, scale=np.exp(lotka_volterra.log_populations(theta[None]))
    ).sum(),
}


@pytest.mark.parametrize("name", BY_SCIPY)
def test_likelihoods_are_those_of_the_simulators(name):
    task, rows = TASKS[name], simulate(TASKS[name], 3, seed=1)
    for theta, x in zip(rows["theta"], rows["x"].astype(float), strict=True):
        near = theta * np.random.default_rng(0).normal(1, 0.02, (3, len(theta)))
        expected = [BY_SCIPY[name](point, x) for point in near]
        assert np.diff(task.log_likelihood(near, x)) == pytest.approx(np.diff(expected), abs=0.1)


def test_summaries_and_distractors_leave_the_likelihood_as_it_is():
    for plain, other in (("slcp", "slcp_distractors"), ("bernoulli_glm", "bernoulli_glm_raw")):
        rows = simulate(TASKS[other], 5, seed=0)
        x = rows["x"][0].astype(float)
        order = slcp_distractors.constants()[2]
        own = [x[order == i][0] for i in range(8)] if plain == "slcp" else x @ bernoulli_glm.DESIGN
        expected = TASKS[plain].log_likelihood(rows["theta"], np.array(own))
        assert TASKS[other].log_likelihood(rows["theta"], x) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "theta"),
    [
        ("two_moons", [0.5, -0.1]),
        ("gaussian_mixture", [2.9, 0.0]),
        ("gaussian_linear", [0.3] * 10),
        ("gaussian_linear_uniform", [0.9, -0.2] * 5),
    ],
)
def test_the_sampler_agrees_with_exact_draws(name, theta):
    x, draws = draws_at(TASKS[name], theta, 2000)
    exact = exact_draws(TASKS[name], x[None], 20_000, seed=1)[0].astype(float)
    density = TruePosterior(TASKS[name], x).log_density
    ours, theirs = (np.column_stack([own, density(own)]) for own in (draws, exact))
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue.min() > LEVEL
    assert len(np.unique(draws, axis=0)) > 0.99 * len(draws)


def test_slcp_has_four_equal_modes_down_its_funnel(monkeypatch):
    monkeypatch.setattr("cp4sbi_cli.bench.true_posterior._SEARCHES", (1000,))
    x, draws = draws_at(TASKS["slcp"], [0.5, -1.0, 0.05, -0.02, 2.5], 6000)
    modes = np.bincount(2 * (draws[:, 2] > 0) + (draws[:, 3] > 0), minlength=4)
    assert stats.chisquare(modes).pvalue > LEVEL
    # Away from the box's walls, the mean of four points is normal given their covariance.
    pivots = (draws[:, :2] - x.reshape(4, 2).mean(axis=0)) / np.sqrt(
        (draws[:, 2:4] ** 4 + 1e-6) / 4
    )
    assert stats.kstest(pivots, "norm").pvalue.min() > LEVEL


@pytest.mark.parametrize("theta", [[0.7, 0.12], [0.15, 0.14]], ids=["outbreak", "none"])
def test_sir_agrees_with_a_grid(theta):
    x, draws = draws_at(TASKS["sir"], theta)
    low, high = np.log(draws).min(axis=0), np.log(draws).max(axis=0)
    edges = np.linspace(1.3 * low - 0.3 * high, 1.3 * high - 0.3 * low, 81).T
    logs = np.stack(np.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2, indexing="ij"), axis=-1)
    mass = stats.norm.logpdf(logs, sir.PRIOR.mean, sir.PRIOR.sd).sum(axis=-1)
    mass += sir.log_likelihood(np.exp(logs.reshape(-1, 2)), x).reshape(mass.shape)
    for j in (0, 1):
        cdf = np.append(0, special.softmax(mass).sum(axis=1 - j).cumsum())
        levels = np.interp(np.log(draws[:, j]), edges[j], cdf)
        assert stats.kstest(levels, "uniform").pvalue > LEVEL


@pytest.mark.parametrize(("name", "n"), [("bernoulli_glm", 12), ("lotka_volterra", 5)])
def test_true_theta_is_as_far_from_the_draws_as_they_are_wide(name, n):
    rows = simulate(TASKS[name], n, seed=3)
    squares = 0.0
    for theta, draws in zip(rows["theta"], true_draws(TASKS[name], rows, 1000, 0), strict=True):
        error = theta - draws.mean(axis=0)
        squares += error @ np.linalg.solve(np.cov(draws.T), error)
    assert 0.001 < stats.chi2.cdf(squares, rows["theta"].size) < 0.999


def test_a_mode_that_the_search_misses_is_exposed_by_the_true_theta():
    def needle(theta, _):
        return np.logaddexp(0, 60 - np.square((theta - 0.3) / 1e-7).sum(axis=1))

    with pytest.raises(InputError, match=r"not converged .* misses the θ"):
        toy(needle).draws(10, np.random.default_rng(0), witness=np.array([0.3, 0.3]))


def test_a_posterior_beyond_the_priors_reach_is_refused(monkeypatch):
    monkeypatch.setattr("cp4sbi_cli.bench.true_posterior._SEARCHES", (1000,))
    far = Task("far", numbered(1), Normal(np.eye(1)), None, log_likelihood=lambda t, _: 9 * t[:, 0])
    with pytest.raises(InputError, match="far tail of the prior"):
        TruePosterior(far, np.zeros(1)).draws(10, np.random.default_rng(0))


def test_weights_that_stay_uneven_are_refused(monkeypatch):
    monkeypatch.setattr("cp4sbi_cli.bench.true_posterior._SEARCHES", (500,))
    rough = toy(lambda theta, _: 5 * special.ndtri(theta[:, 0] * 1e6 % 1), dim=1)
    with pytest.raises(InputError, match="not converged"):
        rough.draws(10, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("name", "theta", "expected"),
    [
        ("gaussian_linear", [0.3] * 10, (np.pi * 0.05 * stats.chi2.ppf(0.9, 10)) ** 5 / 120),
        # Two half rings, each as wide as nine tenths of the radius's normal.
        ("two_moons", [0.5, 0.1], 2 * np.pi * 0.1 * 2 * stats.norm.ppf(0.95) * 0.01),
    ],
)
def test_the_true_region_has_its_closed_form_volume(name, theta, expected):
    x = simulate(TASKS[name], 1, seed=0, at=np.array(theta))["x"]
    draws = exact_draws(TASKS[name], x, 10_000, seed=0)[0]
    found = TruePosterior(TASKS[name], x[0]).log_volume(draws, 0.1, np.random.default_rng(0))
    assert np.exp(found) == pytest.approx(expected, rel=0.08)


def test_the_true_volume_counts_every_mirror_image():
    modes = toy(lambda theta, _: -0.5 * np.square((abs(theta) - 0.5) / 0.01).sum(axis=1), 2, (0, 1))
    rng = np.random.default_rng(0)
    found = modes.log_volume(modes.draws(5000, rng, np.array([0.5, -0.5])), 0.1, rng)
    assert np.exp(found) == pytest.approx(4 * np.pi * stats.chi2.ppf(0.9, 2) * 0.01**2, rel=0.08)


@pytest.mark.parametrize("name", ["slcp", "bernoulli_glm", "sir"])
def test_a_prior_is_a_standard_normal_in_its_own_coordinates(name):
    prior = TASKS[name].prior
    theta = prior.sample(2000, np.random.default_rng(0))
    assert stats.kstest(prior.to_normal(theta), "norm").pvalue.min() > LEVEL
    assert prior.from_normal(prior.to_normal(theta)) == pytest.approx(theta)
    expected = {
        "slcp": lambda: np.full(2000, -5 * np.log(6)),
        "bernoulli_glm": lambda: stats.multivariate_normal(cov=prior.covariance).logpdf(theta),
        "sir": lambda: stats.lognorm.logpdf(theta, [0.5, 0.2], scale=[0.4, 0.125]).sum(axis=1),
    }
    assert prior.log_density(theta) == pytest.approx(expected[name]())
