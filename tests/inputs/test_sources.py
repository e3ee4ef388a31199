from pathlib import Path

import numpy as np
import pytest
import torch
from input_kit import DRAWS, KNOWN, STORED, THETA, X, assert_usual, read
from numpy.testing import assert_array_equal

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.reader import source_paths
from cp4sbi_cli.inputs.rows import Expected


def test_a_tuple_of_simulations():
    assert_usual((torch.tensor(THETA), X.tolist()))
    assert_array_equal(read((THETA, X, DRAWS), expected=STORED)[1].draws, DRAWS)
    assert source_paths((THETA, X)) == []


@pytest.mark.parametrize("form", [np.array, torch.tensor, np.ndarray.tolist, list])
@pytest.mark.parametrize("rows", [0, slice(1), slice(3), slice(None)])
def test_bare_observations_and_points(form, rows):
    assert source_paths(form(X[rows])) == []
    assert_array_equal(read(form(X[rows]), "observations")[1].x, np.atleast_2d(X[rows]))
    _, points = read(form(THETA[rows]), "points", Expected(dim=2))
    assert_array_equal(points.theta, np.atleast_2d(THETA[rows]))


@pytest.mark.parametrize(
    ("source", "role", "taken"),
    [
        (X, "simulations", r"a tuple \(theta, x\)"),
        ((THETA, X, DRAWS), "simulations", "tuple of length 3"),
        (None, "simulations", "NoneType"),
        (print, "observations", "list of numbers"),
        ((X[0], X[1]), "observations", "a dict with 'x'"),
        (["a.h5", None], "points", "a list of paths"),
        (X, "reference", "'reference_draws'"),
    ],
)
def test_anything_else_is_told_what_is_taken(source, role, taken):
    assert source_paths(source) == []
    with pytest.raises(InputError, match=taken):
        read(source, role, KNOWN)


def test_paths_in_any_collection():
    for source in ("a", ["a"], (Path("a"),), {"a"}, np.array(["a"]), iter(["a"])):
        assert source_paths(source) == [Path("a")]
