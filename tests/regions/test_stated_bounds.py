import numpy as np
from scipy import stats

import cp4sbi_cli as cp

ONE = cp.Execution(workers=1)


def with_draws(x, rng):
    """A uniform prior on (0, 10) and unit noise, with the exact posterior's log-densities."""
    law = stats.truncnorm(-x, 10 - x, loc=x)
    values = law.ppf(rng.random((len(x), 801)))
    density = law.logpdf(values)
    draws = {"draws": values[:, 1:, None], "draws_log_prob": density[:, 1:]}
    return {"x": x, "theta": values[:, :1], "theta_log_prob": density[:, 0]} | draws


def test_stored_log_densities_give_an_interval_that_ends_on_a_stated_bound():
    rng = np.random.default_rng(0)
    rows, x = with_draws(rng.uniform(0, 10, (40, 1)), rng), np.array([[0.0], [5.0], [10.0]])
    observed, found = with_draws(x, rng), {}
    for bounds in ("0:10", "-5:15"):
        calibrator = cp.calibrate(cp.score(rows, bounds=bounds, execution=ONE), "self")
        found[bounds] = cp.region(calibrator, observed, execution=ONE).get("extent")[:, 0]
    half = stats.norm.ppf(0.95)
    exact = [[0, half], [5 - half, 5 + half], [10 - half, 10]]
    np.testing.assert_allclose(found["0:10"], exact, atol=0.15)
    assert (found["0:10"][0, 0], found["0:10"][2, 1]) == (0, 10)
    # Nothing shows how far a region reaches towards a bound that no draw is near.
    assert np.isnan(found["-5:15"][[0, 2]]).all()
