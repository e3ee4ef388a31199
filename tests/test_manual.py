"""The README and the manual, run as they are written."""

import os
import re
import shlex
import shutil
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from kit import SAMPLE_DATA, Gaussian, cli, write_h5

import cp4sbi_cli as cp
from cp4sbi_cli.bench.simulations import simulate
from cp4sbi_cli.bench.tasks import TASKS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    with mock.patch.dict(os.environ):
        for program, *words in (shlex.split(line, comments=True) for line in lines):
            if program == "export":
                os.environ.update([words[0].split("=")])
            elif program == "cp4sbi":
                cli(*words)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readmes_five_lines_on_a_posterior_trained_by_sbi():
    from cp4sbi_cli.bench.training import train_posterior

    task = TASKS["gaussian_mixture"]
    rows = simulate(task, 500, seed=0)
    prior = task.prior.to_torch(range(2))
    train_posterior(rows["theta"], rows["x"], prior, "npe", seed=0, max_epochs=5).save("model.pt")
    for seed, (name, n) in enumerate([("held_out", 300), ("test", 90), ("observed", 1)], 1):
        write_h5(f"{name}.h5", **simulate(task, n, seed=seed))
    run_commands("README.md")
    assert Path("regions.png").stat().st_size and "<html" in Path("report.html").read_text()


def test_the_walkthrough():
    # Fewer rows than the sample data has, to keep the test quick.
    Path("sample_data").mkdir()
    shutil.copy(SAMPLE_DATA / "posterior.h5", "sample_data")
    for name, n in [("calibration", 300), ("test", 90), ("observations", 1)]:
        with h5py.File(SAMPLE_DATA / f"{name}.h5") as file:
            write_h5(f"sample_data/{name}.h5", theta=file["theta"][:n], x=file["x"][:n])
    run_commands("docs/walkthrough.md")
    assert "marginal" in Path("intervals.csv").read_text() and Path("corner.png").exists()


def test_the_methods_sentence_says_no_more_than_is_promised():
    rows = Gaussian().simulate(200, seed=0)
    rows["x"][:3] = np.nan
    scores = cp.score(rows, Gaussian(), draws=50)
    for options, said in (
        ({}, "on 197 held-out simulations (leaving out 3 that failed); coverage is at least 90%"),
        ({"method": "locart", "alpha": 0.2}, "coverage is approximately 80% on average"),
        ({"method": "self"}, "no coverage guarantee"),
    ):
        cp.calibrate(scores, output="c.h5", force=True, **options)
        assert said in cli("inspect", "c.h5", "--json").json["methods_sentence"]


def test_the_plugin_the_score_and_the_python_api():
    names = {}
    exec(blocks("docs/other-frameworks.md", "python")[0], names)
    rows = Gaussian().simulate(400, seed=0)
    names |= {"theta": rows["theta"][:310], "x": rows["x"][:310], "x_observed": rows["x"][:1]}
    names |= {"theta_test": rows["theta"][310:], "x_test": rows["x"][310:]}
    names["posterior"] = names["Posterior"]()
    names["prior"] = lambda n, rng: rng.uniform(-3, 3, (n, 2))
    names["simulator"] = lambda theta: np.random.default_rng(len(theta)).normal(theta, 0.1)
    for block in blocks("docs/commands.md", "python"):
        exec(block.replace("n=2000", "n=50"), names)
    assert names["regions"].get("volume")[0] == pytest.approx(np.pi * 0.01 * 4.605, rel=0.3)

    Path("my_score.py").write_text(blocks("docs/scores.md", "python")[0])
    scores = names["cp"].score(rows, names["posterior"], score="my_score.py:manhattan")
    assert scores.table().score.mean() == pytest.approx(2 * np.sqrt(2 / np.pi), abs=0.15)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
