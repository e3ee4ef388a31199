"""The stochastic Jansen–Rit neural mass model (Ableidinger et al. 2017; Buckwar et al. 2020).

Three critically damped oscillators, Q'' = G(Q) − 2ΓQ' − Γ²Q + noise, give an EEG-like signal.
"""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.priors import Uniform
from cp4sbi_cli.bench.task import Task

_RATES = np.array([100.0, 100.0, 50.0])  # Γ = (a, a, b), per second
_GAINS = np.array([3.25, 3.25, 22.0])  # (A, A, B), millivolts
_STEPS_PER_SECOND, _THINNING = 1024, 8
_BURN_IN_SECONDS, _KEPT_SECONDS = 2, 8


def simulate(theta: Array, rng: np.random.Generator) -> Array:
    """(n, 3) → (n, 33) log₁₀ of the signal's Welch spectrum, at 0, 2, …, 64 Hz."""
    from scipy.signal import welch

    voltage = signal(theta, rng)
    voltage -= voltage.mean(axis=1, keepdims=True)
    return np.log10(welch(voltage, fs=_STEPS_PER_SECOND / _THINNING, nperseg=64)[1])


def signal(theta: Array, rng: np.random.Generator) -> Array:
    """(n, 3) → (n, 1024) Q₂ − Q₃ at 128 Hz, by Strang splitting with the linear part exact."""
    connectivity, mean_input, sigma = theta.T
    step = 1 / _STEPS_PER_SECOND
    flow, noise_factor = linear_step(step)
    noise_sd = np.array(np.broadcast_arrays(0.01, sigma, 1.0))[:, None]
    state = np.zeros((3, 2, len(theta)))  # oscillator, (Q, Q'), row
    kick = step / 2 * _force(state[:, 0], connectivity, mean_input)
    samples = []
    for index in range((_BURN_IN_SECONDS + _KEPT_SECONDS) * _STEPS_PER_SECOND):
        state[:, 1] += kick
        state = flow @ state + noise_sd * (noise_factor @ rng.standard_normal(state.shape))
        kick = step / 2 * _force(state[:, 0], connectivity, mean_input)
        state[:, 1] += kick
        if index >= _BURN_IN_SECONDS * _STEPS_PER_SECOND and index % _THINNING == 0:
            samples.append(state[1, 0] - state[2, 0])
    return np.column_stack(samples)


def linear_step(step: float) -> tuple[Array, Array]:
    """Without G: each oscillator's flow over one step, and its unit noise's Cholesky factor.

    Both are (3, 2, 2). The noise is what keeps the stationary covariance S fixed: S − F S Fᵀ.
    """
    flow = np.array(
        [
            np.exp(-g * step) * np.array([[1 + g * step, step], [-g * g * step, 1 - g * step]])
            for g in _RATES
        ]
    )
    stationary = np.array([np.diag([1 / (4 * g**3), 1 / (4 * g)]) for g in _RATES])
    return flow, np.linalg.cholesky(stationary - flow @ stationary @ flow.swapaxes(-1, -2))


def _force(q: Array, c: Array, mean_input: Array) -> Array:
    """G(Q), (3, n)."""
    inputs = [
        _firing_rate(q[1] - q[2]),
        mean_input + 0.8 * c * _firing_rate(c * q[0]),
        0.25 * c * _firing_rate(0.25 * c * q[0]),
    ]
    return (_GAINS * _RATES)[:, None] * np.array(inputs)


def _firing_rate(voltage: Array) -> Array:
    return 5 / (1 + np.exp(0.56 * (6 - voltage)))


PRIOR = Uniform(np.array([10.0, 50.0, 100.0]), np.array([250.0, 500.0, 5000.0]))
TASK = Task("jansen_rit", ("C", "mu", "sigma"), PRIOR, simulate)
