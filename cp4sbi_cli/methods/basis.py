"""The functions of a row that a learned cutoff is a weighted sum of, in four blocks.

- height: of the posterior's own cutoff, which blends `cdf` with `global`;
- summaries: the shape of the draws' scores, the acceptance, and how unusual the row is;
- columns: bumps along the few single columns that seem to matter;
- smooth: Gaussian kernels on the posterior's summaries, and on x.
"""

import math
from dataclasses import asdict, dataclass

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, nest, unnest
from cp4sbi_cli.methods.excess import Excess
from cp4sbi_cli.methods.scaling import Scaling
from cp4sbi_cli.scores.summaries import Scored

INTERCEPT, HEIGHT, SUMMARIES, COLUMNS, SMOOTH = range(5)

# Prior sizes of the five summaries of the draws' scores, the acceptance and the four distances.
_WEIGHTS = np.array([1.0, 0.15, 0.15, 0.15, 0.15, 0.5, 0.7, 0.5, 0.3, 0.3])
_BUMPS = np.linspace(-1.6, 1.6, 5)
_MOST_COLUMNS = 10
_DEGREES = (1.0, 1.0, 0.7, 0.7)  # the weight of each in the search for those columns
_LENGTH = 0.6  # of a kernel, in standard deviations per column
_MOST_ROWS = 10_000  # that a basis is learned on


@dataclass(frozen=True)
class Kernel:
    """A Gaussian kernel's leading eigenfunctions (Nyström), centred and of total variance 1."""

    landmarks: Array  # (m, c) float16
    projection: Array  # (m, r)
    centre: Array  # (r,)

    @classmethod
    def learn(cls, columns: Array) -> "Kernel":
        """From (n, c) scaled columns in random order."""
        rank = min(max(math.isqrt(len(columns)), 32), 80)
        landmarks = columns[: 2 * rank].astype(np.float16)
        values, vectors = np.linalg.eigh(_similarity(columns[: 2 * rank], landmarks))
        kept = np.flatnonzero(values > 1e-4 * values[-1])[-rank:]
        projection = vectors[:, kept] / np.sqrt(values[kept])
        functions = _similarity(columns, landmarks) @ projection
        size = max(math.sqrt(functions.var(axis=0).sum()), 0.01)
        return cls(landmarks, projection / size, functions.mean(axis=0) / size)

    def __call__(self, columns: Array) -> Array:
        return _similarity(columns, self.landmarks) @ self.projection - self.centre


@dataclass(frozen=True)
class Columns:
    """A row's scaled columns: 10 summaries, k means, k log spreads, then x or its embedding."""

    draws: Scaling
    places: Scaling
    distances: Scaling

    @classmethod
    def learn(cls, rows: Scored, excess: Excess) -> "Columns":
        places = Scaling.normalising(_places(rows))
        distances = Scaling.linear(_distances(places(_places(rows)), rows.mean.shape[1]))
        return cls(Scaling.linear(_draws(rows, excess)), places, distances)

    def __call__(self, rows: Scored, excess: Excess) -> Array:
        places = self.places(_places(rows))
        distances = self.distances(_distances(places, rows.mean.shape[1]))
        return np.hstack([self.draws(_draws(rows, excess)), distances, places])


@dataclass(frozen=True)
class Basis:
    columns: Columns
    chosen: Array  # (s,) the columns that get bumps, likeliest first
    chosen_weights: Array  # (s,)
    on_posterior: Kernel
    on_x: Kernel

    @classmethod
    def learn(cls, rows: Scored, excess: Excess, rng: np.random.Generator) -> "Basis":
        rows = rows.take(rng.permutation(len(rows))[:_MOST_ROWS])
        columns = Columns.learn(rows, excess)
        values = columns(rows, excess)
        kernels = (Kernel.learn(part) for part in _halves(values, rows))
        return cls(columns, *_screen(values, excess.of(rows)), *kernels)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Basis":
        scalings = (Scaling(**unnest(name, arrays)) for name in ("draws", "places", "distances"))
        kernels = (Kernel(**unnest(name, arrays)) for name in ("on_posterior", "on_x"))
        return cls(Columns(*scalings), arrays["chosen"], arrays["chosen_weights"], *kernels)

    def arrays(self) -> Arrays:
        arrays = {"chosen": self.chosen, "chosen_weights": self.chosen_weights}
        parts = {**vars(self.columns), "on_posterior": self.on_posterior, "on_x": self.on_x}
        for name, part in parts.items():
            arrays |= nest(name, asdict(part))
        return arrays

    @property
    def blocks(self) -> Array:
        """(p,) the block of each function."""
        smooth = len(self.on_posterior.centre) + len(self.on_x.centre)
        sizes = [1, 1, len(_WEIGHTS) - 1, len(self.chosen) * len(_BUMPS), smooth]
        return np.repeat([INTERCEPT, HEIGHT, SUMMARIES, COLUMNS, SMOOTH], sizes)

    def __call__(self, rows: Scored, excess: Excess) -> Array:
        """(N, p)."""
        values = self.columns(rows, excess)
        offsets = (values[:, self.chosen, None] - _BUMPS) / (_BUMPS[1] - _BUMPS[0])
        bumps = 1.4 * self.chosen_weights[:, None] * np.exp(-0.75 * offsets**2)
        posterior, x = _halves(values, rows)
        return np.hstack(
            [
                np.ones((len(rows), 1)),
                values[:, : len(_WEIGHTS)] * _WEIGHTS,
                bumps.reshape(len(rows), -1),
                self.on_posterior(posterior),
                self.on_x(x),
            ]
        )

    def likeliest_column(self, rows: Scored) -> str:
        """The name of the single column that seems to matter most."""
        k = rows.mean.shape[1]
        names = (
            *["the shape of the draws' scores"] * 5,
            "the acceptance",
            *["the distance from typical"] * 4,
            *(f"the {what} of parameter {i}" for what in ("mean", "spread") for i in range(k)),
            *rows.feature_names,
        )
        return names[self.chosen[0]] if self.chosen[0] else "that height alone"


def _draws(rows: Scored, excess: Excess) -> Array:
    return np.column_stack([excess.summaries(rows), rows.log_acceptance])


def _places(rows: Scored) -> Array:
    return np.hstack([rows.mean, np.log(np.maximum(rows.spread, 1e-100)), rows.features])


def _distances(places: Array, k: int) -> Array:
    """Networks err most where simulations are rare, so: how far each part is from its centre."""
    mean, spread, x = np.split(places, [k, 2 * k], axis=1)
    radii = [np.sqrt((part**2).sum(axis=1) / max(part.shape[1], 1)) for part in (x, mean, spread)]
    return np.column_stack([*radii, spread.mean(axis=1)])


def _halves(values: Array, rows: Scored) -> list[Array]:
    return np.split(values, [len(_WEIGHTS) + 2 * rows.mean.shape[1]], axis=1)


def _similarity(columns: Array, landmarks: Array) -> Array:
    landmarks = landmarks.astype(np.float64)
    squares = (columns**2).sum(axis=-1, keepdims=True) + (landmarks**2).sum(axis=1)
    distances = (squares - 2 * columns @ landmarks.T) / max(columns.shape[-1], 1)
    return np.exp(-distances / (2 * _LENGTH**2))


def _screen(values: Array, excess: Array) -> tuple[Array, Array]:
    """The columns on which a quartic best predicts high ranks of the excess, and their weights."""
    ranks = np.searchsorted(np.sort(excess), excess).clip(min=0.3 * len(excess))
    response = (ranks - ranks.mean()) / (ranks.std() + 1e-9)
    # Orthonormal polynomials of each column, by their three-term recurrence.
    squashed, chi2 = np.tanh(values / 2), np.zeros(values.shape[1])
    before, last = np.zeros_like(values), np.full_like(values, len(values) ** -0.5)
    for weight in _DEGREES:
        term = squashed * last
        term -= last * (term * last).sum(axis=0) + before * (term * before).sum(axis=0)
        before, last = last, term / np.sqrt((term**2).sum(axis=0) + 1e-6)
        chi2 += weight * (response @ last) ** 2
    chosen = np.argsort(-chi2, kind="stable")[:_MOST_COLUMNS]
    # The odds of each being the one, somewhat tempered.
    odds = np.exp((chi2[chosen] - chi2.max()) / 2.5)
    return chosen[odds > 0.01], np.sqrt(odds[odds > 0.01] / odds.sum())
