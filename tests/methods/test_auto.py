"""`auto`: its exact guarantee, what it gains, and what all three learned methods must bear."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from kit import Gaussian, cli
from method_kit import AWKWARD, Problem, covered_in_turn, fit, rescored
from scipy import stats

import cp4sbi_cli as cp
from cp4sbi_cli.methods import auto, full_conformal
from cp4sbi_cli.methods.excess import gain
from cp4sbi_cli.methods.full_conformal import FullConformalRule, Pilot
from cp4sbi_cli.methods.protocol import Options, UnsupportedLevel
from cp4sbi_cli.methods.rectified import learn
from cp4sbi_cli.methods.ridges import _CANDIDATES, Ridges
from cp4sbi_cli.methods.table import read_rule

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TILTED = Problem(tilt=0.5, slope=1.0)
LEARNED = ["auto", "rectified", "gibbs"]


def pilot_of(rows):
    return Pilot.of(learn(rows, Options()).shape, rows)


@pytest.mark.parametrize("name", ["plain", "tied", "repeated rows", "some infinite"])
def test_of_any_rows_at_least_k_are_covered_by_the_others(name):
    rows = AWKWARD.get(name, lambda r: r)(TILTED.rows(100, 0))
    pilot = pilot_of(rows.take(slice(60)))
    rest = rows.take(slice(60, None))
    inside = covered_in_turn(rest, lambda r: FullConformalRule.calibrated(r, pilot)[0], 0.2)
    assert 32 <= inside.sum() <= (32 if name == "plain" else 40)


def test_the_cutoff_is_the_largest_score_that_a_fresh_fit_accepts():
    pilot = pilot_of(TILTED.rows(40, 0))
    rule, _ = FullConformalRule.calibrated(TILTED.rows(99, 1), pilot)

    def accepts(row, score):
        design, start = pilot.describe(row)
        value = (pilot.shape.excess.of(replace(row, score=score)) - start) / pilot.width
        design, values = np.vstack([rule.design, design]), np.append(rule.values, value)
        fitted = design @ full_conformal._fit(design, values, pilot).coefficients
        residuals = values - gain(np.sum((values > 0) & (values <= 1)), 100) * fitted
        return np.sum(residuals < residuals[-1]) < 90

    for seed in range(2, 8):
        row = TILTED.rows(1, seed)
        cutoff = rule.cutoffs(row, 0.1)
        assert accepts(row, cutoff - 1e-4)
        assert not any(accepts(row, cutoff + step) for step in (1e-4, 0.1, 0.5, 2, 100))


def test_the_evidence_is_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    design, response = rng.normal(size=(30, 5)), rng.normal(size=30)
    response += design[:, 1]
    found = Ridges.of(design, np.arange(5), np.zeros(5)).fit(response)

    # With a nearly flat prior on the noise's logarithm, the response is multivariate t.
    shapes = (np.eye(30) + design * sd**2 @ design.T for sd in _CANDIDATES)
    logs = np.array([stats.multivariate_t(shape=s, df=1e-6).logpdf(response) for s in shapes])
    assert found.evidence == pytest.approx(logs.max() - logs[0], abs=1e-4)


@pytest.mark.parametrize("problem", [Problem(), Problem(tilt=1.2)])
def test_nothing_but_the_refit_sees_the_rows_that_set_the_cutoff(problem, monkeypatch):
    seen, cut = [], []
    calibrated = FullConformalRule.calibrated
    monkeypatch.setattr(auto, "learn", lambda r, o: seen.append(r.score) or learn(r, o))
    monkeypatch.setattr(
        FullConformalRule, "calibrated", lambda r, p: cut.append(r.score) or calibrated(r, p)
    )
    fit("auto", problem.rows(1000, 0))
    assert len(seen) == (2 if problem.tilt else 1)
    assert not np.isin(np.concatenate(seen), cut[0]).any()
    assert len(seen[-1]) + len(cut[0]) == 1000


def test_it_beats_cdf_where_the_posteriors_error_depends_on_one_of_many_columns():
    problem = Problem(columns=30, tilt=-0.6, slope=1.0)
    assert problem.error("auto", 2000, 3) < 0.45 * problem.error("cdf", 2000, 3)
    assert "x0" in fit("auto", problem.rows(2000, 0)).notes[1]


def test_it_moves_towards_global_where_that_is_right():
    # The true θs' scores are alike for every x; only the draws' scores move.
    problem, test = Problem(), Problem().rows(300, 1000)

    def misled(rows):
        moved = rescored(rows, lambda s: s + 0.7 * np.sin(50 * rows.x[:, 2].astype(float)))
        return replace(moved, score=rows.score)

    fits = [fit(method, misled(problem.rows(2000, 0))) for method in ("auto", "cdf")]
    found = (problem.coverage(test, f.rule.cutoffs(misled(test), 0.1)) for f in fits)
    ours, theirs = (abs(coverage - 0.9).mean() for coverage in found)
    assert ours < 0.5 * theirs
    assert "blend of cdf and global" in fits[0].notes[1]


def test_it_leaves_an_exact_posterior_alone():
    problem = Problem(slope=1.0)
    assert problem.error("auto", 1000, 8) < 1.2 * problem.error("cdf", 1000, 8)
    notes = [fit("auto", problem.rows(400, seed)).notes[1] for seed in range(10)]
    assert sum("close to it" in note for note in notes) >= 7


def test_learn_from_leaves_every_row_for_the_cutoff_and_survives_misleading_rows():
    misleading = replace(TILTED, tilt=-0.3).rows(1000, 50)
    fitted = fit("auto", TILTED.rows(500, 0), learn_from=misleading)
    assert (fitted.guarantee, fitted.rule.leaves(0.1)[0].size) == ("exact", 500)
    errors = [TILTED.error(m, 1000, 2, learn_from=misleading) for m in ("auto", "rectified")]
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.parametrize(
    ("n", "options", "kind", "size"),
    [
        (9, {}, "cdf", 9),
        (119, {}, "cdf", 119),
        (299, {}, "rectified", 283),
        (300, {"alpha": 0.01}, "rectified", 284),
        (400, {}, "full-conformal", 346),
        (400, {"confidence": 0.9}, "rectified", 384),
        (400, {"split": 0.25}, "rectified", 300),
        (400, {"cross_fit": True}, "rectified", 400),
        (1000, {"confidence": 0.9}, "rectified", 500),
        (10_002, {}, "rectified", 5001),
    ],
)
def test_the_construction_suits_the_rows_and_options(n, options, kind, size):
    fitted = fit("auto", Problem().rows(n, 0), **options)
    settings = fitted.rule.state()[0]
    assert kind == (settings["shape"] if settings["kind"] == "conformal" else settings)["kind"]
    assert fitted.rule.leaves(options.get("alpha", 0.1))[0].size == size
    assert fitted.guarantee == ("approximate" if "cross_fit" in options else "exact")
    assert f"{size:,}" in fitted.notes[0]


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("method", LEARNED)
def test_awkward_rows_are_covered(method, name):
    rows = AWKWARD[name](TILTED.rows(1600, 0))
    test = rows.take(slice(1000, None))
    cutoffs = fit(method, rows.take(slice(1000))).rule.cutoffs(test, 0.1)
    noise = 3 * np.sqrt(0.09 * (1 / 500 + 1 / 600))
    highest = 1 if "tied" in name or "repeated" in name else 0.9 + noise
    assert 0.9 - noise < np.mean(test.score <= cutoffs) <= highest
    assert np.isfinite(cutoffs).all()


@pytest.mark.parametrize("method", LEARNED)
def test_too_many_infinite_scores_give_an_infinite_cutoff(method):
    rows = TILTED.rows(400, 0)
    rows = replace(rows, score=np.where(np.arange(400) % 4, rows.score, np.inf))
    assert fit(method, rows).rule.leaves(0.1)[0].cutoff == np.inf


@pytest.mark.parametrize("method", LEARNED)
def test_an_unnormalised_density_gets_the_same_regions_whatever_its_constants(method):
    rows = rescored(TILTED.rows(400, 0), lambda s: s, comparable=False)
    constants = 30 * np.sin(9 * rows.x[:, 2].astype(float))
    shifted = rescored(rows, lambda s: s + constants)
    first, second = (fit(method, r).rule.cutoffs(r, 0.1) for r in (rows, shifted))
    np.testing.assert_allclose(second - constants, first, atol=1e-3)


@pytest.mark.parametrize("method", LEARNED)
def test_a_cutoff_depends_on_its_own_row_alone_and_survives_storage(method):
    rule, test = fit(method, TILTED.rows(400, 0)).rule, TILTED.rows(100, 1)
    together = rule.cutoffs(test, 0.1)
    blind = replace(test, score=np.full(100, np.nan), rank=np.full(100, -1))
    stored = pickle.loads(pickle.dumps(read_rule(rule.state())))
    alone = [stored.cutoffs(blind.take(slice(i, i + 1)), 0.1)[0] for i in range(100)]
    assert together.tolist() == alone


@pytest.mark.parametrize("method", ["auto", "rectified"])
def test_other_levels_nest_and_cover(method):
    rule, test = fit(method, TILTED.rows(1000, 0)).rule, TILTED.rows(200, 1)
    alphas = np.array([0.9, 0.5, 0.32, 0.11, 0.1, 0.05, 0.01])
    cutoffs = np.array([rule.cutoffs(test, alpha) for alpha in alphas.tolist()])
    assert (np.diff(cutoffs, axis=0) >= 0).all()
    missed = 1 - TILTED.coverage(test, cutoffs).mean(axis=1)
    assert (abs(missed - alphas) < 3.5 * np.sqrt(alphas * (1 - alphas) / 500)).all()
    with pytest.raises(UnsupportedLevel, match="9,999 rows"):
        rule.cutoffs(test, 0.0001)


@pytest.mark.parametrize("method", LEARNED)
def test_the_command_writes_a_calibrator_that_reads_back(method, tmp_path):
    stored = Gaussian(tilt=0.5).with_draws(300, 50, seed=0)
    scores = cp.score(stored, draws=50, output=tmp_path / "s.h5", execution=cp.Execution(workers=1))
    chosen = [] if method == "auto" else ["--method", method]
    said = cli("calibrate", tmp_path / "s.h5", *chosen, "-o", tmp_path / "c.h5", "--json").json
    assert (said["method"], said["guarantee"]) == (method, "exact")
    rules = (
        c.targets["joint"].rule
        for c in (cp.Calibrator.load(tmp_path / "c.h5"), cp.calibrate(scores, method))
    )
    np.testing.assert_array_equal(*(rule.cutoffs(scores.table(), 0.1) for rule in rules))
