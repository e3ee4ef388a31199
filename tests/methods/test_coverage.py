"""Coverage over repeated calibrations, against theory. Each calibration draws from one pool."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from kit import Gaussian
from scipy import stats

import cp4sbi_cli as cp
from cp4sbi_cli.methods.cutoffs import cutoffs, leaf_of
from cp4sbi_cli.methods.draws_cdf import logit_of, score_at
from cp4sbi_cli.methods.growing import grow
from cp4sbi_cli.methods.protocol import Options
from cp4sbi_cli.methods.table import METHODS
from cp4sbi_cli.methods.tree import Tree

ONE_CORE = cp.Execution(workers=1)
POSTERIORS = {
    "exact": Gaussian(),
    "narrow": Gaussian(width=0.5),
    "wide": Gaussian(width=2),
    "biased": Gaussian(bias=1),
}


@functools.cache
def pool(model, score="hpd", n=4000, draws=200):
    stored = model.with_draws(n, draws * (1 if score == "hpd" else 2), seed=0)
    return cp.score(stored, score=score, draws=draws, execution=ONE_CORE).table()


def repeated(rows, method, n, repeats, **options):
    """Each calibration's rule, with the rows of the pool that it has not seen."""
    rng = np.random.default_rng(1)
    for seed in range(repeats):
        order = rng.permutation(len(rows))
        fitted = METHODS[method].fit(rows.take(order[:n]), Options(seed=seed, **options))
        yield fitted.rule, rows.take(order[n:])


def coverages(rows, method, n, repeats, **options):
    runs = repeated(rows, method, n, repeats, **options)
    return np.array([np.mean(test.score <= cutoffs(rule, test, 0.1)) for rule, test in runs])


def true_coverage(model, rows, cutoff):
    """P(hpd score ≤ cutoff | x): a non-central χ² law."""
    _, sd = model.mean_and_sd(rows.x)
    radius2 = 2 * (cutoff - model.dim * np.log(sd[:, 0] * np.sqrt(2 * np.pi)))
    ratio = (sd / model.true_sd(rows.x))[:, 0]
    return stats.ncx2.cdf(radius2 * ratio**2, model.dim, model.dim * model.bias**2)


@pytest.mark.parametrize("method", ["global", "cdf"])
@pytest.mark.parametrize("name", POSTERIORS)
def test_coverage_follows_the_beta_law(name, method):
    # With 24 rows the rank is 23, and one rank more or fewer moves the mean by 0.04.
    found = coverages(pool(POSTERIORS[name]), method, 24, 200)
    assert stats.kstest(found, stats.beta(23, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", POSTERIORS)
def test_self_fails_as_the_closed_form_says(name):
    model = POSTERIORS[name]
    expected = stats.ncx2.cdf(stats.chi2.ppf(0.9, 2) * model.width**2, 2, 2 * model.bias**2)
    assert coverages(pool(model), "self", 0, 1)[0] == pytest.approx(expected, abs=0.025)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("score", ["hpd", "kde", "symmetric", "quantile", "pcp"])
def test_every_score_with_every_method(score, method):
    rows = pool(Gaussian(width=0.75, bias=0.2, slope=0.7), score, n=1500, draws=100)
    found = coverages(rows, method, 400, 8).mean()
    noise = np.sqrt(0.09 * (1 / 120 + 1 / 1100) / 8)
    if method == "self":
        assert found < 0.8
    elif method == "hdr":
        # It cannot reach past the draws, but it moves the right way.
        assert coverages(rows, "self", 0, 1)[0] + 0.05 < found < 0.9 + 3 * noise
    else:
        assert found == pytest.approx(0.9, abs=3 * noise)


@pytest.mark.parametrize("name", POSTERIORS)
def test_split_locart_covers_in_every_leaf(name):
    model = replace(POSTERIORS[name], slope=1.0)
    found, expected = [], []
    for rule, test in repeated(pool(model), "locart", 800, 25, split=0.5, min_leaf=70):
        covered, leaf = true_coverage(model, test, cutoffs(rule, test, 0.1)), leaf_of(rule, test)
        for number, one in enumerate(rule.leaves(0.1)):
            found.append(covered[leaf == number].mean())
            expected.append((one.rank, one.size + 1 - one.rank))
    assert len(found) > 60
    assert stats.kstest(stats.beta.cdf(found, *np.transpose(expected)), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("method", ["locart", "cdf", "local-cdf"])
def test_local_methods_beat_global_where_the_width_varies(method):
    model = Gaussian(width=0.8, slope=1.5)

    def error(name):
        runs = repeated(pool(model), name, 2000, 4)
        return np.mean([abs(true_coverage(model, t, cutoffs(r, t, 0.1)) - 0.9) for r, t in runs])

    assert error(method) < 0.6 * error("global")


@pytest.mark.parametrize(("method", "options"), [("cdf", {}), ("locart", {"split": 0.4})])
def test_confidence_holds_in_all_leaves_at_once(method, options):
    model, held = Gaussian(width=0.7, slope=1.0), []
    for rule, test in repeated(pool(model), method, 1000, 60, confidence=0.9, **options):
        covered, leaf = true_coverage(model, test, cutoffs(rule, test, 0.1)), leaf_of(rule, test)
        held.append(all(covered[leaf == number].mean() >= 0.9 for number in np.unique(leaf)))
    assert stats.binom.ppf(1e-3, 60, 0.9) <= sum(held)


def test_split_leaves_are_never_too_small_for_alpha():
    rows = pool(Gaussian(slope=1.5)).take(slice(2500))
    fitted = METHODS["locart"].fit(rows, Options(alpha=0.02, split=0.5, min_leaf=1))
    assert fitted.guarantee == "exact"
    assert len(fitted.rule.sizes) > 1 and fitted.rule.sizes.min() >= 49


def test_cdf_keeps_a_very_poor_posteriors_region_finite():
    rows = pool(Gaussian(width=0.05), n=1500)
    assert np.mean(rows.rank == rows.draws) > 0.9
    rule, test = next(repeated(rows, "cdf", 500, 1))
    assert np.isfinite(cutoffs(rule, test, 0.1)).all()
    assert np.mean(test.score <= cutoffs(rule, test, 0.1)) == pytest.approx(0.9, abs=0.05)


def test_the_draws_cdf_is_increasing_and_inverts():
    rows = pool(Gaussian()).take(slice(50))
    logits = np.linspace(-12, 40, 60)
    scores = np.array([score_at(rows, value) for value in logits])
    assert (np.diff(scores, axis=0) > 0).all()
    np.testing.assert_allclose([logit_of(rows, s) for s in scores], np.tile(logits, (50, 1)).T)


def test_hdr_cuts_at_the_histograms_weighted_quantile():
    rows = pool(Gaussian(width=0.8))
    rule = METHODS["hdr"].fit(rows, Options()).rule
    expected = stats.chi2.cdf(stats.chi2.ppf(0.8, 2) / 0.8**2, 2)
    assert rule.leaves(0.2)[0].cutoff == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize("score", ["kde", "symmetric", "quantile", "pcp"])
@pytest.mark.parametrize("method", ["global", "cdf"])
def test_discrete_parameters_are_covered_despite_ties(score, method):
    rng = np.random.default_rng(0)
    x = rng.uniform(0.02, 0.98, (1000, 1))
    draws = rng.binomial(4, x[:, None], (1000, 101, 1))
    data = {"x": x, "theta": draws[:, 0], "draws": draws[:, 1:]}
    rows = cp.score(data, score=score, draws=50, execution=ONE_CORE).table()
    assert coverages(rows, method, 300, 20).mean() > 0.9 - 3 * np.sqrt(0.09 / 210 / 20)


def test_kde_of_an_exact_ten_dimensional_posterior_covers_by_itself():
    rows = pool(Gaussian(dim=10), "kde", n=800)
    assert coverages(rows, "self", 0, 1)[0] == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 800))


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_tree_finds_a_step_at_any_scale(unit):
    rng = np.random.default_rng(0)
    features = (rng.uniform(-1, 1, (2000, 3)) * unit).astype(np.float32)
    response = unit * ((features[:, 1] > 0.2 * unit) + 0.3 * rng.normal(size=2000))
    tree = grow(features, response, 100, rng)
    assert tree.n_leaves <= 3 and tree.feature[0] == 1
    assert tree.threshold[0] == pytest.approx(0.2 * unit, rel=0.05)


def test_a_tree_routes_rows_and_reads_as_rules():
    tree = Tree(
        *map(
            np.array,
            ([0, -1, 0, -1, -1], [1.0, 0, 2, 0, 0], [1, -1, 3, -1, -1], [2, -1, 4, -1, -1]),
        )
    )
    assert tree.leaf_of(np.array([[1.0], [1.5], [2.5]])).tolist() == [0, 1, 2]
    assert tree.rules(["m"]) == ["m ≤ 1", "1 < m ≤ 2", "m > 2"]
    with pytest.raises(ValueError, match="cycle"):
        replace(tree, left=np.array([1, -1, 0, -1, -1]))
