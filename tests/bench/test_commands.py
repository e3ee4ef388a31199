import bz2
import zipfile

import h5py
import numpy as np
import pytest
from kit import cli, write_h5


def read(path):
    with h5py.File(path) as file:
        return {name: file[name][()] for name in file}


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def wheel(tmp_path):
    """Laid out as sbibm's, with observation i of SLCP and of the GLM made of the number i."""
    with zipfile.ZipFile(tmp_path / "made-up.whl", "w") as archive:
        for i in range(1, 11):
            folder = f"sbibm/tasks/slcp/files/num_observation_{i}/"
            archive.writestr(folder + "observation.csv", "names\n" + ",".join([str(i)] * 8))
            archive.writestr(folder + "observation_distractors.csv", "names\n" + "0," * 99 + "1")
            archive.writestr(folder + "true_parameters.csv", "names\n0,0,0,0,1")
            draws = "names\n" + "".join(f"{i},{k},0,0,0\n" for k in range(20))
            name = folder + "reference_posterior_samples.csv.bz2"
            archive.writestr(name, bz2.compress(draws.encode()))
            folder, row = folder.replace("slcp", "bernoulli_glm"), "0," * 9 + f"{i}\n"
            for name in ("observation.csv", "true_parameters.csv"):
                archive.writestr(folder + name, "names\n" + row)
            name = folder + "reference_posterior_samples.csv.bz2"
            archive.writestr(name, bz2.compress(("names\n" + row * 20).encode()))
    return tmp_path / "made-up.whl"


def test_simulate_writes_named_rows_over_several_blocks():
    document = cli("bench", "simulate", "sir", "-n", 2001, "-o", "a.h5", "--json").json
    assert document["shapes"] == {"theta": [2001, 2], "x": [2001, 10]}
    with h5py.File("a.h5") as file:
        assert list(file["theta"].attrs["names"]) == ["beta", "gamma"]
        assert len(np.unique(file["theta"][:, 0])) == 2001


def test_reference_draws_belong_to_their_rows():
    simulate = ("bench", "simulate", "gaussian_linear", "--reference-draws", 400)
    cli(*simulate, "-n", 5, "--theta", "0.5," * 9 + "-0.5", "-o", "a.h5")
    cli(*simulate, "--x", "1," * 9 + "-1", "-o", "b.h5")
    for rows in (read("a.h5"), read("b.h5")):
        centres = rows["reference_draws"].mean(axis=1)
        assert centres == pytest.approx(rows["x"] / 2, abs=4 * np.sqrt(0.05 / 400))
    assert (read("a.h5")["theta"][:, -1] == -0.5).all()


def test_sampled_reference_draws_belong_to_their_rows():
    theta = ("--theta", "1,-2,0.3,0.3,0")
    cli("bench", "simulate", "slcp", "-n", 2, *theta, "--reference-draws", 400, "-o", "a.h5")
    rows = read("a.h5")
    assert rows["reference_draws"].shape == (2, 400, 5)
    centres = rows["x"].reshape(2, 4, 2).mean(axis=1)
    assert np.median(rows["reference_draws"][..., :2], axis=1) == pytest.approx(centres, abs=0.015)


def test_one_cache_keeps_sbibms_references_and_sampled_ones_apart(wheel, tmp_path):
    def run(*options):
        sizes = ("--budget", 300, "--draws", 20, "--test-rows", 20, "--observations", 2)
        repeats = ("--posteriors", 1, "--sets", 1, "--max-epochs", 1, "--workers", 1)
        chosen = ("--task", "bernoulli_glm", "--method", "global", "--json")
        return cli("bench", "run", *sizes, *repeats, *chosen, *options).json

    paper, sampled = run("--sbibm", wheel), run()
    assert [done["observations"]["bernoulli_glm"] for done in (paper, sampled)] == [10, 2]
    (coverage, error), (same, other) = paper["summaries"], sampled["summaries"]
    assert coverage == same
    assert error["mean"] != other["mean"]
    assert any("Pass --sbibm" in warning for warning in sampled["warnings"])
    assert run("--sbibm", wheel)["summaries"] == paper["summaries"]
    # Released caches hold sbibm's under this name.
    assert len(read(tmp_path / "bench-cache/bernoulli_glm/reference.h5")["x"]) == 10


def test_sbibm_is_read_from_a_wheel_or_a_folder(wheel):
    zipfile.ZipFile(wheel).extractall("unpacked")
    for source in (wheel, "unpacked", "unpacked/sbibm"):
        options = ("--sbibm", source, "--reference-draws", 15, "-o", "a.h5", "--force")
        cli("bench", "simulate", "slcp", *options)
        rows = read("a.h5")
        assert rows["x"][:, 0].tolist() == rows["reference_draws"][:, 0, 0].tolist()
        assert rows["x"][:, 0].tolist() == list(range(1, 11))
        assert rows["reference_draws"][3, :, 1].tolist() == list(range(15))
    cli("bench", "simulate", "slcp_distractors", *options)
    assert read("a.h5")["x"].shape == (10, 100)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("moons -n 5", "no task 'moons'"),
        ("slcp", "Give one of"),
        ("slcp -n 5 --sbibm made-up.whl", "Give one of"),
        ("slcp -n 0", "-n is 0"),
        ("slcp -n 5 --seed -1", "--seed is -1"),
        ("jansen_rit -n 5 --reference-draws 10", "likelihood of jansen_rit is unknown"),
        ("sir --x 0,0,0,0,0,0,0,0,0,0.5 --reference-draws 10", "likelihood is zero"),
        (f"lotka_volterra --x {'1,' * 19}0 --reference-draws 10", "likelihood is zero"),
        (f"bernoulli_glm_raw --x {'1,' * 99}2 --reference-draws 10", "likelihood is zero"),
        ("sir -n 5 --theta 1", "give beta, gamma"),
        ("sir -n 5 --theta 1,-1", "outside the prior"),
        ("two_moons --x 1,2,3", "2 finite numbers"),
        ("two_moons --x 1,nan", "2 finite numbers"),
        ("slcp --sbibm missing.whl", "pip download"),
        ("slcp --sbibm .", "pip download"),
        ("sir --sbibm made-up.whl", "pip download"),
        ("slcp --sbibm made-up.whl", "has 20 rows"),
        ("gaussian_mixture --sbibm made-up.whl", "no observations for gaussian_mixture"),
    ],
)
def test_simulate_refuses(arguments, message, wheel, tmp_path):
    assert message in cli("bench", "simulate", *arguments.split(), "-o", "a.h5", code=2).err
    assert list(tmp_path.iterdir()) == [wheel]


@pytest.mark.parametrize("estimator", ["npe", "nsf", "npse", "fmpe"])
def test_train_holds_out_rows_that_can_be_scored(estimator, tmp_path):
    cli("bench", "simulate", "lotka_volterra", "-n", 60, "-o", "sims.h5")
    options = ("--estimator", estimator, "--params", "gamma,0", "--max-epochs", 1, "--json")
    done = cli("bench", "train", "sims.h5", "-o", "p.h5", "--trained-on", "seen.h5", *options).json
    assert (done["names"], done["task"]) == (["gamma", "alpha"], "lotka_volterra")
    held, seen, whole = (read(name)["theta"] for name in ("p-held-out.h5", "seen.h5", "sims.h5"))
    assert (len(held), len(seen)) == (12, 48)
    assert np.array_equal(np.unique([*held, *seen], axis=0), np.unique(whole, axis=0))
    assert len(list(tmp_path.iterdir())) == 4
    cli("score", "p-held-out.h5", "--posterior", "p.h5", "--draws", 10, "-o", "scores.h5")
    with h5py.File("scores.h5") as file:
        assert np.array_equal(file["targets/joint/theta"], held[:, [2, 0]])


def test_train_takes_other_files_and_keeps_failed_rows_out_of_training():
    theta = np.random.default_rng(0).normal(size=(100, 2))
    x = np.where(np.arange(100)[:, None] < 30, np.nan, theta + 1)
    write_h5("own.h5", theta=theta, x=x)
    ran = cli("bench", "train", "own.h5", "-o", "p.h5", "--max-epochs", 1, "--json")
    held = read("p-held-out.h5")["x"]
    assert ran.json["training_rows"] == 70 - np.isfinite(held[:, 0]).sum()
    assert "no prior" in ran.err
    cli("score", "p-held-out.h5", "--posterior", "p.h5", "--draws", 10, "-o", "scores.h5")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--estimator maf", "no estimator 'maf'"),
        ("--share 1", "--share is 1"),
        ("--share 0.9", "Simulate more"),
        ("--task slcp", "not from the prior of slcp"),
        ("--params mass", "no parameter 'mass'"),
        ("--held-out p.h5", "two outputs"),
        ("--held-out sims.h5 --force", "also an input"),
    ],
)
def test_train_refuses(arguments, message, tmp_path):
    cli("bench", "simulate", "two_moons", "-n", 50, "-o", "sims.h5")
    assert message in cli("bench", "train", "sims.h5", "-o", "p.h5", *arguments.split(), code=2).err
    assert [path.name for path in tmp_path.iterdir()] == ["sims.h5"]
