"""The user's own posteriors, and things that are passed for one."""

import pickle

import numpy as np
import pytest
from kit import Gaussian, cli

import cp4sbi_cli as cp
from cp4sbi_cli.posteriors.drawing import draw, row_rng
from cp4sbi_cli.posteriors.plugin import PluginPosterior

ROWS = Gaussian().simulate(12, seed=0)


class WithGiven(Gaussian):
    info = "a model"

    def given(self, x):
        raise AssertionError("this is the user's own method")


def test_a_plugin_may_have_any_other_members():
    scores = [cp.score(ROWS, model, draws=20).table().score for model in (WithGiven(), Gaussian())]
    np.testing.assert_array_equal(*scores)


class Distribution:
    def sample(self, sample_shape=()):
        return np.zeros(sample_shape)


@pytest.mark.parametrize("thing", [np.ones((9, 2)), 3, {}, len, Gaussian, Distribution()])
def test_what_is_no_posterior_is_told_what_is_taken(thing):
    with pytest.raises(cp.InputError, match=r"Give an sbi posterior.*sample\(x, n, rng\)"):
        cp.score(ROWS, thing)


def test_a_git_lfs_pointer_is_named(tmp_path):
    (tmp_path / "model.pt").write_text("version https://git-lfs.github.com/spec/v1\nsize 9\n")
    ran = cli("pack", tmp_path / "model.pt", "--trust", "-o", tmp_path / "p.h5", code=2)
    assert "git lfs pull" in ran.err


class Leaky:
    """Uniform on three times the prior's range."""

    def __init__(self, low, high):
        self.prior_bounds = [(low, high)]

    def sample(self, x, n, rng):
        ((low, high),) = self.prior_bounds
        return rng.uniform(2 * low - high, 2 * high - low, (n, 1))


@pytest.mark.parametrize(
    ("low", "high", "sampler"),
    [(2459000.1, 2459000.2, 2), (1e-60, 3e-60, 2), (1e40, 2e40, 2), (-0.1, 0.7, 1)],
)
def test_prior_bounds_are_kept_exactly(low, high, sampler):
    posterior = pickle.loads(pickle.dumps(PluginPosterior(Leaky(low, high))))
    drawn = draw(posterior.given(np.zeros(1)), posterior.info.prior, 2000, np.random.default_rng(0))
    assert low <= drawn.theta.min() and drawn.theta.max() <= high
    assert np.exp(drawn.log_acceptance) == pytest.approx(1 / 3, abs=0.03)
    assert posterior.info.prior.contains(np.array([[low], [high]])).all()
    assert posterior.info.sampler == sampler


def test_a_row_has_its_own_stream_at_any_precision():
    def first(x):
        return row_rng(0, np.asarray(x)).random()

    assert len({first([x]) for x in (2459000.01, 2459000.02, 1e40, 2e40, 1e-60, 0.0)}) == 6
    assert first([0.5, -0.0, np.nan]) == first(np.float32([0.5, 0.0, -np.nan]))
    assert first([0.1, -0.0, np.nan]) == first([0.1, 0.0, -np.nan])
