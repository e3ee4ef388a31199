import pytest


@pytest.fixture
def few_particles(monkeypatch):
    """For tests that hold however rough the draws from a potential are."""
    monkeypatch.setattr("cp4sbi_cli.posteriors.sbi.running.tempering._FEWEST_PARTICLES", 100)
