import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from kit import SAMPLE_DATA, Gaussian, cli, write_h5

MODEL = Gaussian(width=0.6, slope=0.8)
SIMULATIONS = ("--test", "test.h5", "--posterior", "model.py:make")


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("evaluate")
    scoring = ("--posterior", MODEL.plugin(folder), "--draws", 100, "--workers", 1)
    Gaussian().plugin(folder, "other")
    write_h5(folder / "reference.h5", **MODEL.reference(10, 200, 2))
    for name, n, seed in (("calibration", 400, 0), ("test", 300, 1), ("few", 3, 3)):
        path = write_h5(folder / f"{name}.h5", **MODEL.simulate(n, seed))
        cli("score", path, *scoring, "-o", folder / f"{name}-scores.h5")
    for i in range(3):
        shard = ("--shard", f"{i}/3", "-o", folder / f"shard{i}.h5")
        cli("score", folder / "test.h5", *scoring, *shard)
        part = {
            name: rows[100 * i : 100 * i + 100] for name, rows in MODEL.simulate(300, 1).items()
        }
        write_h5(folder / f"part{i}.h5", **part)
    cli("score", folder / "few.h5", *scoring, "--score", "kde", "-o", folder / "kde.h5")
    for method in ("locart", "self"):
        output = ("-o", folder / f"{method}.h5")
        cli("calibrate", folder / "calibration-scores.h5", "--method", method, *output)
    return folder


@pytest.fixture(autouse=True)
def inside(prepared, tmp_path, monkeypatch):
    shutil.copytree(prepared, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CP4SBI_WORKERS", "1")


def test_json_has_the_same_keys_whatever_was_computed():
    both = ("evaluate", "self.h5", "locart.h5", "--json", "--volume-rows", 10)
    tested = cli(*both, *SIMULATIONS).json
    referred = cli(*both, "--reference", "reference.h5", *SIMULATIONS[2:]).json
    assert [(r["calibrator"], r["target"], r["method"], r["alpha"]) for r in tested["results"]] == [
        *(("self.h5", "joint", "self", 0.1), ("locart.h5", "joint", "locart", 0.1))
    ]
    first, second = tested["results"][1], referred["results"][1]
    assert first.keys() == second.keys() and tested["passed"] is None
    assert first["n_test"] == 300 and first["conditional_mae"] is None
    assert first["coverage_interval"][0] < first["coverage"] < first["coverage_interval"][1]
    assert second["n_test"] is second["coverage"] is second["coverage_interval"] is None
    assert second["conditional_mae"] < referred["results"][0]["conditional_mae"]
    assert first["median_volume"] > first["raw_median_volume"] > 0


def test_every_key_is_documented():
    manual = (SAMPLE_DATA.parent / "docs/evaluation.md").read_text(encoding="utf-8")
    document = cli("evaluate", "locart.h5", "--test", "test-scores.h5", "--check", "--json").json
    (result,) = document["results"]
    parts = (document, result, result["worst_slab"], *(result[k][0] for k in ("leaves", "gates")))
    keys = {key.removesuffix("_interval") for part in parts for key in part}
    assert [key for key in keys if f"`{key}`" not in manual] == []


def test_simulations_scores_and_globbed_files_give_the_same_results():
    command = ("evaluate", "locart.h5", "--json", "--volume-rows", 0)
    expected = cli(*command, *SIMULATIONS).json["results"]
    assert expected[0]["ert"] is not None
    for test in (
        ("--test", "test-scores.h5"),
        ("--test", "shard2.h5", "shard0.h5", "shard1.h5"),
        ("--test", "shard1.h5", "--test", "shard0.h5", "--test", "shard2.h5"),
        ("--test", "part0.h5", "part1.h5", "part2.h5", *SIMULATIONS[2:]),
    ):
        assert cli(*command, *test).json["results"] == expected


def test_the_table_has_a_line_per_calibrator_and_level_and_says_what_is_missing():
    out = cli(
        "evaluate", "locart.h5", "self.h5", "--test", "test-scores.h5", "--alpha", ".1,.5"
    ).out
    lines = re.findall(r"^(raw posterior|\w+\.h5) +(\d+%) +(?!leaf|worst)\w", out, re.MULTILINE)
    names = ("raw posterior", "locart.h5", "self.h5")
    assert lines == [(name, level) for level in ("90%", "50%") for name in names]
    assert "No volumes: scores files" in out
    assert "self.h5 (joint, 90%) covers significantly less" in out


@pytest.mark.parametrize(
    ("gate", "failing", "passing"),
    [
        ("coverage", ("self.h5", "--check"), ("locart.h5", "--check")),
        ("worst-leaf", ("self.h5", "--check-leaves"), ("locart.h5", "--check-leaves")),
        ("ert", ("self.h5", "--max-ert", 0.1), ("locart.h5", "--max-ert", 0.1)),
        ("mae", ("self.h5", "--max-mae", 0.15), ("locart.h5", "--max-mae", 0.15)),
        ("volume", ("self.h5", "--max-volume", 0.005), ("self.h5", "--max-volume", 1)),
    ],
)
def test_each_gate_sets_the_exit_code_and_is_named(gate, failing, passing):
    inputs = ("--test", "test-scores.h5", "--reference", "reference.h5", *SIMULATIONS[2:])
    failed = cli("evaluate", *failing, *inputs, "--report", "failed.md", code=1)
    assert f"FAILED 1 of 1 gate: {gate}" in failed.out
    assert f"Gate {gate}: self.h5" in Path("failed.md").read_text(encoding="utf-8")
    document = cli("evaluate", *passing, *inputs, "--json").json
    assert document["passed"] is True and document["failures"] == []


def test_an_own_score_stands_beside_a_built_in_one():
    Path("mine.py").write_text(
        "def far(theta, draws, x):\n    return abs(theta - draws.mean(axis=0)).sum(axis=1)\n"
    )
    own = ("--score", "mine.py:far")
    cli("score", "calibration.h5", *SIMULATIONS[2:], *own, "--draws", 20, "-o", "far.h5")
    cli("calibrate", "far.h5", "--method", "global", "-o", "mine.h5")
    command = ("evaluate", "mine.h5", "locart.h5", *SIMULATIONS, "--quick", "--check", "--json")
    assert "mine.h5 was made with your own score" in cli(*command, code=2).err
    document = cli(*command, *own).json
    assert [r["score"] for r in document["results"]] == ["custom", "hpd"] and document["passed"]


SCORES = "locart.h5 --test test-scores.h5"
REFERENCE = "locart.h5 --reference reference.h5 --posterior model.py:make"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("locart.h5", "Nothing to evaluate on"),
        ("locart.h5 --test test.h5", "Pass it: --posterior"),
        ("locart.h5 --test test.h5 --posterior other.py:make", "not the posterior"),
        (f"{SCORES} --posterior other.py:make", "not the posterior"),
        ("locart.h5 --test missing.h5 --posterior model.py:make", "missing.h5"),
        ("calibration-scores.h5 --test test-scores.h5", "run calibrate first"),
        ("locart.h5 --test calibration-scores.h5", "400 of the 400 test rows"),
        ("locart.h5 --test calibration.h5 --posterior model.py:make", "400 of the 400 test rows"),
        ("locart.h5 --test shard0.h5 shard2.h5", "missing: 1/3"),
        ("locart.h5 --test shard0.h5 --test shard0.h5", "Repeated scores"),
        ("locart.h5 --test kde.h5", "kde.h5 was not scored as"),
        (f"{SCORES} --test test.h5", "not both"),
        (f"{SCORES} --alpha 0.001", "locart.h5: α = 0.001 needs at least"),
        (f"{SCORES} --alpha 1.5", "strictly between"),
        (f"{SCORES} --target mass", "no target 'mass'"),
        (f"{SCORES} --score mine.py:score", "no calibrator has one"),
        (f"{SCORES} --volume-rows -1", "must not be negative"),
        (f"{SCORES} --false-alarm 0", "--false-alarm is 0"),
        (f"{SCORES} --max-ert nan", "--max-ert is nan"),
        (f"{SCORES} --max-volume 1", "scores files give no volume"),
        (f"{SCORES} --max-mae 0.1", "--max-mae needs --reference"),
        (f"{SCORES} --max-ert 0.1 --quick", "without --quick"),
        (f"{REFERENCE} --check", "--check needs --test"),
        (f"{REFERENCE} --max-volume 1 --quick", "turned off"),
        ("locart.h5 --test few-scores.h5 --check --false-alarm 1e-4", "could never fail"),
        ("locart.h5 --test few-scores.h5 --max-ert 0.1", "needs 100 test rows"),
        ("locart.h5 --reference test.h5 --posterior model.py:make", "reference"),
        (f"{SCORES} --report out.txt", "must end in .html or .md"),
        (f"{SCORES} --report out.md", "given twice"),
        (f"{SCORES} --report nowhere/out.html", "does not exist"),
        (f"{SCORES} --report self.h5", "already exists"),
        (f"{SCORES} --report locart.h5 --force", "also an input"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(arguments, message):
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    ran = cli("evaluate", *arguments.split(), "--report", "out.md", code=2)
    assert message in ran.err and not ran.out
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_the_nightly_recipe_runs_as_the_manual_gives_it(tmp_path):
    manual = (SAMPLE_DATA.parent / "docs/ci.md").read_text(encoding="utf-8")
    once, nightly = re.findall(r"```sh\n(.*?)```", manual, re.DOTALL)[:2]
    (folder := tmp_path / "job").mkdir()
    (folder / "sample_data").symlink_to(SAMPLE_DATA)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "RUN": "1"}
    environment |= {"CP4SBI_DRAWS": "200", "CP4SBI_VOLUME_ROWS": "10", "CP4SBI_WORKERS": "1"}
    ran = subprocess.run(
        ["sh", "-ec", once + nightly], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert "PASSED 4 of 4 gates" in (folder / "summary.md").read_text(encoding="utf-8")
    assert (folder / "report.html").exists() and (folder / "evaluation.json").exists()
