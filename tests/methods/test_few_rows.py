"""`auto` where the rows are too few to learn a correction."""

import numpy as np
import pytest
from method_kit import AWKWARD, Problem, fit

from cp4sbi_cli.methods.conformal import split_rows
from cp4sbi_cli.methods.protocol import Options
from cp4sbi_cli.methods.quantile import conformal_rank


@pytest.mark.parametrize("problem", [Problem(width=8.0), Problem(width=0.3), Problem(slope=1.0)])
def test_it_is_about_as_even_as_the_better_of_cdf_and_global(problem):
    ours, *theirs = (problem.error(method, 250, 8) for method in ("auto", "cdf", "global"))
    assert ours < 1.3 * min(theirs)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", AWKWARD)
def test_it_covers_the_ranks_share_of_the_rows_that_set_it(kind):
    rows = AWKWARD[kind](Problem().rows(128, 0))
    rule, cutting = fit("auto", rows).rule, split_rows(rows, 1 / 8, Options())[1]
    assert rule.leaves(0.1)[0].size == 112
    for alpha in (0.5, 0.1, 0.01):
        inside = cutting.score <= rule.cutoffs(cutting, alpha)
        assert np.sum(inside) >= conformal_rank(112, alpha)
