import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from sbi_kinds import X, assert_alike, loaded, sbi_draws, trained

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.pipeline.pack import pack
from cp4sbi_cli.posteriors.load import load_posterior, open_model
from cp4sbi_cli.posteriors.packed import write_packed
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.posteriors.sbi.reading import vector_field as describe
from cp4sbi_cli.posteriors.tuned.engine import engines

PORTABLE = ["npse", "npse-vp", "npse-subvp", "fmpe", "fmpe-baseline", "fmpe-sde", "fmpe-fourier"]
WITH_TORCH = ["npse-ode", "npse-torch", "fmpe-torch", "simformer"]


def draws_of(posterior, n):
    return posterior.given(X).sample(n, np.random.default_rng(0))[0]


@pytest.mark.parametrize("name", PORTABLE + WITH_TORCH)
def test_draws_are_like_those_of_sbis_sampler(name):
    posterior = loaded(name)
    assert (posterior.info.density, posterior.info.portable) == ("none", name in PORTABLE)
    n = 500 if name in PORTABLE else 100
    options = {"steps": 500} if name == "npse" else {}
    theirs = sbi_draws(trained(name), n, reject_outside_prior=False, **options)
    assert_alike(draws_of(posterior, 4 * n), theirs)


@pytest.mark.parametrize("name", [*PORTABLE, "npse-ode"])
def test_numpy_and_torch_take_the_same_noise_to_the_same_draws(name, monkeypatch):
    n = 1100 if name == "npse" else 200  # once, more than torch takes at a time
    tuned = loaded(name)
    monkeypatch.setattr(describe, "_is_default", lambda net: False)
    # Where no steps are given, it must also choose the same number.
    steps = None if name in ("npse", "fmpe") else tuned.info.steps
    in_torch = load_posterior(trained(name), LoadOptions(steps=steps))
    assert not in_torch.info.portable
    assert np.quantile(np.abs(draws_of(tuned, n) - draws_of(in_torch, n)), 0.999) < 0.01


@pytest.mark.parametrize("engine", engines()[1:])
def test_every_engine_gives_the_same_draws(engine, monkeypatch):
    expected = draws_of(loaded("fmpe"), 2100)  # more than NumPy takes at a time
    monkeypatch.setenv("CP4SBI_ENGINE", engine)
    found = draws_of(load_posterior(trained("fmpe"), LoadOptions()), 2100)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_packed_field_draws_without_torch(tmp_path):
    pack(trained("npse"), tmp_path / "p.h5")
    script = (
        "import sys, numpy as np\n"
        "from cp4sbi_cli.posteriors.load import LoadOptions, load_posterior\n"
        f"given = load_posterior(sys.argv[1], LoadOptions()).given(np.float32({X.tolist()}))\n"
        "print(given.sample(5, np.random.default_rng(0))[0].sum(), 'torch' in sys.modules)"
    )
    total, torch_loaded = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path / "p.h5"], text=True
    ).split()
    assert float(total) == pytest.approx(draws_of(loaded("npse"), 5).sum())
    assert torch_loaded == "False"


def test_a_network_that_is_rebuilt_wrongly_is_refused(tmp_path):
    model, _ = open_model(trained("npse"), LoadOptions())
    arrays = model.recipe.arrays | {"network/norm_epsilon": np.ones(2)}
    write_packed(replace(model, recipe=replace(model.recipe, arrays=arrays)), tmp_path / "p", False)
    with pytest.raises(InputError, match="does not give the values"):
        load_posterior(tmp_path / "p", LoadOptions())


def test_steps_change_the_draws_but_not_the_fingerprint():
    usual, few = loaded("npse"), load_posterior(trained("npse"), LoadOptions(steps=3))
    again = load_posterior(trained("npse"), LoadOptions(steps=usual.info.steps))
    assert (few.info.steps, few.info.fingerprint) == (3, usual.info.fingerprint)
    assert np.array_equal(draws_of(again, 9), draws_of(usual, 9))
    assert not np.allclose(draws_of(few, 9), draws_of(usual, 9))


@pytest.mark.parametrize("steps", [-1, 0, 1, 10**9])
def test_impossible_steps_are_refused(steps):
    with pytest.raises(InputError, match="--steps"):
        load_posterior(trained("fmpe"), LoadOptions(steps=steps))


def test_steps_rise_until_the_draws_settle():
    posterior = trained("npse-ode", (0.02, 0.02))
    model, chosen = open_model(posterior, LoadOptions())
    usual = model.recipe.settings["default_steps"]

    def error(steps):
        few, many = (load_posterior(posterior, LoadOptions(steps=n)) for n in (steps, 600))
        return np.median(np.abs(draws_of(few, 200) - draws_of(many, 200))) / 0.02

    # The posterior's width is 0.3.
    assert error(chosen.info.steps) < 0.05 < error(usual)
