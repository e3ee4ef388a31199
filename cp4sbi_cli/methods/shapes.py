"""Shapes: increasing maps of each row's score to a scale on which rows are alike."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.draws_cdf import expit, logit_of, score_at
from cp4sbi_cli.methods.protocol import State
from cp4sbi_cli.scores.summaries import Scored


class Shape(Protocol):
    """conform(rows) ≤ value exactly when rows.score ≤ invert(rows, value)."""

    def conform(self, rows: Scored) -> Array:
        """(N,) the true θs' scores on the common scale."""

    def invert(self, rows: Scored, values: Array) -> Array:
        """(N,) values on the common scale, in each row's score units."""

    def show(self, value: float) -> tuple[float, str]:
        """A value on the common scale as people read it, and the name of its unit."""

    def state(self) -> State: ...


@dataclass(frozen=True)
class PlainShape:
    """The score as it is."""

    def conform(self, rows: Scored) -> Array:
        return rows.score

    def invert(self, rows: Scored, values: Array) -> Array:
        return np.array(values)

    def show(self, value: float) -> tuple[float, str]:
        return value, "score"

    def state(self) -> State:
        return {"kind": "plain"}, {}


@dataclass(frozen=True)
class CdfShape:
    """The logit of the posterior's mass at lower scores."""

    def conform(self, rows: Scored) -> Array:
        return logit_of(rows, rows.score)

    def invert(self, rows: Scored, values: Array) -> Array:
        return score_at(rows, values)

    def show(self, value: float) -> tuple[float, str]:
        mass = float(expit(value))
        return (mass, "posterior mass") if mass < 0.9999 else (value, "logit of posterior mass")

    def state(self) -> State:
        return {"kind": "cdf"}, {}
