"""A network that differs in any way from those we know is left to sbi."""

import numpy as np
import pytest
import torch
from flow_kit import sbi_draws, sbi_log_prob, sbi_posterior, simulate
from nflows.transforms import MaskedAffineAutoregressiveTransform, PointwiseAffineTransform
from nflows.transforms.made import MADE

from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.posteriors.sbi.reading.direct import describe

SMALL = {"num_transforms": 2, "hidden_features": 8}


class Subclass(MADE):
    pass


def last_made(posterior):
    return posterior.posterior_estimator.net._transform._transforms[-2].autoregressive_net


@pytest.mark.parametrize(
    "change",
    [
        lambda made: setattr(made, "__class__", Subclass),
        lambda made: setattr(made.blocks[1], "activation", torch.relu),
        lambda made: setattr(made.final_layer, "forward", torch.sin),
        lambda made: made.final_layer.register_forward_hook(print),
        lambda made: made.blocks[0].linear.mask.fill_(0),
        lambda made: made.double(),
    ],
)
def test_altered_networks(change):
    posterior, _ = sbi_posterior(dim=3, **SMALL)
    assert describe(posterior) is not None
    change(last_made(posterior))
    assert describe(posterior) is None


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("maf", {"use_batch_norm": True, **SMALL}),
        ("nsf", {"use_batch_norm": True, **SMALL}),
        ("maf_rqs", SMALL),
        ("made", {}),
    ],
)
def test_other_estimators(model, options):
    assert describe(sbi_posterior(model, **options)[0]) is None


@pytest.mark.parametrize("bare", [False, True], ids=["sbi 0.23 to 0.27", "sbi 0.22"])
def test_flows_as_earlier_releases_held_them_are_still_portable(bare):
    posterior, xs = sbi_posterior(data=simulate(2, scale=[1e-3, 50], offset=[0.1, -20]), **SMALL)
    theta = sbi_draws(posterior, 20, xs[0])
    expected = sbi_log_prob(posterior, theta, xs[0])
    flow = posterior.posterior_estimator.net
    mean, std = flow._transform._transforms[0].mean, flow._transform._transforms[0].std
    flow._transform._transforms[0] = PointwiseAffineTransform(-mean / std, 1 / std)
    if bare:
        posterior.posterior_estimator, posterior._x_shape = flow, torch.Size([1, 3])
    loaded = load_posterior(posterior, LoadOptions())
    assert loaded.info.portable
    np.testing.assert_allclose(loaded.given(xs[0]).log_prob(theta), expected, atol=1e-3)


def test_probes_notice_a_change_that_the_structure_does_not_show(monkeypatch):
    original = MaskedAffineAutoregressiveTransform._unconstrained_scale_and_shift
    monkeypatch.setattr(
        MaskedAffineAutoregressiveTransform,
        "_unconstrained_scale_and_shift",
        lambda self, values: original(self, values + 0.02),
    )
    posterior, xs = sbi_posterior(**SMALL)
    assert describe(posterior) is not None
    theta = np.random.default_rng(0).standard_normal((20, 2))
    found = load_posterior(posterior, LoadOptions()).given(xs[0]).log_prob(theta)
    np.testing.assert_allclose(found, sbi_log_prob(posterior, theta, xs[0]), atol=1e-4)
