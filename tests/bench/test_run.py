import csv
import shutil

import numpy as np
import pytest
from kit import cli
from scipy import stats

from cp4sbi_cli.bench.design import Variant
from cp4sbi_cli.bench.simulations import seed_for

TINY = [
    *("bench", "run", "--budget", 300, "--posteriors", 2, "--sets", 2, "--workers", 1),
    *("--draws", 50, "--test-rows", 100, "--observations", 6, "--max-epochs", 1),
]
MIXTURE = [*TINY, "--task", "gaussian_mixture", "--method", "cdf,locart+learn-from"]


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    cli(*MIXTURE, "--cache", folder / "cache", "-o", folder / "out")
    return folder


def test_every_run_and_picture_is_written(whole):
    rows = table(whole / "out/results.csv")
    assert len({(row["method"], row["posterior"], row["calibration_set"]) for row in rows}) == 8
    assert len({row["conditional_mae"] + row["mean_volume"] for row in rows}) == 8
    assert all(0 < float(row["mean_volume"]) <= 36.5 for row in rows)
    assert len(table(whole / "out/summary.csv")) == 8
    assert (whole / "out/npe-300.png").read_bytes().startswith(b"\x89PNG")


def test_figures_are_those_of_the_ordinary_commands(whole, tmp_path):
    trained = whole / "cache/gaussian_mixture/npe-300/posterior-1"
    seed, test = seed_for("gaussian_mixture", 300, 1, "test"), tmp_path / "test.h5"
    cli("bench", "simulate", "gaussian_mixture", "-n", 100, "--seed", seed, "-o", test)
    calibrator = tmp_path / "cdf.h5"
    cli("calibrate", trained / "calibration-1-scores.h5", "--method", "cdf", "-o", calibrator)
    reference, posterior = whole / "cache/gaussian_mixture/reference.h5", trained / "posterior.h5"
    inputs = ("--test", test, "--reference", reference, "--posterior", posterior)
    (expected,) = cli("evaluate", calibrator, *inputs, "--json").json["results"]
    found = [row for row in table(whole / "out/results.csv") if row["method"] == "cdf"][-1]
    for metric in ("coverage", "conditional_mae"):
        assert float(found[metric]) == pytest.approx(expected[metric], rel=1e-3)


def test_shards_fill_a_cache_that_gives_the_same_results(whole, tmp_path):
    cache = ("--cache", tmp_path / "cache")
    for shard in ("1/2", "0/2"):
        assert cli(*MIXTURE, *cache, "--shard", shard, "--json").json["posteriors"] == 1
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*.*")}
    cli(*MIXTURE, *cache, "-o", tmp_path / "out")
    assert before == {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*.*")}
    assert table(tmp_path / "out/results.csv") == table(whole / "out/results.csv")


def test_a_further_method_needs_no_training_or_scoring(whole):
    ran = cli(*TINY, "--task", "gaussian_mixture", "--method", "global", "--cache", whole / "cache")
    assert "global" in ran.out
    assert "training" not in ran.err
    assert "scoring" not in ran.err


def test_a_repair_is_learned_once_and_compared_with_the_method_alone(whole, tmp_path, monkeypatch):
    for steps in ("MOVER_STEPS", "LIKELIHOOD_STEPS", "GUIDE_STEPS"):
        monkeypatch.setattr(f"cp4sbi_cli.repairs.learning.{steps}", 100)
    cache = shutil.copytree(whole / "cache", tmp_path / "cache")
    options = ("--task", "gaussian_mixture", "--method", "cdf,cdf+repair", "--cache", cache)
    done = cli(*TINY, *options, "--posteriors", 1, "-o", tmp_path / "out", "--json").json
    means = {(s["method"], s["metric"]): s["mean"] for s in done["summaries"]}
    (gain,) = done["repairs"]
    for ratio, metric in (("volume_ratio", "median_volume"), ("mae_ratio", "conditional_mae")):
        assert gain[ratio] == pytest.approx(means["cdf+repair", metric] / means["cdf", metric])
    # A posterior trained for one epoch leaves much to repair.
    assert gain["volume_ratio"] < 0.9
    # The true region is about the disc that holds 80% of the wide component, cut to the box.
    truth = means["cdf+repair", "median_volume"] / gain["volume_over_true"]
    assert 4 < truth < 1.3 * np.pi * stats.chi2.ppf(0.8, 2) / 0.8**2
    assert min(gain["learning_seconds"], gain["scoring_ratio"]) > 0
    assert table(tmp_path / "out/repairs.csv")[0]["method"] == "cdf+repair"
    again = cli(*TINY, *options, "--posteriors", 1)
    assert "learning" not in again.err
    assert f"{gain['volume_ratio']:#.3g}" in again.out


def test_earlier_work_is_never_mixed_in_or_replaced(whole):
    cache = ("--cache", whole / "cache")
    assert "filled with --draws 50" in cli(*MIXTURE, *cache, "--draws", 60, code=2).err
    assert "--force" in cli(*MIXTURE, *cache, "-o", whole / "out", code=2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--task moons", "no task 'moons'"),
        ("--method best", "--method is 'best'"),
        ("--method cdf+split", "choose from cdf, cdf+repair."),
        ("--budget 1e4", "whole numbers"),
        ("--budget 100 --alpha 0.01", "A fifth of --budget 100"),
        ("--sets 0", "--sets is 0"),
        ("--shard 2/2", "--shard"),
        ("--shard 0/2 -o out", "leave out -o"),
    ],
)
def test_bad_requests_are_refused_before_any_work(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in cli("bench", "run", *arguments.split(), code=2).err
    assert not list(tmp_path.iterdir())


def test_a_variant_reads_as_it_was_written():
    assert Variant.parse("locart+split") == Variant("locart", "split")
    assert str(Variant.parse("locart+split")) == "locart+split"
