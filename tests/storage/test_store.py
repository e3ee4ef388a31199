import errno
import os
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from kit import Gaussian

import cp4sbi_cli as cp
from cp4sbi_cli.methods.cutoffs import cutoffs
from cp4sbi_cli.methods.table import METHODS
from cp4sbi_cli.storage import store
from cp4sbi_cli.storage.atomic import replacing, write_text
from cp4sbi_cli.storage.store import (
    FORMAT_VERSIONS,
    Header,
    read_stored,
    write_blocks,
    write_stored,
)

NUMBERS = arrays.arrays(
    arrays.floating_dtypes(sizes=(32, 64)) | arrays.integer_dtypes() | arrays.boolean_dtypes(),
    arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
)
CONTENTS = st.dictionaries(st.sampled_from(["a", "b/c", "b/d/é"]), NUMBERS)
SETTINGS = st.dictionaries(st.text(max_size=4), st.none() | st.text() | st.floats(-1e300, 1e300))


@given(st.sampled_from(sorted(FORMAT_VERSIONS)), SETTINGS, CONTENTS)
def test_every_kind_reads_back_as_written(kind, values, contents):
    header = Header(kind, values)
    with tempfile.TemporaryDirectory() as folder:
        write_stored(Path(folder) / "f.h5", header, contents, force=False)
        found, read = read_stored(Path(folder) / "f.h5", kind)
    assert found == header and read.keys() == contents.keys()
    for name, array in contents.items():
        np.testing.assert_array_equal(read[name], array)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=3)
@given(dim=st.integers(1, 3), n=st.integers(20, 400), alpha=st.sampled_from([0.1, 0.25]))
def test_saved_scores_and_calibrators_give_the_same_cutoffs(method, dim, n, alpha):
    scores = cp.score(Gaussian(dim, width=0.6, slope=1.5).with_draws(n, 40, seed=n), draws=40)
    made = cp.calibrate(scores, method, alpha)
    with tempfile.TemporaryDirectory() as folder:
        scores.save(Path(folder) / "s.h5")
        cp.calibrate(Path(folder) / "s.h5", method, alpha, output=Path(folder) / "c.h5")
        loaded = cp.Calibrator.load(Path(folder) / "c.h5")
    assert loaded.recipe.to_json() == made.recipe.to_json()
    ours, theirs = (cutoffs(c.targets["joint"].rule, scores.table(), alpha) for c in (made, loaded))
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("batch_bytes", [0, 1000, 2**20])
def test_blocks_of_different_widths_are_padded(tmp_path, monkeypatch, batch_bytes):
    monkeypatch.setattr(store, "_BATCH_BYTES", batch_bytes)
    blocks = [
        {"a": np.full((1, w), i + 0.0), "b": np.array([i])} for i, w in enumerate([0, 2, 2, 1])
    ]
    write_blocks(tmp_path / "r.h5", Header("regions", {}), 4, blocks, force=False)
    with h5py.File(tmp_path / "r.h5") as file:
        np.testing.assert_array_equal(file["a"], [[np.nan, np.nan], [1, 1], [2, 2], [3, np.nan]])
        np.testing.assert_array_equal(file["b"], range(4))


def test_whole_arrays_beside_the_blocks_and_some_rows_read_back(tmp_path):
    path, blocks = tmp_path / "s.h5", [{"a": np.arange(5)}]
    write_blocks(path, Header("scores", {}), 5, blocks, force=False, others={"b": np.ones(2)})
    assert read_stored(path, "scores")[1]["b"].tolist() == [1, 1]
    assert store.read_array(path, "a", slice(1, 3)).tolist() == [1, 2]


def test_a_link_that_nfs_made_but_reported_as_failed(tmp_path, monkeypatch):
    def link(source, target, made=os.link):
        made(source, target)
        raise FileExistsError(errno.EEXIST, "File exists")

    monkeypatch.setattr(os, "link", link)
    write_text(tmp_path / "out", "ours", force=False)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out": "ours"}


def test_an_interrupted_write_leaves_the_previous_output(tmp_path):
    (tmp_path / "out").write_text("before")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "out", force=True) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out": "before"}


def test_an_output_that_appears_meanwhile_is_not_replaced(tmp_path):
    with pytest.raises(cp.InputError, match="exists"), replacing(tmp_path / "out", False) as mine:
        mine.write_text("mine")
        (tmp_path / "out").write_text("theirs")
    assert (tmp_path / "out").read_text() == "theirs"


def test_an_output_that_is_no_path_is_an_input_error():
    scores = cp.score(Gaussian().with_draws(20, 20, 0), draws=20)
    with pytest.raises(cp.InputError, match="name of the file to write, not None"):
        scores.save(None)
