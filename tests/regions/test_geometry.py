import numpy as np
import pytest
from region_kit import corner, crescent, ellipsoid, modes, view_of
from scipy import stats

from cp4sbi_cli.methods.protocol import UnsupportedLevel
from cp4sbi_cli.regions.grid import Grid, make_grid, outline
from cp4sbi_cli.regions.levels import exit_levels
from cp4sbi_cli.regions.oracle import oracle_shape
from cp4sbi_cli.regions.region import Region
from cp4sbi_cli.regions.sampling import uniform_samples
from cp4sbi_cli.regions.typicality import Typicality
from cp4sbi_cli.scores.protocol import Evidence
from cp4sbi_cli.scores.table import SCORES


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def areas(rings):
    """Signed, by the shoelace formula."""
    parts = np.split(rings, np.flatnonzero(np.isnan(rings[:, 0])) + 1)[:-1]
    return [(p[:-2, 0] @ p[1:-1, 1] - p[1:-1, 0] @ p[:-2, 1]) / 2 for p in parts]


@pytest.mark.parametrize("k, radius", [(1, 2), (2, 2), (3, 50), (10, 4)])
def test_shadows_of_an_ellipsoid(k, radius, rng):
    view, root = ellipsoid(k, rng, np.geomspace(1e-9, 1e3, k))
    truth = np.outer(radius * np.linalg.norm(root, axis=0), [-1, 1])
    np.testing.assert_allclose(Region(view, radius, 0).extent, truth, rtol=2e-3)


def test_shadows_span_modes_and_stop_at_the_prior(rng):
    spanning = Region(modes(5, rng, apart=10), 3, 0).extent
    np.testing.assert_allclose(spanning, [[-10, 13]] + [[-3, 13]] * 4, rtol=2e-3)
    np.testing.assert_allclose(Region(corner(3, rng), 3, 0).extent, [[0, 3]] * 3, rtol=2e-3)


@pytest.mark.parametrize("name", ["kde", "symmetric", "quantile", "pcp"])
def test_every_score_agrees_with_a_fine_grid(name, rng):
    draws = np.abs(rng.normal(size=(300, 2)) @ [[1, 0.5], [0, 1]])
    view = view_of(draws[150:], SCORES[name](Evidence(np.zeros(1), draws[:150])), 0.0, 4.0)
    region = Region(view, np.quantile(view.seen.draw_scores, 0.9), 0)
    axis = np.linspace(0.005, 3.995, 400)
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    inside = nodes[view.score(nodes) <= region.cutoff]
    assert region.volume.value == pytest.approx(len(inside) * 1e-4, rel=0.03)
    np.testing.assert_allclose(region.extent.T, [inside.min(0), inside.max(0)], atol=0.02)
    assert sum(areas(outline(region))) == pytest.approx(len(inside) * 1e-4, rel=0.03)
    samples = uniform_samples(region, 2000)
    assert (view.score(samples) <= region.cutoff).all()
    np.testing.assert_allclose(samples.mean(0), inside.mean(0), atol=4 * inside.std() / 2000**0.5)


def test_intervals_have_refined_ends(rng):
    region = Region(modes(1, rng), 2, 0)
    np.testing.assert_allclose(region.intervals, [[-702, -698], [-2, 2], [998, 1002]], atol=1e-6)
    assert region.volume.value == pytest.approx(12)
    np.testing.assert_allclose(Region(corner(1, rng), 7, 0).intervals, [[0, 7]], rtol=1e-7)
    assert Region(corner(1, rng), 99, 0).intervals.tolist() == [[0, 50]]
    assert Region(corner(1, rng), -1, 0).intervals.shape == (0, 2)


def test_too_many_parameters_to_search(rng):
    region = Region(ellipsoid(101, rng)[0], 11, 0)
    assert region.draws_only and np.isnan(region.volume.value)
    assert region.extent_unknown and np.isnan(region.extent).all()


def test_one_sided_interval(rng):
    region = Region(view_of(rng.normal(size=(1000, 1)), lambda points: points[:, 0]), 1.28, 0)
    np.testing.assert_allclose(region.intervals, [[-np.inf, 1.28]], rtol=1e-4)
    assert region.volume.value == np.inf and make_grid([region], 50) is None


def test_grid_resolves_distant_modes(rng):
    region = Region(modes(2, rng), 2, 0)
    grid = make_grid([region], 200)
    assert not grid.clips(region) and not grid.too_coarse(region)
    np.testing.assert_allclose(areas(outline(region, grid)), [4 * np.pi] * 3, rtol=0.01)


def test_coarse_and_clipping_grids_are_noticed(rng):
    region = Region(crescent(rng, width=0.002), 2, 0)
    grid = make_grid([region], 40)
    assert grid.too_coarse(region) and not grid.clips(region)
    assert Grid(grid.view, grid.axes, np.zeros((40, 40))).clips(region)
    assert areas(outline(region, grid)) == pytest.approx([2 * np.pi * 0.004], rel=0.05)


def test_holes_run_clockwise(rng):
    draws = rng.normal(size=(1000, 2))
    draws *= rng.normal(1, 0.1, (1000, 1)) / np.linalg.norm(draws, axis=1, keepdims=True)
    ring = Region(view_of(draws, lambda p: np.abs(np.linalg.norm(p, axis=1) - 1)), 0.2, 0)
    assert areas(outline(ring)) == pytest.approx([np.pi * 1.2**2, -np.pi * 0.8**2], rel=0.01)


@pytest.mark.parametrize("k", [1, 2, 10])
def test_uniform_samples_fill_every_mode_evenly(k, rng):
    view = modes(k, rng)
    samples = uniform_samples(Region(view, 5, 0), 3000)
    assert len(np.unique(samples, axis=0)) == 3000
    assert stats.kstest((view.score(samples) / 5) ** k, "uniform").pvalue > 0.001
    assert stats.chisquare(np.histogram(samples[:, 0], [-800, -99, 99, 1100])[0]).pvalue > 0.001


def test_a_tie_with_the_cutoff_is_inside(rng):
    view = view_of(rng.integers(0, 3, (99, 1)).astype(float), lambda points: points[:, 0])
    values = np.arange(3.0)
    assert view.holds(values[:, None], values, 1).tolist() == [True, True, False]
    assert Region(view_of(view.seen.draws, view.score, 0), 1, 0).extent.tolist() == [[0, 1]]


def test_exit_levels():
    def cutoffs(alpha):
        if alpha < 0.01:
            raise UnsupportedLevel
        return np.array([1 - alpha, np.inf])

    def tied(alpha):
        return cutoffs(alpha if alpha == 0.1 else 0)

    scores = np.array([[0.4995, 0.9, 0.995, -1, np.inf]] * 2)
    expected = [[0.5, 0.9, 1, 0.001, 1], [0.001] * 4 + [1]]
    np.testing.assert_allclose(exit_levels(cutoffs, scores, [0.1]), expected)
    assert np.isnan(exit_levels(tied, scores, [0.1])).all()


def test_p_values_are_uniform_and_find_a_point_off_the_manifold(rng):
    def circle(n):
        angle = rng.uniform(0, 2 * np.pi, n)
        return np.column_stack([1e-6 * np.cos(angle), 1e4 * np.sin(angle), np.ones(n)])

    typicality = Typicality.of(circle(4000))
    assert stats.kstest(typicality.p_values(circle(300)), "uniform").pvalue > 0.001
    odd = np.array([[0, 0, 1], [1e-6, 0, 1.1]])
    assert (typicality.p_values(odd) == 1 / 2001).all()


def test_discrete_x_raises_no_alarm(rng):
    typicality = Typicality.of(rng.integers(0, 3, (1000, 2)))
    assert (typicality.p_values(rng.integers(0, 3, (50, 2))) == 1).all()


def test_oracle_is_the_highest_density_region(rng):
    draws = rng.normal(size=(3000, 2)) * [1, 100]
    assert sum(areas(oracle_shape(draws, 0.1))) == pytest.approx(100 * np.pi * 4.605, rel=0.1)
    np.testing.assert_allclose(oracle_shape(draws[:, :1], 0.1), [[-1.645, 1.645]], atol=0.15)
