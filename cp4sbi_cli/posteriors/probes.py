"""Log-densities that sbi gave, kept to show that a rebuilt posterior is still the same one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.protocol import Posterior

# How an embedding refuses an x that it was not made for, if it takes only counts, say.
REFUSALS = (ValueError, AssertionError, IndexError)
_POINTS = 16

_Row = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Probes:
    """Points, and the original's log-densities at them."""

    x: Array  # (m, …) float32
    theta: Array  # (m, n, d) float32
    log_prob: Array  # (m, n); those that are not finite are not compared

    @classmethod
    def of(cls, rows: list[_Row]) -> "Probes | None":
        """None unless some row has a log-density to compare."""
        known = [row for row in rows if np.isfinite(row[2]).any()]
        return cls(*map(np.array, zip(*known, strict=True))) if known else None

    def error(self, posterior: Posterior) -> float:
        """The largest difference in nats, discounted where float32 is coarse: far from zero."""
        found = np.array(
            [
                posterior.given(x).log_prob(theta.astype(float))
                for x, theta in zip(self.x, self.theta, strict=True)
            ]
        )
        known = np.isfinite(self.log_prob)
        expected = self.log_prob[known]
        errors = np.abs(found[known] - expected) / (1 + np.abs(expected) / 50)
        return float(np.where(np.isnan(errors), np.inf, errors).max())


def probe_at(
    posterior: Posterior,
    x: Array,
    original: Callable[[Array, Array], Array] | None,
    rng: np.random.Generator,
) -> _Row:
    """Run a posterior at x. The log-densities are those of `original`, or else its own."""
    conditional = posterior.given(x)
    # Particles would take long to reach the posterior of an x that may be nothing like the data.
    if hasattr(conditional, "probe_points"):
        theta = conditional.probe_points(_POINTS, rng).astype(np.float32)
    else:
        theta = conditional.sample(_POINTS, rng)[0].astype(np.float32)
    if posterior.info.density == "none":
        return x, theta, np.full(len(theta), np.nan)
    if original is None:
        return x, theta, conditional.log_prob(theta.astype(float))
    return x, _with_tails(theta), original(_with_tails(theta), x)


def _with_tails(draws: Array) -> Array:
    return np.concatenate([draws, draws + (draws - draws.mean(axis=0))])
