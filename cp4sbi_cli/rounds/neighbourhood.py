"""Which simulations count as near an observation: a kernel on x.

Rows weighted by prior / proposal × k(x) stand for simulations from the prior whose x is near the
observation (Tibshirani et al. 2019; Hore and Barber 2023). Any k leaves θ given x as it truly is,
so k can be chosen for the sake of the weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.rounds.weights import effective_rows, evened, mass_below, normalised
from cp4sbi_cli.scores.summaries import Scored

FEWEST_ROWS = 50
_BETTER = "Draw the rows with `cp4sbi propose`; if you did, raise its -n, or pass it --widen 2."

_MOST_COLUMNS = 32  # of an x that the kernel can be on
_VARIANCES = 2.0 ** np.arange(-16, 5, 0.5)  # of the kernel, in units of the rows' own
_RIDGE = 1e-6
_HELD = 0.95  # of the weight, which lies on rows that are not distant
# The rim is the tenth of the rows, among the outer ones, where the proposal is thinnest beside the
# prior. Weights that do not fade there go on beyond the last row, where most θ would be misses.
_RIM, _RIM_IF_UNWIDENED, _RIM_REFUSED = 0.1, 0.03, 0.35
_WIDENED = 1.4  # times the posterior's own spread
# Of θ's variance. The mean varies less where the spread is the gap between modes, or the prior's.
_FOLLOWS = 0.7
_PLATEAU = 0.8  # of the most effective rows, which a narrower kernel may keep
_PLENTY, _FEWEST_TO_COMPARE, _CLEARLY = 250, 150, 2.5


@dataclass(frozen=True)
class Observation:
    """An observation, as scores would keep it."""

    fingerprint: str
    x: tuple[float, ...]  # empty where they keep only an embedding
    mean: tuple[float, ...] | None = None  # of the joint target's draws, if they were made

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Observation":
        return cls(
            stored["fingerprint"], tuple(stored["x"]), stored["mean"] and tuple(stored["mean"])
        )


@dataclass(frozen=True)
class Neighbourhood:
    """k = exp(−½ ‖(point − centre) @ matrix‖²), where a row's point is its x or its draws' mean."""

    observation: Observation
    on_mean: bool
    centre: Array  # (p,)
    matrix: Array  # (p, p)
    reach: float = np.inf  # the squared distance beyond which an observation is distant
    doubts: tuple[str, ...] = ()

    @classmethod
    def from_state(cls, settings: dict[str, Any], arrays: Arrays) -> "Neighbourhood":
        observation = Observation(settings["fingerprint"], tuple(arrays["x"].tolist()))
        kernel = settings["on_mean"], arrays["centre"], arrays["matrix"], settings["reach"]
        return cls(observation, *kernel)

    def state(self) -> tuple[dict[str, Any], Arrays]:
        arrays = {"x": np.array(self.observation.x), "centre": self.centre, "matrix": self.matrix}
        settings = {"on_mean": self.on_mean, "reach": self.reach}
        return settings | {"fingerprint": self.observation.fingerprint}, arrays

    def distances(self, rows: Scored) -> Array:
        """(N,) squared, of the joint target's rows. A flagged row has no mean, and is far."""
        points = rows.mean if self.on_mean else np.nan_to_num(rows.x.astype(np.float64))
        with np.errstate(over="ignore", invalid="ignore"):
            squares = (((points - self.centre) @ self.matrix) ** 2).sum(axis=1)
        return np.fmin(squares, 1e100)

    def weights(self, rows: Scored, log_ratio: Array | float) -> Array:
        """(N,) which sum to 1. `log_ratio` is each row's log(prior / proposal)."""
        return normalised(log_ratio - self.distances(rows) / 2)


def is_even(log_ratio: Array) -> bool:
    """Whether the proposal is so like the prior, where it has rows, that weights have no tail."""
    return effective_rows(normalised(log_ratio)) > len(log_ratio) / 2


def few_rows(size: int, alpha: float) -> tuple[str, ...]:
    """The doubt where the misses weigh so much that the cutoff has fewer rows than the kernel."""
    error = np.sqrt(alpha * (1 - alpha) / size)
    said = f"Only {size} effective rows set the cutoff: coverage may be off by {error:.0%} or more."
    return (f"{said} {_BETTER}",) * (size < FEWEST_ROWS)


def choose_neighbourhood(
    rows: Scored, theta: Array, log_ratio: Array, observation: Observation, levels: Array
) -> Neighbourhood:
    """From the joint target's unflagged rows. `levels` is (N,): how far out each true θ lies."""
    units = _unit_kernels(rows, theta, observation)
    # At an edge of the prior, the observation's posterior is narrower than most rows' are.
    nearest = np.argsort(units[-1].distances(rows))[: len(rows) // 20 + 1]
    widened = (theta.std(axis=0) > _WIDENED * np.median(rows.spread[nearest], axis=0)).any()
    even = is_even(log_ratio)
    limit = 1.0 if even else _RIM if widened else _RIM_IF_UNWIDENED
    outer = np.argsort((((theta - np.median(theta, axis=0)) @ _whitening(theta)) ** 2).sum(axis=1))
    outer = outer[len(outer) // 2 :]
    rim = outer[np.argsort(-log_ratio[outer])[: int(_RIM * len(rows)) + 1]]
    ladders = [_Ladder(unit, unit.distances(rows), log_ratio, rim, limit) for unit in units]
    # x says more of where a row is than a posterior that may be wrong there.
    ladder = max(ladders, key=lambda one: (one.fades, one.most * (1 if one.unit.on_mean else 1.5)))
    if ladder.most < FEWEST_ROWS:
        raise InputError(
            f"Weighted, the {len(rows):,} rows are worth only {ladder.most:.0f} effective rows "
            f"near the observation, and {FEWEST_ROWS} are needed. {_BETTER}"
        )
    step, doubts = ladder.broadest, []
    if not ladder.fades:
        tail = (
            "The weights' tail is heavy: the outermost tenth of the rows "
            f"carries {ladder.rim[step]:.0%} of the weight, so regions"
        )
        if ladder.rim[step] > _RIM_REFUSED or not widened:
            raise InputError(f"{tail} would hold too little. The proposal is too narrow. {_BETTER}")
        doubts.append(f"{tail} may hold a few percent too little. {_BETTER}")
    elif not (widened or even) and (rows.mean.var(axis=0) > _FOLLOWS * theta.var(axis=0)).any():
        # A narrow kernel can miss the rim by chance, and the weights then look light.
        doubts.append(
            "The proposal seems no wider than the posterior. Its rows cannot show the weights' "
            f"tail, so regions may hold too little. {_BETTER}"
        )
    step = ladder.narrowed(step, levels)
    reach = evened(ladder.distances, ladder.weights(step), 100)[round(100 * _HELD)]
    matrix, reach = ladder.unit.matrix / np.sqrt(_VARIANCES[step]), reach / _VARIANCES[step]
    return replace(ladder.unit, matrix=matrix, reach=float(reach), doubts=tuple(doubts))


@dataclass(frozen=True)
class _Ladder:
    """One kernel at each of `_VARIANCES`."""

    unit: Neighbourhood
    distances: Array  # (N,) by the unit kernel
    log_ratio: Array
    outermost: Array  # the numbers of the rows of the rim
    limit: float  # the most weight that the rim may carry

    def weights(self, step: int) -> Array:
        return normalised(self.log_ratio - self.distances / (2 * _VARIANCES[step]))

    @cached_property
    def rows(self) -> Array:
        return np.array([effective_rows(self.weights(step)) for step in range(len(_VARIANCES))])

    @cached_property
    def rim(self) -> Array:
        return np.array([self.weights(s)[self.outermost].sum() for s in range(len(_VARIANCES))])

    @cached_property
    def _sound(self) -> Array:
        return (self.rows >= FEWEST_ROWS) & (self.rim <= self.limit)

    @property
    def fades(self) -> bool:
        return bool(self._sound.any())

    @property
    def most(self) -> int:
        return int(self.rows[self._sound | (not self.fades)].max())

    @property
    def broadest(self) -> int:
        """The first step that has nearly the most rows, or plenty and is as broad as they are."""
        enough = self.rows >= max(_PLATEAU * self.most, FEWEST_ROWS)
        enough |= (self.rows >= _PLENTY) & (_VARIANCES >= 1)
        return int((enough & (self._sound | (not self.fades))).argmax())

    def narrowed(self, start: int, levels: Array) -> int:
        """A narrower step, if the posterior's error clearly changes with the distance.

        This is Lepski's rule: the broadest kernel that no narrower one contradicts.
        """
        steps = [
            start,
            *(s for s in range(start - 1, -1, -1) if self.rows[s] >= _FEWEST_TO_COMPARE),
        ]
        values = mass_below(levels, self.weights(start)) ** 2
        means = np.array([self.weights(step) @ values for step in steps])
        terms = np.array(
            [self.weights(s) * (values - m) for s, m in zip(steps, means, strict=True)]
        )
        products = terms @ terms.T
        variances = products.diagonal() + products.diagonal()[:, None] - 2 * products
        gaps = np.triu(np.abs(means - means[:, None]) / np.sqrt(np.maximum(variances, 1e-12)))
        worst = gaps.max(axis=1)
        return start if worst[0] < _CLEARLY else steps[int((worst < 1).argmax())]


def _unit_kernels(rows: Scored, theta: Array, observation: Observation) -> list[Neighbourhood]:
    """On x if it is short, and on the mean, each as broad as the rows are."""
    x, own = np.nan_to_num(rows.x.astype(np.float64)), np.array(observation.x)
    if observation.mean is None and not len(own):
        raise InputError(
            "The scores keep only the embedding of so large an x, which takes the posterior. "
            "Give --near to score instead."
        )
    mean = _predicted(x, rows.mean, own) if observation.mean is None else np.array(observation.mean)
    # In units of θ's spread, so that a mean which hardly moves counts for little.
    kernels = [Neighbourhood(observation, True, mean, _whitening(theta))]
    if 0 < len(own) <= _MOST_COLUMNS:
        kernels.append(Neighbourhood(observation, False, own, _whitening(x)))
    return kernels


def _standardised(values: Array) -> tuple[Array, Array, Array]:
    """(N, p) with outliers drawn in, and the (p,) centres and factors. Constant columns are 0."""
    centre, (low, high) = np.median(values, axis=0), np.quantile(values, [0.05, 0.95], axis=0)
    scale = np.where(high > low, (high - low) / 3.3, np.ptp(values, axis=0))
    factor = 1 / np.where(scale > 0, scale, np.inf)
    return ((values - centre) * factor).clip(-5, 5), centre, factor


def _whitening(values: Array) -> Array:
    standard, _, factor = _standardised(values)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(standard.T)))
    return factor[:, None] * axes / np.sqrt(np.maximum(variances, 0) + _RIDGE)


def _predicted(x: Array, means: Array, own: Array) -> Array:
    """(k,) the mean at the observation, by ridge regression on the rows."""
    standard, centre, factor = _standardised(x)
    middle, typical = standard.mean(axis=0), means.mean(axis=0)
    standard -= middle
    slopes = np.linalg.solve(
        standard.T @ standard + np.eye(len(own)), standard.T @ (means - typical)
    )
    return typical + ((own - centre) * factor - middle) @ slopes
