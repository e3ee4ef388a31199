import numpy as np
import pytest
from scipy import stats
from scipy.integrate import odeint
from scipy.linalg import expm

from cp4sbi_cli.bench.simulations import exact_draws, simulate
from cp4sbi_cli.bench.tasks import (
    BENCHMARKS,
    TASKS,
    bernoulli_glm,
    jansen_rit,
    lotka_volterra,
    sir,
    slcp_distractors,
)
from cp4sbi_cli.errors import InputError

SHAPES = {
    "two_moons": (2, 2),
    "gaussian_linear": (10, 10),
    "gaussian_linear_uniform": (10, 10),
    "gaussian_mixture": (2, 2),
    "slcp": (5, 8),
    "slcp_distractors": (5, 100),
    "bernoulli_glm": (10, 10),
    "bernoulli_glm_raw": (10, 100),
    "sir": (2, 10),
    "lotka_volterra": (4, 20),
}


@pytest.mark.parametrize("task", BENCHMARKS, ids=lambda task: task.name)
def test_shapes_and_seeding(task):
    rows = simulate(task, 50, seed=0)
    assert (rows["theta"].shape[1], rows["x"].shape[1]) == SHAPES[task.name]
    assert len(task.names) == rows["theta"].shape[1]
    assert np.isfinite(rows["x"]).all()
    assert np.array_equal(rows["x"], simulate(task, 50, seed=0)["x"])
    assert not np.array_equal(rows["x"], simulate(task, 50, seed=1)["x"])


@pytest.mark.parametrize("task", [t for t in BENCHMARKS if t.posterior], ids=lambda t: t.name)
def test_true_theta_ranks_uniformly_among_exact_draws(task):
    rows = simulate(task, 500, seed=2)
    draws = exact_draws(task, rows["x"], 19, seed=2)
    pooled = np.concatenate([rows["theta"][:, None], draws], axis=1)
    # The distance to the pool's centre finds a wrong width; a coordinate finds a wrong centre.
    spread = np.linalg.norm(pooled - pooled.mean(axis=1, keepdims=True), axis=2)
    outward = pooled[..., 0] * np.sign(rows["x"][:, :1])
    for statistic in (spread, outward, pooled[..., -1]):
        ranks = (statistic[:, 1:] < statistic[:, :1]).sum(axis=1)
        assert stats.chisquare(np.bincount(ranks // 4, minlength=5)).pvalue > 0.001


def test_two_moons_draws_explain_the_observation():
    x = np.array([0.1, 0.2])
    theta = exact_draws(TASKS["two_moons"], x[None], 2000, seed=0)[0].astype(float)
    shift = np.column_stack([-abs(theta.sum(axis=1)), theta[:, 1] - theta[:, 0]]) / np.sqrt(2)
    radius = np.linalg.norm(x - shift - [0.25, 0], axis=1)
    assert stats.kstest(radius, stats.norm(0.1, 0.01).cdf).pvalue > 0.001
    assert stats.binomtest(int((theta.sum(axis=1) > 0).sum()), 2000).pvalue > 0.001


def test_an_impossible_observation_is_refused(monkeypatch):
    monkeypatch.setattr("cp4sbi_cli.bench.task._PROPOSALS", 1000)
    with pytest.raises(InputError, match="almost never"):
        exact_draws(TASKS["two_moons"], np.array([[5.0, 5.0]]), 10, seed=0)


def test_slcp_points_have_the_stated_moments():
    theta = np.array([1.0, -2.0, 1.2, -0.8, 0.7])
    points = simulate(TASKS["slcp"], 5000, seed=0, at=theta)["x"].reshape(-1, 2)
    error = 4 / np.sqrt(len(points))
    assert points.mean(axis=0) == pytest.approx([1, -2], abs=1.44 * error)
    assert points.std(axis=0) == pytest.approx([1.44, 0.64], rel=error)
    assert np.corrcoef(points.T)[0, 1] == pytest.approx(np.tanh(0.7), abs=error)


def test_distractors_hide_the_slcp_values_among_noise_around_their_locations():
    locations, _, order = slcp_distractors.constants()
    theta = np.array([1.0, -2.0, 0, 0, 0])
    x = simulate(TASKS["slcp_distractors"], 4000, seed=0, at=theta)["x"][:, np.argsort(order)]
    assert x[:, :8] == pytest.approx(np.tile([1, -2], (4000, 4)), abs=0.01)
    scales = abs(slcp_distractors.constants()[1][:, 0, 0])

    def mixture_cdf(value):
        return stats.t.cdf(value[:, None], 2, locations[:, 0], scales).mean(axis=1)

    assert stats.kstest(x[:, 8], mixture_cdf).pvalue > 0.001


def test_glm_summaries_have_the_logistic_mean():
    theta = bernoulli_glm.PRIOR.sample(1, np.random.default_rng(0))[0]
    x = simulate(TASKS["bernoulli_glm"], 4000, seed=0, at=theta)["x"]
    expected = stats.logistic.cdf(bernoulli_glm.DESIGN @ theta) @ bernoulli_glm.DESIGN
    assert (abs(x.mean(axis=0) - expected) < 4 * stats.sem(x)).all()
    assert np.array_equal(bernoulli_glm.DESIGN[3:, 4], bernoulli_glm.DESIGN[:-3, 1])


def test_sir_solves_its_equations():
    theta = sir.PRIOR.sample(200, np.random.default_rng(0))
    shares = sir.infected_share(theta)
    for row in (0, theta[:, 0].argmax(), theta[:, 0].argmin()):
        beta, gamma = theta[row]

        def slope(y, _, beta=beta, gamma=gamma):
            return [-beta * y[0] * y[1], (beta * y[0] - gamma) * y[1]]

        expected = odeint(slope, [1 - 1e-6, 1e-6], sir.DAYS, rtol=1e-10, atol=1e-16)[:, 1]
        assert shares[row] == pytest.approx(expected, rel=1e-4, abs=1e-12)


def test_lotka_volterra_keeps_its_invariant():
    theta = TASKS["lotka_volterra"].prior.sample(200, np.random.default_rng(0))
    logs = lotka_volterra.log_populations(theta)
    unclipped = (logs > np.log(1e-10)).all(axis=1)
    alpha, beta, gamma, delta = theta[unclipped].T[:, :, None]
    prey, predators = logs[unclipped, :10], logs[unclipped, 10:]
    invariant = delta * np.exp(prey) - gamma * prey + beta * np.exp(predators) - alpha * predators
    assert np.ptp(invariant, axis=1).max() < 1e-4
    assert np.exp(logs[0, [0, 10]]) == pytest.approx([30, 1])
    assert np.ptp(prey, axis=1).min() > 0.01


def test_jansen_rit_linear_step_matches_the_matrix_exponential():
    step = 2.0**-10
    for rate, flow, factor in zip([100, 100, 50], *jansen_rit.linear_step(step), strict=True):
        drift = np.array([[0, 1], [-(rate**2), -2 * rate]])
        # Van Loan's block exponential gives the flow and the noise covariance together.
        blocks = expm(step * np.block([[-drift, np.diag([0, 1])], [np.zeros((2, 2)), drift.T]]))
        assert flow == pytest.approx(blocks[2:, 2:].T, rel=1e-9)
        assert factor @ factor.T == pytest.approx(flow @ blocks[:2, 2:], rel=1e-6, abs=0)


def test_jansen_rit_has_an_alpha_rhythm_at_the_papers_parameters():
    x = simulate(TASKS["jansen_rit"], 4, seed=0, at=np.array([135.0, 220.0, 2000.0]))["x"]
    assert x.shape == (4, 33)
    assert set(2 * x.argmax(axis=1)) <= {8, 10, 12}


@pytest.mark.parametrize("name", ["two_moons", "bernoulli_glm", "lotka_volterra"])
def test_the_torch_prior_is_the_marginal_of_the_numpy_prior(name):
    import torch

    torch.manual_seed(0)
    prior = TASKS[name].prior
    ours = prior.sample(2000, np.random.default_rng(0))[:, [1, 0]]
    theirs = prior.to_torch([1, 0]).sample((2000,)).numpy()
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 0.001
