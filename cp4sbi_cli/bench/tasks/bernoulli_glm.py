"""Bernoulli GLM: a neuron's bias and 9-step filter from 100 time bins, raw or summarised."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.priors import Normal
from cp4sbi_cli.bench.task import SbibmFiles, Task, are_counts, numbered

_BINS, _LAGS = 100, 9


def _design() -> Array:
    """(100, 10) a column of ones, then the stimulus delayed by 0…8 bins."""
    stimulus = np.random.RandomState(42).randn(_BINS)  # the benchmark's fixed input
    delayed = [np.pad(stimulus, (lag, 0))[:_BINS] for lag in range(_LAGS)]
    return np.column_stack([np.ones(_BINS), *delayed])


def _prior() -> Normal:
    """It penalises the filter's second differences."""
    difference = np.eye(_LAGS) - np.eye(_LAGS, k=-1)
    roughness = difference @ difference + np.diag(np.sqrt(np.arange(_LAGS) / _LAGS))
    precision = np.zeros((_LAGS + 1, _LAGS + 1))
    precision[0, 0] = 0.5
    precision[1:, 1:] = roughness.T @ roughness
    covariance = np.linalg.inv(precision)
    return Normal((covariance + covariance.T) / 2)


DESIGN = _design()
PRIOR = _prior()


def simulate_raw(theta: Array, rng: np.random.Generator) -> Array:
    """Whether each bin has a spike: it has with probability sigmoid(Xθ)."""
    drive = theta @ DESIGN.T
    return (rng.logistic(size=drive.shape) < drive).astype(float)


def simulate(theta: Array, rng: np.random.Generator) -> Array:
    """The sufficient statistics Xᵀy of the spikes y."""
    return simulate_raw(theta, rng) @ DESIGN


def log_likelihood(theta: Array, x: Array) -> Array:
    """θ·Xᵀy − Σ log(1 + exp(Xθ)). The first statistic counts the spikes."""
    if not are_counts(x[:1], _BINS):
        return np.full(len(theta), -np.inf)
    return np.asarray(theta @ x - np.log1p(np.exp(theta @ DESIGN.T)).sum(axis=1))


def log_likelihood_raw(theta: Array, x: Array) -> Array:
    """The spikes say no more than their statistics."""
    return log_likelihood(theta, x @ DESIGN) if are_counts(x, 1) else np.full(len(theta), -np.inf)


TASK = Task(
    "bernoulli_glm",
    numbered(10),
    PRIOR,
    simulate,
    sbibm=SbibmFiles("bernoulli_glm"),
    log_likelihood=log_likelihood,
)
RAW_TASK = Task(
    "bernoulli_glm_raw",
    numbered(10),
    PRIOR,
    simulate_raw,
    sbibm=SbibmFiles("bernoulli_glm", "observation_raw.csv"),
    log_likelihood=log_likelihood_raw,
)
