from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from method_kit import Problem
from scipy import stats

from cp4sbi_cli.methods.conformal import ConformalRule, split_rows
from cp4sbi_cli.methods.protocol import Options
from cp4sbi_cli.methods.quantile import conformal_rank, rows_needed
from cp4sbi_cli.methods.shapes import PlainShape
from cp4sbi_cli.methods.tree import Tree


def test_the_rank_is_safe_from_float_rounding():
    for percent in range(1, 100):
        for n in range(1, 400):
            assert conformal_rank(n, percent / 100) == -(-(n + 1) * (100 - percent) // 100)


@given(st.integers(100, 5000), st.sampled_from([0.05, 0.1, 0.32]), st.floats(0.7, 0.99))
def test_confidence_takes_the_least_rank_that_the_beta_law_allows(n, alpha, confidence):
    k = conformal_rank(n, alpha, confidence)
    assert stats.beta.sf(1 - alpha, k, n + 1 - k) >= confidence
    assert k == conformal_rank(n, alpha) or stats.beta.sf(1 - alpha, k - 1, n + 2 - k) < confidence


@pytest.mark.parametrize("alpha", [0.5, 0.1, 0.07, 0.01, 0.003])
@pytest.mark.parametrize("confidence", [None, 0.95])
def test_rows_needed_is_where_the_cutoff_becomes_finite(alpha, confidence):
    n = rows_needed(alpha, confidence)
    assert conformal_rank(n, alpha, confidence) <= n
    assert conformal_rank(n - 1, alpha, confidence) > n - 1


def test_confidence_is_that_of_all_leaves_at_once():
    nodes = ([0, -1, 1, -1, -1], np.zeros(5), [1, -1, 3, -1, -1], [2, -1, 4, -1, -1])
    tree = Tree(*map(np.array, nodes))
    leaves = ConformalRule.calibrated(Problem().rows(2000, 0), PlainShape(), 0.8, tree).leaves(0.1)
    each = [stats.beta.sf(0.9, leaf.rank, leaf.size + 1 - leaf.rank) for leaf in leaves]
    assert 0.8 <= np.prod(each) < 0.86


def test_a_sorted_file_is_split_at_random():
    rows = replace(Problem().rows(400, 0), score=np.arange(400.0))
    first, rest = (part.score for part in split_rows(rows, 0.3, Options()))
    assert len(first) == 120 and sorted([*first, *rest]) == rows.score.tolist()
    assert stats.ks_2samp(first, rest).pvalue > 1e-3
    assert first.tolist() != split_rows(rows, 0.3, Options(seed=1))[0].score.tolist()
