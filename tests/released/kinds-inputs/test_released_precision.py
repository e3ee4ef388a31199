"""A calibrator from when x was always float32 goes on rounding it, and says where that matters."""

import json
from pathlib import Path

import numpy as np
import pytest

import cp4sbi_cli as cp

HERE = Path(__file__).parent
CALIBRATOR, POSTERIOR = HERE / "calibrator.h5", f"{HERE / 'timed.py'}:Posterior"


def test_one_observation_is_rounded_as_it_was_with_a_warning(caplog):
    regions = cp.region(CALIBRATOR, {"x": [[2459012.1]]}, POSTERIOR, grid=0)
    extent = json.loads((HERE / "results.json").read_text())["extent"]
    np.testing.assert_allclose(regions.get("extent"), extent, atol=2e-3)
    assert "float32 rounds them" in caplog.text
    assert "Score and calibrate again" in caplog.text


def test_its_own_rows_are_recognised():
    rng = np.random.default_rng(0)
    theta = rng.uniform(0, 30, (60, 1))
    x = 2459000 + theta + 0.01 * rng.normal(size=theta.shape)
    with pytest.raises(cp.InputError, match="60 of the 60 test rows"):
        cp.evaluate(CALIBRATOR, test={"theta": theta, "x": x}, posterior=POSTERIOR)
