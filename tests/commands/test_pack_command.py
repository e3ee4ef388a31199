"""cp4sbi pack, and what the other commands make of its file."""

import numpy as np
import pytest
from flow_kit import sbi_log_prob
from kit import cli, write_h5

from cp4sbi_cli.bench.simulations import simulate
from cp4sbi_cli.bench.tasks import TASKS
from cp4sbi_cli.storage.store import read_stored


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", ["maf", "nsf", "mdn"])
def test_a_trained_posterior_from_sbi_to_calibrated_coverage(model, tmp_path, monkeypatch):
    import torch
    from sbi.inference import NPE
    from sbi.neural_nets import posterior_nn

    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    rows = simulate(TASKS["two_moons"], 1600, seed=0)
    theta, x = (torch.tensor(rows[name]).float() for name in ("theta", "x"))
    prior = torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
    trainer = NPE(prior, posterior_nn(model, hidden_features=16), show_progress_bars=False)
    trainer.append_simulations(theta[:600], x[:600]).train(max_num_epochs=3)
    posterior = trainer.build_posterior()
    posterior.save("model.pt")
    write_h5("sims.h5", theta=theta[600:1100], x=x[600:1100])
    write_h5("test.h5", theta=theta[1100:], x=x[1100:])

    assert "--trust" in cli("pack", "model.pt", "-o", "q.h5", code=2).err
    packed = cli("pack", "model.pt", "--trust", "--names", "a,b", "-o", "q.h5", "--json").json
    assert (packed["posterior_kind"], packed["portable"]) == (model, True)
    assert (packed["names"], packed["prior_low"]) == (["a", "b"], [None, None])
    assert "without torch" in cli("pack", "q.h5", "-o", "copy.h5").out

    cli("score", "sims.h5", "--posterior", "q.h5", "--draws", 100, "-o", "scores.h5")
    scores = read_stored("scores.h5", "scores")[1]["targets/joint/score"]
    expected = [-sbi_log_prob(posterior, theta[[i]], x[i].numpy())[0] for i in range(600, 605)]
    np.testing.assert_allclose(scores[:5], expected, atol=1e-3)

    cli("calibrate", "scores.h5", "--method", "global", "-o", "calibrator.h5")
    cli("region", "calibrator.h5", "--x", "0,0", "--posterior", "q.h5", "-o", "regions.h5")
    # The calibrator takes the pickle as the same posterior.
    pickled = ("--posterior", "model.pt", "--trust")
    results = cli("evaluate", "calibrator.h5", "--test", "test.h5", *pickled, "--json").json
    # Three standard deviations, from 500 rows to calibrate and 500 to test.
    assert results["results"][0]["coverage"] == pytest.approx(0.9, abs=3 * np.sqrt(0.09 * 2 / 500))
