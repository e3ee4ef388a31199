"""Whatever ties a table has, a rule covers its share of the rows that set it."""

from dataclasses import replace

import numpy as np
import pytest
from method_kit import Problem, covered_in_turn, fit

from cp4sbi_cli.methods.draws_cdf import logit, logit_of, score_at
from cp4sbi_cli.methods.full_conformal import FullConformalRule
from cp4sbi_cli.methods.quantile import conformal_rank
from cp4sbi_cli.methods.table import METHODS
from cp4sbi_cli.scores.summaries import summarise_scores

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CONFORMAL = sorted(set(METHODS) - {"self", "hdr"})


def tied_table(n, seed):
    """Scores on a lattice, draws that repeat as a chain's do, and repeated rows, in any units."""
    rng = np.random.default_rng(seed)
    draws, step = rng.choice([3, 20, 200]), rng.choice([1e-9, 0.1, 1, 4])
    distinct = rng.exponential(size=(rng.choice([1, 3, n]), rng.choice([1, 4, draws])))
    kind = rng.integers(len(distinct), size=n)
    own = np.resize(distinct.T, (draws, len(distinct))).T[kind]
    true = rng.exponential(rng.choice([0.1, 1, 5]), n)
    true = np.where(rng.random(n) < rng.choice([0, 0.5]), own[:, 0], true)
    unit = rng.choice([1e-12, 0.3, 1e9])
    offset, log_density = unit * rng.choice([0, -0.7, 1e6]), bool(unit < 1e9 and seed % 2)
    true, own = (offset + unit * step * np.floor(scores / step) for scores in (true, own))
    summaries = summarise_scores(true, own, log_density)
    return replace(Problem().rows(n, seed), **summaries, draws=int(draws), log_density=log_density)


@pytest.mark.parametrize("seed", range(40))
def test_scores_and_logits_are_galois_inverses_to_the_last_bit(seed):
    rows = tied_table(50, seed)
    least = logit_of(rows, rows.score)
    assert (score_at(rows, least) >= rows.score).all()
    assert (score_at(rows, np.nextafter(least, -np.inf)) < rows.score).all()
    grid = logit(rows.levels)
    logits = np.sort([*least[:10], *grid, *np.nextafter(grid, 9), *np.nextafter(grid, -9)])
    scores = np.array([score_at(rows, value) for value in logits])
    assert (np.diff(scores, axis=0) >= 0).all()
    np.testing.assert_array_equal(least <= logits[:, None], rows.score <= scores)


@pytest.mark.parametrize("method", CONFORMAL)
def test_a_rule_covers_the_ranks_share_of_the_rows_that_set_it(method):
    for seed in range(8 if method == "rectified" else 20):
        both = tied_table(100, seed)
        rows, other = both.take(slice(60)), both.take(slice(60, None))
        learns = method == "rectified" or (method.startswith("loc") and seed % 2)
        rule = fit(method, rows, **{"learn_from": other} if learns else {}).rule
        for alpha in (0.5, 0.1, 0.02):
            inside = rows.score <= rule.cutoffs(rows, alpha)
            assert inside.sum() >= conformal_rank(60, alpha), (seed, alpha)


@pytest.mark.parametrize("seed", range(1, 4))
def test_full_conformal_covers_that_share_when_each_row_is_new_in_turn(seed):
    both = tied_table(40, seed)
    rows, other = both.take(slice(10)), both.take(slice(10, None))
    pilot = fit("auto", rows, learn_from=other).rule.pilot
    inside = covered_in_turn(rows, lambda r: FullConformalRule.calibrated(r, pilot)[0], 0.3)
    assert inside.sum() >= 7
