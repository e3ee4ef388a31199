"""Calibrating for one observation: the true posterior's mass in its region, in closed form."""

import logging
from dataclasses import dataclass

import h5py
import numpy as np
import pytest
from kit import SAMPLE_DATA, cli, write_h5
from scipy import stats

import cp4sbi_cli as cp
from cp4sbi_cli.bench.tasks import TASKS

ALONE = cp.Execution(workers=1)


@dataclass(frozen=True)
class Sampler:
    """θ ~ N(0, prior_sd² I), x = θ + N(0, I) and then `noise` columns of noise, all in `unit`s."""

    dim: int = 2
    width: float = 1.0
    prior_sd: float = 10.0
    noise: int = 0
    unit: float = 1.0
    reach: float = np.inf  # this far from x = 0, the posterior has become twice as narrow

    @property
    def shrink(self):
        return self.prior_sd**2 / (1 + self.prior_sd**2)

    def truth(self, x):
        return self.shrink * x[: self.dim], self.unit * np.sqrt(self.shrink)

    def moments(self, x):
        mean, sd = self.truth(x)
        return mean, sd * self.width / (1 + (mean @ mean) / self.reach**2)

    def simulate(self, theta, rng):
        x = np.hstack([theta, np.zeros((len(theta), self.noise))])
        return x + self.unit * rng.normal(size=x.shape)

    def sample(self, x, n, rng):
        return rng.normal(*self.moments(x), (n, self.dim))

    def prior_log_prob(self, theta):
        return stats.norm.logpdf(theta, 0, self.unit * self.prior_sd).sum(axis=1)


class Model(Sampler):
    def log_prob(self, theta, x):
        mean, sd = self.moments(x)
        return -(((theta - mean) / sd) ** 2).sum(axis=1) / 2 - self.dim * np.log(sd * 2.5066283)


def observed(model):
    return np.full(model.dim + model.noise, 0.0 if model.reach < np.inf else model.unit)


def simulated(model, n=1500, seed=0, **options):
    rows = cp.propose(observed(model), model, n, seed=seed, **options)
    rows["x"] = model.simulate(rows["theta"], np.random.default_rng(seed))
    return rows


def own_rows(model, sd, n=1500, seed=0):
    rng, mean = np.random.default_rng(seed), model.truth(observed(model))[0]
    theta = rng.normal(mean, sd, (n, model.dim))
    log_prob = stats.norm.logpdf(theta, mean, sd).sum(axis=1)
    return {"theta": theta, "x": model.simulate(theta, rng), "proposal_log_prob": log_prob}


def scored(rows, model, **options):
    return cp.score(rows, model, draws=200, execution=ALONE, **options)


def masses(calibrator, model):
    """Of the true posterior: in the region, and in the intervals on average."""
    x = observed(model)
    mean, sd = model.truth(x)
    points = np.random.default_rng(0).normal(mean, sd, (4000, model.dim))
    found = cp.region(calibrator, x[None], model, contains=points, volume=False, execution=ALONE)
    assert not found.get("distant").any()
    ends = stats.norm.cdf(found.get("parameters/interval")[0], mean[:, None], sd)
    return found.get("contains").mean(), np.diff(ends).mean()


@pytest.fixture(scope="module")
def narrow():
    model = Model(width=0.6)
    scores = scored(simulated(model), model)
    return model, scores, cp.calibrate(scores)


@pytest.mark.parametrize(
    "model",
    [
        Model(dim=10, width=0.6),
        Model(dim=5, prior_sd=1),
        Model(width=0.6, noise=300),
        Model(width=3, unit=1e-9),
        Sampler(width=0.6),
    ],
    ids=repr,
)
def test_the_region_holds_its_share_of_the_true_posterior(model):
    calibrator = cp.calibrate(scored(simulated(model), model))
    assert calibrator.effective_rows > 100 and not calibrator.caveats
    error = np.sqrt(0.09 / calibrator.effective_rows + 0.012**2)
    assert masses(calibrator, model) == pytest.approx((0.9, 0.9), abs=2.5 * error)


def test_the_weights_are_what_makes_it_right():
    model = Model(dim=5, prior_sd=0.7)
    rows = own_rows(model, 1.5, n=4000)
    weighted = cp.calibrate(scored(rows, model), "cdf", near=observed(model))
    plain = cp.calibrate(scored((rows["theta"][:500], rows["x"][:500]), model), "cdf")
    assert masses(weighted, model)[0] == pytest.approx(0.9, abs=0.04)
    assert plain.targets["joint"].raw_coverage < 0.6 < weighted.targets["joint"].raw_coverage


def test_a_posterior_that_is_right_only_near_its_observation_gets_a_narrower_kernel():
    model = Model(reach=3)
    calibrator = cp.calibrate(scored(simulated(model, 3000), model))
    assert masses(calibrator, model)[0] == pytest.approx(0.9, abs=0.06)


def test_the_proposal_has_the_density_that_it_states():
    # The weights alone must turn its rows into the prior: two thin modes, and a box that cuts them.
    posterior, x = SAMPLE_DATA / "posterior.h5", np.zeros(2)
    rows = cp.propose(x, posterior, 40_000)
    assert (np.abs(rows["theta"]) <= 1).all()
    weights = np.exp(rows["prior_log_prob"] - rows["proposal_log_prob"])
    inner = (np.abs(rows["theta"]) < 0.5).all(axis=1)
    assert np.mean(weights * inner) == pytest.approx(0.25, abs=0.015)


def test_calibrated_draws_and_the_stated_errors(narrow):
    model, _, calibrator = narrow
    x = observed(model)
    found = cp.region(calibrator, x[None], model, calibrated_draws=4000, volume=False)
    assert found.get("parameters/draws")[0].std(axis=0) == pytest.approx(1, abs=0.13)
    # That of a normal's 5% point, from so many rows.
    expected = 2.11 / np.sqrt(len(calibrator.parameters.largest))
    assert found.get("parameters/error").mean() == pytest.approx(expected, rel=0.4)


def test_what_it_promises(narrow, tmp_path, caplog):
    model, _, calibrator = narrow
    calibrator.save(tmp_path / "c.h5")
    said = cli("inspect", tmp_path / "c.h5", "--json").json
    assert said["guarantee"] == said["parameters"][0]["guarantee"] == "approximate"
    assert said["effective_rows"] == calibrator.effective_rows < 1000
    for promise in (said["promise"], said["parameter_promise"]):
        assert "near the observation" in promise and "at least" not in promise
    with caplog.at_level(logging.WARNING):
        found = cp.region(tmp_path / "c.h5", np.array([[1.0, 1.5], [9, 1]]), model, volume=False)
    assert found.get("distant").tolist() == found.get("atypical").tolist() == [False, True]
    assert "Observation 1: x is far from the observation" in caplog.text


def test_evaluate_weights_its_rows(narrow):
    model, scores, calibrator = narrow
    test = simulated(model, seed=1)
    both = [calibrator, cp.calibrate(scores, "self")]
    found = cp.evaluate(both, test, model, check=True, volume_rows=5, execution=ALONE)
    sound, raw = found.results
    assert sound.gates[0].passed and not raw.gates[0].passed
    assert sound.n_effective < 1000 and "effective" in sound.gates[0].message
    truth = stats.chi2.cdf(0.36 * stats.chi2.ppf(0.9, 2), 2)
    assert raw.coverage.interval[0] < truth < raw.coverage.interval[1]
    assert all(one.coverage.value == pytest.approx(0.9, abs=0.05) for one in found.parameters)
    far = np.random.default_rng(0).normal(30, 10, (300, 2))
    with pytest.raises(cp.InputError, match="second round"):
        cp.evaluate(calibrator, (far, far + 0.1), model, execution=ALONE)


def test_a_calibrator_from_the_prior_keeps_its_own_figures_beside_weighted_ones():
    model, rng = Model(prior_sd=1.5, reach=3), np.random.default_rng(0)

    def stored(rows):
        return rows | {"draws": np.array([model.sample(x, 100, rng) for x in rows["x"]])}

    theta = rng.normal(0, 1.5, (2, 500, 2))
    first, test = (stored({"theta": one, "x": model.simulate(one, rng)}) for one in theta)
    weighted, plain = (
        cp.score(rows, score="symmetric", execution=ALONE)
        for rows in (stored(simulated(model, 300)), first)
    )
    both = [cp.calibrate(plain, "cdf"), cp.calibrate(weighted, "global")]
    alone, beside = (cp.evaluate(c, test, volume_rows=5, execution=ALONE) for c in (both[0], both))
    assert alone.results[0].median_volume == beside.results[0].median_volume
    assert beside.notes[0].startswith("For global, test rows are weighted")


def test_weighted_test_rows_are_not_taken_for_those_of_a_leaf(narrow):
    model, scores, _ = narrow
    theta = np.random.default_rng(0).normal(0, 10, (300, 2))
    plain = scored((theta, model.simulate(theta, np.random.default_rng(1))), model)
    (result,) = cp.evaluate(cp.calibrate(plain, "global"), scores).results
    assert [leaf.rule for leaf in result.leaves] == ["x near the observation"]


def test_failed_simulations_take_their_weights_with_them(narrow):
    model, whole, _ = narrow
    rows = simulated(model)
    rows["x"][np.arange(1500) % 3 > 0] = np.nan
    shards = [scored(rows, model, shard=f"{i}/2") for i in range(2)]
    kept = np.concatenate([shard.log_ratio for shard in shards])
    np.testing.assert_array_equal(kept, whole.log_ratio[::3])
    assert cp.calibrate(shards).dropped == 1000


@pytest.mark.parametrize("dim", [2, 10])
def test_rows_from_the_posterior_itself_are_refused(dim):
    model = Model(dim)
    rows = own_rows(model, 1, n=300)
    given = scored(rows, model, near=observed(model))
    named = scored(
        (rows["theta"], rows["x"]), model, near=observed(model), proposal=Model(dim, 1.005)
    )
    np.testing.assert_allclose(given.log_ratio, named.log_ratio, atol=0.01)
    with pytest.raises(cp.InputError, match=r"(tail is heavy|effective rows).*propose"):
        cp.calibrate(named)


def test_a_box_around_the_posterior_is_in_doubt():
    model, rng = Model(dim=5), np.random.default_rng(0)
    theta = rng.uniform(-1.5, 3.5, (400, 5))
    rows = {"theta": theta, "x": model.simulate(theta, rng), "proposal_log_prob": np.zeros(400)}
    assert "cut off" in cp.calibrate(scored(rows, model), near=observed(model)).caveats[0]
    assert "cut off" in cp.score(rows, model, shard="0/20", draws=20, execution=ALONE).caveats[0]


@pytest.mark.parametrize("normalised", [True, False])
@pytest.mark.parametrize("radius", [4.2, 100])
def test_a_truncated_prior_is_in_doubt_and_the_whole_one_is_not(radius, normalised):
    # The posterior's 99.99% ball. Its rows' regions hold 87%, and their spread does not show it.
    model, rng = Model(dim=5, prior_sd=1.5), np.random.default_rng(0)
    theta = rng.normal(0, 1.5, (400, 5))
    inside = np.linalg.norm(theta - 0.7, axis=1) < radius
    log_prob = model.prior_log_prob(theta := theta[inside]) - normalised * np.log(inside.mean())
    rows = {"theta": theta, "x": model.simulate(theta, rng), "proposal_log_prob": log_prob}
    assert ["cut off" in said for said in scored(rows, model).caveats] == [True] * (radius < 100)


def test_too_few_effective_rows_for_the_level_are_refused(narrow):
    with pytest.raises(cp.InputError, match="needs at least 999 rows, but the round"):
        cp.calibrate(narrow[1], "global", 0.001)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"method": "locart"}, "--method locart cannot use the weights"),
        ({"method": "gibbs"}, "--method gibbs cannot use the weights"),
        ({"confidence": 0.9}, "--confidence cannot use the weights"),
        ({"near": np.zeros((2, 2))}, "2 observations"),
        ({"near": np.zeros(3)}, "shape"),
    ],
)
def test_what_calibrate_refuses(narrow, options, said):
    with pytest.raises(cp.InputError, match=said):
        cp.calibrate(narrow[1], **options)


def test_rows_that_cannot_be_weighted_are_refused(narrow):
    model, scores, _ = narrow
    rows = own_rows(model, 3, n=60, seed=5)
    plain = scored((rows["theta"], rows["x"]), model)
    other = scored({**rows, "near": np.zeros(2)}, model)
    for call, said in (
        (lambda: cp.calibrate(scored(rows, model)), "--near"),
        (lambda: cp.calibrate(plain, near=np.ones(2)), "no /proposal_log_prob"),
        (lambda: cp.calibrate([scores, plain]), "Use one kind"),
        (lambda: cp.calibrate([scores, other]), "different observations"),
        (lambda: cp.calibrate(other), "effective rows"),
        (lambda: scored({**rows, "proposal_log_prob": np.zeros(59)}, model), "per row"),
        (lambda: scored({**rows, "proposal_log_prob": np.full(60, -np.inf)}, model), "not finite"),
        (lambda: cp.repair(rows, model), "from a proposal"),
    ):
        with pytest.raises(cp.InputError, match=said):
            call()


def test_stored_draws(caplog):
    model, rng = Model(width=0.6), np.random.default_rng(0)
    x = observed(model)
    given = {"x": x[None], "draws": model.sample(x, 1000, rng)[None]}
    rows = cp.propose(given, n=1000, bounds=[(-50, 50)] * 2)
    assert "/prior_log_prob" in caplog.text
    rows["x"] = model.simulate(rows["theta"], rng)
    rows["draws"] = np.array([model.sample(one, 400, rng) for one in rows["x"]])
    with pytest.raises(cp.InputError, match="/prior_log_prob"):
        cp.score(rows)
    rows["prior_log_prob"] = model.prior_log_prob(rows["theta"])
    found = cp.region(cp.calibrate(cp.score(rows, score="symmetric")), given, volume=False)
    assert np.diff(found.get("parameters/interval")).mean() == pytest.approx(3.27, rel=0.15)


def test_near_a_wide_x_without_the_posterior():
    model = Model(width=0.6, noise=100)
    calibrator = cp.calibrate(scored(own_rows(model, 3, n=1000), model), near=observed(model))
    assert calibrator.neighbourhood.on_mean
    assert masses(calibrator, model) == pytest.approx((0.9, 0.9), abs=0.05)


def test_the_one_call_form():
    model, rng = Model(width=0.6), np.random.default_rng(0)
    prior = [stats.norm(0, 10)] * 2
    calibrator = cp.calibrate_posterior(
        model,
        prior,
        lambda theta: model.simulate(theta, rng),
        1000,
        x_o=observed(model),
        execution=ALONE,
    )
    assert masses(calibrator, model) == pytest.approx((0.9, 0.9), abs=0.05)


def test_the_commands_with_x_in_the_round_beside_it_or_in_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = ("--posterior", SAMPLE_DATA / "posterior.h5")
    write_h5("observed.h5", x=np.zeros((1, 2)))
    assert cli("propose", "observed.h5", *model, "-n", 600, "-o", "round.h5", "--json").json["rows"]
    assert "Simulate each θ" in cli("score", "round.h5", *model, "-o", "s.h5", code=2).err
    with h5py.File("round.h5") as file:
        theta, log_prob = file["theta"][:], file["proposal_log_prob"][:]
    again = cp.propose("round.h5", model[1], 600)
    np.testing.assert_array_equal(again["theta"], theta)
    np.save("results.npy", x := TASKS["two_moons"].simulate(theta, np.random.default_rng(0)))
    score = ("score", *model, "--draws", 100, "--workers", 1, "-o")
    cli(*score, "beside.h5", "round.h5", "results.npy")
    np.save("short.npy", x[1:])
    assert "599" in cli(*score, "s.h5", "round.h5", "short.npy", code=2).err
    with h5py.File("round.h5", "a") as file:
        file["x"] = x
    assert cli(*score, "within.h5", "round.h5").err.count("not using") == 0
    header = "theta0,theta1,proposal_log_prob,x0,x1"
    np.savetxt("own.csv", np.c_[theta, log_prob, x], delimiter=",", header=header, comments="")
    cli(*score, "table.h5", "own.csv")
    said = [
        cli("calibrate", f"{name}.h5", *more, "-o", f"{name}-c.h5", "--json").json
        for name, *more in (["beside"], ["within"], ["table", "--near", "round.h5"])
    ]
    assert said[0]["targets"] == said[1]["targets"] == said[2]["targets"]
    assert said[0]["effective_rows"] >= 50 and not said[0]["caveats"]
    shown = cli("region", "within-c.h5", "observed.h5", *model).out
    assert "near the observation" in " ".join(shown.split())
