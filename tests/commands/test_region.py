import csv
import pickle
import re
import xml.etree.ElementTree as xml
from dataclasses import dataclass
from types import SimpleNamespace

import h5py
import matplotlib as mpl
import numpy as np
import pytest
from kit import SAMPLE_DATA, Gaussian, cli, write_h5
from region_kit import ball
from scipy import stats

from cp4sbi_cli import (
    Calibrator,
    Execution,
    InputError,
    LoadOptions,
    ReadOptions,
    Regions,
    calibrate,
    evaluate,
    region,
    score,
)
from cp4sbi_cli.pipeline.region.request import Request, make_plan
from cp4sbi_cli.pipeline.region.task import RegionTask
from cp4sbi_cli.pipeline.rows.as_calibrated import Replay
from cp4sbi_cli.posteriors.prior import BoxPrior
from cp4sbi_cli.posteriors.protocol import PosteriorInfo
from cp4sbi_cli.results.region_arrays import join_padded

ONE = Execution(workers=1)
NARROW = Gaussian(width=0.25)
NAMES = ["=1+$a$", "[b]_/"]
# The radius of a true 90% region, and how well 1,000 calibration rows fix it.
RADIUS, SLACK = 0.1 * stats.chi(2).ppf(0.9), 0.08


def calibrated(posterior, rows=None, method="global", **options):
    rows = rows or posterior.simulate(150, 1)
    return calibrate(score(rows, posterior, draws=200, execution=ONE, **options), method)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("region")
    plugin = NARROW.plugin(folder)
    rows = NARROW.simulate(1000, 1) | {"names": NAMES}
    scores = score(rows, plugin, draws=200, marginals=True, execution=ONE)
    for method in ("global", "cdf"):
        calibrate(scores, method, output=folder / f"{method}.h5")
    observed = NARROW.simulate(2, 2)
    observations = write_h5(folder / "observations.h5", NAMES, **observed)
    calibrator = folder / "global.h5"
    command = ("region", calibrator, observations, "--posterior", plugin, "--workers", 1)
    return SimpleNamespace(**locals())


@pytest.mark.parametrize("power", [-30, 30])
def test_volumes_beyond_the_range_of_floats_are_printed_from_their_logarithms(power):
    rng, k, unit = np.random.default_rng(0), 12, 10.0**power
    rows = {"theta": unit * rng.normal(size=(60, k)), "x": rng.normal(size=(60, 1))}
    rows["draws"] = unit * rng.normal(size=(60, 400, k))
    fitted = calibrate(score(rows, score="symmetric", draws=200, execution=ONE), "global")
    found = region(fitted, {name: rows[name][:1] for name in ("x", "draws")}, execution=ONE)
    exact = np.log10(ball(k, stats.chi(k).ppf(0.9))) + k * power
    printed = str(found).split("raw volume")[1].split()
    exponents = [int(word.split("e")[1]) for word in printed if re.fullmatch(r"[\d.]+e.\d+", word)]
    assert exponents == pytest.approx([exact, exact], abs=1.5)


def test_the_file_read_with_h5py_alone(made, tmp_path):
    ran = cli(*made.command, "-o", tmp_path / "r.h5", "--alpha", "0.1,0.5")
    assert "marginal" in ran.out and NAMES[1] in ran.out
    with h5py.File(tmp_path / "r.h5") as file:
        shapes = []
        file.visititems(lambda _, item: shapes.append(getattr(item, "shape", (2,))))
        assert {shape[0] for shape in shapes} == {2}
        joint = file["targets/joint"]
        assert list(joint.attrs["names"]) == NAMES and joint["cutoff"].shape == (2,)
        radius = 0.025 * np.sqrt(2 * (joint["cutoff"][0] - np.log(2 * np.pi * 0.025**2)))
        assert radius == pytest.approx(RADIUS, rel=SLACK)
        np.testing.assert_allclose(joint["volume"], ball(2, radius), rtol=0.03)
        np.testing.assert_allclose(joint["raw_volume"], ball(2, RADIUS / 4), rtol=0.35)
        x = made.observed["x"][0]
        np.testing.assert_allclose(joint["extent"][0] - x[:, None], [[-radius, radius]] * 2, 1e-3)
        a, b = np.meshgrid(*joint["grid_axes"][0], indexing="ij")
        scores = -NARROW.log_prob(np.dstack([a, b]), x)
        np.testing.assert_allclose(joint["grid_score"][0], scores, atol=1e-4)
        assert (joint["mask"][0] == (joint["grid_score"][0] <= joint["cutoff"][0])).all()
        assert joint["sample_count"][0] == 200 and not joint["grid_clipped"][0]
        half = joint["alpha=0.5"]
        assert half.attrs["alpha"] == 0.5
        np.testing.assert_allclose(half["volume"], np.pi * 0.01 * stats.chi2(2).ppf(0.5), 0.2)


def test_one_observation_has_one_region(made):
    x = made.observed["x"]
    options = {"targets": "joint", "samples": 300, "grid": 0}
    both = region(made.calibrator, {"x": x[::-1]}, made.plugin, alpha=[0.2, 0.1], **options)
    alone = region(made.calibrator, {"x": x[:1]}, made.plugin, **options)
    for name in ("cutoff", "volume", "extent", "samples"):
        np.testing.assert_array_equal(both.get(name, alpha=0.1)[1], alone.get(name)[0])
    typed = ",".join(map(str, x[0].tolist()))
    ran = cli("region", made.calibrator, f"--x={typed}", "--posterior", made.plugin, "--json")
    assert ran.json["results"][0]["volume"] == alone.get("volume").tolist()


def test_many_observations_agree_with_evaluate_and_stay_small(made, tmp_path):
    rows, calibrator = NARROW.simulate(101, 3) | {"names": NAMES}, made.folder / "cdf.h5"
    output = tmp_path / "r.h5"
    found = region(calibrator, rows, made.plugin, targets="joint", output=output, execution=ONE)
    judged = evaluate(calibrator, rows, made.plugin, quick=True, execution=ONE)
    assert found.get("covered").mean() == judged.results[0].coverage.value
    assert not found.has("samples") and not found.has("mask")
    assert output.stat().st_size < 100_000


def test_workers_change_nothing(made):
    recipe = made.scores.recipe
    calibrator = Calibrator.load(made.calibrator)
    replay = Replay.of(recipe, "c", made.plugin, None, LoadOptions())
    plan = make_plan(Request((0.1,), recipe.targets[:2], 8, 5, False), 2, False, 0)
    rules = {name: target.rule for name, target in calibrator.targets.items()}
    with replay.open(made.observations, "observations", ReadOptions()) as opened:
        task = RegionTask(opened.scorer, rules, plan, None, None)
        together = task(opened.rows.read(opened.kept))
        sent = pickle.loads(pickle.dumps(task))
        apart = join_padded([sent(opened.rows.read(opened.kept[[i]])) for i in range(2)])
    np.testing.assert_equal(apart, together)


def test_contains_and_the_level_of_exit(made, tmp_path):
    radii = 0.1 * stats.chi(2).ppf([0.3, 0.8, 0.97, 1 - 1e-12])
    points = made.observed["x"][0] + np.outer(radii, [0.6, 0.8])
    path = write_h5(tmp_path / "points.h5", NAMES[::-1], theta=points[:, ::-1])
    result = cli(*made.command, "--contains", path, "--target", "joint", "--json").json["results"][
        0
    ]
    assert result["contains"][0] == [True, True, False, False]
    np.testing.assert_allclose(result["exit_level"][0], [0.3, 0.8, 0.97, 1], atol=0.05)
    assert (np.less_equal(result["exit_level"], 0.9) == result["contains"]).all()
    assert "none supported" in cli(*made.command, "--contains", path, "--grid", 0).out


def test_contains_takes_all_of_theta_or_just_the_target():
    calibrator = calibrated(Gaussian(), transforms=["s=theta0+theta1"])
    for points in ([[0.5, -0.45], [0.3, 0.3]], [[0.05], [0.6]]):
        found = region(calibrator, {"x": [[0, 0]]}, Gaussian(), contains={"theta": points})
        assert found.get("contains").tolist() == [[True, False]]


def test_samples_follow_the_posterior_or_are_uniform():
    wide = Gaussian(dim=3, width=2)
    calibrator, observed = calibrated(wide), {"x": np.zeros((1, 3))}
    for uniform, cdf in ((False, stats.chi(3, scale=0.2).cdf), (True, lambda r: r**3)):
        found = region(calibrator, observed, wide, samples=3000, uniform=uniform, grid=12)
        radii, edge = np.linalg.norm(found.get("samples")[0], axis=1), found.get("extent")[0, 0, 1]
        assert len(radii) == 3000 and radii.max() < 1.001 * edge
        assert stats.kstest(cdf(radii) / cdf(edge), "uniform").pvalue > 0.001
        assert found.get("mask").shape == (1, 12, 12, 12)


def test_csv_names_the_kind_and_holds_no_formula(made, tmp_path):
    for kind, options, reach in (
        ("marginal", (), 0.1645),
        ("shadow", ("--target", "joint"), RADIUS),
    ):
        cli(*made.command, "--csv", tmp_path / "t.csv", "--force", "--grid", 0, *options)
        with (tmp_path / "t.csv").open(encoding="utf-8") as file:
            first, *others = csv.DictReader(file)
        assert len(others) == 3 and (first["parameter"], first["kind"]) == ("'" + NAMES[0], kind)
        assert float(first["high"]) - float(first["low"]) == pytest.approx(2 * reach, rel=0.12)
        assert float(first["low"]) < float(first["raw_low"]) < float(first["raw_high"])


def test_the_options_of_the_intervals(made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quick = (*made.command, "--no-volume", "--json")
    files = ("--table", "t.tex", "--csv", "t.csv", "--calibrated-draws", 300, "-o", "r.h5")
    each = cli(*quick, *files, "--labels", "[b]_/=$b_0$").json
    at_once = cli(*quick, "--simultaneous").json
    lengths = [np.diff(one["parameters"][1]["interval"]).mean() for one in (each, at_once)]
    np.testing.assert_allclose(lengths, [0.2 * 1.645, 0.2 * 1.949], rtol=0.1)
    assert "at once" in at_once["parameter_promise"] and each["promise"].startswith("exact")
    assert each["results"][0]["volume"] == [None, None] and each["warnings"] == []
    assert Regions.load("r.h5").draws(1).std(axis=0) == pytest.approx(0.1, rel=0.15)
    assert "{$b_0$} & $" in (tmp_path / "t.tex").read_text()
    with (tmp_path / "t.csv").open(encoding="utf-8") as file:
        *_, last = csv.DictReader(file)
    assert float(last["interval_high"]) == each["parameters"][1]["interval"][1][1]


def test_a_figure_that_fails_leaves_no_output(made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cp4sbi_cli.reports.canvas.Sheet.savefig", lambda *_, **__: 1 / 0)
    files = ("-o", "r.h5", "--csv", "t.csv", "--plot", "p.png")
    cli(*made.command, "--target", "joint", *files, code=3)
    assert not list(tmp_path.iterdir())


def test_empty_region_and_too_few_draws_for_a_raw_one(tmp_path):
    uneven = Gaussian(slope=2)
    plugin, path = uneven.plugin(tmp_path), tmp_path / "c.h5"
    calibrate(score(uneven.simulate(300, 1), plugin, draws=20, execution=ONE), "global").save(path)
    ran = cli("region", path, "--x", "1,0", "--posterior", plugin, "--alpha", "0.5,0.01")
    sizes = [line.split() for line in ran.out.partition("region of")[2].splitlines()]
    half, most = (next(row for row in sizes if row[:1] == [level]) for level in ("50%", "99%"))
    assert half[1] == "empty" and most[-3] == "n/a" and "region is empty" in ran.err


def test_atypical_observation_is_flagged(made):
    ran = cli("region", made.calibrator, "--x", "0,3", "--posterior", made.plugin, "--json")
    assert ran.json["atypical"] == [True] and "unlike the calibration rows" in ran.err
    assert cli(*made.command, "--grid", 0, "--json").json["atypical"] == [False, False]


def test_plot_keeps_names_as_text(made, tmp_path, monkeypatch):
    monkeypatch.setitem(mpl.rcParams, "text.usetex", True)
    reference = NARROW.reference(2, 300, 2)
    extras = ("--reference", write_h5(tmp_path / "ref.h5", **reference), "--marginals")
    cli(*made.command, "--plot", tmp_path / "p.svg", "--compare", made.folder / "cdf.h5", *extras)
    texts = set(xml.parse(tmp_path / "p.svg").getroot().itertext())
    assert {*NAMES, "global, 90%", "cdf, 90%", "reference, 90%", "true value"} <= texts


@pytest.mark.parametrize("dim, name, start", [(1, "p.png", b"\x89PNG"), (3, "p.PDF", b"%PDF")])
def test_plots_of_one_and_many_parameters(dim, name, start, tmp_path):
    posterior = Gaussian(dim=dim)
    region(calibrated(posterior), posterior.simulate(2, 2), posterior, plot=tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)
    with pytest.raises(InputError, match="score with --marginals"):
        region(calibrated(posterior), {}, posterior, plot=tmp_path / "c.png", marginals=True)


@pytest.mark.parametrize(
    "options, message",
    [
        (["--alpha", "1.5"], "between 0 and 1"),
        (["--alpha", "0.0001"], "needs at least 9,999 rows"),
        (["--target", "c"], "no target"),
        (["--grid", 1], "at least 2"),
        (["--grid", 10**6], "the limit is"),
        (["--samples", -1], "negative"),
        (["--samples", 10**9], "the limit is"),
        (["--uniform"], "--samples N"),
        (["--x", "0,0"], "either as a file or with --x"),
        (["--plot", "p.gif"], ".png, .pdf or .svg"),
        (["--plot", "none/p.png"], "does not exist"),
        (["--csv", "r.h5"], "two outputs"),
        (["--csv", "taken.csv"], "already exists"),
        (["--contains", "taken.csv", "--csv", "taken.csv", "--force"], "also an input"),
        (["--contains", "taken.csv"], "taken.csv"),
        (["--compare", "taken.csv"], "Add --plot"),
        (["--table", "t.txt"], ".tex or .md"),
        (["--plot", "p.png", "--plot-params", "c"], "is no parameter"),
        (["--labels", "c=$c$"], "no parameter 'c'"),
        (["--labels", "yes"], "NAME=TEX"),
        (["--labels", "[b]_/=$b"], "without its partner"),
        (["--labels", r"[b]_/=$\nonsense$", "--plot", "p.png"], "cannot typeset"),
        (["--export-draws", "d.nc"], "Add --calibrated-draws"),
        (["--export-draws", "d.txt", "--calibrated-draws", 9], "for one observation"),
        (["--plot", "p.png", "--reference", SAMPLE_DATA / "observations.h5"], "draws"),
    ],
)
def test_bad_usage_changes_nothing(options, message, made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken.csv").write_text("1,2,3\n")
    assert message in cli(*made.command, "-o", "r.h5", *options, code=2).err
    assert [path.name for path in tmp_path.iterdir()] == ["taken.csv"]
    assert (tmp_path / "taken.csv").read_text() == "1,2,3\n"


def test_a_late_failure_leaves_no_output(tmp_path):
    class Fragile(Gaussian):
        def sample(self, x, n, rng):
            return super().sample(x, n if x[0] < 5 else 1, rng)

    posterior, x = Fragile(dim=1), np.r_[np.linspace(0, 1, 12), 9][:, None]
    outputs = {"output": tmp_path / "r.h5", "csv": tmp_path / "t.csv", "plot": tmp_path / "p.svg"}
    with pytest.raises(InputError, match="Row 12"):
        region(calibrated(posterior), {"x": x}, posterior, execution=ONE, **outputs)
    assert not list(tmp_path.iterdir())


def test_stored_log_densities_give_only_what_they_know(tmp_path, caplog):
    posterior = Gaussian()
    calibrator = calibrate(score(posterior.with_draws(400, 500, 1), execution=ONE), "global")
    rows = posterior.with_draws(2, 500, 2)
    found = region(calibrator, rows, samples=600, plot=tmp_path / "p.svg", output=tmp_path / "r.h5")
    inside = -rows["draws_log_prob"] <= found.get("cutoff")[:, None]
    assert found.get("sample_count").tolist() == inside.sum(axis=1).tolist()
    assert found.get("draws_only").all() and found.get("mask").size == 0
    np.testing.assert_allclose(found.get("volume"), ball(2, RADIUS), rtol=0.25)
    assert "at the draws only" in caplog.text and "fewer than 600" in caplog.text
    del rows["theta_log_prob"]
    assert not region(calibrator, rows).has("covered")
    for options in ({"grid": 10}, {"contains": rows}, {"samples": 5, "uniform": True}):
        with pytest.raises(InputError, match="--score kde"):
            region(calibrator, rows, **options)


def test_discrete_parameter_gets_a_set_of_values(tmp_path):
    def simulate(n, seed):
        rng = np.random.default_rng(seed)
        counts = rng.choice([0, 2, 7], (n, 321), p=[0.6, 0.38, 0.02])
        values = np.dstack([counts, rng.normal(size=(n, 321))])
        return {"theta": values[:, 0], "x": rng.normal(size=(n, 1)), "draws": values[:, 1:]}

    calibrator = calibrate(score(simulate(150, 1), marginals=True, execution=ONE), "global")
    found = region(calibrator, simulate(1, 2), plot=tmp_path / "p.svg", marginals=True)
    values = np.flatnonzero(found.contains(np.arange(9), "theta0")[0]).tolist()
    assert found.get("intervals", "theta0").tolist() == [[[value] * 2 for value in values]]
    assert {0, 2} <= set(values) and 7 not in values
    assert np.isnan(found.get("volume")).all() and found.get("draws_only").all()
    assert found.get("volume", "theta1") == pytest.approx(3.29, rel=0.25)


@dataclass(frozen=True)
class Boxed:
    """N(x, 0.1²) under a prior of [−2, 2]², which a distant x leaves without mass."""

    x: np.ndarray | None = None
    embedding = None
    prior = BoxPrior(
        np.full(2, -2.0), np.full(2, 2.0), np.ones((2, 2), bool), ("unknown",) * 2, np.zeros((2, 2))
    )
    info = PosteriorInfo("boxed", "boxed", "normalised", 2, prior=prior)

    def given(self, x):
        return Boxed(x)

    def sample(self, n, rng):
        theta = Gaussian().sample(self.x, n, rng)
        return theta, self.log_prob(theta)

    def log_prob(self, theta):
        return Gaussian().log_prob(theta, self.x)


def test_flagged_row_gets_the_prior_and_an_edge_row_is_cut(tmp_path, caplog):
    calibrator = calibrated(Boxed(), Gaussian().simulate(150, 1), marginals=True)
    options = {"samples": 50, "uniform": True, "contains": {"theta": [[0, 0], [3, 0]]}}
    rows, output = {"x": [[9, 9], [2, 0], [0, 0]]}, tmp_path / "r.h5"
    region(calibrator, rows, Boxed(), output=output, plot=tmp_path / "p.svg", **options)
    found = Regions.load(output)
    assert found.get("flagged").tolist() == [True, False, False] and "whole support" in caplog.text
    assert found.get("cutoff")[0] == np.inf and found.get("volume")[0] == pytest.approx(16)
    assert found.get("mask")[0].all() and not found.get("grid_clipped").any()
    assert found.get("contains")[0].tolist() == [True, False]
    assert found.get("intervals", "theta0")[0].tolist() == [[-2, 2]]
    assert found.get("sample_count").tolist() == [50] * 3
    (_, high), (_, radius) = found.get("extent")[1]
    assert high == 2 and found.get("volume")[1] == pytest.approx(ball(2, radius) / 2, rel=0.03)


def test_trained_flow_volume_agrees_with_its_grid():
    posterior, rows = SAMPLE_DATA / "posterior.h5", h5py.File(SAMPLE_DATA / "calibration.h5")
    scores = score({name: rows[name][:150] for name in ("theta", "x")}, posterior, execution=ONE)
    found = region(calibrate(scores, "cdf"), SAMPLE_DATA / "observations.h5", posterior, grid=300)
    cells = np.diff(found.get("grid_axes"))[:, :, 0].prod(axis=1)
    np.testing.assert_allclose(found.get("mask").sum((1, 2)) * cells, found.get("volume"), 0.03)
    assert not found.get("grid_clipped").any()
