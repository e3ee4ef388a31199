"""The table of scored rows: all that a method may know of the posterior."""

import functools
import math
from dataclasses import dataclass, fields, replace

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, unnest
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.table import LOG_DENSITIES

# Longer x is kept as this many means of consecutive values, or not at all beside an embedding.
X_COLUMNS = 256

_LEVELS = (
    *(0.0001, 0.001, 0.003, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.68, 0.75),
    *(0.8, 0.85, 0.875, 0.9, 0.925, 0.95, 0.965, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9999),
)


@functools.cache
def knot_ranks(draws: int) -> Array:
    """Ranks, from 1, of the order statistics that are kept of a row's draws' scores."""
    ranks = {min(max(round(level * (draws + 1)), 1), draws) for level in _LEVELS}
    return np.array(sorted(ranks))


@dataclass(frozen=True)
class Scored:
    """N rows of one target. For a flagged row, what comes from draws is NaN."""

    score: Array  # (N,) of the true θ; NaN where θ is unknown
    rank: Array  # (N,) how many draws score below it; −1 where θ is unknown
    score_quantiles: Array  # (N, Q) order statistics of the draws' scores, at `levels`
    score_mean: Array  # (N,)
    score_sd: Array  # (N,)
    log_variance: Array  # (N,) of the draws' scores on the paper's scale (−density)
    mean: Array  # (N, k) of the draws
    spread: Array  # (N, k) their standard deviations
    log_acceptance: Array  # (N,)
    flagged: Array  # (N,) the sampler ran out of attempts: the region is everything
    x: Array  # (N, p) flattened; float32 unless that would blur it
    embedding: Array  # (N, e) float32; e = 0 without an embedding network
    draws: int
    x_names: tuple[str, ...]
    log_density: bool  # the score is −log density
    comparable: bool  # False: only ranks within a row have meaning

    @classmethod
    def of(cls, arrays: Arrays, recipe: Recipe, name: str) -> "Scored":
        """One target's table from arrays in the layout of a scores file."""
        target = recipe.target(name)
        own = unnest(target.group, arrays)
        shared = ("log_acceptance", "flagged", "x", "embedding")
        columns = ("score", "rank", "score_quantiles", "score_mean", "score_sd", "log_variance")
        return cls(
            **{column: own[column] for column in (*columns, "mean", "spread")},
            **{column: arrays[column] for column in shared},
            draws=recipe.draws,
            x_names=_x_names(recipe)[: arrays["x"].shape[1]],
            log_density=target.score in LOG_DENSITIES,
            comparable=recipe.normalised or target.score != "hpd",
        )

    def __len__(self) -> int:
        return len(self.score)

    def take(self, rows: Array | slice) -> "Scored":
        """Some of the rows, by index, mask or slice."""
        values = {f.name: getattr(self, f.name) for f in fields(self)}
        taken = {k: v[rows] for k, v in values.items() if isinstance(v, np.ndarray)}
        return replace(self, **taken)  # type: ignore[arg-type]

    @property
    def levels(self) -> Array:
        """(Q,) the posterior's mass below each of `score_quantiles`."""
        return knot_ranks(self.draws) / (self.draws + 1)

    @property
    def features(self) -> Array:
        """(N, ·) what describes the observation: its embedding if it has one, else x."""
        return self.embedding if self.embedding.shape[1] else self.x

    @property
    def feature_names(self) -> tuple[str, ...]:
        return tuple(f"embedding{i}" for i in range(self.embedding.shape[1])) or self.x_names


def kept_x(x: Array, embedded: bool) -> Array:
    """(B, …) observations → (B, p), p ≤ X_COLUMNS."""
    flat = x.reshape(len(x), -1)
    if flat.shape[1] <= X_COLUMNS and (not embedded or x.ndim <= 2):
        return flat
    if embedded:
        return flat[:, :0]
    edges = _pool_edges(flat.shape[1])
    means = np.add.reduceat(flat, edges[:-1], axis=1, dtype=np.float64) / np.diff(edges)
    return means.astype(np.result_type(x, np.float32))


def _pool_edges(size: int) -> Array:
    return np.arange(X_COLUMNS + 1) * size // X_COLUMNS


@functools.lru_cache(maxsize=8)
def _default_x_names(size: int) -> tuple[str, ...]:
    if size <= X_COLUMNS:
        return tuple(f"x{i}" for i in range(size))
    edges = _pool_edges(size)
    return tuple(f"mean(x[{edges[i]}:{edges[i + 1]}])" for i in range(X_COLUMNS))


def _x_names(recipe: Recipe) -> tuple[str, ...]:
    size = math.prod(recipe.x_shape)
    return recipe.x_names if recipe.x_names and size <= X_COLUMNS else _default_x_names(size)


def summarise_scores(score: Array, draw_scores: Array, log_density: bool) -> Arrays:
    """The columns of `Scored` that come from (B,) true scores and (B, M) draws' scores."""
    ordered = np.sort(draw_scores, axis=1)
    score_sd = ordered.std(axis=1)
    if log_density:
        # Relative to each row's peak: densities in ten dimensions overflow.
        peak = ordered[:, 0]
        spread, offset = np.exp(peak[:, None] - ordered).std(axis=1), -2 * peak
    else:
        spread, offset = score_sd, np.zeros(len(score))
    known = ~np.isnan(score) & ~np.isnan(score_sd)
    return {
        "score": score,
        "rank": np.where(known, (ordered < score[:, None]).sum(axis=1), -1).astype(np.int32),
        "score_quantiles": ordered[:, knot_ranks(ordered.shape[1]) - 1],
        "score_mean": ordered.mean(axis=1),
        "score_sd": score_sd,
        "log_variance": 2 * np.log(np.maximum(spread, 1e-150)) + offset,
    }
