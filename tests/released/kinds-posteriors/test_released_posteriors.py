"""Calibrators from before the samplers and fingerprints changed keep their rules and posteriors."""

import json
from pathlib import Path

import numpy as np
import pytest

import cp4sbi_cli as cp

HERE = Path(__file__).parent
CUTOFFS = json.loads((HERE / "results.json").read_text())


def cutoff(name, posterior):
    with np.load(HERE / "observations.npz") as arrays:
        seen = {key.split("/")[1]: arrays[key] for key in arrays if key.startswith(f"{name}/")}
    source = posterior and str(HERE / posterior)
    loading = cp.LoadOptions(trust=True)
    regions = cp.region(HERE / f"calibrator-{name}.h5", seen, source, grid=0, loading=loading)
    return regions.get("cutoff")


@pytest.mark.parametrize(
    ("name", "posterior"),
    [("stored", None), ("plugin", "dated.py:Posterior"), ("npse-ode", "posterior-npse-ode.h5")],
)
def test_draws_are_made_as_they_were(name, posterior):
    np.testing.assert_allclose(cutoff(name, posterior), CUTOFFS[name], rtol=1e-3)


@pytest.mark.parametrize("file", ["nle-huge.h5", "nle-beta.h5", "nle-beta.pt", "ensemble.h5"])
def test_a_calibrator_accepts_its_potential(file):
    name = Path(file).stem
    # Particles take other paths under another processor's rounding, or another torch's numbers.
    np.testing.assert_allclose(cutoff(name, f"posterior-{file}"), CUTOFFS[name], atol=1.5)


def test_a_calibrator_still_refuses_another_network():
    with pytest.raises(cp.InputError, match="is not the posterior"):
        cutoff("nle-beta", "posterior-nle-huge.h5")
