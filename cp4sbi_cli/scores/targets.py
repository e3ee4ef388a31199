"""Targets: the quantities that a region is for."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli import expressions, limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError

JOINT = "joint"
_SINGLES = "singles"

# A column of the posterior's θ, or an expression in its parameters' names.
Column = int | str


@dataclass(frozen=True)
class Target:
    name: str  # "joint", "a" or "a,b"
    labels: tuple[str, ...]  # (k,) the names of its columns
    columns: tuple[Column, ...]  # (k,)
    score: str

    @property
    def group(self) -> str:
        """Its place in a stored file. HDF5 reserves "/" and "." in names."""
        escaped = self.name.replace("%", "%25").replace("/", "%2F")
        return f"targets/{'%2E' if escaped == '.' else escaped}"

    def is_whole(self, dim: int) -> bool:
        """Whether it is all of θ, in any order, so that the posterior's density is its own."""
        return len(self.columns) == dim and set(self.columns) == set(range(dim))

    def values(self, theta: Array, names: tuple[str, ...]) -> Array:
        """(n, d) parameters → (n, k)."""
        if self.columns == tuple(range(theta.shape[1])):
            return theta
        if not any(isinstance(column, str) for column in self.columns):
            return theta.T[np.array(self.columns)].T
        columns = [
            theta[:, column] if isinstance(column, int) else _transformed(column, theta, names)
            for column in self.columns
        ]
        return np.stack(columns).T

    def select(self, bounds: Array, otherwise: float) -> Array:
        """(d,) values per parameter → (k,), with `otherwise` for transformed columns."""
        return np.array([bounds[c] if isinstance(c, int) else otherwise for c in self.columns])


def _transformed(expression: str, theta: Array, names: tuple[str, ...]) -> Array:
    values = expressions.parse(expression, names)(theta)
    if not np.isfinite(values).all():
        point = theta[np.argmin(np.isfinite(values))]
        where = ", ".join(f"{n}={v:.4g}" for n, v in zip(names[:12], point, strict=False))
        raise InputError(
            f"--transform {expression!r} is not finite at {where}. "
            "It must be defined wherever the prior and the posterior reach."
        )
    return values


def find_columns(
    params: Sequence[str | int], names: Sequence[str], flag: str = "--params"
) -> list[int]:
    """The columns that an option names, by name or by index from 0."""
    columns = []
    for param in (str(param).strip() for param in params):
        if param in names:
            columns.append(names.index(param))
        elif param.isdecimal() and int(param) < len(names):
            columns.append(int(param))
        else:
            raise InputError(
                f"{flag}: there is no parameter {param!r}. Choose from {', '.join(names[:20])}, "
                f"or an index from 0 to {len(names) - 1}."
            )
    if len(set(columns)) < len(columns):
        raise InputError(f"{flag} names a parameter twice.")
    return columns


def target_columns(
    names: tuple[str, ...],
    chosen: Sequence[int],
    transforms: Sequence[str],
    marginals: bool | Sequence[str],
) -> dict[str, dict[str, Column]]:
    """Target name → label → column: the joint one, then any singles and pairs."""
    joint: dict[str, Column] = {
        names[c]: c for c in (chosen if chosen or transforms else range(len(names)))
    }
    for definition in transforms:
        label, expression = expressions.split_definition(definition)
        if label in joint or label in names:
            raise InputError(f"--transform: the name {label} is taken. Choose another.")
        expressions.parse(expression, names)
        joint[label] = expression
    subsets = _subsets(tuple(joint), marginals)
    limits.check("--marginals: the number of targets", len(subsets) + 1, limits.TARGETS)
    targets = {JOINT: joint}
    for labels in subsets:
        targets[",".join(labels)] = {label: joint[label] for label in labels}
    if len(targets) <= len(subsets):
        raise InputError(f"--marginals: rename the parameter called {JOINT} or with a comma.")
    return targets


def _subsets(labels: tuple[str, ...], asked: bool | Sequence[str]) -> list[tuple[str, ...]]:
    """The singles, then the pairs. A pair brings its singles, as a corner plot needs them."""
    if not asked:
        return []
    every = [*itertools.combinations(labels, 1), *itertools.combinations(labels, 2)]
    if asked is True:
        return every
    chosen: set[tuple[str, ...]] = set()
    for text in [asked] if isinstance(asked, str) else asked:
        if text == _SINGLES and text not in labels:
            chosen.update(every[: len(labels)])
            continue
        group = [labels[j] for j in sorted(find_columns(text.split(","), labels, "--marginal"))]
        chosen.update(itertools.combinations(group, 1), itertools.combinations(group, 2))
    return [subset for subset in every if subset in chosen]
