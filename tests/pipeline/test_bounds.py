"""Bounds for a posterior that does not know its prior."""

import numpy as np
import pytest
from kit import Gaussian, cli, write_h5
from scipy import stats

import cp4sbi_cli as cp
from cp4sbi_cli.pipeline.rows.bounds import settle_bounds


def leaky(n, seed, draws=300, x=None):
    """θ ≥ 0 under a flat prior and x ~ N(θ, 1). Cut at 0, the draws N(x, 1) are exact."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-0.5, 2, (n, 1)) if x is None else np.array(x, float)
    theta = stats.truncnorm.rvs(-x, np.inf, loc=x, random_state=rng).reshape(n, 1)
    noise = rng.normal(size=(n, draws, 1))
    return {
        "theta": theta,
        "x": x,
        "draws": x[:, None] + noise,
        "draws_log_prob": stats.norm.logpdf(noise[..., 0]),
        "theta_log_prob": stats.norm.logpdf(theta - x)[:, 0],
    }


@pytest.mark.parametrize("score", ["hpd", "kde", "symmetric"])
def test_regions_stop_at_the_bounds_and_keep_their_coverage(score, caplog):
    scores = cp.score(leaky(300, 0), score=score, draws=100, bounds=[(0, None)])
    assert "of the stored draws that lie outside the bounds" in caplog.text
    calibrator = cp.calibrate(scores, "global")
    regions = cp.region(calibrator, leaky(1, 1, x=[[0.1]]), grid=0)
    assert regions.get("samples")[0, : regions.get("sample_count")[0]].min() >= 0
    if score != "hpd":
        assert regions.get("extent")[0, 0, 0] == pytest.approx(0, abs=0.05)
        assert regions.get("extent")[0, 0, 0] >= 0
    test = cp.score(leaky(300, 2), score=score, draws=100, bounds="0:").table()
    # 300 rows on each side: 3 standard errors.
    covered = test.score <= np.quantile(scores.table().score, 0.9)
    assert covered.mean() == pytest.approx(0.9, abs=0.075)


def test_the_density_is_that_of_the_cut_posterior():
    data = leaky(20, 0, draws=4000)
    table = cp.score(data, draws=4000, bounds="theta0=0:inf").table()
    x = data["x"][:, 0]
    exact = stats.truncnorm.logpdf(data["theta"][:, 0], -x, np.inf, loc=x)
    np.testing.assert_allclose(table.score, -exact, atol=0.1)
    # Draws that are used twice leave the ranks as they were.
    mass = stats.norm.cdf(r := np.abs(data["theta"][:, 0] - x)) - stats.norm.cdf(np.maximum(-r, -x))
    np.testing.assert_allclose(table.rank / 4000, mass.clip(0) / stats.norm.cdf(x), atol=0.05)


def test_a_row_with_hardly_a_draw_inside_is_flagged():
    scores = cp.score(leaky(3, 0, x=[[1], [-4], [0]]), draws=300, bounds="0:")
    assert scores.table().flagged.tolist() == [False, True, False]


def test_the_command_cuts_a_plugins_regions(tmp_path):
    model, data = Gaussian(), Gaussian().simulate(80, 0)
    positive = {key: value[data["theta"][:, 1] > 0] for key, value in data.items()}
    posterior = ("--posterior", model.plugin(tmp_path))
    scoring = (*posterior, "--draws", 50, "--bounds", "b=0:", "--bounds", "a=-5:5")
    path = write_h5(tmp_path / "all.h5", "ab", **data)
    assert (
        "is not in [0, inf]" in cli("score", path, *scoring, "-o", tmp_path / "no.h5", code=2).err
    )
    path = write_h5(tmp_path / "sims.h5", "ab", **positive)
    cli("score", path, *scoring, "-o", tmp_path / "scores.h5")
    calibrator = cp.calibrate(tmp_path / "scores.h5", "global")
    assert calibrator.recipe.bounds == ((-5, 5), (0, None))
    extent = cp.region(calibrator, [0.3, 0.02], posterior[1], grid=0).get("extent")[0]
    assert 0 <= extent[1, 0] < 0.01


@pytest.mark.parametrize(
    "bounds",
    [":, 0:1", "1=0:1", "b = 0 : 1e0", {"b": (0, 1)}, np.array([[-np.inf, np.inf], [0, 1]])],
)
def test_ways_to_say_the_same(bounds):
    assert settle_bounds(bounds, ["a", "b"], None) == ((None, None), (0, 1))


@pytest.mark.parametrize(
    "bounds", ["0:1", "a=0:1,0:1", "c=0:1", "a=1:0", "a=0", "a=nan:", "a=0:,a=:1", "", 3, (0, 1)]
)
def test_bad_bounds(bounds):
    with pytest.raises(cp.InputError, match="--bounds"):
        settle_bounds(bounds, ["a", "b"], None)
