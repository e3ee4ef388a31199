"""What every kind of posterior promises to the rest of the tool."""

import pickle
import random

import numpy as np
import pytest
import torch
from sbi_kinds import Counting, X, loaded, trained

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors.drawing import draw
from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.protocol import LoadOptions

pytestmark = pytest.mark.usefixtures("few_particles")

EMBEDDED_IN_TORCH = ["npse-ode", "npse-torch", "made", "zuko", "mnpe", "nre-rejection"]
KINDS = [
    *EMBEDDED_IN_TORCH,
    *["npse", "fmpe", "zuko-circular", "vi", "nle-mcmc", "npe-mcmc", "ensemble", "ensemble-mixed"],
]


def global_states():
    numpy_state = np.random.get_state()  # noqa: NPY002
    return torch.get_rng_state().tolist(), numpy_state[1].tolist(), random.getstate()


def sample(posterior, seed, x=X):
    return posterior.given(x).sample(20, np.random.default_rng(seed))[0]


@pytest.mark.parametrize("name", KINDS)
def test_draws_depend_on_the_generator_alone_and_leave_no_trace(name, capfd, recwarn):
    posterior = loaded(name)
    sent = pickle.loads(pickle.dumps(posterior))
    recwarn.clear()
    capfd.readouterr()
    before = global_states()
    first = sample(posterior, 1)
    assert global_states() == before
    assert not np.array_equal(first, sample(posterior, 2))
    torch.manual_seed(99)
    sample(sent, 3, X + 0.1)
    assert np.array_equal(first, sample(sent, 1))
    assert first.shape == (20, 2)
    assert capfd.readouterr() == ("", "") and not recwarn


@pytest.mark.parametrize("name", KINDS)
def test_an_x_that_overflows_is_flagged(name, recwarn):
    posterior = loaded(name)
    recwarn.clear()
    conditional = posterior.given(np.float32([3e38, -3e38]))
    drawn = draw(conditional, posterior.info.prior, 50, np.random.default_rng(0))
    assert drawn.flagged and np.isfinite(drawn.theta).all()
    if posterior.info.density != "none":
        plain, wild = conditional.log_prob(np.float64([X, [np.nan, 1e300]]))
        assert plain < np.inf and wild == -np.inf
    assert not [str(warning) for warning in recwarn]


@pytest.mark.parametrize("name", EMBEDDED_IN_TORCH)
def test_x_is_embedded_once(name):
    posterior = loaded(name)
    Counting.seen = 0
    conditional = posterior.given(X)
    conditional.sample(30, np.random.default_rng(0))
    assert (Counting.seen, conditional.embedding.shape) == (1, (5,))


@pytest.mark.parametrize("name", ["npse-torch", "zuko", "nle-mcmc"])
@pytest.mark.parametrize("device", ["cuda:99", "abacus", "meta"])
def test_a_missing_device_is_bad_input(name, device):
    with pytest.raises(InputError, match=f"--device {device} is not available"):
        load_posterior(trained(name), LoadOptions(device=device))
