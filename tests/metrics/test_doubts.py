import numpy as np
import pytest

from cp4sbi_cli.metrics.doubts import narrow_proposal, repeats_theta

RNG = np.random.default_rng(0)
N = 1000
INDEPENDENT = {
    "continuous": RNG.normal(size=(N, 2)),
    "counts": RNG.poisson(3, (N, 2)),
    "many whole numbers": RNG.integers(0, 3000, (N, 1)),
    "rare flag": RNG.random((N, 1)) < 0.02,
    "a grid": 0.1 * RNG.integers(0, 40, (N, 1)),
    "sorted grid": np.sort(0.25 * RNG.integers(0, 8, (N, 1)), axis=0),
    "three decimals": RNG.normal(size=(N, 1)).round(3),
    "two digits": np.array([[float(f"{v:.2g}")] for v in RNG.lognormal(size=N)]),
    "spike and slab": RNG.normal(size=(N, 1)) * (RNG.random((N, 1)) < 0.5),
    "coarse float32": (1e10 + 3e4 * RNG.normal(size=(N, 1))).astype(np.float32),
}
COPIED = {
    "40 × 25": RNG.normal(size=(40, 1)).repeat(25, axis=0),
    "pairs, shuffled": RNG.permutation(RNG.normal(size=(500, 3)).repeat(2, axis=0)),
    "uneven": RNG.normal(size=(300, 2)).repeat(RNG.integers(1, 6, 300), axis=0),
    "beside a flag": np.c_[RNG.integers(0, 2, 100), RNG.normal(size=100)].repeat(10, axis=0),
    "whole numbers": RNG.integers(0, 10**5, (40, 1)).repeat(25, axis=0),
    "rounded": RNG.normal(size=(100, 2)).round(4).repeat(10, axis=0),
}


@pytest.mark.parametrize("name", [*INDEPENDENT, *COPIED])
def test_copies_of_theta_are_told_from_chance_repeats(name):
    theta = (INDEPENDENT | COPIED)[name].astype(float)
    assert repeats_theta(theta, np.zeros(theta.shape[1], bool)) == (name in COPIED)


def test_values_that_the_posterior_draws_too_are_discrete():
    theta = RNG.choice(np.geomspace(1, 1000, 30), (N, 1))
    assert not repeats_theta(theta, np.array([True]))


def sign(prior_sd, rows_sd, width=1.0, bound=np.inf, n=2000):
    """A normal prior and unit noise, with rows from N(0, rows_sd²)."""
    theta = rows_sd * RNG.normal(size=(n, 3))
    shrink = prior_sd**2 / (prior_sd**2 + 1)
    spread = np.full(theta.shape, width * shrink**0.5)
    mean = shrink * (theta + RNG.normal(size=theta.shape)) + spread * RNG.normal(size=(n, 3)) / 10
    return narrow_proposal(theta, mean, spread, 100, np.tile([-bound, bound], (3, 1)), "abc")


@pytest.mark.parametrize("prior_sd", [0.1, 1.0, 30.0])
@pytest.mark.parametrize("n", [40, 2000])
def test_rows_from_the_prior_raise_no_doubt_however_wrong_the_width(prior_sd, n):
    assert not any(sign(prior_sd, prior_sd, width, n=n) for width in (0.2, 1, 10))
    assert not sign(prior_sd, prior_sd, bound=1000, n=n)


def test_rows_from_a_narrow_proposal_do():
    assert "varies less" in sign(30, 1) and "varies less" in sign(30, 1.8)
    assert "varies less" in sign(30, 0, n=100)
    # With weak data, only the prior's range can show it.
    assert "of its prior's range" in sign(1, 0.6, bound=10)
