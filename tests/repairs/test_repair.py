"""`repair`, from the simulations to the regions that a user sees."""

import math
import subprocess
import sys
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest
from kit import Gaussian, cli, write_h5
from scipy import stats

import cp4sbi_cli as cp
from cp4sbi_cli.errors import log
from cp4sbi_cli.repairs import learning

ONE = cp.Execution(workers=1)


@pytest.fixture(scope="module", autouse=True)
def brief_training():
    steps = {"MOVER_STEPS": 25, "LIKELIHOOD_STEPS": 100, "GUIDE_STEPS": 100}
    with mock.patch.multiple(learning, _EMULATED_ROWS=10_000, **steps):
        yield


@dataclass(frozen=True)
class Ring:
    """x is the squared length of θ, so the posterior is a ring; this one fills it in."""

    prior_bounds = ((-1, 1), (-1, 1))

    def simulate(self, n, seed):
        rng = np.random.default_rng(seed)
        theta = rng.uniform(-1, 1, (n, 2))
        return {"theta": theta, "x": (theta**2).sum(1, keepdims=True) + rng.normal(0, 0.05, (n, 1))}

    def sd(self, x):
        return np.sqrt(np.maximum(x[..., :1], 0.05) / 2)

    def sample(self, x, n, rng):
        return self.sd(x) * rng.normal(size=(n, 2))

    def log_prob(self, theta, x):
        return stats.norm.logpdf(theta, 0, self.sd(x)).sum(axis=1)

    def with_draws(self, n, draws, seed):
        rows = self.simulate(n, seed)
        noise = np.random.default_rng([seed, 1]).normal(size=(n, draws, 2))
        return rows | {"draws": self.sd(rows["x"])[:, None] * noise}


@dataclass(frozen=True)
class Sampler:
    """A posterior without its density."""

    model: Gaussian

    def sample(self, x, n, rng):
        return self.model.sample(x, n, rng)


def calibrated(rows, posterior, repair, **options):
    scores = cp.score(rows, posterior, repair=repair, draws=200, execution=ONE, **options)
    return cp.calibrate(scores, "global")


@pytest.fixture(scope="module")
def ring():
    learned = cp.repair(Ring().simulate(500, 0), Ring(), execution=ONE)
    return learned, calibrated(Ring().simulate(150, 1), Ring(), learned)


def test_a_biased_narrow_gaussian_comes_to_the_true_volume():
    model = Gaussian(dim=5, width=0.5, bias=1.0)
    learned = cp.repair(model.simulate(4000, 0), model, execution=ONE)
    assert learned.changes == "location and scale"
    calibrator = calibrated(model.simulate(1000, 1), model, learned)
    regions = cp.region(calibrator, model.simulate(1, 2), model, execution=ONE)
    ball = math.pi**2.5 / math.gamma(3.5) * 0.1**5 * stats.chi2.ppf(0.9, 5) ** 2.5
    np.testing.assert_allclose(regions.get("volume"), ball, rtol=0.2)
    # The raw region is the posterior's own: half as wide in each of five directions.
    np.testing.assert_allclose(regions.get("raw_volume"), ball / 32, rtol=0.5)


@pytest.mark.parametrize("stored", [False, True])
def test_an_exact_posterior_is_left_as_it_is(stored):
    model = Gaussian(slope=0.5)
    posterior = None if stored else model
    learned = cp.repair(model.with_draws(240, 100, 0, log_prob=False), posterior, execution=ONE)
    assert "left as it is" in " ".join(repr(learned).split())
    rows = model.with_draws(20, 100, 1)
    with_it, without = (cp.score(rows, posterior, repair=r, draws=50) for r in (learned, None))
    np.testing.assert_array_equal(with_it.table().score, without.table().score)


def test_a_filled_ring_is_hollowed_and_still_covers(ring):
    learned, calibrator = ring
    assert "shape" in learned.changes and "times the density" in learned._repr_html_()
    points = {"theta": np.array([[0, 0], [0.5, 0.5], [-0.7, 0.1]])}
    regions = cp.region(calibrator, {"x": [[0.5]]}, Ring(), contains=points, grid=0)
    assert regions.get("contains")[0].tolist() == [False, True, True]
    # The exact region is the ring between squared radii 0.5 ± 1.645 · 0.05.
    assert regions.get("volume")[0] == pytest.approx(math.pi * 0.1645, rel=0.35)
    assert regions.get("raw_volume")[0] > 2
    plain = calibrated(Ring().simulate(150, 1), Ring(), None)
    report = cp.evaluate([calibrator, plain], Ring().simulate(150, 2), Ring(), quick=True)
    assert report.results[0].coverage.value == pytest.approx(0.9, abs=0.1)
    assert "repair" in repr(report)


def test_repaired_draws_are_distinct_or_the_row_keeps_its_shape(ring):
    calibrator, seen = ring[1], {"x": [[0.5], [1.0]]}
    regions = cp.region(calibrator, seen, Ring(), samples=150, volume=False)
    assert all(len(np.unique(draws[:, 0])) > 100 for draws in regions.get("samples"))
    far = cp.region(calibrator, {"x": [[40.0]]}, Ring(), volume=False)
    assert far.get("atypical")[0]
    with mock.patch("cp4sbi_cli.posteriors.repaired.FEWEST_EFFECTIVE", 10**6):
        kept = cp.score(Ring().simulate(20, 3), Ring(), repair=ring[0]).table()
    plain = cp.score(Ring().simulate(20, 3), Ring()).table()
    np.testing.assert_allclose(kept.score, plain.score, atol=0.5)


def test_an_observation_that_kept_its_shape_is_marked(ring, tmp_path):
    ring[1].save(calibrator := tmp_path / "calibrator.h5")
    said, seen = [], {"x": [[0.5], [1.0]]}
    with mock.patch.object(log, "warning", lambda text, *values: said.append(text % values)):
        reshaped = cp.region(calibrator, seen, Ring(), volume=False)
        assert not reshaped.get("kept_shape").any() and not said
        with mock.patch("cp4sbi_cli.posteriors.repaired.FEWEST_EFFECTIVE", 10**6):
            kept = cp.region(calibrator, seen, Ring(), volume=False, output=tmp_path / "r.h5")
    assert kept.get("kept_shape").all()
    assert any("0, 1: the repair could not reshape" in line for line in said)


def test_what_was_repaired_is_labelled_so(ring, tmp_path):
    regions = cp.region(ring[1], [[0.5]], Ring(), volume=False, execution=ONE)
    regions.export(table=tmp_path / "table.md")
    assert "repaired and calibrated" in str(regions)
    assert "Repaired and calibrated 90%" in (tmp_path / "table.md").read_text()
    tested = cp.evaluate(ring[1], Ring().simulate(20, 2), Ring(), quick=True, execution=ONE)
    legends = (legend for figure in tested.figures().values() for legend in figure.legends)
    named = {text.get_text() for legend in legends for text in legend.get_texts()}
    assert "repaired posterior" in named and "raw posterior" not in named
    assert "repaired coverage" in tested._repr_html_()


def test_stored_draws_are_reshaped_and_gain_a_density():
    rows = Ring().with_draws(400, 80, 0)
    learned = cp.repair(rows, bounds=Ring.prior_bounds, execution=ONE)
    calibrator = calibrated(Ring().with_draws(100, 80, 1), None, learned)
    assert calibrator.recipe.targets[0].score == "hpd"
    seen = {
        "x": [[0.5]],
        "draws": Ring().sample(np.array([0.5]), 80, np.random.default_rng(0))[None],
    }
    regions = cp.region(
        calibrator, seen, contains={"theta": np.array([[0, 0], [0.5, 0.5]])}, grid=0
    )
    assert regions.get("contains")[0].tolist() == [False, True]
    assert regions.get("raw_volume")[0] > 2 * regions.get("volume")[0]
    with pytest.raises(cp.InputError, match="Store at least as many"):
        cp.score(Ring().with_draws(30, 40, 2), repair=learned)


def test_a_sampler_without_a_density_is_corrected():
    model = Gaussian(width=0.4, bias=2.0)
    learned = cp.repair(model.simulate(240, 0), Sampler(model), execution=ONE)
    rows = model.simulate(30, 1)
    table = cp.score(rows, Sampler(model), repair=learned, draws=200).table()
    np.testing.assert_allclose((table.mean - rows["x"]).mean(axis=0), 0, atol=0.025)
    np.testing.assert_allclose(table.spread.mean(axis=0), 0.1, rtol=0.2)


def test_a_discrete_parameter_is_left_alone_and_units_do_not_matter():
    def rows(n, seed):
        data = Gaussian(bias=3.0).with_draws(n, 60, seed, log_prob=False)
        for name in ("theta", "draws"):
            data[name] = np.stack([1e-25 * data[name][..., 0], data[name][..., 1] > 0], axis=-1)
        return data

    learned, fresh = cp.repair(rows(300, 0), execution=ONE), rows(40, 1)
    assert learned.findings.left_alone == ("theta1",) and "theta1" in repr(learned)
    after, before = (cp.score(fresh, repair=r, draws=30).table().mean for r in (learned, None))
    assert (1e25 * after[:, 0] - fresh["x"][:, 0]).mean() == pytest.approx(0, abs=0.04)
    np.testing.assert_allclose(after[:, 1], before[:, 1], atol=0.35)


def test_rows_that_taught_it_neither_calibrate_nor_test(ring):
    learned, calibrator = ring
    old, new = Ring().simulate(500, 0), Ring().simulate(30, 5)
    mixed = {name: np.vstack([new[name], old[name][:2]]).astype(np.float32) for name in new}
    with pytest.raises(cp.InputError, match=r"2 of the 32 rows .* taught the repair"):
        cp.score(mixed, Ring(), repair=learned)
    with pytest.raises(cp.InputError, match="taught the repair"):
        cp.evaluate(calibrator, mixed, Ring())


def test_what_cannot_be_repaired_or_does_not_match_is_refused(ring):
    model = Gaussian()
    with pytest.raises(cp.InputError, match="at least 200"):
        cp.repair(model.simulate(50, 0), model)
    with pytest.raises(cp.InputError, match="another posterior"):
        cp.score(model.simulate(20, 0), model, repair=ring[0])
    with pytest.raises(cp.InputError, match="Pass it: --posterior"):
        cp.score(Ring().with_draws(20, 50, 0), repair=ring[0])
    both = [
        cp.score(Ring().simulate(10, 7 + i), Ring(), repair=r)
        for i, r in enumerate([ring[0], None])
    ]
    with pytest.raises(cp.InputError, match=r"scored differently .repair"):
        cp.calibrate(both)


def test_the_commands_carry_it_in_files_and_apply_it_without_torch(tmp_path):
    model = Gaussian(bias=2.0)
    plugin, repair, scores = model.plugin(tmp_path), tmp_path / "repair.h5", tmp_path / "scores.h5"
    taught, fresh = (write_h5(tmp_path / f"{s}.h5", **model.simulate(250, s)) for s in (0, 1))
    made = cli("repair", taught, "--posterior", plugin, "-o", repair, "--json").json
    assert made["changed"] and made["gain"] == pytest.approx(4, abs=1)
    assert cli("inspect", repair, "--json").json["gain"] == made["gain"]
    scoring = ["--posterior", plugin, "--repair", repair, "--draws", 50, "-o", scores]
    assert "taught the repair" in cli("score", taught, *scoring, code=2).err
    assert "epair" in cli("score", fresh, *scoring).out
    direct = cp.score(fresh, plugin, repair=cp.Repair.load(repair), draws=50)
    np.testing.assert_array_equal(cp.Scores.load(scores).table().score, direct.table().score)
    cli("calibrate", scores, "--method", "global", "-o", tmp_path / "calibrator.h5")
    repair.unlink()
    script = (
        "import sys, cp4sbi_cli as cp\n"
        f"found = cp.region('calibrator.h5', {{'x': [[0., 0.]]}}, {plugin!r}, output='r.h5')\n"
        "assert 'raw values are neither' in repr(cp.Regions.load('r.h5'))\n"
        "assert 'torch' not in sys.modules\n"
        "print(found.get('extent').mean(), found.get('raw_extent').mean())"
    )
    ran = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert list(map(float, ran.stdout.split())) == pytest.approx([0, 0.2], abs=0.05), ran.stderr
