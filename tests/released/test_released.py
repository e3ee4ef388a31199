"""Files as released versions wrote them. They are never rewritten, and keep their results."""

import json
from pathlib import Path

import numpy as np
import pytest
from kit import cli

import cp4sbi_cli as cp
from cp4sbi_cli.storage.store import FORMAT_VERSIONS, read_header

FILES = sorted(Path(__file__).parent.glob("v*/*.h5"))
X = np.array([[0.1, -0.3], [-1.5, 0.8], [1.0, 1.0]])


def intervals(regions):
    names = [f"parameters/{name}" for name in ("median", "interval", "density")]
    return [v for name in names if regions.has(name) for v in regions.get(name)[0, 0].ravel()[-20:]]


def results(path):
    """Numbers that depend on all that the file holds."""
    maf = Path(__file__).parent / "v1" / "posterior-maf.h5"
    match read_header(path).kind:
        case "posterior":
            # Inside each of these posteriors' priors.
            rows = {"theta": [[0.2, 2.5]], "x": X[:1]}
            table = cp.score(rows, path, draws=20, loading=cp.LoadOptions(trust=True)).table()
            # torch does not promise its random numbers across releases.
            found = (
                np.isfinite(table.score) if "zuko" in path.name else [*table.score, *table.mean[0]]
            )
        case "simulations":
            found = cp.score(path, maf, draws=20).table().score[:5]
        case "scores":
            found = cp.calibrate(path, "global").targets["joint"].rule.scores[::50]
        case "calibrator":
            regions = cp.region(path, {"x": X}, maf, grid=0)
            found = [*regions.get("cutoff"), *intervals(regions)]
        case "regions":
            regions = cp.Regions.load(path)
            found = [*regions.get("cutoff"), *regions.get("volume"), regions.get("mask").sum()]
            found += intervals(regions)
    return [float(value) for value in found]


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_released_file_opens_and_gives_what_it_gave(path):
    expected = json.loads(path.with_name("results.json").read_text())[path.name]
    np.testing.assert_allclose(results(path), expected, rtol=1e-3, atol=1e-3)
    assert read_header(path).kind in cli("inspect", path).out


def test_every_kind_and_format_version_is_kept():
    every = Path(__file__).parent.glob("*/*.h5")
    kept = {(header.kind, header.format_version) for header in map(read_header, every)}
    assert kept == {(k, v + 1) for k, newest in FORMAT_VERSIONS.items() for v in range(newest)}
