from dataclasses import replace

import numpy as np
import pytest
from region_kit import ball, corner, crescent, ellipsoid, modes, view_of

from cp4sbi_cli.regions.proposal import plain_proposal
from cp4sbi_cli.regions.region import Region
from cp4sbi_cli.regions.volume import survey, volumes
from cp4sbi_cli.scores.adaptive import adaptive_kde
from cp4sbi_cli.scores.protocol import Evidence
from cp4sbi_cli.scores.quantile import Quantile
from cp4sbi_cli.scores.symmetric import Symmetric

TOLERANCE = {2: 0.03, 10: 0.10}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("k", [2, 10])
def test_gaussian_from_its_core_to_far_beyond_every_draw(k, rng):
    view, root = ellipsoid(k, rng, np.geomspace(1e-9, 1e3, k))
    radii = np.sqrt(k) * np.array([1.5, 0.2, 30, 1.45])
    for radius, found in zip(radii, volumes(view, radii, rng), strict=True):
        truth = ball(k, radius) * abs(np.linalg.det(root))
        assert found.value / truth == pytest.approx(1, abs=TOLERANCE[k])


@pytest.mark.parametrize("widths", [1.6, 10])
def test_thin_crescent(widths, rng):
    reach = widths * 0.01
    truth = 2 * np.pi * reach + np.pi * reach**2
    assert volumes(crescent(rng), [widths], rng)[0].value == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize("k, radius", [(2, 2), (2, 20), (10, 4), (10, 12)])
def test_distant_modes_of_unequal_mass(k, radius, rng):
    found = volumes(modes(k, rng), [radius], rng)[0]
    assert found.value == pytest.approx(3 * ball(k, radius), rel=TOLERANCE[k])


@pytest.mark.parametrize("k", [2, 10])
def test_region_cut_by_the_prior(k, rng):
    found = volumes(corner(k, rng), [4], rng)[0]
    assert found.value == pytest.approx(ball(k, 4) / 2**k, rel=TOLERANCE[k])


def test_standard_error_matches_the_scatter(rng):
    view, root = ellipsoid(3, rng)
    found = [volumes(view, [2.5], rng, precision=0.05)[0] for _ in range(60)]
    truth = ball(3, 2.5) * abs(np.linalg.det(root))
    z = np.array([(one.value - truth) / one.error for one in found])
    assert abs(z.mean()) < 0.6 and 0.7 < z.std() < 1.6


def test_closed_forms_give_way_where_the_support_cuts_them(rng):
    draws = rng.normal(size=(4000, 2))
    round_, box = (kind(Evidence(np.zeros(1), draws)) for kind in (Symmetric, Quantile))
    area = ball(2, 2) * np.sqrt(np.linalg.det(np.cov(draws.T)))
    whole = volumes(view_of(draws, round_), [2], rng)[0]
    assert whole.value == pytest.approx(area) and whole.error == 0
    middle = draws[:, 0].mean()
    halves = (
        view_of(draws, round_, low=[middle, -9]),
        view_of(draws, round_, contains=lambda points: points[:, 0] > middle),
    )
    for half in halves:
        assert volumes(half, [2], rng)[0].value == pytest.approx(area / 2, rel=0.03)
    cut = volumes(view_of(draws, box, low=0.0), [0], rng)[0]
    assert cut.value == pytest.approx(box.high.prod()) and cut.error == 0


def test_whole_support_empty_and_unknown(rng):
    boxed = volumes(corner(2, rng), [np.inf, 1e6, -1, np.nan], rng)
    np.testing.assert_allclose([one.value for one in boxed], [2500, 2500, 0, np.nan], rtol=0.02)
    assert volumes(ellipsoid(2, rng)[0], [np.inf], rng)[0].value == np.inf
    disc = view_of(rng.normal(size=(99, 2)), lambda p: p[:, 0], -1, 1, lambda p: np.hypot(*p.T) < 1)
    assert volumes(disc, [np.inf], rng)[0].value == pytest.approx(np.pi, rel=0.02)


def test_region_without_end_has_no_finite_volume(rng):
    slab = view_of(rng.normal(size=(1000, 2)), lambda points: np.abs(points[:, 0]))
    assert np.isnan(volumes(slab, [1.6], rng)[0].value)


def test_stored_log_densities_reach_only_as_far_as_the_draws(rng):
    peak = np.log(2 * np.pi)
    view = view_of(rng.normal(size=(1000, 2)), lambda p: 0.5 * (p**2).sum(axis=1) + peak)
    view = replace(view, seen=replace(view.seen, function=None))
    near, far = volumes(view, [peak + 2, peak + 20], rng)
    assert abs(near.value - ball(2, 2)) < 4 * near.error < 0.2 * near.value
    assert np.isnan(far.value)
    assert np.isnan(volumes(replace(view, normalised=False), [peak + 2], rng)[0].value)


@pytest.mark.parametrize(
    "column", [np.full(1000, 0.3), np.arange(1000) % 4, np.arange(1000) % 2 / 3]
)
def test_discrete_columns_have_no_volume(column, rng):
    draws = np.column_stack([rng.normal(size=1000), column])
    view = view_of(draws, Symmetric(Evidence(np.zeros(1), draws)))
    assert np.isnan(volumes(view, [2], rng)[0].value)


def bell(k, rng, bend=0.0):
    """A Gaussian scored by ½r², after a shear that bends it and keeps every volume."""
    draws = rng.normal(size=(1000, k))
    draws[:, 1] += bend * draws[:, 0] ** 2
    return view_of(
        draws, lambda p: 0.5 * np.square(p - bend * p[:, :1] ** 2 * np.eye(k)[1]).sum(axis=1)
    )


@pytest.mark.parametrize(("k", "bend", "radius"), [(3, 0, 2.5), (10, 0.1, 4), (10, 0, 9)])
def test_a_plain_region_takes_few_points_and_states_its_error(k, bend, radius, rng):
    found = [survey(bell(k, rng, bend), [radius**2 / 2], rng)[0] for _ in range(40)]
    assert np.median([sum(len(cloud.scores) for cloud in one.clouds) for one in found]) < 2_000
    assert max(one.volume.relative_error for one in found) <= 0.02
    z = np.array([(one.volume.value - ball(k, radius)) / one.volume.error for one in found])
    assert abs(z.mean()) < 0.6 and 0.7 < z.std() < 1.5


def test_an_arm_that_no_draw_shows_is_not_taken_for_a_plain_region(rng):
    """A ball, and a box of a tenth of its volume that goes out from it to 100."""
    half = (0.1 * ball(4, 3) / 97) ** (1 / 3) / 2

    def score(points):
        along, aside = points[:, 0], np.abs(points[:, 1:]).max(axis=1)
        arm = (along > 3) & (along < 100) & (aside < half)
        return np.where(arm, 4.4, 0.5 * np.square(points).sum(axis=1))

    known = np.array([[60.0, 0, 0, 0]])
    view = replace(view_of(rng.normal(size=(1000, 4)), score), witnesses=(known, score(known)))
    assert plain_proposal(view, 4.5) is not None
    assert volumes(view, [4.5], rng)[0].value == pytest.approx(1.1 * ball(4, 3), rel=0.05)


def test_an_estimate_of_one_kernel_has_the_exact_ellipse(rng):
    draws = rng.normal(size=(2000, 2)) @ [[1e-6, 3e3], [0, 1e3]] + [0, 1e7]
    score = adaptive_kde(Evidence(np.zeros(1), draws[1000:]))
    covariance, centre = np.cov(draws[1000:].T, bias=True), draws[1000:].mean(axis=0)
    region = Region(view_of(draws, score), score(centre[None])[0] + 2, 0)
    area = ball(2, 2) * np.sqrt(np.linalg.det(covariance))
    assert region.volume.value == pytest.approx(area, rel=1e-5) and region.volume.error == 0
    reach = np.outer(np.sqrt(np.diag(covariance)), [-2, 2])
    np.testing.assert_allclose(region.extent - centre[:, None], reach, rtol=1e-5)
    assert replace(region, cutoff=region.cutoff - 3).volume.value == 0
