"""Regression of many responses at once, as a sum of effects that each must earn their place.

An effect is a Bayesian linear model, averaged over which group of functions it uses, over its
size, and over its being absent. Effects are fitted in turn, each to what the others leave (Wang,
Sarkar, Carbonetto and Stephens 2020).
"""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array

# The variance that an effect may explain, over that of the noise.
_SIZES = np.array([0.015, 0.05, 0.2, 1.0, 8.0, 60.0])
_LOG_ODDS_OF_ABSENCE = 2.5


@dataclass(frozen=True)
class Effect:
    """g groups of f functions, centred and made orthonormal within each group."""

    basis: Array  # (g · r, n)
    back: Array  # (g, f, r) from weights of the basis to those of the functions
    signal: Array  # (sizes, g, r) the prior variance of those weights, over the noise's
    log_prior: Array  # (g, k) that each response uses each group

    @classmethod
    def of(cls, functions: Array, prior: Array) -> "Effect":
        """From (n, g, f) functions, and (g, k) or (g, 1) prior odds."""
        n = len(functions)
        centred = (functions - functions.mean(axis=0)).transpose(1, 0, 2)
        basis, sizes, directions = np.linalg.svd(centred, full_matrices=False)
        sizes = np.where(sizes > 1e-6, sizes, 0.0)
        back = directions.transpose(0, 2, 1) / np.where(sizes > 0, sizes, np.inf)[:, None, :]
        shares = sizes**2 / np.maximum((sizes**2).sum(axis=1, keepdims=True), 1e-12)
        signal = n * _SIZES[:, None, None] * shares
        log_prior = np.log(prior / prior.sum(axis=0) / len(_SIZES))
        return cls(basis.transpose(0, 2, 1).reshape(-1, n), back, signal, log_prior)

    def fit(self, response: Array, noise: Array) -> tuple[Array, Array]:
        """(n, k) responses of (k,) noise variance → (g, f, k) weights and (n, k) fitted values."""
        found = (self.basis @ response).reshape(*self.signal.shape[1:], -1)
        kept = self.signal / (1 + self.signal)
        explained = np.einsum("sgr,grk->sgk", kept, found**2 / noise)
        log_odds = (explained - np.log1p(self.signal).sum(axis=2, keepdims=True)) / 2
        log_odds += self.log_prior - _LOG_ODDS_OF_ABSENCE
        top = np.maximum(log_odds.max(axis=(0, 1)), 0)
        odds = np.exp(log_odds - top)
        chances = odds / (odds.sum(axis=(0, 1)) + np.exp(-top))
        weights = np.einsum("sgk,sgr->grk", chances, kept) * found
        return self.back @ weights, self.basis.T @ weights.reshape(len(self.basis), -1)


class Sum:
    """A sum of effects on k responses, improved a step at a time."""

    def __init__(self, effects: list[Effect], start: Array, n: int) -> None:
        self._effects = effects
        self._parts = np.zeros((len(effects), n, len(start)))
        self.mean = start  # (k,)
        self.weights: list[Array] = []  # (g, f, k) for each effect

    @property
    def fitted(self) -> Array:
        """(n, k)."""
        return self.mean + self._parts.sum(axis=0)

    def improve(self, residuals: Array) -> None:
        """One round over the effects, given the (n, k) residuals of the present fit."""
        self.mean, self.weights = self.mean + residuals.mean(axis=0), []
        residuals = residuals - residuals.mean(axis=0)
        for effect, part in zip(self._effects, self._parts, strict=True):
            noise = residuals.var(axis=0) + 1e-12
            residuals += part
            weights, part[:] = effect.fit(residuals, noise)
            residuals -= part
            self.weights.append(weights)
