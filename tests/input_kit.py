"""One small set of numbers, and ways to save it and read it back."""

import os

import h5py
import numpy as np

from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import open_rows
from cp4sbi_cli.inputs.rows import Expected

_rng = np.random.default_rng(0)
# Multiples of 1/64, so that every float type and every text form holds them exactly.
THETA = _rng.integers(-200, 200, (12, 2)) / 64
X = _rng.integers(-200, 200, (12, 3)) / 64
DRAWS = _rng.integers(-200, 200, (12, 7, 2)) / 64
LOG_PROB = _rng.integers(-200, 0, (12, 7)) / 64

KNOWN = Expected(dim=2, x_shape=(3,))
NAMED = Expected(dim=2, x_shape=(3,), names=("mass", "angle"))
STORED = Expected(draws=True)


class MakesAFolder:
    """Shows whether it was unpickled."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def write_h5(path, arrays, names=(), **settings):
    """Datasets by path; `names` maps a path to its column names."""
    with h5py.File(path, "w", **settings) as file:
        for key, value in arrays.items():
            file[key] = value
        for key, value in dict(names).items():
            file[key].attrs["names"] = value
    return path


def records(names, array):
    """(…, d) → (…) records with one field per column."""
    return np.rec.fromarrays(list(np.moveaxis(array, -1, 0)), names=list(names))


def read(source, role="simulations", expected=KNOWN, **options):
    """The description of an input, and all of its rows."""
    with open_rows(source, role, expected, ReadOptions(**options)) as rows:
        return rows.info, rows.read(np.arange(rows.info.n))


def assert_usual(source, expected=KNOWN, **options):
    """The input reads as THETA and X. Returns its description."""
    info, block = read(source, "simulations", expected, **options)
    np.testing.assert_array_equal(block.theta, THETA, strict=True)
    np.testing.assert_array_equal(block.x, X.astype(np.float32), strict=True)
    return info
