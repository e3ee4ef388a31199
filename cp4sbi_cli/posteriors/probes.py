"""Log-densities that sbi gave, kept to show that a rebuilt posterior is still the same one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.protocol import Posterior

_POINTS = 16


@dataclass(frozen=True)
class Probes:
    """Points, and the original's log-densities at them."""

    x: Array  # (m, …) float32
    theta: Array  # (m, n, d) float32
    log_prob: Array  # (m, n); those that are not finite are not compared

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


def make_probes(
    posterior: Posterior, xs: Array, original: Callable[[Array, Array], Array] | None
) -> Probes | None:
    """Probe a posterior at these x, against `original` or else itself. None if no x will do."""
    rng = np.random.default_rng(0)
    rows = []
    for x in xs:
        try:
            conditional = posterior.given(x)
            theta = conditional.sample(_POINTS, rng)[0].astype(np.float32)
            if original is None:
                log_prob = conditional.log_prob(theta.astype(float))
            else:
                log_prob = original(_with_tails(theta), x)
        except (ValueError, RuntimeError, AssertionError, IndexError):
            # The x are made up, and a user's embedding may take only counts, say.
            continue
        if np.isfinite(log_prob).any():
            rows.append((x, theta if original is None else _with_tails(theta), log_prob))
    return Probes(*map(np.array, zip(*rows, strict=True))) if rows else None


def _with_tails(draws: Array) -> Array:
    return np.concatenate([draws, draws + (draws - draws.mean(axis=0))])
