import numpy as np
import pytest

from cp4sbi_cli.metrics.doubts import narrow_proposal, repeats_theta

RNG = np.random.default_rng(0)
N = 600
INDEPENDENT = {
    "an uneven choice": RNG.choice([0.1, 0.25, 0.5, 1, 2, 4], (N, 1)).astype(np.float32),
    "thirds": RNG.integers(0, 7, (N, 2)) / 3,
    "one of four": np.eye(4)[RNG.integers(0, 4, N)],
    "a null model": RNG.normal(size=(N, 5)) * (RNG.random((N, 1)) < 0.3),
    "clipped": RNG.normal(size=(N, 2)).clip(-0.37, 0.81),
    "rounded and correlated": (RNG.normal(size=(N, 1)) + 0.3 * RNG.normal(size=(N, 2))).round(1),
    "beside a constant": np.c_[RNG.poisson(3, N), np.full(N, 0.123)],
}
COPIED = {
    "one θ": np.ones((N, 2)),
    "two θ": RNG.normal(size=(2, 1)).repeat(300, axis=0),
    "three θ": RNG.normal(size=(3, 2)).repeat(200, axis=0),
    "a fiducial θ among others": np.r_[RNG.normal(size=(500, 1)), np.full((100, 1), 0.3175)],
    "a round fiducial θ": np.r_[RNG.normal(size=(500, 3)), np.ones((100, 3))],
    "one decimal": RNG.normal(size=(30, 3)).round(1).repeat(20, axis=0),
    "small whole numbers": RNG.integers(0, 10, (40, 4)).repeat(15, axis=0),
}


@pytest.mark.parametrize("name", [*INDEPENDENT, *COPIED])
def test_few_or_round_copies_are_told_from_a_prior_with_atoms(name):
    theta = (INDEPENDENT | COPIED)[name].astype(float)
    assert repeats_theta(theta, np.zeros(theta.shape[1], bool)) == (name in COPIED)


def test_theta_that_fills_the_bounds_is_no_narrow_proposal():
    theta = RNG.random((N, 1))
    mean = (theta + 0.4 * RNG.normal(size=theta.shape)).clip(0, 1)
    signs = [
        narrow_proposal(theta, mean, 0 * mean + 0.05, 100, np.array([bounds]), "a")
        for bounds in ([0.0, 1.0], [-1.0, 2.0])
    ]
    assert signs[0] is None and "varies less" in signs[1]
