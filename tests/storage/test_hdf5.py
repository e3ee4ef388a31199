import os
import pickle
import subprocess
import sys

import h5py
import pytest
from input_kit import THETA, X, assert_usual, write_h5

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.storage.hdf5 import open_hdf5


@pytest.fixture
def sims(tmp_path):
    return write_h5(tmp_path / "sims.h5", {"theta": THETA, "x": X})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: (path.unlink(), path.mkdir()), "is a folder"),
        (lambda path: (path.unlink(), os.mkfifo(path)), "is a pipe"),
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: os.truncate(path, 1500), r"is truncated: it has 1,500 of 2,\d+ bytes"),
        (lambda path: os.truncate(path, 20), "is truncated or damaged"),
        (lambda path: path.write_text("a,b\n1,2\n"), "is not an HDF5 file"),
        (lambda path: path.write_bytes(pickle.dumps(X)), "is a Python pickle"),
        (lambda path: path.write_text("MATLAB 5.0 MAT-file"), "is a MATLAB file"),
        (lambda path: path.write_text("version https://git-lfs"), "git lfs pull"),
    ],
)
def test_what_keeps_a_file_from_opening_is_named(sims, spoil, message):
    spoil(sims)
    with pytest.raises(InputError, match=message) as raised, open_hdf5(sims):
        pass
    assert str(raised.value).startswith(str(sims))


@pytest.mark.parametrize("code", [37, 38, 524])
def test_a_file_system_without_locks(sims, monkeypatch, code):
    real = h5py.File.__init__

    def without_locks(self, name, *arguments, locking=None, **settings):
        if locking is not False and name == sims:
            raise OSError(code, f"Unable to open file (unable to lock file, errno = {code}, …)")
        real(self, name, *arguments, locking=locking, **settings)

    monkeypatch.setattr(h5py.File, "__init__", without_locks)
    assert_usual(sims)


def test_reading_writes_nothing_so_the_folder_can_be_read_only(sims):
    sims.chmod(0o444)
    sims.parent.chmod(0o555)
    before = [path.stat().st_mtime_ns for path in (sims, sims.parent)]
    assert_usual(sims)
    assert [path.stat().st_mtime_ns for path in (sims, sims.parent)] == before
    sims.parent.chmod(0o755)


def test_a_file_that_its_writer_has_open_or_left_open(tmp_path):
    path = tmp_path / "sims.h5"
    script = """
import h5py, sys
file = h5py.File(sys.argv[1], "w", libver="latest")
file.flush()
print(flush=True)
input()
"""
    command = [sys.executable, "-c", script, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="still open in the program"), open_hdf5(path):
            pass
        writer.kill()
    with pytest.raises(InputError, match="that program crashed"), open_hdf5(path):
        pass
