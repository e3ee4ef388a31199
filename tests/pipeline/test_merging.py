import numpy as np
import pytest
from kit import Gaussian

import cp4sbi_cli as cp
from cp4sbi_cli.pipeline.calibrate.merging import pool_scores
from cp4sbi_cli.pipeline.rows.reuse import reused_rows

MODEL = Gaussian(slope=1.0)
DATA = MODEL.simulate(200, seed=0)


def shard(text, data=DATA, **options):
    return cp.score(data, MODEL, shard=text, **{"draws": 50, **options})


def test_shards_in_any_order_give_the_whole_runs_calibrator():
    whole, parts = shard("0/1"), [shard(f"{i}/3") for i in (2, 0, 1)]
    for name, values in pool_scores(parts).arrays.items():
        np.testing.assert_array_equal(values, whole.arrays[name])
    assert cp.calibrate(parts).fingerprint() == cp.calibrate(whole).fingerprint()


def test_later_simulations_are_added():
    later = MODEL.simulate(50, seed=1)
    assert cp.calibrate([shard("0/2"), shard("0/1", later), shard("1/2")], "cdf").rows == 250


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (None, "missing: 1/2"),
        ({"text": "0/2"}, "each hold shard 0/2"),
        ({"text": "1/3"}, "is shard 1/3 of the same simulations"),
        ({"text": "1/2", "draws": 60}, "draws: 50 against 60"),
        ({"text": "1/2", "seed": 1}, "seed: 0 against 1"),
        ({"text": "1/2", "score": "kde"}, "scored differently"),
        ({"text": "1/2", "data": MODEL.simulate(200, seed=1)}, "from other simulations"),
    ],
)
def test_shards_that_do_not_make_a_whole_are_named(second, cause):
    with pytest.raises(cp.InputError, match=cause):
        pool_scores([shard("0/2"), *([shard(**second)] if second else [])])


def test_rows_that_were_scored_twice_are_refused():
    again = shard("0/1", {name: values[:30] for name, values in DATA.items()})
    with pytest.raises(cp.InputError, match="30 simulations"):
        pool_scores([shard("0/1"), again])
    with pytest.raises(cp.InputError, match="30 rows"):
        cp.calibrate(again, "locart", learn_from=shard("0/1"))


def test_chance_matches_of_discrete_rows_are_not_reuse():
    rng = np.random.default_rng(0)
    for values in (20, 2_000, 200_000):
        earlier, later = rng.integers(values, size=(2, 2_000))
        assert reused_rows(earlier, later) == 0
    assert reused_rows(earlier, earlier[:500]) == 500
    assert reused_rows(np.arange(100), np.arange(99, 200)) == 1
