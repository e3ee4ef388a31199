"""Flipped bits in new and in released files, and small files that claim to be large."""

import shutil
import tracemalloc
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from kit import cli

import cp4sbi_cli as cp
from cp4sbi_cli.storage import trial
from cp4sbi_cli.storage.store import (
    FORMAT_VERSIONS,
    Header,
    read_array,
    read_header,
    read_stored,
    write_blocks,
    write_stored,
)

RELEASED = Path(__file__).parents[1] / "released" / "v1"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def flipped(source, at, bit):
    data = bytearray(Path(source).read_bytes())
    data[at] ^= bit
    Path("bad.h5").write_bytes(data)
    return "bad.h5"


def renewed(name):
    """A released file, as it is written today."""
    path = max(RELEASED.parent.glob(f"*/{name}"))
    write_stored(name, *read_stored(path, read_header(path).kind), False)
    return name


def test_a_flipped_bit_anywhere_in_a_new_file_is_refused():
    header = Header("regions", {"alpha": 0.1}, attributes={"a": {"names": ["μ"]}})
    write_blocks("good.h5", header, 2, [{"a": np.ones((2, 1))}], force=False)
    data = Path("good.h5").read_bytes()
    assert read_array(flipped("good.h5", 0, 0), "a").sum() == 2
    # Half of the file is room to spare, of which a sample will do.
    for at in (at for at, byte in enumerate(data) if byte or at % 50 == 0):
        with pytest.raises(cp.InputError, match=r"^bad\.h5"):
            read_array(flipped("good.h5", at, 1 << at % 8), "a")


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("posterior-maf.h5", f"score {RELEASED}/simulations.h5 --posterior bad.h5 -o out.h5"),
        ("simulations.h5", f"score bad.h5 --posterior {RELEASED}/posterior-maf.h5 -o out.h5"),
        ("scores.h5", "calibrate bad.h5 -o out.h5"),
        ("scores.h5", f"evaluate {RELEASED}/calibrator-cdf.h5 --test bad.h5"),
        ("calibrator-cdf.h5", "region bad.h5 --x 0,0 -o out.h5"),
        *(("", kind) for kind in FORMAT_VERSIONS),
    ],
    ids=lambda value: value.split(" ")[0],
)
def test_every_command_refuses_a_damaged_file(name, command):
    if not name:
        name, command = max(RELEASED.parent.glob(f"*/{command}*.h5")).name, "inspect bad.h5"
    data = Path(renewed(name)).read_bytes()
    for at in (data.index(b"GCOL") + 24, data.index(b"tool_version"), len(data) - 30):
        flipped(name, at, 4)
        assert "bad.h5 is damaged" in cli(*command.split(), code=2).err


def test_a_wiped_end_does_not_pass_for_an_edit():
    data = Path(renewed("simulations.h5")).read_bytes()
    Path("bad.h5").write_bytes(data[:-100] + bytes(100))
    with pytest.raises(cp.InputError, match="checksum"):
        read_header("bad.h5")


def test_a_file_can_be_read_and_edited_with_h5py_alone():
    with h5py.File(renewed("simulations.h5"), "a") as file:
        assert file.attrs["kind"] == "simulations"
        file["theta"][0] = 0.5
        assert read_header("simulations.h5").kind == "simulations"
    assert (read_array("simulations.h5", "theta")[0] == 0.5).all()
    with h5py.File(renewed("calibrator-cdf.h5"), "a") as file:
        file.attrs["note"] = "for the paper"
    assert cp.Calibrator.load("calibrator-cdf.h5").method == "cdf"


@pytest.mark.parametrize(
    ("name", "at", "bit"),
    [
        pytest.param("calibrator-cdf.h5", 12175, 64, id="address"),
        pytest.param("calibrator-cdf.h5", 881, 4, id="length of a string"),
        pytest.param("calibrator-cdf.h5", 849, 2, id="crash"),
        pytest.param("calibrator-cdf.h5", 1976, 128, id="endless loop"),
        pytest.param("scores.h5", 90141, 64, id="object header"),
    ],
)
def test_damage_to_the_structure_of_a_released_file(name, at, bit, monkeypatch):
    monkeypatch.setattr(trial, "_STEP_SECONDS", 0.3)
    assert "bad.h5 is damaged" in cli("inspect", flipped(RELEASED / name, at, bit), code=2).err


def test_damage_to_the_format_of_numbers_in_a_released_file():
    source = RELEASED / "simulations.h5"
    bias = source.read_bytes().index(bytes([23, 8, 0, 23, 127])) + 4
    with pytest.raises(cp.InputError, match="format of numbers"):
        read_header(flipped(source, bias, 1))


def test_damage_to_the_settings_of_released_scores_shows_before_they_are_used():
    source = RELEASED / "scores.h5"
    digit = source.read_bytes().index(b'"dropped": 0') + 11
    assert "checksum" in cli("inspect", flipped(source, digit, 1), code=2).err


def unwritten(file):
    file.create_dataset("a", (2**27,), "u8", chunks=(2**17,), fillvalue=1)[0] = 5


def compressed(file):
    dataset = file.create_dataset("a", (2**25,), "u8", chunks=(2**17,), compression="gzip")
    zeros = zlib.compress(bytes(2**20))
    for start in range(0, 2**25, 2**17):
        dataset.id.write_direct_chunk((start,), zeros)


def tiny_chunks(file):
    file.create_dataset("a", (2**22,), "u1", chunks=(1,))[0] = 5


def many_arrays(file):
    for i in range(10):
        file.create_dataset(f"a{i}", (2**23,), "u8", chunks=(2**11,))[0] = 5


def empty_axis(file):
    file.create_dataset("a", (10**10, 0), "u8")


def overlong_chunk(file):
    packer = zlib.compressobj()
    start = packer.compress(bytes(2**20)) + packer.flush(zlib.Z_FULL_FLUSH)
    more = packer.compress(bytes(2**20)) + packer.flush(zlib.Z_FULL_FLUSH)
    dataset = file.create_dataset("a", (1,), "u8", compression="gzip")
    dataset.id.write_direct_chunk((0,), start + 1000 * more)


@pytest.mark.parametrize(
    "trick", [unwritten, compressed, tiny_chunks, many_arrays, empty_axis, overlong_chunk]
)
def test_a_small_file_is_refused_without_filling_memory(trick):
    with h5py.File(shutil.copyfile(RELEASED / "calibrator-cdf.h5", "c.h5"), "a") as file:
        trick(file)
    cause = "damaged.*filter" if trick is overlong_chunk else "the limit is"
    tracemalloc.start()
    try:
        with pytest.raises(cp.InputError, match=rf"c\.h5.*{cause}"):
            cp.Calibrator.load("c.h5")
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_a_trial_is_short_of_memory_and_leaves_ours_alone():
    with pytest.raises(ValueError, match="allocate"):
        trial.try_first(lambda: np.empty(2**29, "u1"), memory=0)
    trial.try_first(lambda: np.empty(2**29, "u1"), memory=2**29)


def test_a_compressed_copy_still_opens():
    with h5py.File(shutil.copyfile(RELEASED / "scores.h5", "s.h5"), "a") as file:
        file.create_dataset("x", data=file.pop("x")[()], compression="gzip")
    assert cp.Scores.load("s.h5").arrays["x"].any()
