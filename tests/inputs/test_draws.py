"""Draws as samplers leave them: chains, vectors, weights of many names and unfilled rows."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from input_kit import DRAWS, LOG_PROB, NAMED, STORED, THETA, X, read, records, write_h5
from numpy.testing import assert_array_equal

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import open_rows
from cp4sbi_cli.inputs.rows import Expected
from cp4sbi_cli.inputs.screening import screen

ONE = Expected(2, (3,), draws=True)
CHAIN = np.random.default_rng(0).normal(size=(50, 8, 2))  # steps, walkers, d
POOLED = CHAIN.swapaxes(0, 1).reshape(1, 400, 2)


def test_a_chain_beside_its_observation(tmp_path):
    np.save(tmp_path / "x.npy", X[0])
    paths = [tmp_path / "run.h5", tmp_path / "x.npy"]
    with h5py.File(paths[0], "w") as file:  # as emcee leaves a run that stopped early
        file.create_dataset("mcmc/chain", data=CHAIN, maxshape=(None, 8, 2)).resize(80, axis=0)
        file["mcmc"].attrs.update(nwalkers=8, iteration=50)
    assert_array_equal(read(paths, "observations", ONE)[1].draws, POOLED)
    write_h5(paths[0], {"run/positions": CHAIN, "run/accepted": np.ones(8)})
    with pytest.raises(InputError, match=r"run.h5: found no stored draws.*--draws-key"):
        read(paths, "observations", ONE)
    _, block = read(paths, "observations", ONE, draws_key="run/positions")
    assert_array_equal(block.draws, POOLED)


def test_chains_carry_their_densities_and_may_be_one_per_row():
    source = {"x": X[:2], "draws": [CHAIN, CHAIN + 9], "draws_log_prob": [CHAIN[..., 0]] * 2}
    _, block = read(source, "observations", ONE)
    assert_array_equal(block.draws, [POOLED[0], POOLED[0] + 9])
    assert_array_equal(block.draws_log_prob, POOLED[[0, 0], :, 0])
    source = {"x": X[0], "chain": CHAIN[..., :1]}
    assert read(source, "observations", replace(ONE, dim=1))[1].draws.shape == (1, 400, 1)


@pytest.mark.parametrize("key", ["draws_log_prob", "weights"])
def test_flat_values_are_not_paired_with_a_chain_that_is_read_in_another_order(key):
    source = {"x": X[0], "chain": CHAIN, key: np.exp(CHAIN[..., 0]).ravel()}
    with pytest.raises(InputError, match=r"shape \(400,\)"):
        read(source, "observations", ONE, weights="resample")
    source = {"x": X[0], "chain": CHAIN.swapaxes(0, 1), "draws_log_prob": POOLED[0, :, 0]}
    assert_array_equal(read(source, "observations", ONE)[1].draws_log_prob, POOLED[..., 0])


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)])
def test_the_draws_of_several_observations_are_not_pooled_for_one(order):
    source = {"x": X[0], "draws": (CHAIN + np.arange(8)[:, None]).transpose(order)}
    with pytest.raises(InputError, match="--draws-axes SSD"):
        read(source, "observations", ONE)
    assert read(source, "observations", ONE, draws_axes="SSD")[0].n_draws == 400


@pytest.mark.parametrize("rows", [slice(None), slice(1), 0])
@pytest.mark.parametrize("last", [slice(2, 3), 2])
def test_a_vector_among_named_parameters(tmp_path, rows, last):
    draws = np.dstack([DRAWS, LOG_PROB])
    arrays = {"x": X[rows]}
    for group, values in (("theta", X[rows]), ("draws", draws[rows])):
        arrays |= {f"{group}/beta": values[..., :2], f"{group}/sigma": values[..., last]}
    info, block = read(write_h5(tmp_path / "sims.h5", arrays), expected=replace(ONE, dim=3))
    assert info.names == info.draws_names == ("beta[0]", "beta[1]", "sigma")
    assert_array_equal(block.theta, X[: info.n])
    assert_array_equal(block.draws, draws[: info.n])


def test_vectors_alone_and_by_their_names():
    theta = {"m": DRAWS[:, :2], "b": THETA}
    info, block = read(
        {"theta": theta, "x": X}, expected=Expected(), theta_columns=("b", "m[1][0]")
    )
    assert info.names == ("b[0]", "b[1]", "m[1][0]")
    assert_array_equal(block.theta, np.c_[THETA, DRAWS[:, 1, 0]])
    loose = read({"b": THETA, "x": X}, expected=Expected(2, (3,), ("b[0]", "b[1]")))[1]
    assert_array_equal(loose.theta, THETA)
    with pytest.raises(InputError, match="not columns of one length"):
        read({"theta": {"a": THETA[1:, 0], "b": THETA}, "x": X})


@pytest.mark.parametrize("expected", [ONE, replace(NAMED, draws=True)])
@pytest.mark.parametrize("name", ["w", "W", "importance_weight"])
def test_a_column_of_weights_by_any_name(expected, name):
    def draws(name, **options):
        table = records(["mass", "angle", name], np.dstack([DRAWS, np.exp(LOG_PROB)]))
        return read({"x": X, "draws": table}, "observations", expected, **options)[1].draws

    assert_array_equal(draws(name, weights="resample"), draws("weight", weights="resample"))
    assert not np.array_equal(draws(name, weights="resample"), DRAWS)
    with pytest.raises(InputError, match=f"weighted by {name}"):
        draws(name)


@pytest.mark.parametrize("name", ["w", "body_weight"])
def test_a_parameter_that_is_named_like_a_weight(name):
    source = {"theta": THETA, "x": X, "draws": records(["omega", name], DRAWS)}
    assert_array_equal(read(source, expected=STORED)[1].draws, DRAWS)


def screened(draws, simulations=True, weights=None, **arrays):
    theta = np.random.default_rng(0).normal(size=(len(draws), 2))
    source = {"theta": theta, "x": theta, "draws": draws, **arrays}
    with open_rows(source, "simulations", STORED, ReadOptions(weights=weights)) as rows:
        return screen(rows, simulations=simulations, prior=None, columns=(0, 1), nan_padding=False)


def normal_draws():
    return np.random.default_rng(1).normal(size=(20, 200, 2))


@pytest.mark.parametrize(
    ("start", "fill"), [(0, 0), (0, -999), (0, [0.3, 1.7]), (150, 0), (190, -1)]
)
def test_unfilled_rows_are_dropped_from_simulations_and_refused_elsewhere(start, fill):
    draws = normal_draws()
    draws[[3, 17], start:] = fill
    result = screened(draws)
    assert_array_equal(result.kept, np.delete(np.arange(20), [3, 17]))
    assert result.dropped == 2
    assert "Dropped 2 of 20 simulations (the first is row 3)" in result.caveats[0]
    with pytest.raises(InputError, match=r"row 3 \(like 1 more\) has stored draws that are all"):
        screened(draws, simulations=False)


def test_repeats_of_a_chain_and_of_discrete_values_are_not_unfilled():
    assert screened(np.repeat(normal_draws()[:, :20], 10, axis=1)).caveats == ()
    for step in (1, 0.1):
        draws = step * np.rint(normal_draws())
        draws[:5] = 0
        assert screened(draws).caveats == ()
    assert "Every stored draw is 0" in screened(np.zeros((1, 200, 2)), simulations=False).caveats[0]


def test_collapsed_weights():
    log_weights = np.random.default_rng(0).normal(0, 0.5, (20, 200))
    assert screened(normal_draws(), weights="resample", log_weights=log_weights).caveats == ()
    log_weights[7] = np.where(np.arange(200) < 3, 0, -50)
    (caveat,) = screened(normal_draws(), weights="resample", log_weights=log_weights).caveats
    assert "1 of 20 rows: row 7 is resampled from 3.0 effective draws" in caveat
