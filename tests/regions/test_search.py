"""Regions that are hard to find whole: their size is right, or it is unknown."""

import math
from dataclasses import replace

import numpy as np
import pytest
from region_kit import ball, ellipsoid, modes, view_of
from scipy import stats

from cp4sbi_cli.regions.estimate import UNKNOWN
from cp4sbi_cli.regions.extent import push_outwards
from cp4sbi_cli.regions.grid import outline
from cp4sbi_cli.regions.mixture import Mixture
from cp4sbi_cli.regions.proposal import Proposal, spread_uniforms
from cp4sbi_cli.regions.region import Region
from cp4sbi_cli.regions.sampling import uniform_samples
from cp4sbi_cli.regions.sightings import Sightings
from cp4sbi_cli.regions.volume import SETS, Survey, _corrected
from cp4sbi_cli.regions.walkers import Walkers
from cp4sbi_cli.scores.protocol import Evidence
from cp4sbi_cli.scores.symmetric import Symmetric


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_volume(region, truth, most=0.05):
    volume = region.volume
    assert abs(volume.value - truth) <= 3 * volume.error + 1e-6 * truth
    assert volume.relative_error < most


def two_balls(k, rng, far, **support):
    """All the draws are at the origin; the score is the distance to it or to `far`."""

    def score(points):
        return np.minimum(*(np.linalg.norm(points - c, axis=1) for c in (0, far)))

    return view_of(rng.normal(size=(1000, k)), score, **support)


def sightings_of(strays, rng, n=200):
    theta = rng.normal(size=(n, len(strays))) + strays * (np.arange(n) % 2)[:, None]
    return Sightings(theta, np.zeros_like(theta), np.ones_like(theta), np.zeros(n))


@pytest.mark.parametrize(
    ("k", "support"), [(1, {}), (2, {"low": -400, "high": 400}), (6, {"low": -80, "high": 80})]
)
def test_an_island_without_draws_is_found_across_the_prior(k, support, rng):
    far = np.resize([60.0, -45.0], k)
    region = Region(two_balls(k, rng, far, **support), 4, 0)
    expected = np.column_stack([np.minimum(far, 0) - 4, np.maximum(far, 0) + 4])
    np.testing.assert_allclose(region.extent, expected, atol=0.02)
    assert_volume(region, 2 * ball(k, 4))


def test_an_island_is_found_where_calibration_rows_fell(rng):
    far = np.array([5e3, -2e3, 1e3])
    view = two_balls(3, rng, far)
    assert Region(view, 4, 0).extent[0, 1] == pytest.approx(4, abs=0.02)
    region = Region(replace(view, sightings=sightings_of(far, rng)), 4, 0)
    assert region.extent[0, 1] == pytest.approx(5004, abs=0.02) and not region.missed
    assert_volume(region, 2 * ball(3, 4))


@pytest.mark.parametrize("k", [1, 2])
def test_a_miss_that_calibration_shows_leaves_the_size_unknown(k, rng):
    view = view_of(rng.normal(size=(1000, k)), lambda p: np.linalg.norm(p, axis=1))
    strays = sightings_of(np.full(k, 50.0), rng)
    region = Region(replace(view, sightings=strays), 3, 0)
    assert region.missed and region.extent_unknown and np.isnan(region.extent).all()
    assert np.isnan(region.volume.value) and not len(
        outline(region) if k == 2 else region.intervals
    )
    # Strays that scored too high for this region, or lay little beyond it, show nothing.
    for other in (replace(strays, excess=strays.excess + 5), sightings_of(np.full(k, 6.0), rng)):
        assert not Region(replace(view, sightings=other), 3, 0).missed


def switched(k, rng):
    """Label switching: k! Gaussian modes. The view, the cutoff of radius 3, and its volume."""
    centre, peak = 40.0 * np.arange(k), k * math.log(2 * math.pi) / 2 + math.lgamma(k + 1)
    draws = rng.permuted(centre + rng.normal(size=(1000, k)), axis=1)
    view = view_of(draws, lambda p: 0.5 * np.square(np.sort(p, axis=1) - centre).sum(axis=1) + peak)
    return replace(view, score_name="hpd"), peak + 4.5, math.factorial(k) * ball(k, 3)


def test_many_modes(rng):
    view, cutoff, truth = switched(4, rng)
    region = Region(view, cutoff, 0)
    assert_volume(region, truth, most=0.03)
    np.testing.assert_allclose(region.extent, [[-3, 123]] * 4, atol=0.02)


def test_lonely_draws_hint_at_islands_that_hold_none(rng):
    draws = 50 * rng.integers(0, 10, (120, 2)) + rng.normal(size=(120, 2))
    view = view_of(draws, lambda p: np.linalg.norm(p - 50 * np.round(p / 50).clip(0, 9), axis=1))
    # So small that no proposal finds the islands by chance.
    tiny = view_of(50 * np.round(draws / 50) + 1e-4 * rng.normal(size=draws.shape), view.score)
    assert Region(tiny, 3e-4, 0).extent_unknown


def test_more_modes_than_draws_are_measured_from_the_draws_or_not_at_all(rng):
    view, cutoff, truth = switched(7, rng)
    region = Region(view, cutoff, 0)
    assert_volume(region, truth)
    assert region.extent_unknown and not len(uniform_samples(region, 5))
    assert np.isnan(Region(replace(view, score_name="custom"), cutoff, 0).volume.value)


@pytest.mark.parametrize(("k", "freedom", "turned"), [(6, 3, False), (4, 1, True)])
def test_heavy_tails(k, freedom, turned, rng):
    turn = stats.ortho_group.rvs(k, random_state=1) if turned else np.eye(k)
    peak = -k * stats.t.logpdf(0, freedom)

    def score(points):
        return peak + (freedom + 1) / 2 * np.log1p((points @ turn.T) ** 2 / freedom).sum(axis=1)

    draws = rng.standard_t(freedom, (100_000, k)) @ turn
    scores = score(draws)
    cutoff = np.quantile(scores, 0.9)
    region = Region(view_of(draws, score), cutoff, 0)
    weights = np.exp(scores) * (scores <= cutoff)
    assert_volume(region, weights.mean())
    arm = math.sqrt(freedom * math.expm1(2 * (cutoff - peak) / (freedom + 1)))
    np.testing.assert_allclose(region.extent[:, 1], arm * np.abs(turn).max(axis=0), rtol=0.02)


def test_walkers_make_up_for_what_a_proposal_leaves_out(rng):
    view = view_of(rng.normal(size=(1000, 3)), lambda p: np.linalg.norm(p, axis=1))
    walkers = Walkers.on(view, 4, [view.draws_inside(4)], rng).spread(3, rng)
    narrow = Proposal(view, Mixture(np.ones(1), np.zeros((1, 3)), 0.9 * np.eye(3)[None]), 0.0)
    clouds = (narrow.cloud(spread_uniforms(SETS, 400, 3, rng), 4),)
    found = _corrected(Survey(UNKNOWN, narrow, clouds), walkers, rng)
    assert found.covered < 0.8
    assert found.volume.value == pytest.approx(ball(3, 4), rel=0.12)


def test_a_long_arm_is_followed_to_its_end(rng):
    view = view_of(rng.normal(size=(1000, 3)), lambda p: np.linalg.norm(p / [500, 1, 1], axis=1))
    pushed = push_outwards(view, 3, view.draws_inside(3))
    np.testing.assert_allclose(pushed.max(axis=0), [1500, 3, 3], rtol=0.01)


def test_shadows_of_small_islands_far_apart(rng):
    extent = Region(modes(5, rng, apart=1e5), 4, 0).extent
    np.testing.assert_allclose(extent, [[-70_004, 100_004]] + [[-4, 100_004]] * 4, atol=0.02)


def test_a_region_with_a_draw_inside_is_not_empty(rng):
    draws = rng.normal(size=(200, 2))
    view = view_of(draws, lambda p: np.square(p).sum(axis=1) * ~np.isin(p[:, 0], draws[:100, 0]))
    assert np.isnan(Region(view, 0, 0).volume.value)
    nothing = Region(ellipsoid(2, rng)[0], -1, 0)
    assert nothing.volume.value == 0 and not nothing.extent_unknown


def stored(draws):
    view = view_of(draws, lambda p: -stats.norm.logpdf(p).sum(axis=1))
    return replace(view, seen=replace(view.seen, function=None))


def test_stored_log_densities_give_the_right_range_or_none(rng):
    line = stored(rng.normal(size=(1000, 1)))
    near, far = (Region(line, -stats.norm.logpdf(z), 0) for z in (1.645, 4))
    np.testing.assert_allclose(near.intervals, [[-1.645, 1.645]], atol=1e-3)
    assert far.extent_unknown and not len(far.intervals)
    assert Region(stored(np.abs(rng.normal(size=(1000, 1)))), 2, 0).extent_unknown
    assert Region(stored(rng.normal(size=(1000, 2))), 4, 0).extent_unknown


def test_repeated_draws_do_not_shrink_the_error(rng):
    draws = rng.normal(size=(100, 2))
    once, repeated = (Region(stored(d), 3.5, 0).volume for d in (draws, np.tile(draws, (10, 1))))
    assert repeated.error == pytest.approx(once.error)


@pytest.mark.parametrize("step", [1, 0.25])
def test_discrete_values_beyond_every_draw(step, rng):
    draws = np.column_stack([step * rng.integers(-1, 2, 1000), rng.normal(size=1000)])
    units = np.array([step, 1])
    line = view_of(draws[:, :1], lambda p: np.abs(p[:, 0]) / step)
    assert (Region(line, 4.5, 0).intervals[:, 0] / step).tolist() == list(range(-4, 5))
    sparse = view_of(step * rng.choice([-3.0, 2, 3], (1000, 1)), line.score)
    assert len(Region(sparse, 4, 0).intervals) == 9
    plane = view_of(draws, lambda p: np.linalg.norm(p / units, axis=1))
    np.testing.assert_allclose(Region(plane, 6.5, 0).extent[:, 1], [6 * step, 6.5], rtol=2e-3)


def test_a_constant_column_keeps_its_value(rng):
    draws = np.column_stack([np.full(1000, 0.3), rng.normal(size=(1000, 2))])
    extent = Region(view_of(draws, Symmetric(Evidence(np.zeros(1), draws))), 8, 0).extent
    assert extent[0].tolist() == [0.3, 0.3]
    np.testing.assert_allclose(np.diff(extent[1:])[:, 0], 16 * draws[:, 1:].std(axis=0), rtol=0.01)


@pytest.mark.parametrize("freedom", [2, 100])
def test_a_length_from_draws_states_its_noise(freedom, rng):
    edge, stated = stats.t.ppf(0.95, freedom), []
    for _ in range(6):
        view = view_of(rng.standard_t(freedom, (1000, 1)), lambda p: np.abs(p[:, 0]))
        stated.append(Region(replace(view, score_name="kde"), edge, 0).volume.error)
    noise = math.sqrt(0.9 * 0.1 / 1000) / stats.t.pdf(edge, freedom)
    assert np.mean(stated) == pytest.approx(noise, rel=0.3)
