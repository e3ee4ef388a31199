"""The Python interface as a notebook uses it."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import cp4sbi_cli as cp

ONE_CORE = cp.Execution(workers=1)


class HalfAsWide:
    """For θ ~ N(0, I) and x = θ + noise, whose true posterior is N(x / 2, I / 2)."""

    def sample(self, x, n, rng):
        return x / 2 + 0.5**1.5 * rng.normal(size=(n, 2))

    def log_prob(self, theta, x):
        return -4 * ((theta - x / 2) ** 2).sum(axis=1) + np.log(4 / np.pi)


def noisy(theta):
    theta += np.random.normal(size=theta.shape)  # noqa: NPY002
    return theta


def calibrated(prior, simulator=noisy, **options):
    options = {"n": 250, "execution": ONE_CORE, **options}
    return cp.calibrate_posterior(HalfAsWide(), prior, simulator, **options)


@pytest.mark.parametrize(
    "prior",
    [
        stats.multivariate_normal([0, 0]),
        [stats.norm(), stats.norm()],
        lambda n, rng: rng.normal(size=(n, 2)),
    ],
)
def test_one_call_gives_the_true_interval(prior):
    calibrator = calibrated(prior, names=["a", "b"], alpha=0.32)
    assert calibrator.parameters.names == ("a", "b") and not calibrator.caveats
    ends = cp.region(calibrator, [2.0, 0.0], HalfAsWide(), grid=0).get("parameters/interval")
    np.testing.assert_allclose(ends[0], [[0.3, 1.7], [-0.7, 0.7]], atol=0.22)


def test_the_seed_decides_the_rows_and_leaves_the_users_streams_alone():
    import torch

    prior = torch.distributions.Normal(torch.zeros(2), torch.ones(2))
    seen = []

    def simulator(theta):
        seen.append(theta.clone())
        return theta + torch.randn_like(theta)

    torch.manual_seed(0)
    training = prior.sample((30,))
    torch.manual_seed(0)
    made = [calibrated(prior, simulator, n=30, seed=seed).row_hashes for seed in (0, 0, 1)]
    assert (made[0] == made[1]).all() and not np.isin(made[0], made[2]).any()
    assert not np.isin(seen[0], training).any() and torch.equal(prior.sample((30,)), training)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": 3}, "The prior must be"),
        ({"prior": lambda n, rng: np.zeros(2)}, r"the prior gave shape \(2,\)"),
        ({"simulator": lambda theta: theta[0]}, "one row for each θ"),
        ({"prior": [stats.norm()] * 3}, "θ has 3 columns|raised"),
        ({"method": "best"}, "choose one of"),
        ({"n": 5}, "at least 9 rows"),
    ],
)
def test_a_mistake_shows_before_the_simulators_time_is_spent(options, message):
    spent = []

    def simulator(theta):
        spent.append(len(theta))
        return theta

    with pytest.raises(cp.InputError, match=message):
        calibrated(**{"prior": [stats.norm()] * 2, "simulator": simulator, **options})
    assert sum(spent) <= 20


@pytest.mark.parametrize("given", [3.5, None, np.zeros((4, 2)), {"score": 1}, object()])
def test_anything_else_is_told_what_is_taken(given):
    with pytest.raises(cp.InputError, match="what score"):
        cp.calibrate(given)
    with pytest.raises(cp.InputError, match="what calibrate"):
        cp.region(given, [0.0, 0.0], HalfAsWide())
    with pytest.raises(cp.InputError, match=r"what calibrate|No calibrator"):
        cp.evaluate(given, (np.zeros((9, 2)), np.zeros((9, 2))), HalfAsWide())


def test_the_example_notebook(tmp_path, monkeypatch):
    from matplotlib.figure import Figure

    monkeypatch.chdir(tmp_path)
    notebook = json.loads((Path(__file__).parents[2] / "examples/notebook.ipynb").read_text())
    names = {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    regions, evaluation = names["regions"], names["evaluation"]
    assert evaluation.passed and len(evaluation.parameters) == 3
    assert isinstance(regions.plot(), Figure) and "speed" in regions._repr_html_()
    low, high = regions.get("parameters/interval")[0].T
    assert (high - low < [10, 0.4, 0.45]).all()
