from dataclasses import dataclass

import h5py
import numpy as np
import pytest
from kit import Gaussian, cli, write_h5
from scipy import stats

import cp4sbi_cli as cp
from cp4sbi_cli.methods.cutoffs import cutoffs
from cp4sbi_cli.pipeline.rows.as_calibrated import Replay
from cp4sbi_cli.posteriors.plugin import PluginPosterior
from cp4sbi_cli.posteriors.protocol import PosteriorInfo

MODEL = Gaussian(dim=3, width=0.7)
DATA = {**MODEL.simulate(60, seed=0), "names": ["a", "b", "c"]}


def scored(data=DATA, posterior=MODEL, **options):
    return cp.score(data, posterior, **{"draws": 100, **options})


def replayed(scores, data, posterior=None, score=None):
    replay = Replay.of(scores.recipe, "calibrator", posterior, score, cp.LoadOptions())
    with replay.open(data, "simulations", cp.ReadOptions()) as opened:
        return opened.scorer(opened.rows.read(opened.kept))


@dataclass(frozen=True)
class Positive:
    low = np.zeros(1)
    high = np.full(1, np.inf)

    def contains(self, theta):
        return theta[:, 0] >= 0

    def cdf(self, theta):
        return np.full(theta.shape, np.nan)


class Leaky(PluginPosterior):
    """N(x, 0.1²) under a prior that is positive."""

    def __init__(self):
        super().__init__(Gaussian(dim=1))
        self.info = PosteriorInfo("leaky", "0", "normalised", dim=1, prior=Positive())


def test_hpd_is_minus_the_log_density():
    expected = -MODEL.log_prob(DATA["theta"], DATA["x"].astype(float))
    np.testing.assert_allclose(scored().table().score, expected)


def test_hpd_is_normalised_over_the_priors_support():
    x = np.linspace(-0.2, 0.2, 9, dtype=np.float32)[:, None]
    rows = scored({"theta": np.full((9, 1), 0.05), "x": x}, Leaky(), draws=2000).table()
    expected = -stats.truncnorm.logpdf(0.05, -x[:, 0] / 0.1, np.inf, x[:, 0], 0.1)
    np.testing.assert_allclose(rows.score, expected, atol=4 / np.sqrt(2000))


def test_a_row_with_no_mass_in_the_prior_is_flagged_and_gets_everything(caplog):
    x = np.append(np.linspace(0.3, 1, 19), -5.0)[:, None]
    scores = scored({"theta": np.abs(x) + 0.01 * x**2, "x": x}, Leaky())
    rows = scores.table()
    assert rows.flagged.tolist() == [False] * 19 + [True]
    assert "1 of 20 rows are flagged" in caplog.text
    rule = cp.calibrate(scores, "global").targets["joint"].rule
    expected = [np.sort(rows.score[:19])[17]] * 19 + [np.inf]
    assert cutoffs(rule, rows, 0.1).tolist() == expected


def test_a_rows_result_depends_on_its_x_and_the_seed_alone():
    order = np.random.default_rng(0).permutation(60)[:25]
    some = {**DATA, "theta": DATA["theta"][order], "x": DATA["x"][order].astype(np.float64)}
    whole = scored(score="kde").table().score
    np.testing.assert_array_equal(scored(some, score="kde").table().score, whole[order])
    assert (scored(score="kde", seed=1).table().score != whole).all()


def test_params_marginalise_the_draws():
    scores = scored(params=["c", 0], score="symmetric", draws=2000)
    mean, sd = MODEL.mean_and_sd(DATA["x"])
    expected = np.linalg.norm(((DATA["theta"] - mean) / sd)[:, [2, 0]], axis=1)
    assert scores.recipe.targets[0].labels == ("c", "a")
    np.testing.assert_allclose(scores.table().score, expected, atol=0.1, rtol=0.07)


def test_params_pick_the_columns_of_a_posterior_trained_on_a_subset():
    model = Gaussian(dim=2)
    data = model.simulate(30, seed=0)
    wide = np.column_stack([data["theta"][:, 1], np.arange(30), data["theta"][:, 0]])
    scores = scored({**data, "theta": wide}, model, params=[2, 0])
    np.testing.assert_allclose(scores.table().score, scored(data, model).table().score)
    with pytest.raises(cp.InputError, match="3 columns but the posterior has 2"):
        scored({**data, "theta": wide}, model)


def test_reordered_params_keep_the_density():
    np.testing.assert_allclose(scored(params="c,a,b").table().score, scored().table().score)


def test_transforms_and_marginals():
    scores = scored(params="a", transforms=["d=b-c"], marginals=True, draws=1000)
    assert [(t.name, t.score) for t in scores.recipe.targets] == [
        (name, "kde") for name in ("joint", "a", "d", "a,d")
    ]
    np.testing.assert_allclose(scores.table("d").mean[:, 0], DATA["x"] @ [0, 1, -1], atol=0.015)
    np.testing.assert_allclose(scores.table("d").spread, 0.07 * np.sqrt(2), rtol=0.1)
    calibrator = cp.calibrate(scores, "global")
    for name in ("a", "d"):
        cutoff = calibrator.targets[name].rule.leaves(0.1)[0].cutoff
        assert cutoff == np.sort(scores.table(name).score)[54]


def test_names_with_a_slash_are_stored_and_read_back(tmp_path):
    scores = scored({**DATA, "names": ["M/H", "b", "c"]}, marginals=True, output=tmp_path / "s.h5")
    np.testing.assert_array_equal(scores.arrays["targets/M%2FH/theta"], DATA["theta"][:, :1])


def test_new_rows_are_matched_by_name():
    scores = scored()
    swapped = {**DATA, "theta": DATA["theta"][:, ::-1], "names": ["c", "b", "a"]}
    again = replayed(scores, swapped, MODEL)
    np.testing.assert_array_equal(again["targets/joint/score"], scores.table().score)
    with pytest.raises(cp.InputError, match="no parameter c"):
        replayed(scores, {**DATA, "names": ["a", "b", "z"]}, MODEL)


def test_stored_draws_are_used_as_far_as_they_go(caplog):
    stored = MODEL.with_draws(40, 150, seed=0)
    scores = cp.score(stored)
    assert (scores.recipe.draws, scores.recipe.targets[0].score) == (150, "hpd")
    assert "150 draws per row" in caplog.text
    np.testing.assert_array_equal(scores.table().score, -stored["theta_log_prob"])
    bare = cp.score(MODEL.with_draws(40, 150, seed=0, log_prob=False)).recipe
    assert (bare.draws, bare.fit_draws, bare.targets[0].score) == (75, 75, "kde")


def test_longer_stored_draws_are_thinned_and_shorter_ones_refused():
    scores = cp.score(MODEL.with_draws(40, 150, seed=0))
    longer = MODEL.with_draws(5, 300, seed=1)
    means = replayed(scores, longer)["targets/joint/score_mean"]
    # Five standard errors of the mean of half of 300 values, whose deviation is 1.
    np.testing.assert_allclose(means, -longer["draws_log_prob"].mean(axis=1), atol=0.3)
    turned = longer | {name: longer[name][:, ::-1] for name in ("draws", "draws_log_prob")}
    np.testing.assert_array_equal(replayed(scores, turned)["targets/joint/score_mean"], means)
    with pytest.raises(cp.InputError, match=r"149 draws per row.*made from 150"):
        replayed(scores, MODEL.with_draws(5, 149, seed=1))


def test_an_unnormalised_density_is_never_taken_for_a_normalised_one():
    stored = MODEL.with_draws(40, 200, seed=0)
    stored["draws_log_prob"] -= 30
    stored["theta_log_prob"] -= 30
    assert cp.score(stored).recipe.targets[0].score == "kde"
    assert scored(unnormalised=True).recipe.targets[0].score == "kde"
    ranks = cp.score(stored, score="hpd")
    with pytest.raises(cp.InputError, match="not normalised"):
        cp.calibrate(ranks, "global")
    true = cp.calibrate(cp.score(MODEL.with_draws(40, 200, seed=0)), "cdf").targets["joint"].rule
    np.testing.assert_allclose(cp.calibrate(ranks, "cdf").targets["joint"].rule.scores, true.scores)


def test_the_users_own_score(tmp_path):
    source = tmp_path / "mine.py"
    source.write_text("def l1(theta, draws, x):\n    return abs(theta - x).sum(axis=1)\n")
    scores = scored(score=f"{source}:l1")
    np.testing.assert_allclose(scores.table().score, abs(DATA["theta"] - DATA["x"]).sum(axis=1))
    with pytest.raises(cp.InputError, match="made with your own score"):
        replayed(scores, DATA, MODEL)
    source.write_text(source.read_text().replace("sum", "max"))
    with pytest.raises(cp.InputError, match="was edited"):
        replayed(scores, DATA, MODEL, f"{source}:l1")


def test_a_plugin_that_loads_other_weights_is_another_posterior():
    with pytest.raises(cp.InputError, match="is not the posterior"):
        replayed(scored(), DATA, Gaussian(dim=3, width=0.8))


def test_the_file_follows_the_contract_and_equals_the_result_in_memory(tmp_path):
    x = DATA["x"].copy()
    x[3] = np.nan
    sims = write_h5(tmp_path / "sims.h5", theta=DATA["theta"], x=x)
    options = ("--posterior", MODEL.plugin(tmp_path), "--draws", 100, "--json")
    printed = cli("score", sims, *options, "-o", tmp_path / "s.h5").json
    assert (printed["rows"], printed["dropped"]) == (59, 1)
    with h5py.File(tmp_path / "s.h5") as file:
        assert file["row"][:].tolist() == [0, 1, 2, *range(4, 60)]
        for name, values in scored(sims).arrays.items():
            np.testing.assert_array_equal(file[name], values)
    assert "valid simulations only" in cp.calibrate(tmp_path / "s.h5").promise()


class LogNormal:
    """Written as people do: its log_prob is NaN for θ < 0."""

    def sample(self, x, n, rng):
        return rng.lognormal(x[0], 1, n)

    def log_prob(self, theta, x):
        return stats.norm.logpdf(np.log(theta[:, 0]), x[0]) - np.log(theta[:, 0])


def test_nan_from_a_plugin_is_no_density_far_away_but_an_error_at_the_truth():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 1))
    data = {"x": x, "theta": rng.lognormal(x)}
    calibrator = cp.calibrate(scored(data, LogNormal()), "cdf")
    regions = cp.region(calibrator, {"x": x[:1]}, LogNormal())
    assert 0 <= regions.get("intervals", "joint")[0, 0, 0] < 0.5
    data["theta"][7] = -1
    with pytest.raises(cp.InputError, match=r"Row 7: .*NaN"):
        scored(data, LogNormal())


def test_a_plugins_prior_bounds_cut_its_draws():
    class Bounded(Gaussian):
        prior_bounds = ((0, np.inf),)

    rows = scored({"theta": [[0.1]], "x": [[0.0]]}, Bounded(dim=1), draws=2000).table()
    assert rows.score[0] == pytest.approx(-stats.halfnorm.logpdf(0.1, scale=0.1), abs=0.06)


@pytest.mark.parametrize("dataset", ["x", "targets/joint/rank", "targets/joint/score"])
def test_an_altered_scores_file_is_refused(tmp_path, dataset):
    scored(output=tmp_path / "s.h5")
    with h5py.File(tmp_path / "s.h5", "a") as file:
        file[dataset][5] += 1
    with pytest.raises(cp.InputError, match="altered"):
        cp.calibrate(tmp_path / "s.h5", "global")
