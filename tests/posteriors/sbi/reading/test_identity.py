"""Posteriors that share a network, but not a prior or a potential, have their own fingerprints."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from sbi.analysis import conditional_potential
from sbi.inference import MCMCPosterior, likelihood_estimator_based_potential
from sbi.inference.posteriors import EnsemblePosterior
from sbi.utils import RestrictedPrior
from sbi_kinds import BOX, X, hushed, sbi_potential, trained
from torch import distributions

import cp4sbi_cli as cp
from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.packed import packed_info

pytestmark = pytest.mark.usefixtures("few_particles")

TRUSTING = cp.LoadOptions(trust=True)
ONES = torch.ones(2)


def nle(prior):
    network = trained("nle-mcmc").potential_fn.likelihood_estimator
    return MCMCPosterior(
        likelihood_estimator_based_potential(network, prior, None, False)[0], prior
    )


def gamma(shape):
    return nle(distributions.Independent(distributions.Gamma(shape * ONES, ONES), 1))


def correlated(r):
    return nle(distributions.MultivariateNormal(ONES, torch.tensor([[1, r], [r, 1]])))


def conditioned(value):
    whole = nle(BOX)
    parts = conditional_potential(whole.potential_fn, whole.theta_transform, BOX, value * ONES, [1])
    return MCMCPosterior(parts[0], parts[2], parts[1])


def normal(theta, x_o, width):
    return -(((theta - x_o) / width) ** 2).sum(-1)


class Normal:
    def __init__(self, width):
        self.width = np.float32([width])

    def __call__(self, theta, x_o):
        return normal(theta, x_o, torch.tensor(self.width))


def scripted(text):
    """A potential as a notebook defines it."""
    cell = {"__name__": "__main__"}
    exec(text + "\ndef potential(theta, x_o): return f(theta - x_o).sum(-1)", cell)
    return MCMCPosterior(cell["potential"], BOX)


def sides(right):
    rule = (lambda t: t[:, 0] > 0) if right else (lambda t: t[:, 0] < 0)
    return nle(RestrictedPrior(BOX, rule))


PAIRS = {
    "shape": (gamma, 2, 3),
    "correlation": (correlated, 0.8, -0.8),
    "restriction": (sides, True, False),
    "condition": (conditioned, 0.1, 0.2),
    "member": (lambda shape: EnsemblePosterior([gamma(2), gamma(shape)]), 3, 4),
    "closure": (lambda w: MCMCPosterior(lambda theta, x_o: normal(theta, x_o, w), BOX), 1, 2),
    "partial": (lambda w: MCMCPosterior(partial(normal, width=w), BOX), 1, 2),
    "object": (lambda w: MCMCPosterior(Normal(w), BOX), 1, 2),
    "global": (scripted, "w = 1\nf = lambda t: -w * t**2", "w = 2\nf = lambda t: -w * t**2"),
    "code": (scripted, "f = lambda t: -t.abs()", "f = lambda t: -t.square()"),
}


def fingerprint(source):
    return load_posterior(source, TRUSTING).info.fingerprint


@pytest.mark.parametrize("name", PAIRS)
def test_only_a_real_difference_changes_the_fingerprint(name):
    make, one, other = PAIRS[name]
    with hushed():
        first, used, second = make(one), make(one), make(other)
        if name not in ("condition", "member"):
            sbi_potential(used, np.float32([[0.5, 3], [-0.5, 3]]) if "shape" not in name else [X])
        if name == "correlation":
            assert used.potential_fn.prior.precision_matrix is not None
    assert fingerprint(first) == fingerprint(used) != fingerprint(second)


def labelled(order):
    """Small integers that collide keep their order in a set, where strings' varies by process."""
    with hushed():
        prior = distributions.MultivariateNormal(ONES, torch.tensor([[1, 0.5], [0.5, 1]]))
        prior.labels = set("abcdef"), set(order)
        return nle(prior)


def test_the_order_of_a_set_does_not_count():
    assert list({0, 8}) != list(set([8, 0]))  # noqa: C405
    assert fingerprint(labelled([0, 8])) == fingerprint(labelled([8, 0]))


def test_another_process_agrees_on_pickles_and_packed_files(tmp_path):
    # That process saved labelled([0, 8]), and packed it under this fingerprint.
    saved, expected = Path(__file__).with_name("labelled.pt"), "eb3bf308dcf6f495a9e8e58df2939491"
    assert cp.pack(saved, tmp_path / "p.h5", trust=True).fingerprint == expected
    assert packed_info(tmp_path / "p.h5").fingerprint == fingerprint(tmp_path / "p.h5") == expected


def test_a_calibrator_refuses_the_same_network_under_another_prior():
    with hushed():
        own, other = gamma(2), gamma(3)
    rows = {"theta": np.random.default_rng(0).gamma(2, size=(2, 2)), "x": [X, X + 0.1]}
    calibrator = cp.calibrate(cp.score(rows, own, draws=20), "self")
    with pytest.raises(cp.InputError, match="is not the posterior"):
        cp.region(calibrator, {"x": [X]}, other)
