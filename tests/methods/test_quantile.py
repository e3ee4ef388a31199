import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cp4sbi_cli.methods.quantile import conformal_rank, rows_needed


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
