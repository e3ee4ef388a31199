"""Parquet, Zarr, MATLAB's default files and data frames, written by their own libraries."""

import json
import pickle
import shutil
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
import zarr
from input_kit import DRAWS, NAMED, STORED, THETA, MakesAFolder, X, assert_usual, read
from numpy.testing import assert_array_equal

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import open_rows
from cp4sbi_cli.inputs.rows import Expected

FRAME = pd.DataFrame(np.c_[THETA, X], columns=["mass", "angle", "x0", "x1", "x2"])
LABELLED = FRAME.assign(note="fine", run=np.arange(12) ** 2).set_index("run")


def test_a_frame_in_memory_and_in_parquet(tmp_path, caplog):
    caplog.set_level("INFO", "cp4sbi")
    LABELLED.to_parquet(tmp_path / "sims.parquet", row_group_size=5)
    for source in (LABELLED, tmp_path / "sims.parquet"):
        assert assert_usual(source).names == ("mass", "angle")
    assert caplog.text.count("not using the columns note, run.") == 2
    assert assert_usual((FRAME[["mass", "angle"]], FRAME.iloc[:, 2:])).names == ("mass", "angle")


def test_observations_in_a_frame_are_matched_by_name():
    frame, expected = (
        pd.DataFrame(X, columns=["x", "y", "z"]),
        Expected(2, (3,), None, ("z", "y", "x")),
    )
    assert_array_equal(read(frame[:3], "observations", expected)[1].x, X[:3, ::-1])
    assert_array_equal(read(frame.iloc[4], "observations", expected)[1].x, X[4:5, ::-1])
    missing = pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [None, 0.5]})
    assert_array_equal(read(missing, "observations", Expected())[1].x, [[1, np.nan], [np.nan, 0.5]])


def test_parquet_cells_that_hold_arrays(tmp_path):
    path, x = tmp_path / "sims.parquet", [None, *X[1:].tolist()]
    theta = pa.FixedShapeTensorArray.from_numpy_ndarray(THETA)
    pq.write_table(pa.table({"theta": theta, "x": x, "draws": DRAWS.tolist()}), path, 5)
    with open_rows(path, "simulations", STORED, ReadOptions()) as rows:
        block = rows.read(np.array([0, 4, 5, 11]))
    assert_array_equal(block.theta, THETA[[0, 4, 5, 11]])
    assert_array_equal(block.x, [[np.nan] * 3, *X[[4, 5, 11]]])
    assert_array_equal(block.draws, DRAWS[[0, 4, 5, 11]])
    pq.write_table(pa.table({"x": [[1, 2, 3], [1, 2], [1, 2, 3, 4]]}), path)
    with pytest.raises(InputError, match="unequal length in the column 'x'"):
        read(path, "observations")


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(tmp_path, version):
    store = zarr.open_group(tmp_path / "sims.zarr", mode="w", zarr_format=version)
    store.create_array("data/theta", data=THETA, attributes={"names": ["mass", "angle"]})
    store.create_array("data/x", data=X, chunks=(5, 2))
    assert assert_usual(tmp_path / "sims.zarr").names == ("mass", "angle")
    assert_usual(shutil.make_archive(tmp_path / "sims", "zip", tmp_path / "sims.zarr"))
    assert_usual([tmp_path / "sims.zarr/data/theta", tmp_path / "sims.zarr/data/x"])


def test_zarr_as_xarray_and_arviz_lay_it_out(tmp_path):
    store = zarr.open_group(tmp_path / "fit.zarr", mode="w")
    dims = {"dimension_names": ["parameter", "chain", "draw"]}
    store.create_array("posterior/theta", data=np.moveaxis(DRAWS[:2, :, ::-1], 2, 0), **dims)
    labels = store.create_array(
        "posterior/parameter", shape=2, dtype=str, dimension_names=["parameter"]
    )
    labels[:] = ["angle", "mass"]
    packed, coding = (X[0] * 64).astype("i2"), {"scale_factor": 1 / 64}
    store.create_array("observed_data/obs", data=packed, attributes=coding, dimension_names=["k"])
    _, block = read(
        tmp_path / "fit.zarr", "observations", Expected(2, (3,), NAMED.names, draws=True)
    )
    assert_array_equal(block.draws, DRAWS[:2].reshape(1, 14, 2))
    assert_array_equal(block.x, X[:1])


@pytest.mark.parametrize(
    "codec", [{"filters": [{"id": "pickle"}]}, {"compressor": {"id": "pickle"}}]
)
def test_zarr_never_unpickles(tmp_path, codec):
    path = tmp_path / "sims.zarr"
    zarr.save_group(path, theta=THETA, x=X, other=X, zarr_format=2)
    stated = json.loads((path / "other/.zarray").read_text()) | {"compressor": None}
    (path / "other/.zarray").write_text(json.dumps(stated | codec))
    (path / "other/0.0").write_bytes(pickle.dumps(MakesAFolder(tmp_path / "ran")))
    assert_usual(path)
    with pytest.raises(InputError, match="Save plain arrays"):
        read(path, x_key="other")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("compressed", [True, False])
def test_matlab(tmp_path, compressed):
    def saved(variables):
        scipy.io.savemat(tmp_path / "sims.mat", variables, do_compression=compressed)
        return tmp_path / "sims.mat"

    path = saved({"theta": THETA, "x": X, "draws": DRAWS, "names": np.array(["m", "phi"], object)})
    assert assert_usual(path).names == ("m", "phi")
    assert_array_equal(read(path, expected=STORED)[1].draws, DRAWS)
    struct = {"params": {"mass": THETA[:, :1], "angle": THETA[:, 1]}, "data": X.T}
    assert assert_usual(saved(struct)).names == ("mass", "angle")
    each = np.empty(12, [("theta", object), ("x", object)])
    each["theta"], each["x"] = list(THETA), list(X)
    assert_usual(saved({"sims": each}))
    with pytest.raises(InputError, match="sparse"):
        read(saved({"theta": THETA, "x": scipy.sparse.csc_array(X)}))


def test_matlab_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "sims.mat", {"theta": THETA, "x": X}, format="4")
    assert_usual(tmp_path / "sims.mat")


def test_damage_is_bad_input(tmp_path):
    FRAME.to_parquet(tmp_path / "sims.parquet")
    scipy.io.savemat(tmp_path / "sims.mat", {"theta": THETA, "x": X}, do_compression=True)
    zarr.save_group(tmp_path / "sims.zarr", theta=THETA, x=X)
    for name, part in [("parquet", ""), ("mat", ""), ("zarr", "x/c/0/0"), ("zarr", "zarr.json")]:
        file = tmp_path / f"sims.{name}" / part
        file.write_bytes(file.read_bytes()[:-20])
        with pytest.raises(InputError, match=rf"sims\.{name}.* is damaged"):
            read(tmp_path / f"sims.{name}")


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    FRAME.to_parquet(tmp_path / "sims.parquet")
    zarr.save_group(tmp_path / "sims.zarr", theta=THETA, x=X)
    for name, module in (("sims.parquet", "pyarrow.parquet"), ("sims.zarr", "zarr")):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=r"cp4sbi-cli\[formats\]"):
            read(tmp_path / name)
