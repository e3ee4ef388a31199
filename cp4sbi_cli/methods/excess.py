"""The excess: how far a score lies above the posterior's own cutoff, in units that rows share.

`gibbs` models it, as do older `auto` calibrators; `aligned` extends it to every level.
An excess that does not depend on x gives nearly `cdf`'s regions.
"""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.draws_cdf import expit, logit, score_at, tail_slope
from cp4sbi_cli.methods.protocol import State
from cp4sbi_cli.scores.summaries import Scored

# Larger excesses, infinite ones among them, are learned from as if they were this.
LARGEST = 1e9

_NEIGHBOURS = (-0.5, -0.25, 0.0, 0.25, 0.5)  # logits around the level
_BEND = 0.1
_GRID = 2.0**-24


@dataclass(frozen=True)
class Excess:
    """An increasing map of each row's score, which is 0 at the row's own cutoff."""

    level: float  # the logit of the posterior mass at that cutoff
    # Linear: a biased posterior shifts the excess. Logarithmic: one of the wrong width does.
    logarithmic: bool = False

    @classmethod
    def at(cls, alpha: float) -> "Excess":
        # Further out, a row's draws are too sparse to measure from.
        return cls(float(logit(min(max(1 - alpha, 0.5), 0.98))))

    def state(self) -> State:
        return {"level": self.level, "logarithmic": self.logarithmic}, {}

    def of(self, rows: Scored) -> Array:
        """(N,) the excess of the true θs' scores."""
        origin, unit, own = self._frame(rows)
        with np.errstate(over="ignore"):
            return self._bend((rows.score - origin) / unit) - own

    def score(self, rows: Scored, excess: Array) -> Array:
        """(N,) the score at each row's excess, rounded up so that tied scores stay inside."""
        origin, unit, own = self._frame(rows)
        with np.errstate(over="ignore"):
            value = round_up(excess) + own
            return origin + unit * (_BEND * np.sinh(value) if self.logarithmic else value)

    def own_cutoff(self, rows: Scored) -> Array:
        """(N,) averaged over nearby levels, since a single order statistic is noisy."""
        return np.mean([score_at(rows, self.level + step) for step in _NEIGHBOURS], axis=0)

    def summaries(self, rows: Scored) -> Array:
        """(N, 5) the height of a row's own cutoff, then the shape of its draws' scores.

        A slope on the height moves a density's cutoff from `cdf`'s towards `global`'s.
        """
        cutoff, slope, unit = self.own_cutoff(rows), tail_slope(rows), _unit(rows)
        height = cutoff if rows.log_density else np.log(slope)
        return np.column_stack(
            [
                height if rows.comparable else np.zeros(len(rows)),
                (cutoff - rows.score_mean) / unit,
                (score_at(rows, 0.0) - rows.score_mean) / unit,
                np.log(rows.score_sd / unit + 0.01),
                np.log(slope),
            ]
        )

    def window(self, excess: Array) -> tuple[float, float]:
        """The start and width of the range that tells about the cutoff: 60% to 97% at α = 0.1.

        It is wide enough to hold many rows, and leaves out the bulk and the wild tail.
        """
        shares = expit(min(self.level, 3.0) + np.array([-1.8, 1.3]))
        low, high = np.quantile(np.clip(excess, -LARGEST, LARGEST), shares).tolist()
        return low, high - low if high - low > 1e-6 else 1.0

    def _frame(self, rows: Scored) -> tuple[Array, Array | float, Array]:
        origin, unit = rows.score_quantiles[:, 0], _unit(rows)
        return origin, unit, self._bend((self.own_cutoff(rows) - origin) / unit)

    def _bend(self, values: Array) -> Array:
        return np.arcsinh(values / _BEND) if self.logarithmic else values


def _unit(rows: Scored) -> Array | float:
    """Log-densities share their unit already, and a row's estimated one would only add noise."""
    return 1.0 if rows.log_density else tail_slope(rows)


def gain(inside: Array | int, rows: int) -> Array:
    """How far scores must shift to move their mean, clipped to a window that holds `inside`, by 1.

    It is bounded because tied scores can leave a window empty.
    """
    return 1 / np.maximum(inside / rows, 0.1)


def round_up(values: Array) -> Array:
    """To a fine grid. That also hides the last bits of matrix products, which vary by batch."""
    coarse = np.abs(values) > 1e6
    # Off the grid's points by an odd amount, since tied scores often lie on them.
    return np.where(coarse, values + 1e-9 * np.abs(values), np.ceil(values / _GRID + 0.37) * _GRID)
