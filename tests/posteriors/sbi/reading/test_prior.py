"""Priors keep sbi's support, and SciPy's marginals."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from flow_kit import sbi_posterior
from sbi.utils import BoxUniform, MultipleIndependent, process_prior, within_support
from scipy import stats
from torch import distributions as td
from torch import tensor as t

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.pipeline.pack import pack
from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.posteriors.sbi.reading.prior import describe_prior

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Disc(td.Distribution):
    """It declares no support: only its density tells."""

    def __init__(self):
        super().__init__(event_shape=torch.Size([2]), validate_args=False)

    mean, stddev = torch.zeros(2), torch.ones(2)

    @property
    def support(self):
        raise NotImplementedError

    def sample(self, shape=()):
        return torch.rand(*shape, 2) / 2

    def log_prob(self, theta):
        return (theta.norm(dim=-1) < 1).float().log()


class Custom:
    def sample(self, shape=()):
        return torch.rand(*shape, 2)

    def log_prob(self, theta):
        return torch.zeros(len(theta))


def processed(prior, **bounds):
    return process_prior(prior, bounds)[0]


PRIORS = {
    "box": (
        lambda: BoxUniform(t([0.1, -1]), t([0.7, 2])),
        [stats.uniform(0.1, 0.6), stats.uniform(-1, 3)],
    ),
    "correlated": (
        lambda: td.MultivariateNormal(t([1.0, 0]), t([[4.0, 1], [1, 9]])),
        [stats.norm(1, 2), stats.norm(0, 3)],
    ),
    "log-normal": (
        lambda: td.Independent(td.LogNormal(t([0.0, 1]), 0.5), 1),
        [stats.lognorm(0.5), stats.lognorm(0.5, scale=np.e)],
    ),
    "log-uniform": (
        lambda: processed(td.TransformedDistribution(td.Uniform(t([-1.0]), 0), td.ExpTransform())),
        [stats.loguniform(1 / np.e, 1)],
    ),
    "float64": (
        lambda: processed(td.Normal(t([1.0], dtype=torch.float64), 2)),
        [stats.norm(1, 2)],
    ),
    "product": (
        lambda: MultipleIndependent(
            [td.Gamma(t([2.0]), 1), BoxUniform(t([0.0, 0]), t([1.0, 2])), td.Beta(t([2.0]), 2)]
        ),
        [None, stats.uniform(0, 1), stats.uniform(0, 2), None],
    ),
    "custom": (
        lambda: processed(Custom(), lower_bound=torch.zeros(2), upper_bound=torch.ones(2)),
        [None, None],
    ),
    "mixture": (
        lambda: td.MixtureSameFamily(
            td.Categorical(torch.ones(2)), td.Independent(td.Normal(torch.eye(2), 1), 1)
        ),
        [None, None],
    ),
    "simplex": (lambda: td.Dirichlet(torch.ones(2)), [None, None]),
    "discrete": (
        lambda: MultipleIndependent([td.Normal(t([0.0]), 1), td.Binomial(2, t([0.5]))]),
        [stats.norm(), None],
    ),
    "disc": (Disc, [None, None]),
}


@pytest.mark.parametrize("name", PRIORS)
def test_support_and_marginals(name):
    make, marginals = PRIORS[name]
    original, dim = make(), len(marginals)
    prior = describe_prior(original, dim)
    assert (prior.live is not None) == (name in ("simplex", "discrete", "disc"))

    rng = np.random.default_rng(0)
    edges = rng.choice([-1, -1e-9, 0, 0.1, 0.5, 0.7, 1, 1 + 1e-9, 1.5, 2], (2000, dim))
    theta = np.concatenate([edges, rng.normal(0.5, 1, (2000, dim))])
    inside = prior.contains(theta)
    np.testing.assert_array_equal(inside, within_support(original, t(theta).float()))
    assert inside.any()
    assert (theta[inside] >= prior.low - 1e-7).all()
    assert (theta[inside] <= prior.high + 1e-7).all()
    assert not prior.contains(np.array([[np.nan] * dim, [np.inf] * dim])).any()

    for column, marginal in enumerate(marginals):
        expected = marginal.cdf(theta[:, column]) if marginal else np.nan
        np.testing.assert_allclose(prior.cdf(theta)[:, column], expected, atol=1e-6)


def test_a_prior_over_other_parameters_is_refused():
    posterior, _ = sbi_posterior(prior=BoxUniform(torch.zeros(3), torch.ones(3)), num_transforms=1)
    with pytest.raises(InputError, match="not over its 2 parameters"):
        load_posterior(posterior, LoadOptions())


def test_a_support_that_is_no_box_keeps_the_prior_in_torch(tmp_path):
    path = tmp_path / "posterior.h5"
    info = pack(sbi_posterior(prior=Disc(), num_transforms=1)[0], path)
    assert (info.kind, info.portable) == ("maf", False)
    with pytest.raises(InputError, match="--trust"):
        load_posterior(path, LoadOptions())
    prior = load_posterior(path, LoadOptions(trust=True)).info.prior
    assert prior.contains(np.array([[0.6, 0.6], [0.8, 0.8]])).tolist() == [True, False]


def _one(value):
    return torch.tensor([float(value)])


def _exp(base):
    return torch.distributions.TransformedDistribution(base, torch.distributions.ExpTransform())


def test_the_density_that_is_kept_is_torchs_own():
    d = torch.distributions
    parts = [
        d.Beta(_one(2), _one(5)),
        d.Cauchy(_one(1), _one(3)),
        d.Exponential(_one(4)),
        d.Gamma(_one(2), _one(0.5)),
        d.HalfCauchy(_one(2)),
        d.HalfNormal(_one(2)),
        d.MultivariateNormal(torch.ones(2), torch.tensor([[1e-8, 0.9], [0.9, 1e8]])),
        d.Laplace(_one(-1), _one(2)),
        d.LogNormal(_one(1), _one(0.5)),
        d.Normal(_one(3), _one(2)),
        d.StudentT(_one(3), _one(1), _one(2)),
        BoxUniform(torch.tensor([1.0, -2.0]), torch.tensor([4.0, 0.0])),
        _exp(d.Uniform(_one(-3), _one(2))),
        _exp(d.Normal(_one(-3), _one(2))),
    ]
    torch.manual_seed(0)
    prior = MultipleIndependent(parts)
    theta = prior.sample((50,))
    kept = describe_prior(prior, 16).density(theta.double().numpy())
    np.testing.assert_allclose(kept, prior.log_prob(theta), atol=1e-3)


def test_marginals_alone_give_no_density():
    described = describe_prior(
        torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2)), 2
    )
    assert replace(described, factors=None).density is None
    assert describe_prior(torch.distributions.Gumbel(_one(0), _one(1)), 1).density is None
