"""Calibrators of zuko flows that ran in torch keep their results when those run from arrays."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import cp4sbi_cli as cp
from cp4sbi_cli.storage.store import read_header

HERE = Path(__file__).parent
RESULTS = json.loads((HERE / "results.json").read_text())
X = np.float32([[0.7, 3], [-0.9, 4.8], [0, 2.2]])


def assert_as_released(name, posterior, trust=False):
    calibrator, loading = HERE / f"calibrator-{name}.h5", cp.LoadOptions(trust=trust)
    regions = cp.region(calibrator, {"x": X}, posterior, volume=False, loading=loading)
    np.testing.assert_allclose(regions.get("cutoff").ravel(), RESULTS[name]["cutoff"], rtol=1e-4)


@pytest.mark.parametrize("name", RESULTS)
def test_with_the_released_file_with_sbis_pickle_and_packed_again(name, tmp_path):
    assert_as_released(name, HERE / f"posterior-{name}.h5", trust=True)

    both = torch.load(HERE / "ensemble.pt", weights_only=False)
    original = dict(zip(("maf", "nsf"), both.posteriors, strict=True)).get(name, both)
    torch.save(original, tmp_path / "model.pt")
    assert_as_released(name, tmp_path / "model.pt", trust=True)

    info = cp.pack(tmp_path / "model.pt", tmp_path / "again.h5", trust=True)
    assert (info.portable, info.fingerprint) == (True, RESULTS[name]["fingerprint"])
    assert read_header(tmp_path / "again.h5").format_version == 2
    assert_as_released(name, tmp_path / "again.h5")


def test_a_posterior_of_format_version_2():
    assert_as_released("nsf", HERE / "posterior-nsf-v2.h5")


def test_any_other_posterior_is_still_written_as_version_1(tmp_path):
    cp.pack(HERE.parent / "v1" / "posterior-maf.h5", tmp_path / "p.h5")
    assert read_header(tmp_path / "p.h5").format_version == 1


def test_another_flow_is_refused():
    with pytest.raises(cp.InputError, match="is not the posterior"):
        assert_as_released("maf", HERE / "posterior-nsf-v2.h5")
