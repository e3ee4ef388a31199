"""Each adapter's draws and densities, against sbi's."""

import copy

import numpy as np
import pytest
import torch
from sbi.inference.posteriors import DirectPosterior, EnsemblePosterior, MCMCPosterior
from sbi.utils import BoxUniform
from sbi_kinds import (
    BOX,
    X,
    assert_alike,
    draws_on_grid,
    grid,
    hushed,
    loaded,
    sbi_draws,
    sbi_potential,
    trained,
)
from scipy import stats

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors.drawing import draw
from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.posteriors.sbi.running.overflow import pointwise

CONTINUOUS = ["made", "zuko", "zuko-circular", "zuko-bounded", "mdn-bounded", "vi"]


def drawn(posterior, n, x=X):
    return draw(posterior.given(x), posterior.info.prior, n, np.random.default_rng(0))


@pytest.mark.parametrize("name", [*CONTINUOUS, "mnpe"])
def test_direct_estimators_match_sbi(name):
    ours = drawn(loaded(name), 2000)
    assert_alike(ours.theta, sbi_draws(trained(name), 2000))
    if name == "vi":
        theirs = trained(name).log_prob(torch.tensor(ours.theta).float(), x=torch.tensor(X))
    else:
        theirs = sbi_potential(trained(name), ours.theta)
    np.testing.assert_allclose(ours.log_prob + ours.log_acceptance, theirs, atol=1e-3)


@pytest.mark.parametrize("name", [*CONTINUOUS, "ensemble"])
def test_a_normalised_density_integrates_to_one(name):
    assert loaded(name).info.density == "normalised"
    # Cells end where the density jumps: at ±π, or on the box.
    ends = ([-2, 1], [2, 6]) if "bounded" in name else ([-1.5 * np.pi] * 2, [2.5 * np.pi] * 2)
    points, area = grid(*ends, 160)
    assert np.exp(loaded(name).given(X).log_prob(points)).sum() * area == pytest.approx(1, abs=0.02)


def test_mixed_parameters_have_mass_only_at_their_categories():
    posterior = loaded("mnpe")
    assert posterior.info.discrete == (1,)
    points = np.stack(np.meshgrid(np.arange(-3, 3, 0.02), np.arange(-1, 5, 0.5)), -1).reshape(-1, 2)
    density = np.exp(posterior.given(X).log_prob(points))
    assert set(points[density > 0, 1]) == {0, 1, 2, 3}
    assert density.sum() * 0.02 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("name", ["nle-mcmc", "nle-importance", "nre-rejection", "npe-mcmc"])
def test_samplers_draw_from_their_potential(name):
    ours = drawn(loaded(name), 2000)
    assert loaded(name).info.density == "unnormalised"
    assert_alike(ours.theta, draws_on_grid(lambda t: sbi_potential(trained(name), t), 4000))
    np.testing.assert_allclose(ours.log_prob, sbi_potential(trained(name), ours.theta), atol=1e-3)


@pytest.mark.parametrize("name", ["nle-mcmc", "nre-rejection"])
def test_a_row_may_hold_independent_trials(name):
    trials = X + np.float32([[0, 0], [-0.3, 0.2], [0.1, 0.4]])
    exact = draws_on_grid(lambda t: sbi_potential(trained(name), t, trials), 4000)
    assert_alike(drawn(loaded(name), 1000, trials).theta, exact)
    with pytest.raises(InputError, match=r"shape \(6,\), but the posterior takes \(2,\)"):
        loaded(name).given(trials.ravel())


def gaussian_potential(theta, x_o):
    return -((theta - x_o) ** 2).sum(-1) / (2 * 0.05**2)


def test_a_potential_of_the_users_own():
    with hushed():
        posterior = load_posterior(MCMCPosterior(gaussian_potential, BOX), LoadOptions())
    z = (drawn(posterior, 1000).theta - X) / 0.05
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3


def test_an_ensemble_keeps_its_weights_when_one_member_leaks():
    leaky = copy.deepcopy(trained("mdn"))
    leaky.posterior_estimator._transform_shift += torch.tensor([0.6, 1.0])
    both = EnsemblePosterior([trained("maf"), leaky], [0.4, 0.6])
    posterior = load_posterior(both, LoadOptions())
    ours = drawn(posterior, 4000)
    assert posterior.info.portable and np.exp(ours.log_acceptance) < 0.5
    assert_alike(ours.theta[:2000], sbi_draws(both, 2000))
    with hushed():
        theirs = both.log_prob(torch.tensor(ours.theta).float(), x=torch.tensor(X))
    np.testing.assert_allclose(ours.log_prob, theirs, atol=0.2)


def test_an_ensemble_has_a_density_only_if_every_member_is_normalised():
    with hushed():
        both = EnsemblePosterior([trained("maf"), trained("nle-mcmc")])
    assert load_posterior(both, LoadOptions()).info.density == "none"


def test_the_steps_that_an_ensemble_reports_give_its_draws_again(few_particles):
    usual = loaded("ensemble-mixed")
    again = load_posterior(trained("ensemble-mixed"), LoadOptions(steps=usual.info.steps))
    assert loaded("npse-vp").info.steps != loaded("fmpe").info.steps
    assert np.array_equal(drawn(usual, 30).theta, drawn(again, 30).theta)


def test_an_ensemble_of_different_problems_is_refused():
    wide = BoxUniform(torch.full((2,), -9.0), torch.full((2,), 9.0))
    other = DirectPosterior(trained("maf").posterior_estimator, wide)
    with pytest.raises(InputError, match="members of this ensemble differ"):
        load_posterior(EnsemblePosterior([trained("maf"), other]), LoadOptions())


def test_a_variational_posterior_for_one_x_is_refused():
    with pytest.raises(InputError, match=r"has not been trained.*train_amortized"):
        load_posterior(trained("vi-untrained"), LoadOptions())
    with hushed():
        fitted = copy.deepcopy(trained("vi-untrained")).train(
            x=torch.tensor(X), max_num_iters=1, warm_up_rounds=0, quality_control=False
        )
    with pytest.raises(InputError, match=r"fitted to one x.*train_amortized"):
        load_posterior(fitted, LoadOptions())


class Tempered(DirectPosterior):
    def sample(self, *args, **kwargs):
        return 2 * super().sample(*args, **kwargs)


def test_a_subclass_that_samples_in_its_own_way_is_not_mistaken_for_its_parent():
    with pytest.raises(InputError, match="Tempered, which cp4sbi cannot run"):
        load_posterior(Tempered(trained("zuko").posterior_estimator, BOX), LoadOptions())


def test_one_bad_point_spoils_no_other_and_real_faults_are_heard():
    scales = torch.tensor([1.0, 2.0, -1.0, 4.0, 5.0])
    values = pointwise(lambda s: torch.distributions.Normal(0, s, validate_args=True).scale, scales)
    np.testing.assert_array_equal(values, [1, 2, np.nan, 4, 5])
    with pytest.raises(RuntimeError, match="size"):
        pointwise(lambda s: s + torch.ones(3), scales)
