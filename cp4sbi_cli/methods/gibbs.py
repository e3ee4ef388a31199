"""`gibbs`: quantile regression with the new row included (Gibbs, Cherian and Candès 2025).

The cutoff is the fit at x when the new row's score is taken as +∞. Coverage is then at least
1 − α overall and in each group, with no rows set aside. Only linear maps of the features are
learned, and the fit does not depend on those.
"""

from dataclasses import dataclass, field

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.expressions import split_definition
from cp4sbi_cli.methods.excess import LARGEST, Excess
from cp4sbi_cli.methods.groups import members
from cp4sbi_cli.methods.protocol import Fitted, Leaf, Options, State
from cp4sbi_cli.methods.quantile import supported_rank
from cp4sbi_cli.methods.quantile_regression import QuantileRegression, Vertex, fitted_at_infinity
from cp4sbi_cli.scores.summaries import Scored

# Lasso penalties on the slopes of the height, the skew and the log acceptance. They shrink the
# cutoff towards cdf's; the intercept and the groups, which carry the guarantee, have none.
_PENALTIES = np.array([3.0, 3.0, 3.0])


@dataclass(frozen=True)
class _Solved:
    """The fit with no row added, in coordinates that make the design orthonormal."""

    span: Array  # (p, r) an orthonormal basis of the calibration rows' designs
    sizes: Array  # (r,) their singular values
    vertex: Vertex

    def coordinates(self, design: Array) -> Array:
        return design @ self.span / self.sizes

    def unseen(self, design: Array) -> Array:
        """(N,) whether a row parts groups that always went together in calibration."""
        return np.abs(design - design @ self.span @ self.span.T).max(axis=1) > 1e-3


@dataclass(frozen=True)
class GibbsRule:
    excess: Excess
    groups: tuple[str, ...]  # "name=condition"
    design: Array  # (n, 1 + groups + 3)
    values: Array  # (n,) excesses
    tolerant: bool = True  # of rounding in the groups' conditions; new rows must be sorted alike
    _solved: dict[float, _Solved] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if self.design.shape != (len(self.values), 1 + len(self.groups) + len(_PENALTIES)):
            raise ValueError("its rows and its groups disagree")

    @classmethod
    def from_state(cls, state: State) -> "GibbsRule":
        settings, arrays = state
        excess, groups = Excess(settings["level"]), tuple(settings["groups"])
        return cls(
            excess, groups, arrays["design"], arrays["values"], settings.get("tolerant", False)
        )

    def state(self) -> State:
        settings = {"kind": "gibbs", "level": self.excess.level, "groups": self.groups}
        return settings | {"tolerant": self.tolerant}, {
            "design": self.design,
            "values": self.values,
        }

    def cutoffs(self, rows: Scored, alpha: float) -> Array:
        solved, design = self._solve(alpha), _design(rows, self.excess, self.groups, self.tolerant)
        values = _uncapped(fitted_at_infinity(solved.vertex, solved.coordinates(design)))
        return self.excess.score(rows, np.where(solved.unseen(design), np.inf, values))

    def leaf_of(self, rows: Scored) -> Array:
        return np.zeros(len(rows), dtype=np.int64)

    def leaves(self, alpha: float) -> list[Leaf]:
        solved = self._solve(alpha)
        fitted = solved.coordinates(self.design) @ solved.vertex.coefficients
        typical = float(_uncapped(np.median(fitted)))
        return [Leaf("all x", len(self.values), None, typical, "median excess over the raw cutoff")]

    def sizes(self) -> dict[str, int]:
        """The calibration rows in each group."""
        counts = self.design[:, 1 : 1 + len(self.groups)].sum(axis=0)
        return {split_definition(g)[0]: int(m) for g, m in zip(self.groups, counts, strict=True)}

    def _solve(self, alpha: float) -> _Solved:
        if alpha in self._solved:
            return self._solved[alpha]
        supported_rank(len(self.values), alpha, None, "the calibration set")
        for name, size in self.sizes().items():
            supported_rank(size, alpha, None, f"the group {name}")
        # A pair of rows ±λ with response 0 costs λ|β|, whatever α is.
        penalty = np.pad(np.diag(_PENALTIES), ((0, 0), (1 + len(self.groups), 0)))
        design = np.vstack([self.design, penalty, -penalty])
        response = np.pad(self.values, (0, 2 * len(penalty)))
        # Ties would stall the simplex. Raising calibration scores alone can only add coverage.
        response += 1e-7 * (1 + np.abs(response)) * np.random.default_rng(0).random(len(response))
        design, sizes, directions = np.linalg.svd(design, full_matrices=False)
        kept = sizes > 1e-6
        # A hair below 1 − α: where several fits are optimal, this picks the lowest.
        vertex = QuantileRegression(design[:, kept], response, 1 - alpha - 1e-9).solve()
        if len(self._solved) > 20:
            self._solved.clear()
        return self._solved.setdefault(alpha, _Solved(directions[kept].T, sizes[kept], vertex))


def fit_gibbs(rows: Scored, options: Options) -> Fitted:
    limits.check("The number of groups", len(options.groups), limits.GROUPS)
    names = [split_definition(group)[0] for group in options.groups]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"--group {repeated[0]} is given twice. Give each group its own name.")
    excess = Excess.at(options.alpha)
    values = np.clip(excess.of(rows), -LARGEST, LARGEST)
    rule = GibbsRule(excess, options.groups, _design(rows, excess, options.groups), values)
    sizes = ", ".join(f"{name} ({size:,} rows)" for name, size in rule.sizes().items())
    return Fitted(rule, "exact", (f"Coverage also holds within: {sizes}.",) if sizes else ())


def _design(rows: Scored, excess: Excess, groups: tuple[str, ...], tolerant: bool = True) -> Array:
    within = [members(rows, group, tolerant) for group in groups]
    features = np.column_stack([excess.summaries(rows)[:, :2], rows.log_acceptance])
    return np.column_stack([np.ones(len(rows)), *within, features.clip(-1e5, 1e5)])


def _uncapped(values: Array) -> Array:
    return np.where(values < LARGEST / 2, values, np.inf)
