"""The main job, as `make test-lowest` runs it with the oldest libraries that are allowed."""

import h5py
import pytest
from kit import SAMPLE_DATA, cli, write_h5

import cp4sbi_cli as cp
from cp4sbi_cli.methods.table import METHODS

POSTERIOR = ["--posterior", SAMPLE_DATA / "posterior.h5", "--workers", 1]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, n in (("calibration", 300), ("test", 300), ("observations", 1)):
        with h5py.File(SAMPLE_DATA / f"{name}.h5") as file:
            write_h5(f"{name}.h5", **{key: file[key][:n] for key in ("theta", "x") if key in file})


@pytest.mark.parametrize("score", ["hpd", "kde"])
def test_the_main_job_covers(score, tmp_path):
    cli("score", "calibration.h5", *POSTERIOR, "--score", score, "--draws", 200, "-o", "s.h5")
    cli("calibrate", "s.h5", "-o", "c.h5")
    cli("region", "c.h5", "observations.h5", *POSTERIOR, "-o", "r.h5", "--plot", "r.png")
    report = ["--report", "r.html"] if score == "hpd" else []
    ran = cli("evaluate", "c.h5", "--test", "test.h5", *POSTERIOR, *report, "--json")
    # Three standard errors, from 300 rows on each side.
    assert ran.json["results"][0]["coverage"] == pytest.approx(0.9, abs=0.075)
    assert cp.Regions.load("r.h5").get("volume")[0] > 0
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    assert "calibrator" in cli("inspect", "c.h5").out


def test_every_method_calibrates():
    scores = cp.score("calibration.h5", SAMPLE_DATA / "posterior.h5", draws=100)
    for method in METHODS:
        assert cp.calibrate(scores, method).targets["joint"].rule is not None


@pytest.mark.parametrize("command", ["pack", "score", "calibrate", "region", "evaluate", "bench"])
def test_the_command_line_parses(command):
    assert "Usage" in cli(command, "--help").out
    assert "--no-such" in cli(command, "--no-such", code=2).err


def test_the_benchmarks_simulate_and_train():
    cli("bench", "simulate", "slcp", "-n", 60, "-o", "rows.h5")
    cli("bench", "train", "rows.h5", "--max-epochs", 1, "-o", "p.h5")
    assert "maf" in cli("inspect", "p.h5").out
