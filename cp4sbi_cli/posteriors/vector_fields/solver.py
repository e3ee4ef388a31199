"""Fixed-step solvers for the reverse SDE and the probability-flow ODE.

Both are third-order Adams predictor-correctors that call the network once a step: the call at a
predicted point first corrects the step just taken, then helps to predict the next. The linear part
of the equation and its noise are integrated exactly. The stochastic scheme follows SA-Solver
(Xue et al. 2023, arXiv:2309.05019), but interpolates in σ/α and not in its logarithm, which is
several times more accurate at the same cost.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.vector_fields.process import Grid, Process

# (θₜ (d, n), the index of t in the grid) → the network's estimate of E[θ | θₜ, x], (d, n).
Denoiser = Callable[[Array, int], Array]

_ORDER = 3


@dataclass(frozen=True)
class Solver:
    """Every coefficient of K steps, none of which depends on x.

    The state u gives θₜ = offset + scale·u, and moves by u' = decay·u + kick·ε + Σⱼ wⱼ·Fⱼ, where
    F = of_state·u + of_clean·(E[θ | θₜ] − centre) is kept from the last few steps, newest first.
    Arrays have a leading axis of steps, and end in (d, 1) or (1, 1).
    """

    process: Process
    offset: Array
    scale: Array
    of_state: Array
    of_clean: Array
    decay: Array
    kick: Array | None
    predictor: list[Array]  # w, from the times up to a step's start
    corrector: list[Array]  # w, from the times up to its end

    def sample(self, denoise: Denoiser, n: int, rng: np.random.Generator) -> Array:
        """(n, d) draws."""
        start = self.start(n, rng)
        sizes = () if self.kick is None else self.kick
        kicks = (size * rng.standard_normal(start.shape, np.float32) for size in sizes)
        return self.solve(denoise, start, kicks)

    def start(self, n: int, rng: np.random.Generator) -> Array:
        """(d, n) θₜ at the noisiest time."""
        noise = rng.normal(size=(len(self.process.centre), n))
        return self.process.start_mean[:, None] + self.process.start_std[:, None] * noise

    def solve(self, denoise: Denoiser, theta: Array, kicks: Iterator[Array]) -> Array:
        """(d, n) starts → (n, d) draws. `kicks` yields each step's kick·ε."""
        process = self.process
        state = guess = base = (theta - self.offset[0]) / self.scale[0]
        history: list[Array] = []
        for k, weights in enumerate(self.predictor):
            clean = denoise(theta, k) - process.centre[:, None]
            history = [self.of_state[k] * guess + self.of_clean[k] * clean, *history[: _ORDER - 1]]
            if k:
                state = _advance(base, self.corrector[k - 1], history)
            base = self.decay[k] * state
            if self.kick is not None:
                base += next(kicks)
            guess = _advance(base, weights, history)
            theta = self.offset[k + 1] + self.scale[k + 1] * guess
        return theta.T


def reverse_sde(process: Process, grid: Grid) -> Solver:
    """With u = θₜ/α − centre and s = σ/α: du = 2(u − F) ds/s + √(2s) dW, F the denoised u."""
    level = (grid.noise / grid.signal)[:, None]
    ratio = level[1:] / level[:-1]
    # ∫ (s/sₖ)ʲ · 2sₖ₊₁²/s³ ds over step k, for j = 0, 1, 2.
    moments = np.stack([1 - ratio**2, 2 * ratio * (1 - ratio), -2 * ratio**2 * np.log(ratio)], -1)
    predictor, corrector = _adams(lambda k: level / level[k], moments)
    signal = grid.signal[:, None, None]
    return Solver(
        process,
        offset=signal * process.centre[:, None],
        scale=signal,
        of_state=np.zeros_like(signal),
        of_clean=np.ones_like(signal),
        decay=ratio[..., None] ** 2,
        kick=(level[1:] * np.sqrt(1 - ratio**2))[..., None],
        predictor=predictor,
        corrector=corrector,
    )


def probability_flow(process: Process, grid: Grid) -> Solver:
    """With u = (θₜ − α·centre)/ρ, ρ = α·spread + σ and τ = σ/ρ: du/dτ = (u − denoised u)/τ.

    In these variables every process is flow matching on standardised θ, whose paths are gentle.
    """
    signal, noise = grid.signal[:, None], grid.noise[:, None]
    scale = signal * process.spread + noise
    clock = noise / scale
    lengths = np.diff(clock, axis=0)
    moments = lengths[..., None] / np.arange(1, _ORDER + 1)
    predictor, corrector = _adams(lambda k: (clock - clock[k]) / lengths[k], moments)
    return Solver(
        process,
        offset=(signal * process.centre)[..., None],
        scale=scale[..., None],
        of_state=1 / clock[:-1, :, None],
        of_clean=-1 / (clock[:-1] * process.spread)[..., None],
        decay=np.ones((len(lengths), 1, 1)),
        kick=None,
        predictor=predictor,
        corrector=corrector,
    )


def _adams(nodes: Callable[[int], Array], moments: Array) -> tuple[list[Array], list[Array]]:
    """Weights that integrate polynomials exactly, without and with each step's end point.

    nodes(k) is (K + 1, d): all times, in the variable whose powers have `moments[k]` (d, order).
    """

    def weights(k: int, newest: int) -> Array:
        known = nodes(k)[newest::-1][:_ORDER].T
        powers = known[:, None, :] ** np.arange(known.shape[1])[:, None]
        return np.linalg.solve(powers, moments[k, :, : known.shape[1], None]).swapaxes(0, 1)

    steps = range(len(moments))
    return [weights(k, k) for k in steps], [weights(k, k + 1) for k in steps]


def _advance(base: Array, weights: Array, history: list[Array]) -> Array:
    return sum((weight * past for weight, past in zip(weights, history, strict=True)), base)
