"""Each kind, from sbi's file to a coverage figure, through the real commands."""

import h5py
import numpy as np
import pytest
from kit import cli, write_h5
from sbi_kinds import simulate, trained
from scipy import stats

pytestmark = pytest.mark.usefixtures("few_particles")

ROWS = 17
QUICK = ["--quick", "--json"]


def simulations(path, name, n, seed):
    theta, x = simulate(name, n, seed)
    return write_h5(path, theta=theta.double().numpy(), x=x.numpy())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pack(name):
    trained(name).save("model.pt")
    portable = cli("pack", "model.pt", "--trust", "-o", "posterior.h5", "--json").json["portable"]
    return ["--posterior", "posterior.h5", "--workers", 1, *([] if portable else ["--trust"])]


def region(name, posterior, volume=True):
    seen = simulations("seen.h5", name, 1, seed=7)
    options = ["--force", *(["--grid", 0] if volume else ["--no-volume"])]
    alpha = 0.1 if name == "mnpe" else 0.5  # whichever is quicker
    cli("region", "c.h5", seen, "--alpha", alpha, *posterior, *options, "-o", "regions.h5")
    with h5py.File("regions.h5") as regions:
        return regions["targets/joint"]["volume" if volume else "cutoff"][0]


@pytest.mark.parametrize(
    "name", ["npse", "fmpe", "zuko", "made", "ensemble", "mnpe", "vi", "nle-mcmc", "nre-rejection"]
)
def test_regions_cover_as_the_theory_says(name, folder):
    posterior = pack(name)
    rows = simulations("calibration.h5", name, ROWS, seed=5)
    cli("score", rows, *posterior, "--draws", 50, "-o", "scores.h5")
    cli("calibrate", "scores.h5", "--method", "global", "--alpha", 0.5, "-o", "c.h5")
    test = simulations("test.h5", name, ROWS, seed=6)
    (result,) = cli("evaluate", "c.h5", "--test", test, *posterior, *QUICK).json["results"]
    low, high = stats.betabinom(ROWS, 9, 9).interval(0.998)
    assert 0 < low <= round(result["coverage"] * ROWS) <= high < ROWS
    volume = region(name, posterior)
    # The prior's box has an area of 6. A region with a discrete parameter has none.
    assert np.isnan(volume) if name == "mnpe" else 0 < volume < 6.1


def test_a_calibrator_brings_its_steps_to_new_rows(folder):
    posterior, cutoffs = pack("npse"), []
    rows = simulations("rows.h5", "npse", 10, seed=5)
    for steps in (3, 9):
        options = ["--steps", steps, "--draws", 100, "--force"]
        cli("score", rows, *posterior, *options, "-o", "scores.h5")
        # This method's cutoff depends on nothing but the new row's own draws.
        cli("calibrate", "scores.h5", "--method", "self", "--force", "-o", "c.h5")
        cutoffs.append(region("npse", posterior, volume=False))
    assert cutoffs[0] != cutoffs[1]
