"""Weighted draws are refused, or resampled on request; never read as if unweighted."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.draw_axes import per_draw
from cp4sbi_cli.inputs.fields import Field
from cp4sbi_cli.inputs.request import Request
from cp4sbi_cli.inputs.tree import Variable
from cp4sbi_cli.inputs.vocabulary import is_logarithm, is_other_logarithm, is_weight, stem


@dataclass(frozen=True)
class Weights:
    """One weight per draw."""

    field: Field
    name: str
    resample: bool

    def choose(self, rows: Array) -> Array:
        """(B,) row numbers → (B, S) indices of draws that are equally weighted."""
        return np.stack([self._choose(*each) for each in self._read(rows)])

    def effective(self, rows: Array) -> Array:
        """(B,) row numbers → (B,) Kish's effective number of draws, (Σw)² / Σw²."""
        return np.array([w.sum() ** 2 / (w**2).sum() for _, w in self._read(rows)])

    def _read(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Each row's (S,) stored values, and its weights with the largest as 1."""
        stored = self.field.read(rows).reshape(len(rows), -1).astype(np.float64)
        for row, values in zip(rows, stored, strict=True):
            with np.errstate(all="ignore"):
                weights = np.exp(values - values.max()) if is_logarithm(self.name) else values
            if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
                raise InputError(
                    f"{self.field.variable.place.file}: {self.name} is negative, not finite or "
                    f"all zero in row {row}. If these are logarithms, name them log_weights; if "
                    "they are not weights, pass --weights ignore."
                )
            yield values, weights / weights.max()

    def _choose(self, values: Array, weights: Array) -> Array:
        size, file = len(values), self.field.variable.place.file
        if weights.min() == weights.max():
            return np.arange(size)
        if not self.resample:
            raise InputError(
                f"{file}: the draws are weighted by {self.name}. Pass --weights resample to "
                "make them equally weighted, or --weights ignore if it is something else."
            )
        if is_other_logarithm(self.name):
            raise InputError(
                f"{file}: {self.name} seems to hold neither weights nor their natural logarithms. "
                "Convert it, and name it weights or log_weights."
            )
        # Keyed by the row's own weights, so that its position in the input does not matter.
        rng = np.random.default_rng(zlib.crc32(values.tobytes()))
        # Systematic resampling in a shuffled order. Copies of a draw stay side by side, so a
        # score that is fitted on the first draws and ranked against the rest shares at most one.
        order = rng.permutation(size)
        edges = np.cumsum(weights[order])
        marks = (np.arange(size) + rng.random()) / size * edges[-1]
        return order[np.searchsorted(edges[:-1], marks, side="right")]


def find_weights(draws: Field, columns: list[int], request: Request) -> Weights | None:
    """The weights among the draws' own `columns` that are named so, or else beside them."""
    if request.options.weights == "ignore":
        return None
    resample = request.options.weights == "resample"
    if columns and draws.names:
        return Weights(
            replace(draws.take(columns[:1]), names=None), draws.names[columns[0]], resample
        )
    for variable in draws.variable.weights:
        if field := per_draw(variable, draws):
            return Weights(field, _name(variable), resample)
    for variable in draws.variable.weights:
        if variable.size != draws.n and draws.shape[0] in (*variable.shape, variable.size):
            raise InputError(
                f"{variable.place} looks like weights, but its shape {variable.shape} is not one "
                "per draw of each row. Correct it, or pass --weights ignore."
            )
    if resample:
        log.warning(f"{draws.variable.place}: --weights resample finds no weights for these draws.")
    return None


def row_weights(theta: Field, request: Request) -> Iterator[str]:
    """The caveat for weighted simulations, logged. Calibration counts every one once."""
    for variable in theta.variable.weights if request.options.weights != "ignore" else ():
        if variable.size == theta.n and is_weight(_name(variable)):
            caveat = (
                f"{_name(variable)} looks like one weight per simulation and is not used. "
                "Coverage will be over the unweighted rows."
            )
            log.warning(f"{variable.place.file}: {caveat}")
            yield caveat


def _name(variable: Variable) -> str:
    return variable.place.name or stem(variable.place.file)
