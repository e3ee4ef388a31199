"""zuko's flows give, from arrays, the very draws and densities that they give in torch."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
import zuko
from flow_kit import sbi_log_prob, sbi_posterior, simulate
from sbi.inference.posteriors import DirectPosterior
from sbi.neural_nets.embedding_nets import FCEmbedding
from sbi.neural_nets.estimators import ZukoFlow
from sbi.neural_nets.net_builders.flow import build_zuko_flow
from sbi.utils import BoxUniform, MultipleIndependent
from torch import distributions, nn

from cp4sbi_cli.posteriors.load import open_model
from cp4sbi_cli.posteriors.model import RunningModel
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.posteriors.sbi.reading.direct import describe
from cp4sbi_cli.posteriors.sbi.running.direct import describe as left_to_sbi
from cp4sbi_cli.posteriors.sbi.running.runtime import seeded
from cp4sbi_cli.posteriors.tuned.engine import engines
from cp4sbi_cli.posteriors.tuned.torch_noise import BLOCK, torch_noise

SMALL = {"num_transforms": 2, "hidden_features": 12}
ONE = torch.ones(1)


def flow(model, dim, prior=None, data=None, **options):
    """As `sbi_posterior`, with any of zuko's own options."""
    build = partial(build_zuko_flow, model, **SMALL | options)
    return sbi_posterior(build, dim, prior, data)


def assert_as_in_torch(posterior, x, monkeypatch, portable=True):
    model = open_model(posterior, LoadOptions())[0]
    in_torch = RunningModel(replace(model, recipe=left_to_sbi(posterior)), LoadOptions())
    theirs = in_torch.given(x)
    draws, log_prob = theirs.sample(70, np.random.default_rng(0))
    # Twice as far out too: past the ends of the splines, and of a bounded range.
    theta = np.concatenate([draws, 2 * draws - draws.mean(axis=0)]).astype(np.float32).astype(float)
    expected, spread = theirs.log_prob(theta), draws.std(axis=0)

    assert (model.recipe.builder, model.info().portable) == ("tuned", portable)
    assert model.info().fingerprint == in_torch.info.fingerprint
    for name in engines():
        monkeypatch.setenv("CP4SBI_ENGINE", name)
        ours = RunningModel(model, LoadOptions()).given(x)
        found = ours.sample(70, np.random.default_rng(0))
        np.testing.assert_allclose(found[0] / spread, draws / spread, atol=1e-3, rtol=1e-5)
        np.testing.assert_allclose(found[1], log_prob, atol=3e-3)
        np.testing.assert_allclose(ours.log_prob(theta), expected, atol=3e-3, rtol=1e-4)
        assert ours.embedding == pytest.approx(theirs.embedding, abs=1e-5)


@pytest.mark.parametrize(("dim", "n"), [(1, 0), (1, 1), (3, 5), (2, 8), (3, 7), (2, BLOCK + 3)])
def test_the_noise_is_torchs(dim, n):
    theirs, ours = np.random.default_rng(n), np.random.default_rng(n)
    with seeded(theirs, torch.device("cpu")):
        expected = torch.cat([block.normal_() for block in torch.empty(n, dim).split(BLOCK)])
    np.testing.assert_allclose(torch_noise(dim, n, ours).T, expected, atol=1e-5)
    assert ours.random() == theirs.random()


@pytest.mark.parametrize("dim", [1, 2, 10])
@pytest.mark.parametrize("model", ["zuko_maf", "zuko_nsf"])
def test_sbis_default_networks(model, dim, monkeypatch):
    posterior, xs = sbi_posterior(model, dim)
    assert_as_in_torch(posterior, xs[0], monkeypatch)


CHAIN_AND_LONER = torch.tensor([[1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 1, 1], [0, 0, 0, 1]]).bool()


@pytest.mark.parametrize(
    ("model", "dim", "options"),
    [
        ("MAF", 5, {"randperm": True, "hidden_features": [7, 31, 9], "activation": nn.ELU}),
        ("MAF", 9, {"hidden_features": [4], "activation": nn.Tanh}),  # fewer units than degrees
        ("MAF", 3, {"passes": 1, "z_score_x": "none", "z_score_y": "none"}),
        ("MAF", 4, {"adjacency": CHAIN_AND_LONER, "z_score_x": "structured"}),
        ("NSF", 5, {"passes": 2, "randperm": True, "bins": 2, "activation": nn.SiLU}),
        ("NSF", 3, {"bins": 23, "slope": 0.05, "num_transforms": 1}),
        ("NSF", 1, {"activation": nn.ELU, "embedding_net": FCEmbedding(3, 4)}),
        ("MAF", 2, {"embedding_net": nn.LayerNorm(3)}),
    ],
)
def test_other_sizes_orders_and_activations(model, dim, options, monkeypatch):
    posterior, xs = flow(model, dim, data=simulate(dim, scale=[0.5, 2], offset=0.7), **options)
    assert_as_in_torch(posterior, xs[1], monkeypatch)


@pytest.mark.parametrize("net", [nn.GELU(), FCEmbedding(3, 4, activation=nn.GELU)])
def test_an_embedding_that_stays_in_torch(net, monkeypatch):
    posterior, xs = flow("MAF", 2, embedding_net=net)
    assert_as_in_torch(posterior, xs[0], monkeypatch, portable=False)


def test_a_flow_that_zuko_built_itself(monkeypatch):
    torch.manual_seed(0)
    net = zuko.flows.NSF(2, 3, hidden_features=[16, 16], activation=nn.ELU)
    estimator = ZukoFlow(net, nn.Identity(), torch.Size([2]), torch.Size([3]))
    posterior = DirectPosterior(estimator, BoxUniform(-torch.ones(2), torch.ones(2)))
    assert_as_in_torch(posterior, np.ones(3, np.float32), monkeypatch)


def test_the_z_scoring_of_sbi_before_0_28(monkeypatch):
    posterior, xs = flow("MAF", 2, data=simulate(2, scale=[1e-3, 50], offset=[0.01, -20]))
    steps = posterior.posterior_estimator.net.transform.transforms
    scaling = {"loc": -steps[0].mean / steps[0].std, "scale": 1 / steps[0].std, "buffer": True}
    steps[0] = zuko.flows.UnconditionalTransform(distributions.AffineTransform, **scaling)
    assert_as_in_torch(posterior, xs[0], monkeypatch)


def unconstrained(model, prior):
    torch.manual_seed(0)
    data = prior.sample((200,)), simulate(2)[1]
    return flow(model, 2, prior, data, z_score_x="transform_to_unconstrained", x_dist=prior)


@pytest.mark.parametrize(
    "prior",
    [
        BoxUniform(torch.tensor([-1e-6, 2e9]), torch.tensor([1e-6, 5e9])),
        distributions.MultivariateNormal(torch.tensor([1.0, -3]), 4 * torch.eye(2)),
        distributions.Independent(distributions.Gamma(torch.full((2,), 2.0), ONE), 1),
        MultipleIndependent(
            [
                distributions.Beta(ONE, ONE),
                distributions.Normal(ONE, ONE),
                distributions.Pareto(ONE, 3),
            ]
        ),
    ],
    ids=["box", "normal", "positive", "mixed"],
)
def test_maps_to_unconstrained_space(prior, monkeypatch):
    posterior, xs = unconstrained("NSF", prior)
    assert_as_in_torch(posterior, xs[0], monkeypatch)


def test_the_ends_of_a_range_and_draws_that_reach_them_have_sbis_density():
    posterior, xs = unconstrained("MAF", BoxUniform(torch.zeros(2), torch.ones(2)))
    model = open_model(posterior, LoadOptions())[0]
    with torch.no_grad():
        posterior.posterior_estimator.net.transform.transforms[1].hyper[-1].bias[2] -= 16
    shifted = replace(model, recipe=describe(posterior))
    conditional = RunningModel(shifted, LoadOptions()).given(xs[0])
    draws, log_prob = conditional.sample(200, np.random.default_rng(0))
    assert (draws[:, 1] == 1 - 2**-23).any()
    np.testing.assert_allclose(conditional.log_prob(draws), log_prob, atol=1e-3)
    ends = np.array([[0.5, 1], [0, 0.5]])
    expected = sbi_log_prob(posterior, ends, xs[0])
    np.testing.assert_allclose(conditional.log_prob(ends), expected, rtol=1e-3)
    assert (conditional.log_prob(np.array([[0.5, 1.001], [np.nan, 0.5]])) == -np.inf).all()


def last(posterior):
    return posterior.posterior_estimator.net.transform.transforms[-1]


@pytest.mark.parametrize(
    "change",
    [
        lambda posterior: setattr(last(posterior), "passes", 2),
        lambda posterior: last(posterior).hyper[0].mask.fill_(True),
        lambda posterior: last(posterior).hyper.__setitem__(1, nn.Tanh()),
        lambda posterior: last(posterior).hyper[0].register_forward_hook(print),
        lambda posterior: posterior.posterior_estimator.net.base.scale.fill_(2),
        lambda posterior: posterior.posterior_estimator.double(),
    ],
)
def test_altered_networks_are_left_to_sbi(change):
    posterior, _ = flow("MAF", 3)
    assert describe(posterior) is not None
    change(posterior)
    assert describe(posterior) is None


@pytest.mark.parametrize(
    ("model", "dim", "options", "reason"),
    [
        ("MAF", 2, {"activation": nn.GELU}, "GELU"),
        ("MAF", 2, {"activation": partial(nn.ELU, 0.5)}, "ELU"),
        ("MAF", 2, {"residual": True}, "Residual"),
        ("MAF", 2, {"hidden_features": []}, "no hidden layer"),
        ("MAF", 1, {"normalize": True}, "LayerNorm"),
        ("NCSF", 2, {"z_score_x": "none"}, "base"),
        ("NICE", 2, {}, "Coupling"),
        ("SOSPF", 2, {}, "neither"),
    ],
)
def test_other_flows_are_left_to_sbi_with_the_reason(model, dim, options, reason, monkeypatch):
    notes = []
    monkeypatch.setattr("cp4sbi_cli.errors.log.info", notes.append)
    assert describe(flow(model, dim, **options)[0]) is None
    assert reason in notes[0]
