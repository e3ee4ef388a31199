"""Potentials with unusual priors, and with parameters held fixed."""

import copy

import numpy as np
import pytest
import torch
from sbi.analysis import conditional_potential
from sbi.inference import MCMCPosterior, likelihood_estimator_based_potential
from sbi.utils import BoxUniform, RestrictedPrior
from sbi_kinds import BOX, X, hushed, sbi_potential, trained
from scipy import stats
from torch import distributions

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.pipeline.pack import pack
from cp4sbi_cli.posteriors.drawing import draw, row_rng
from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.posteriors.sbi.reading.digest import networks_in


def nle(prior):
    network = trained("nle-mcmc").potential_fn.likelihood_estimator
    with hushed():
        potential, _ = likelihood_estimator_based_potential(network, prior, None, False)
        return MCMCPosterior(potential, prior)


def drawn(posterior, x=X, n=1000):
    return draw(posterior.given(x), posterior.info.prior, n, row_rng(0, x))


def test_a_restricted_prior_does_not_tie_a_row_to_those_before_it():
    original = nle(RestrictedPrior(BOX, lambda theta: theta[:, 0] > theta[:, 1] - 3))
    first, second = (load_posterior(original, LoadOptions()) for _ in range(2))
    drawn(second, X + 0.1)
    np.testing.assert_array_equal(drawn(first).log_prob, drawn(second).log_prob)


CORRELATED = distributions.MultivariateNormal(
    torch.tensor([0.0, 3.5]), torch.tensor([[1, 0.95], [0.95, 1]])
)


@pytest.mark.parametrize("prior", [BOX, CORRELATED], ids=["independent", "correlated"])
def test_a_conditional_potential_gives_the_slice(prior, tmp_path):
    whole = nle(prior)
    with hushed():
        potential, transform, proposal = conditional_potential(
            whole.potential_fn, whole.theta_transform, prior, torch.tensor([[0.6, 0.0]]), [1]
        )
        info = pack(MCMCPosterior(potential, proposal, transform), tmp_path / "p.h5")
    assert (info.dim, info.prior.low[0]) == (1, 2 if prior is BOX else -np.inf)
    line = np.linspace(2, 4.999, 2000)
    logs = sbi_potential(whole, np.column_stack([np.full(2000, 0.6), line]))
    mass = np.cumsum(np.exp(logs - logs.max()))
    draws = drawn(load_posterior(tmp_path / "p.h5", LoadOptions(trust=True))).theta[:, 0]
    assert stats.kstest(draws, lambda t: np.interp(t, line, mass / mass[-1])).pvalue > 1e-3


def far_normal(theta, x_o):
    return -(((theta / 1e10 - x_o) / 0.001) ** 2).sum(-1) / 2


def test_huge_parameters_are_not_taken_for_counts():
    with hushed():
        original = MCMCPosterior(far_normal, BoxUniform(1e10 * torch.ones(4), 2e10 * torch.ones(4)))
    x = np.float32([1.2, 1.4, 1.6, 1.8])
    posterior = load_posterior(original, LoadOptions())
    assert stats.kstest(((drawn(posterior, x).theta / 1e10 - x) / 0.001).ravel(), "norm")[1] > 1e-3
    assert posterior.info.sampler == 2
    # As released, every proposal is a sum of the prior's whole numbers.
    former = drawn(load_posterior(original, LoadOptions(sampler=1)), x).theta
    assert (former % 1024 == 0).all()


@pytest.mark.parametrize("name", ["nle-mcmc", "nre-rejection", "npse-ode", "zuko"])
def test_pack_refuses_what_does_not_run(name, tmp_path):
    broken = copy.deepcopy(trained(name))
    for layer in {layer for network in networks_in(broken) for layer in network.modules()}:
        if isinstance(layer, torch.nn.Linear):
            del layer.bias
    torch.save(broken, tmp_path / "model.pt")
    with pytest.raises(InputError, match=r"does not run.*bias.*beside the sbi that trained it"):
        pack(tmp_path / "model.pt", tmp_path / "p.h5", trust=True)
    assert not (tmp_path / "p.h5").exists()
