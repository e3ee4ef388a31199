"""Rows of marginals whose true posteriors are known, made without the row code."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from cp4sbi_cli.methods.protocol import Options
from cp4sbi_cli.parameters.marginals import Marginals, summarise_marginals
from cp4sbi_cli.parameters.observed import Observed
from cp4sbi_cli.parameters.rule import fit_parameters


class TwoModes:
    """Equal normal modes at ±3, of sd 0.3."""

    def rvs(self, size, random_state):
        return random_state.choice([-3.0, 3.0], size) + 0.3 * random_state.normal(size=size)

    def cdf(self, values):
        return (stats.norm.cdf(values, -3, 0.3) + stats.norm.cdf(values, 3, 0.3)) / 2


@dataclass(frozen=True)
class Problem:
    """x ~ U(−1, 1)ᵖ, and θ | x is 3x + noise in each of k columns, then offset + unit · θ.

    The posterior is width · exp(tilt · x_last) times as wide, and bias + lean · x_last off.
    """

    k: int = 1
    p: int = 3
    noise: object = stats.norm
    width: float = 1.0
    bias: float = 0.0
    tilt: float = 0.0
    lean: float = 0.0
    unit: float = 1.0
    offset: float = 0.0
    draws: int = 400

    def sample(self, n, seed):
        """Rows, and their (n, S, k) draws."""
        rng = np.random.default_rng(seed)
        x = rng.uniform(-1, 1, (n, self.p))
        centre, last = 3 * x[:, : self.k], x[:, -1:, None]
        theta = centre + self.noise.rvs(size=centre.shape, random_state=rng)
        draws = self.noise.rvs(size=(n, self.draws, self.k), random_state=rng)
        draws = self.width * np.exp(self.tilt * last) * draws + self.bias + self.lean * last
        theta, draws = (self.offset + self.unit * v for v in (theta, draws + centre[:, None]))
        return marginals(theta, draws, x), draws

    def rows(self, n, seed):
        return self.sample(n, seed)[0]

    def below(self, rows, values):
        """(N, k, m) the true posterior's mass below values."""
        centre = 3 * rows.features[:, : self.k, None]
        return self.noise.cdf((values - self.offset) / self.unit - centre)

    def coverage(self, rule, rows, alpha=0.1, **options):
        """(N, k) given x."""
        return np.diff(self.below(rows, rule.intervals(rows, alpha, **options)))[..., 0]


def marginals(theta, draws, x):
    stored = summarise_marginals(list(draws), theta)
    return Marginals(
        **stored, theta=theta, features=x, flagged=np.zeros(len(x), bool), draws=draws.shape[1]
    )


def fit(rows, bounds=(-np.inf, np.inf), other=None, **options):
    k = rows.theta.shape[1]
    names = tuple(f"p{j}" for j in range(k))
    return fit_parameters(rows, other, names, np.tile(bounds, (k, 1)), Options(**options))


def observed(rule, rows, draws, i):
    return Observed(rule, rows.take([i]), draws[i])


def ordered(draws):
    return np.sort(draws.swapaxes(1, 2))
