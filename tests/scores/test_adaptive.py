import numpy as np
import pytest
from scipy import stats

from cp4sbi_cli.scores.adaptive import adaptive_kde, adaptive_kdes
from cp4sbi_cli.scores.kde import Kde
from cp4sbi_cli.scores.protocol import Evidence

Z = stats.norm.ppf(0.95)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fitted(draws, kind=adaptive_kde):
    return kind(Evidence(np.zeros(1), draws))


def length(score, fresh, axis):
    """Of the region that holds 90% of fresh draws, on stretches of evenly spaced points."""
    inside = score(axis.reshape(-1, 1)) <= np.quantile(score(fresh), 0.9)
    return inside.reshape(axis.shape).sum(axis=1) @ (axis[:, 1] - axis[:, 0])


@pytest.mark.parametrize("k", [1, 2, 10])
def test_a_gaussian_keeps_one_smooth_kernel(k, rng):
    draws, points = np.split(rng.normal(size=(1100, k)) @ rng.normal(size=(k, k)), [1000])
    normal = stats.multivariate_normal(draws.mean(axis=0), np.cov(draws.T, bias=True))
    np.testing.assert_allclose(fitted(draws)(points), -normal.logpdf(points), atol=1e-4)


@pytest.mark.parametrize("phase", [0.0, 0.08, 0.2, 6.25])
def test_a_wrapped_phase_has_its_true_length(phase, rng):
    draws, fresh = rng.normal(phase, 0.1, (2, 1000, 1)) % (2 * np.pi)
    axis = np.linspace(-2, 8, 5000)[None]
    assert length(fitted(draws), fresh, axis) == pytest.approx(0.2 * Z, rel=0.15)


@pytest.mark.parametrize(
    ("centres", "widths", "shares"),
    [
        ([0, 1e3], [1, 1], [0.5, 0.5]),
        ([0, 1e6], [1, 5], [0.8, 0.2]),
        ([0, 50], [1e-3, 1], [0.95, 0.05]),
        ([0, 1e4], [1, 1], [0.996, 0.004]),
        (100 * np.arange(16), np.ones(16), np.full(16, 1 / 16)),
    ],
)
def test_distant_modes_have_their_true_length(centres, widths, shares, rng):
    centres, widths = np.array(centres), np.array(widths)
    mode = rng.choice(len(shares), (2, 1000, 1), p=shares)
    draws, fresh = rng.normal(centres[mode], widths[mode])
    axis = centres[:, None] + widths[:, None] * np.linspace(-20, 20, 800)
    exact = length(lambda p: -stats.norm.pdf(p, centres, widths) @ shares, fresh, axis)
    assert length(fitted(draws), fresh, axis) == pytest.approx(exact, rel=0.1)


def bent(rng, shape):
    z = rng.normal(size=shape)
    z[..., 1] = z[..., 0] ** 2 + 0.3 * z[..., 1]
    return z


def stuck(rng, shape):
    draws = rng.normal(size=shape)
    draws[0] = np.repeat(draws[0, :100], 10, axis=0)
    return draws


@pytest.mark.parametrize("k", [2, 5, 10])
@pytest.mark.parametrize(
    "make",
    [bent, stuck, lambda r, s: r.standard_t(3, s), lambda r, s: r.exponential(size=s)],
    ids=["crescent", "repeats", "heavy tails", "hard edges"],
)
def test_fresh_draws_are_as_likely_as_by_scotts_rule(make, k, rng):
    draws, fresh = make(rng, (2, 1000, k))
    assert fitted(draws)(fresh).mean() < fitted(draws, Kde)(fresh).mean() + 0.02


def test_it_integrates_to_one_and_has_no_dips(rng):
    axis = np.linspace(-1, 2, 3001)
    density = np.exp(-fitted(rng.random((1000, 1)))(axis[:, None]))
    assert density.sum() / 1000 == pytest.approx(1, abs=1e-3)
    assert density[1100:1900].min() > 0.78


def test_discrete_values_are_ranked_by_their_probability(rng):
    shares = np.array([0.5, 0.02, 0.3, 0.18])
    score = fitted(rng.choice(4, (1000, 1), p=shares).astype(float))
    assert np.argsort(score(np.arange(6.0)[:, None])).tolist() == [0, 2, 3, 1, 4, 5]


def test_a_whole_number_that_was_never_drawn_is_unlikely(rng):
    score = fitted(rng.choice([0.0, 2, 7, 20], (1000, 1)))
    assert score(np.array([[1.0]])) > score(np.array([[0.0], [2], [7], [20]])).max() + 2


def test_neither_order_nor_units_matter(rng):
    draws, points = bent(rng, (2, 1000, 2))
    units = np.array([1e-9, 1e12])
    moved = fitted(np.sort(draws.view("f8,f8"), axis=0).view("f8") * units)(points * units)
    np.testing.assert_allclose(moved - np.log(units).sum(), fitted(draws)(points), atol=1e-3)


def test_targets_fitted_together_are_as_if_fitted_alone(rng):
    n = 600
    modes = rng.normal(size=(n, 2)) + 1e4 * rng.integers(0, 3, (n, 2))
    lattice = rng.integers(0, 3, (n, 2)).astype(float)
    constant = np.column_stack([np.full(n, 0.3), rng.exponential(size=n)])
    pairs = [rng.normal(size=(n, 2)), bent(rng, (n, 2)), modes, lattice, constant]
    each = [*(pair[:, 1:] for pair in pairs), *pairs, rng.standard_t(2, (n, 2)), modes[:40]]
    together = adaptive_kdes([Evidence(np.zeros(1), draws[:500]) for draws in each])
    assert len({len(score.centres) for score in together}) > 4
    for draws, score in zip(each, together, strict=True):
        np.testing.assert_allclose(score(draws), fitted(draws[:500])(draws), atol=1e-3)
