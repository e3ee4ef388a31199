"""Per-parameter intervals and doubts about the rows, as the commands give them."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from kit import Gaussian, cli, write_h5

import cp4sbi_cli as cp

MODEL = Gaussian(dim=3, width=0.5, bias=0.7)
RELEASED = Path(__file__).parents[1] / "released" / "v1"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("intervals")
    write_h5(folder / "cal.h5", "abc", **MODEL.simulate(1200, seed=0))
    write_h5(folder / "test.h5", "abc", **MODEL.simulate(150, seed=1))
    model = ("--posterior", MODEL.plugin(folder), "--workers", 1)
    cli("score", folder / "cal.h5", *model, "--draws", 300, "-o", folder / "s.h5")
    cli("calibrate", folder / "s.h5", "--method", "cdf", "-o", folder / "c.h5")
    return folder


@pytest.fixture
def run(folder, monkeypatch):
    monkeypatch.chdir(folder)
    model = ("--posterior", "model.py:make", "--workers", 1, "--force")
    return lambda line, **options: cli(*line.split(), *model, **options)


@pytest.mark.parametrize("flag", ["", "--simultaneous"])
def test_evaluate_measures_the_intervals_that_region_stores(run, flag):
    run(f"region c.h5 test.h5 --no-volume --alpha 0.1,0.32 {flag} -o r.h5")
    found = run(f"evaluate c.h5 --test test.h5 --quick --alpha 0.1,0.32 {flag} --check --json").json
    theta = MODEL.simulate(150, seed=1)["theta"]
    with h5py.File("r.h5") as file:
        for alpha, group in ((0.1, "parameters"), (0.32, "parameters/alpha=0.32")):
            low, high = np.moveaxis(file[group]["interval"][()], -1, 0)
            inside = (low <= theta) & (theta <= high)
            expected = [*inside.mean(axis=0), *([inside.all(axis=1).mean()] if flag else [])]
            measured = [p["coverage"] for p in found["parameters"] if p["alpha"] == alpha]
            np.testing.assert_allclose(measured, expected)
            assert measured[-1] == pytest.approx(1 - alpha, abs=0.12)
        low, high = np.moveaxis(file["parameters/raw_interval"][()], -1, 0)
    raw = [p["raw_coverage"] for p in found["parameters"][:3]]
    np.testing.assert_allclose(raw, ((low <= theta) & (theta <= high)).mean(axis=0))
    assert found["passed"] and max(raw) < 0.65


def test_the_gate_names_an_interval_that_fails_while_the_region_covers(run):
    rows = MODEL.simulate(400, seed=2)
    # Just past the interval's end, on the side where the region reaches further.
    rows["theta"][:, 1] = rows["x"][:, 1] + 0.2 + 0.02 * np.random.default_rng(0).normal(size=400)
    write_h5("moved.h5", "abc", **rows)
    found = run("evaluate c.h5 --test moved.h5 --quick --check --json", code=1).json
    assert len(found["failures"]) == 1 and "interval of b" in found["failures"][0]
    assert found["parameters"][1]["ranks"][-1] > 150


def test_calibrated_draws_pass_sbis_check_where_the_raw_draws_fail(run):
    import torch
    from sbi.diagnostics.sbc import check_uniformity_frequentist

    run("region c.h5 test.h5 --no-volume --calibrated-draws 400 -o r.h5")
    rows, rng = MODEL.simulate(150, seed=1), np.random.default_rng(0)
    with h5py.File("r.h5") as file:
        calibrated = file["parameters/draws"][()]
    raw = np.array([MODEL.sample(x, 400, rng) for x in rows["x"]])
    after, before = (
        check_uniformity_frequentist(torch.tensor((d < rows["theta"][:, None]).sum(axis=1)), 400)
        for d in (calibrated, raw)
    )
    assert calibrated.shape == (150, 400, 3) and after.min() > 0.01 and before.max() < 1e-6


def test_calibrated_draws_keep_the_posteriors_dependence():
    rng, mix = np.random.default_rng(0), np.array([[1, 0.8], [0, 0.6]])

    def rows(n):
        x = 5 * rng.normal(size=(n, 2))
        draws = x[:, None] + 0.5 * rng.normal(size=(n, 600, 2)) @ mix
        return {"theta": x + rng.normal(size=(n, 2)) @ mix, "x": x, "draws": draws}

    calibrator = cp.calibrate(cp.score(rows(250), score="symmetric", draws=300))
    regions = cp.region(calibrator, rows(1), calibrated_draws=600, grid=0)
    draws = regions.get("parameters/draws")[0]
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(0.8, abs=0.05)
    np.testing.assert_allclose(draws.std(axis=0), 1, rtol=0.15)


def test_released_scores_give_a_calibrator_without_intervals(tmp_path):
    cli("calibrate", RELEASED / "scores.h5", "--method", "cdf", "-o", tmp_path / "c.h5")
    line = ("region", tmp_path / "c.h5", "--x", "0,0", "--posterior", RELEASED / "posterior-maf.h5")
    assert "shadow" in cli(*line, "--grid", 0).out
    assert "score and calibrate again" in cli(*line, "--calibrated-draws", 10, code=2).err


@pytest.mark.parametrize(
    ("asked", "targets"),
    [
        (["singles"], ["a", "b", "c"]),
        (["c,a"], ["a", "c", "a,c"]),
        (["b", "0,2"], ["a", "b", "c", "a,c"]),
    ],
)
def test_marginals_can_be_limited(run, asked, targets):
    flags = " ".join(f"--marginal {text}" for text in asked)
    found = run(f"score test.h5 --draws 20 --shard 0/30 {flags} --json -o m.h5").json
    assert [target["target"] for target in found["targets"]] == ["joint", *targets]
    assert "--marginal: there is no" in run("score test.h5 --marginal z -o m.h5", code=2).err


def copied():
    rows = MODEL.simulate(60, seed=3)
    noise = 0.01 * np.random.default_rng(0).normal(size=(300, 3))
    return {"theta": rows["theta"].repeat(5, axis=0), "x": rows["x"].repeat(5, axis=0) + noise}


def proposed():
    theta, noise = 0.1 * np.random.default_rng(0).normal(size=(2, 300, 3))
    return {"theta": theta, "x": theta + noise}


def doubled():
    return {name: np.vstack([a, a[:50]]) for name, a in MODEL.simulate(250, seed=4).items()}


@pytest.mark.parametrize(
    ("rows", "words"),
    [(copied, "only 60 different"), (proposed, "proposal narrower"), (doubled, "duplicates")],
)
def test_a_doubt_about_the_rows_stays_beside_the_guarantee(run, rows, words):
    write_h5("doubtful.h5", "abc", **rows())
    for i in range(2):
        assert "warning" in run(f"score doubtful.h5 --draws 20 --shard {i}/2 -o d{i}.h5").err
    made = cli("calibrate", "d0.h5", "d1.h5", "--method", "cdf", "-o", "d.h5", "--force", "--json")
    (caveat,) = made.json["caveats"]
    assert words in caveat and not made.json["promise"].startswith("exact")
    shown = [
        run("region d.h5 --x 0,0,0 --no-volume -o r.h5").out,
        run("region d.h5 --x 0,0,0 --no-volume --json").out,
        run("evaluate d.h5 --test test.h5 --quick --report e.md").out,
        Path("e.md").read_text(),
        *(cli("inspect", name).out for name in ("d.h5", "r.h5")),
    ]
    assert all(words in " ".join(text.split()) for text in shown)
    assert not any("exact (finite" in text for text in shown)


def test_one_row_per_theta_lifts_that_doubt():
    scores = cp.score(copied(), MODEL, draws=20)
    calibrator = cp.calibrate(scores, one_per_theta=True)
    assert calibrator.rows == 60 and calibrator.promise().startswith("exact")
    # The copies that were left out are no fresh test rows either.
    assert len(calibrator.row_hashes) == 300
    sound = cp.score(MODEL.simulate(50, seed=0), MODEL, draws=20)
    assert cp.calibrate(sound, one_per_theta=True).rows == 50
