"""The command line's promises, on the sample data's really trained posterior."""

import os
import shlex
import subprocess
import sys

import h5py
import numpy as np
import pytest
from kit import SAMPLE_DATA, Gaussian, cli, spawn, write_h5

import cp4sbi_cli as cp

POSTERIOR = SAMPLE_DATA / "posterior.h5"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    for name in ("posterior", "calibration", "test"):
        (folder / f"{name}.h5").write_bytes((SAMPLE_DATA / f"{name}.h5").read_bytes())
    with h5py.File(folder / "test.h5") as file:
        theta, x = file["theta"][:300], file["x"][:300]
    write_h5(folder / "some.h5", theta=theta, x=x)
    write_h5(folder / "few.h5", theta=theta[:8], x=x[:8])
    write_h5(folder / "uneven.h5", theta=theta, x=x[:-1])
    write_h5(folder / "wide_x.h5", theta=theta, x=np.tile(x, 2))
    write_h5(folder / "thin_theta.h5", theta=theta[:, :1], x=x)
    write_h5(folder / "no_theta.h5", x=x)
    (folder / "link.h5").symlink_to("some.h5")
    Gaussian().plugin(folder, "other")
    options = ("--posterior", POSTERIOR, "--draws", 200)
    cli("score", folder / "calibration.h5", *options, "-o", folder / "scores.h5")
    cli("score", folder / "few.h5", *options, "-o", folder / "few_scores.h5")
    cli("calibrate", folder / "scores.h5", "--method", "locart", "-o", folder / "cal.h5")
    return folder


SCORE = "score some.h5 --posterior posterior.h5"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("score uneven.h5 --posterior posterior.h5 -o new.h5", "299"),
        ("score wide_x.h5 --posterior posterior.h5 -o new.h5", "wide_x.h5"),
        ("score thin_theta.h5 --posterior posterior.h5 -o new.h5", "thin_theta.h5"),
        ("score no_theta.h5 --posterior posterior.h5 -o new.h5", "--theta-key"),
        ("score absent.h5 --posterior posterior.h5 -o new.h5", "absent.h5"),
        ("score some.h5 -o new.h5", "--posterior"),
        ("score some.h5 --posterior other.py:absent -o new.h5", "no function named absent"),
        (f"{SCORE} -o scores.h5", "already exists"),
        (f"{SCORE} -o some.h5 --force", "also an input"),
        (f"{SCORE} -o link.h5 --force", "also an input"),
        (f"{SCORE} -o posterior.h5 --force", "also an input"),
        (f"{SCORE} -o nowhere/new.h5", "does not exist"),
        (f"{SCORE} -o new.h5 --draws 0", "at least 10"),
        (f"{SCORE} -o new.h5 --draws 1000000000", "the limit is"),
        (f"{SCORE} -o new.h5 --shard 2/2", "from 0"),
        (f"{SCORE} -o new.h5 --workers 0", "at least 1"),
        (f"{SCORE} -o new.h5 --score best", "choose hpd"),
        (f"{SCORE} -o new.h5 --params mass", "no parameter 'mass'"),
        (f"{SCORE} -o new.h5 --params 0 --score hpd", "--score kde"),
        (f"{SCORE} -o new.h5 --tails 0.1,0.9", "quantile only"),
        (f"{SCORE} -o new.h5 --steps 8", "diffusion"),
        (f"{SCORE} -o new.h5 --transform r=log(0-1)", "not finite"),
        ("calibrate scores.h5 --alpha 0 -o new.h5", "between 0 and 1"),
        ("calibrate scores.h5 --alpha 90 -o new.h5", "between 0 and 1"),
        ("calibrate scores.h5 --alpha nan -o new.h5", "between 0 and 1"),
        ("calibrate scores.h5 --alpha 0.0001 -o new.h5", "at least 9,999 rows"),
        ("calibrate few_scores.h5 -o new.h5", "at least 9 rows"),
        ("calibrate scores.h5 --method locart --split 0.999 -o new.h5", "at least 9 rows"),
        ("calibrate scores.h5 --method cdf --min-leaf 5 -o new.h5", "does not apply"),
        ("calibrate scores.h5 --method magic -o new.h5", "choose one of"),
        ("calibrate some.h5 -o new.h5", "run score first"),
        ("calibrate scores.h5 -o cal.h5", "already exists"),
        ("calibrate scores.h5 -o scores.h5 --force", "also an input"),
        ("region scores.h5 few.h5 --posterior posterior.h5 -o new.h5", "run calibrate first"),
        ("region cal.h5 few.h5 --posterior other.py:make -o new.h5", "is not the posterior"),
        ("region cal.h5 few.h5 -o new.h5", "--posterior"),
        ("region cal.h5 few.h5 --posterior posterior.h5 -o cal.h5 --force", "also an input"),
        ("evaluate cal.h5 --test some.h5 --posterior other.py:make", "is not the posterior"),
        ("inspect absent.h5", "absent.h5"),
    ],
)
def test_bad_input_exits_2_names_the_cause_and_changes_nothing(folder, monkeypatch, command, cause):
    monkeypatch.chdir(folder)

    def state():
        return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}

    before = state()
    ran = cli(*command.split(), "--json", code=2)
    assert cause in ran.err and "Traceback" not in ran.err and ran.out == ""
    assert state() == before


@pytest.mark.parametrize("method", ["auto", "locart", "gibbs"])
def test_region_and_evaluate_agree_on_who_is_inside(folder, tmp_path, method):
    calibrator, regions = tmp_path / "cal.h5", tmp_path / "regions.h5"
    cli("calibrate", folder / "scores.h5", "--method", method, "--alpha", 0.2, "-o", calibrator)
    with h5py.File(folder / "some.h5") as file:
        rows = write_h5(tmp_path / "rows.h5", theta=file["theta"][:24], x=file["x"][:24])
    cli("region", calibrator, rows, "--posterior", POSTERIOR, "--no-volume", "-o", regions)
    options = ("--test", rows, "--posterior", POSTERIOR, "--quick", "--json")
    printed = cli("evaluate", calibrator, *options).json
    with h5py.File(regions) as file:
        inside = cp.score(rows, POSTERIOR, draws=200).table().score <= file["targets/joint/cutoff"]
    assert printed["results"][0]["coverage"] == inside.mean()
    assert 0.5 < inside.mean() < 1


def test_calibrate_tells_the_guarantee_the_raw_coverage_and_the_leaves(folder, tmp_path):
    asked = ("calibrate", folder / "scores.h5", "--method", "locart", "--force")
    asked += ("-o", tmp_path / "[red]cal.h5")
    text, (target,) = cli(*asked).out, cli(*asked, "--json").json["targets"]
    assert "approximate" in text and "[red]cal.h5" in text and "\x1b" not in text
    assert f"{100 * target['raw_coverage']:.1f}%" in text
    assert sum(leaf["size"] for leaf in target["leaves"]) == 2000
    inspected = cli("inspect", tmp_path / "[red]cal.h5").out
    assert all(leaf["size"] >= 300 and leaf["rule"] in inspected for leaf in target["leaves"])
    assert "cutoff" not in text.replace("set its cutoffs", "") and "; intervals " in text
    assert str(cp.Calibrator.load(tmp_path / "[red]cal.h5")).split() == text.split()
    assert "exact" in cli(*asked, "--split", 0.5).out


def test_inspect_says_what_a_file_is_and_how_it_was_made(folder):
    scores, calibrator, posterior, foreign = (
        cli("inspect", folder / f"{name}.h5", "--json").json
        for name in ("scores", "cal", "posterior", "some")
    )
    assert (scores["kind"], scores["format_version"], scores["draws"]) == ("scores", 2, 200)
    assert shlex.split(calibrator["command"])[:3] == ["cp4sbi", "calibrate", scores["file"]]
    assert calibrator["inputs"]["posterior"] == posterior["posterior"]
    assert (foreign["kind"], foreign["datasets"]["x"]) == (None, [300, 2])
    for name, word in [("cal", "locart"), ("posterior", "maf"), ("test", "simulations")]:
        assert word in cli("inspect", folder / f"{name}.h5").out


def test_options_come_from_the_environment_and_flags_win(folder, tmp_path, monkeypatch):
    for name, value in [("ALPHA", "0.2"), ("METHOD", "self"), ("JSON", "1")]:
        monkeypatch.setenv(f"CP4SBI_{name}", value)
    printed = cli(
        "calibrate", folder / "scores.h5", "--method", "cdf", "-o", tmp_path / "c.h5"
    ).json
    assert (printed["alpha"], printed["method"]) == (0.2, "cdf")


def test_results_print_in_an_ascii_locale(folder):
    ran = spawn("inspect", folder / "cal.h5", env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert ran.out.isascii() and "locart" in ran.out


@pytest.mark.parametrize(
    ("command", "unwanted"),
    [
        ("--help", {"numpy", "h5py"}),
        (f"{SCORE} -o lean.h5", {"torch", "sbi", "scipy", "sklearn", "matplotlib", "pydantic"}),
        ("region cal.h5 few.h5 --posterior posterior.h5 -o r.h5", {"torch", "sbi", "sklearn"}),
    ],
)
def test_commands_import_only_what_they_use(folder, command, unwanted):
    line = [sys.executable, "-X", "importtime", "-m", "cp4sbi_cli", *command.split()]
    log = subprocess.run(line, cwd=folder, capture_output=True, text=True, check=True).stderr
    imported = {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}
    assert "typer" in imported and not imported & unwanted
