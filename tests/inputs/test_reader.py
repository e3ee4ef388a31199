import subprocess
import sys
import tracemalloc
from dataclasses import fields

import h5py
import numpy as np
import pytest
from input_kit import (
    DRAWS,
    KNOWN,
    LOG_PROB,
    STORED,
    THETA,
    X,
    assert_usual,
    read,
    records,
    write_h5,
)
from numpy.testing import assert_array_equal

from cp4sbi_cli.commands.reading import ReadFlags
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs import fields as windows
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import open_rows, source_paths, typed_observation
from cp4sbi_cli.inputs.rows import Expected


def fingerprint(source, expected=KNOWN):
    with open_rows(source, "simulations", expected, ReadOptions()) as rows:
        return rows.fingerprint()


def test_several_files_are_one_set_matched_by_name(tmp_path):
    first = {"theta": THETA[:5], "x": records("uvw", X[:5]), "draws": DRAWS[:5]}
    second = {"params": THETA[5:, ::-1].T, "data": records("wvu", X[5:, ::-1])}
    paths = [
        write_h5(tmp_path / "a.h5", first, {"theta": ["a", "b"]}),
        write_h5(tmp_path / "b.h5", second | {"draws": DRAWS[5:, :, ::-1]}, {"params": ["b", "a"]}),
    ]
    assert assert_usual(paths).names == ("a", "b")
    with open_rows(paths, "simulations", STORED, ReadOptions(draws_axes="NSD")) as rows:
        assert_array_equal(rows.read(np.array([0, 4, 5, 11])).draws, DRAWS[[0, 4, 5, 11]])
        assert rows.locate(6) == f"{paths[1]}: row 1"
        assert rows.read(np.array([], int)).x.shape == (0, 3)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"theta": records("ac", THETA), "x": X}, "are a, c, but those of .* are a, b"),
        ({"theta": THETA, "x": X}, "are unnamed, but those of"),
        ({"theta": records("ab", THETA), "x": X[:, :2]}, r"one x should be of shape \(3,\)"),
        ({"x": X}, "b.h5: found no θ"),
    ],
)
def test_files_that_differ_are_refused(tmp_path, second, message):
    first = write_h5(tmp_path / "a.h5", {"theta": records("ab", THETA), "x": X})
    with pytest.raises(InputError, match=message):
        read([first, write_h5(tmp_path / "b.h5", second)], expected=Expected())


def test_a_file_given_twice_is_refused(tmp_path):
    path = write_h5(tmp_path / "a.h5", {"theta": THETA, "x": X})
    (tmp_path / "link.h5").symlink_to(path)
    with pytest.raises(InputError, match="given twice"):
        read([path, tmp_path / "link.h5"])


def test_pairs_are_matched_by_name_and_not_by_position(tmp_path):
    arrays = {"theta_2": THETA[:5], "theta_10": THETA[5:], "x_10": X[5:], "x_2": X[:5]}
    for name, array in (arrays | {"x_3": X[:5]}).items():
        np.save(tmp_path / name, array)
    paths = [tmp_path / f"{name}.npy" for name in arrays]
    assert_usual(paths)
    with pytest.raises(InputError, match=r"theta_2.npy has no single partner"):
        read([*paths[:3], tmp_path / "x_3.npy"])


def test_a_pair_whose_names_say_nothing_needs_keys(tmp_path):
    np.save(tmp_path / "a.npy", X)
    np.save(tmp_path / "b.npy", THETA)
    paths = sorted(tmp_path.iterdir())
    with pytest.raises(InputError, match="--theta-key and --x-key"):
        read(paths)
    assert_usual(paths, theta_key="b", x_key="a")


def test_one_file_per_array(tmp_path):
    arrays = {"theta": THETA, "x": X, "posterior_samples": DRAWS, "draws_log_prob": LOG_PROB}
    for name, array in arrays.items():
        np.save(tmp_path / name, array)
    _, block = read(sorted(tmp_path.iterdir()), expected=STORED)
    assert_array_equal(block.draws, DRAWS)
    assert_array_equal(block.draws_log_prob, LOG_PROB)
    np.save(tmp_path / "weights", np.exp(LOG_PROB))
    with pytest.raises(InputError, match="weighted by weights"):
        read(sorted(tmp_path.iterdir()), expected=STORED)
    with pytest.raises(InputError, match="found no x"):
        read(tmp_path / "theta.npy", "observations", Expected(2, (2,)))


def test_the_fingerprint_is_of_the_numbers(tmp_path):
    np.savez(tmp_path / "a.npz", params=THETA[:5].T.astype(">f4"), data=X[:5].T)
    paths = [tmp_path / "a.npz", write_h5(tmp_path / "b.h5", {"theta": THETA[5:], "x": X[5:]})]
    source = {"theta": THETA, "x": X, "draws": DRAWS}
    assert fingerprint(paths) == fingerprint(source)
    changed = [source | {key: np.roll(value, 1)} for key, value in source.items()]
    assert len({fingerprint(each, STORED) for each in [source, *changed]}) == 4


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("draws", np.inf, "row 8 has stored draws that are NaN or infinite"),
        ("draws_log_prob", np.nan, "row 8 has NaN or \\+inf in draws_log_prob"),
        ("theta_log_prob", np.nan, "row 8 has NaN or \\+inf in theta_log_prob"),
    ],
)
def test_bad_values_are_named_by_row(key, value, message):
    source = {"theta": THETA, "x": X, "draws": DRAWS, "draws_log_prob": LOG_PROB}
    source["theta_log_prob"] = np.full(12, -np.inf)
    read(source, expected=STORED)
    source[key] = source[key].copy()
    source[key][8] = value
    with pytest.raises(InputError, match=message):
        read(source, expected=STORED)


@pytest.mark.parametrize("text", ["0.5,-2,3e1", " [0.5, −2, 30] ", "0.5 -2 30", "(.5,-2.,+30)"])
def test_a_typed_observation(text):
    source = typed_observation(text)
    assert source_paths(source) == []
    assert_array_equal(read(source, "observations", x_key="other")[1].x, [[0.5, -2, 30]])


@pytest.mark.parametrize("text", ["", "1,,2", "1,two,3", "0,5;1,5", "0,5 1,5", "1,2", "1,2,3,4"])
def test_a_mistyped_observation(text):
    with pytest.raises(InputError, match="--x"):
        read(typed_observation(text), "observations")


@pytest.mark.parametrize("chunks", [None, (3, 5, 1), (7, 12, 2)])
def test_any_rows_in_any_order_across_windows(tmp_path, monkeypatch, chunks):
    monkeypatch.setattr(windows, "_WINDOW_VALUES", 40)
    path = write_h5(tmp_path / "sims.h5", {"theta": THETA, "x": X})
    with h5py.File(path, "a") as file:
        file.create_dataset("draws", data=DRAWS.swapaxes(0, 1), chunks=chunks)
    rng = np.random.default_rng(0)
    with open_rows(path, "simulations", STORED, ReadOptions()) as rows:
        for _ in range(20):
            numbers = np.flatnonzero(rng.random(12) < 0.4)
            block = rows.read(numbers)
            assert_array_equal(block.draws, DRAWS[numbers])
            block.draws[:] = 0  # a caller's changes must not reach the next read


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "_WINDOW_VALUES", 2**16)
    rows, draws = np.zeros((2000, 2)), np.zeros((1500, 2000, 2), np.float32)
    path = write_h5(tmp_path / "sims.h5", {"theta": rows, "x": rows, "draws": draws})
    tracemalloc.start()
    fingerprint(path, STORED)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < draws.nbytes * 0.6


def test_plain_hdf5_needs_no_heavy_library(tmp_path):
    path = write_h5(tmp_path / "sims.h5", {"theta": THETA, "x": X})
    script = f"""
import sys
import cp4sbi_cli.commands.reading
assert "numpy" not in sys.modules
from cp4sbi_cli.inputs import reader, screening
with reader.open_rows({str(path)!r}, "simulations", reader.Expected(), reader.ReadOptions()) as r:
    r.fingerprint()
    screening.screen(r, simulations=True, prior=None, columns=None, nan_padding=False)
print(*{{"scipy", "pandas", "torch", "hdf5plugin"}} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "\n"


def test_every_option_has_a_flag():
    assert [f.name for f in fields(ReadFlags)] == [f.name for f in fields(ReadOptions)]
    options = ReadFlags(theta_columns="a, b", draws_axes="s,n,d").options()
    assert options == ReadOptions(theta_columns=("a", "b"), draws_axes="SND")
    with pytest.raises(InputError, match="--draws-axes is 'SN'; choose from NSD"):
        ReadFlags(draws_axes="sn").options()


def test_many_files_get_one_note_and_hold_one_window(tmp_path, caplog):
    caplog.set_level("INFO", "cp4sbi")
    x = np.ones((20_000, 12))
    paths = [write_h5(tmp_path / f"{i}.h5", {"params": THETA.T, "x": x}) for i in range(8)]
    with open_rows(paths, "simulations", Expected(), ReadOptions()) as rows:
        tracemalloc.start()
        rows.fingerprint()
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert held < 2 * x.nbytes
    assert caplog.text.count("reading θ from /params") == 1


@pytest.mark.parametrize("name", ["thetafid", "trueParams", "theta_o", "truth", "injection"])
def test_true_parameters_beside_an_observation_are_not_another(tmp_path, name):
    np.save(tmp_path / "xobs", X[0, :2])
    np.save(tmp_path / name, THETA[0])
    _, block = read(sorted(tmp_path.iterdir()), "observations", Expected(2, (2,)))
    assert_array_equal(block.x, X[:1, :2])
    assert_array_equal(block.theta, THETA[:1])


def test_a_file_whose_name_says_nothing_is_not_an_observation_in_silence(tmp_path, caplog):
    np.save(tmp_path / "obs", X[0, :2])
    np.save(tmp_path / "star", THETA[0])
    paths, expected = sorted(tmp_path.iterdir()), Expected(2, (2,))
    assert read(paths, "observations", expected)[0].n == 2
    assert "star.npy as more observations" in caplog.text
    assert read(paths, "observations", expected, theta_key="star")[0].n == 1
