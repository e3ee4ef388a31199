import pickle

import numpy as np
import pytest
import torch
from input_kit import DRAWS, STORED, THETA, MakesAFolder, X, assert_usual, read, records, write_h5
from numpy.testing import assert_array_equal

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.formats import numpy_files


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", "CF")
def test_npz(tmp_path, monkeypatch, save, order):
    monkeypatch.setattr(numpy_files, "_SLAB_BYTES", 250)
    arrays = {"theta": THETA, "x": X.astype(">f4"), "draws": DRAWS.swapaxes(0, 1)}
    arrays = {name: np.asarray(array, order=order) for name, array in arrays.items()}
    save(tmp_path / "sims.npz", **arrays, names=["a", "b"], seed=3, config={"unused": 1})
    assert assert_usual(tmp_path / "sims.npz").names == ("a", "b")
    assert_array_equal(read(tmp_path / "sims.npz", expected=STORED)[1].draws, DRAWS)


@pytest.mark.filterwarnings("ignore:Stored array in format")
def test_npy_of_records(tmp_path):
    np.save(tmp_path / "sims.npy", records(["μ", "σ", "x0", "x1", "x2"], np.c_[THETA, X]))
    assert assert_usual(tmp_path / "sims.npy").names == ("μ", "σ")


def test_tensors_and_lists_in_memory():
    assert_usual({"theta": torch.tensor(THETA, requires_grad=True), "x": X.tolist(), "names": None})
    assert_usual({"theta": list(torch.tensor(THETA)), "x": torch.tensor(X).bfloat16()})
    with pytest.raises(InputError, match="/x is not a rectangular array"):
        read({"theta": THETA[:2], "x": [[1, 2, 3], [1]]})


@pytest.mark.parametrize("zipped", [True, False])
def test_plain_tensors(tmp_path, zipped):
    path, theta, x = tmp_path / "sims.pt", torch.tensor(THETA), torch.tensor(X).float()
    torch.save({"theta": theta, "x": x}, path, _use_new_zipfile_serialization=zipped)
    assert_usual(path)
    torch.save((x, theta), path, _use_new_zipfile_serialization=zipped)
    with pytest.raises(InputError, match=r"/0 \(12, 3\), /1 \(12, 2\).*--theta-key"):
        read(path)
    assert_usual(path, theta_key="1", x_key="0")
    torch.save(theta, tmp_path / "theta.pt")
    torch.save(x, tmp_path / "x.pt")
    assert_usual([tmp_path / "x.pt", tmp_path / "theta.pt"])


def test_a_torch_that_can_run_a_files_code_loads_none(tmp_path, monkeypatch):
    torch.save(torch.tensor(X), tmp_path / "x.pt")
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.5.1"))
    with pytest.raises(InputError, match="upgrade torch"):
        read(tmp_path / "x.pt", "observations")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("obs.pt", lambda path, item: torch.save({"x": item}, path)),
        ("obs.npy", lambda path, item: np.save(path, np.array([item]))),
        ("obs.npz", lambda path, item: np.savez(path, x=np.array([item]))),
        ("obs.pkl", lambda path, item: path.write_bytes(pickle.dumps(item))),
    ],
)
def test_objects_are_never_unpickled(tmp_path, name, save):
    save(tmp_path / name, MakesAFolder(tmp_path / "ran"))
    with pytest.raises(InputError, match="never loaded"):
        read(tmp_path / name, "observations")
    assert not (tmp_path / "ran").exists()


SAVERS = {
    "obs.npy": lambda path: np.save(path, X),
    "obs.npz": lambda path: np.savez(path, x=X),
    "packed.npz": lambda path: np.savez_compressed(path, x=X),
    "obs.pt": lambda path: torch.save({"x": torch.tensor(X)}, path),
    "obs.h5": lambda path: write_h5(path, {"x": X}),
    "obs.csv.gz": lambda path: np.savetxt(path, X, delimiter=","),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_file_cut_anywhere_is_refused(tmp_path, name):
    path = tmp_path / name
    SAVERS[name](path)
    data = path.read_bytes()
    assert_array_equal(read(path, "observations")[1].x, X)
    for size in {*range(12), *np.linspace(0, len(data) - 1, 25, dtype=int)}:
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match=name):
            read(path, "observations")


@pytest.mark.parametrize("name", ["obs.npz", "packed.npz", "obs.pt", "obs.csv.gz"])
def test_a_changed_byte_never_gives_other_numbers_where_there_is_a_checksum(tmp_path, name):
    path = tmp_path / name
    SAVERS[name](path)
    data, refused = path.read_bytes(), 0
    for position in np.random.default_rng(0).permutation(len(data))[:80]:
        path.write_bytes(data[:position] + bytes([data[position] ^ 0x11]) + data[position + 1 :])
        try:
            assert_array_equal(read(path, "observations")[1].x, X)
        except InputError:
            refused += 1
    assert refused > 10


def test_masked_values_are_missing_and_not_what_lies_under_the_mask():
    _, block = read({"x": np.ma.masked_less(X, 0)}, "observations")
    assert_array_equal(block.x, np.where(X < 0, np.nan, X))
