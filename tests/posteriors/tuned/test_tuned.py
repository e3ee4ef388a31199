"""The tuned path gives what sbi gives, on every engine."""

import numpy as np
import pytest
import torch
from flow_kit import sbi_draws, sbi_log_prob, sbi_posterior, simulate
from sbi.neural_nets.embedding_nets import CNNEmbedding, FCEmbedding, PermutationInvariantEmbedding
from scipy import stats
from torch import nn

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors.load import load_posterior, open_model
from cp4sbi_cli.posteriors.model import RunningModel
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.posteriors.tuned.engine import engines

MODELS = ["maf", "nsf", "mdn"]
FEW = {"num_transforms": 2}


@pytest.fixture
def on_engines(monkeypatch):
    """Load a posterior once for each engine that runs here; NumPy's comes last."""

    def load(posterior):
        model, loaded = open_model(posterior, LoadOptions())[0], []
        for name in engines():
            monkeypatch.setenv("CP4SBI_ENGINE", name)
            loaded.append(RunningModel(model, LoadOptions()))
        return loaded

    return load


def assert_matches_sbi(tuned, posterior, x, portable=True):
    assert tuned._model.recipe.builder == "tuned"
    assert tuned.info.portable == portable
    conditional = tuned.given(x)
    draws, log_prob = conditional.sample(70, np.random.default_rng(0))
    np.testing.assert_allclose(conditional.log_prob(draws), log_prob, atol=1e-3)
    # Twice as far out too, and past the ends of the splines.
    theta = np.concatenate([draws, 2 * draws - draws.mean(axis=0)]).astype(np.float32)
    expected = sbi_log_prob(posterior, theta, x)
    found = conditional.log_prob(theta.astype(float))
    np.testing.assert_allclose(found, expected, atol=1e-3, rtol=1e-5)


@pytest.mark.parametrize("dim", [1, 2, 5, 10])
@pytest.mark.parametrize("model", MODELS)
def test_default_networks_match_sbi_in_density_and_draws(model, dim, on_engines):
    posterior, xs = sbi_posterior(model, dim)
    theirs = sbi_draws(posterior, 1200, xs[0])
    loaded = on_engines(posterior)
    for tuned in loaded:
        assert (tuned.info.kind, tuned.info.dim, tuned.info.x_shape) == (model, dim, (3,))
        assert_matches_sbi(tuned, posterior, xs[0])

    conditional = loaded[0].given(xs[0])
    assert conditional.embedding is None
    ours, log_prob = conditional.sample(10_000, np.random.default_rng(1))
    directions = np.vstack([np.eye(dim), np.random.default_rng(2).standard_normal((3, dim))])
    pairs = [(ours @ v, theirs @ v) for v in directions] + [
        (log_prob, conditional.log_prob(theirs))
    ]
    # About a hundred comparisons over all cases.
    assert min(stats.ks_2samp(*pair, method="asymp").pvalue for pair in pairs) > 1e-4


@pytest.mark.parametrize(
    ("model", "dim", "options"),
    [
        ("maf", 3, {"hidden_features": 7, "num_transforms": 3, "num_blocks": 4}),
        ("maf", 4, {"hidden_features": 131, "num_transforms": 1, "num_blocks": 0}),
        ("maf", 9, {"hidden_features": 4, **FEW}),  # fewer units than degrees
        ("maf", 2, {"dropout_probability": 0.3, **FEW}),
        ("nsf", 3, {"hidden_features": 13, "num_transforms": 3, "num_bins": 2, "num_blocks": 3}),
        ("nsf", 4, {"num_transforms": 1, "num_bins": 23, "tail_bound": 1.5, "num_blocks": 1}),
        ("nsf", 1, {"hidden_features": 9, "hidden_layers_spline_context": 3, **FEW}),
        ("mdn", 3, {"hidden_features": 9, "num_components": 1}),
    ],
)
def test_other_widths_and_depths(model, dim, options, on_engines):
    posterior, xs = sbi_posterior(model, dim, **options)
    for tuned in on_engines(posterior):
        assert_matches_sbi(tuned, posterior, xs[1])


@pytest.mark.parametrize(
    ("of_theta", "of_x"), [("none", "structured"), ("structured", "none"), ("none", "none")]
)
@pytest.mark.parametrize("model", MODELS)
def test_every_z_scoring(model, of_theta, of_x):
    data = simulate(3, scale=[0.5, 1, 2], offset=0.7)
    options = {"z_score_theta": of_theta, "z_score_x": of_x} | ({} if model == "mdn" else FEW)
    posterior, xs = sbi_posterior(model, data=data, **options)
    assert_matches_sbi(load_posterior(posterior, LoadOptions()), posterior, xs[2])


@pytest.mark.parametrize("model", MODELS)
def test_tiny_scales_beside_large_ones_and_large_offsets(model):
    data = simulate(3, scale=[1e-9, 1e3, 1], offset=[0, -5e3, 1e5])
    posterior, xs = sbi_posterior(model, data=data, **({} if model == "mdn" else FEW))
    tuned = load_posterior(posterior, LoadOptions())
    assert_matches_sbi(tuned, posterior, xs[0])
    # float32 has only some hundreds of values this close to 1e5.
    draws, _ = tuned.given(xs[0]).sample(2000, np.random.default_rng(0))
    assert len(np.unique(draws[:, 2])) > 1990


@pytest.mark.parametrize("model", ["maf", "nsf"])
def test_engines_agree_and_use_the_generator_alike_for_any_count(model, on_engines):
    posterior, xs = sbi_posterior(model, 3, **FEW)
    *others, reference = (tuned.given(xs[0]) for tuned in on_engines(posterior))
    for n in (0, 1, 3, 16, 17, 64, 65, 2049):
        rng = np.random.default_rng(n)
        draws, log_prob = reference.sample(n, rng)
        assert (draws.shape, log_prob.shape) == ((n, 3), (n,))
        np.testing.assert_allclose(reference.log_prob(draws), log_prob, atol=1e-3)
        for conditional in others:
            same = np.random.default_rng(n)
            found = conditional.sample(n, same)
            assert same.bit_generator.state == rng.bit_generator.state
            np.testing.assert_allclose(found[0], draws, atol=1e-4, rtol=1e-4)
            np.testing.assert_allclose(found[1], log_prob, atol=1e-3)
            np.testing.assert_allclose(conditional.log_prob(draws), log_prob, atol=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("model", MODELS)
def test_nan_stays_nan_and_spoils_no_other_point(model, on_engines):
    posterior, xs = sbi_posterior(model, 2, **({} if model == "mdn" else FEW))
    for tuned in on_engines(posterior):
        log_prob = tuned.given(xs[0]).log_prob(np.array([[0, 0], [np.nan, 0], [1e6, -1e6]]))
        assert np.isfinite(log_prob[0])
        assert np.isnan(log_prob[1])
        assert log_prob[2] < -1e4
        _, log_prob = tuned.given(np.full(3, np.nan, np.float32)).sample(
            5, np.random.default_rng(0)
        )
        assert np.isnan(log_prob).all()


def test_an_engine_that_cannot_run_is_refused(monkeypatch):
    monkeypatch.setenv("CP4SBI_ENGINE", "abacus")
    with pytest.raises(InputError, match=r"Choose from .*numpy"):
        load_posterior(sbi_posterior(**FEW)[0], LoadOptions())


class Logarithm(nn.Module):
    def forward(self, x):
        return x.log()


def test_an_embedding_that_takes_only_positive_x_keeps_the_tuned_flow():
    theta, x = simulate(2, x_shape=(30,))
    options = {"embedding_net": Logarithm(), "z_score_x": "none", **FEW}
    posterior, xs = sbi_posterior(data=(theta, x.abs()), **options)
    assert_matches_sbi(load_posterior(posterior, LoadOptions()), posterior, xs[0], portable=False)


def trials():
    theta, x = simulate(2, x_shape=(5, 2))
    x[::2, 3:] = torch.nan
    return theta, x


@pytest.mark.parametrize(
    ("make_net", "data", "portable"),
    [
        (lambda: FCEmbedding(3, 4, num_layers=3, enable_layer_norm=True), simulate(2), True),
        (lambda: FCEmbedding(3, 4, activation=nn.Tanh), simulate(2), True),
        (lambda: nn.Sequential(nn.Flatten(), nn.Linear(6, 4)), simulate(2, x_shape=(2, 3)), True),
        (lambda: FCEmbedding(3, 4, activation=nn.GELU), simulate(2), False),
        (lambda: CNNEmbedding((12, 12), output_dim=4), simulate(2, x_shape=(12, 12)), False),
        (
            lambda: PermutationInvariantEmbedding(FCEmbedding(2, 3), 3, output_dim=4),
            trials(),
            False,
        ),
    ],
)
def test_embeddings(make_net, data, portable):
    padded = bool(data[1].isnan().any())
    z_score_x = "none" if padded else "independent"
    posterior, xs = sbi_posterior(data=data, embedding_net=make_net(), z_score_x=z_score_x, **FEW)
    tuned = load_posterior(posterior, LoadOptions())
    assert (tuned.info.nan_padding, tuned.info.x_shape) == (padded, xs.shape[1:])
    assert_matches_sbi(tuned, posterior, xs[0], portable)
    expected = posterior.posterior_estimator.embedding_net(data[1][:1])[0].detach()
    np.testing.assert_allclose(tuned.given(xs[0]).embedding, expected, atol=1e-5)
