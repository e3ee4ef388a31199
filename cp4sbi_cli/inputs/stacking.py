"""Parts one after another, as the Rows that the rest of the tool reads."""

import copy
import hashlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.fields import Field
from cp4sbi_cli.inputs.names import listed, locate, numbering
from cp4sbi_cli.inputs.parts import Part
from cp4sbi_cli.inputs.rows import Block, Expected, RowsInfo
from cp4sbi_cli.inputs.shares import sample_of
from cp4sbi_cli.inputs.tree import squeezed
from cp4sbi_cli.inputs.vocabulary import NOUNS, ROW_DENSITIES, Kind

_HASHED_VALUES = 2**19


class StackedRows:
    """An open input."""

    def __init__(self, parts: list[Part], expected: Expected) -> None:
        self._parts, self._x_dtype = parts, expected.x_dtype
        self._current = self._parts[0]  # the only one that may hold rows in memory
        self._starts = np.cumsum([0, *(part.n for part in parts)])
        self._shapes = {kind: field.shape for kind, field in parts[0].fields.items()}
        if "x" in self._shapes and expected.x_shape is not None:
            self._shapes["x"] = expected.x_shape
        self._fingerprints: dict[tuple[bool, bool], str] = {}
        self._rounded: set[Kind] = set()
        self.info = self._describe()
        limits.check(f"{self.info.label}: the number of rows", self.info.n, limits.ROWS)

    def read(self, rows: Array, *, draws: bool = True, exact: bool = False) -> Block:
        """The rows with these increasing numbers; without draws and theirs unless `draws`."""
        rows = np.asarray(rows, np.int64)
        if len(rows) and (rows[0] < 0 or rows[-1] >= self.info.n or (np.diff(rows) < 0).any()):
            raise IndexError(f"row numbers must increase and lie below {self.info.n}")
        kinds = [kind for kind in self._shapes if draws or kind in ("theta", "x", *ROW_DENSITIES)]
        x_dtype = "float64" if exact else self._x_dtype
        arrays: dict[str, Array] = {"x": np.empty((len(rows), 0), x_dtype)}
        for kind in kinds:
            arrays[kind] = self._values(kind, rows, x_dtype)
            self._check(kind, rows, arrays[kind])
        if draws and len(rows) and any(part.weights for part in self._parts):
            counts = [part.effective_draws(own) for part, _, own in self._by_part(rows)]
            arrays["effective_draws"] = np.concatenate(counts)
        return Block(rows, **arrays)

    def window(self, span: range) -> "StackedRows":
        window = copy.copy(self)
        window._starts, window._fingerprints = self._starts - span.start, {}
        label = f"{self.info.label} (rows {span[0]:,}–{span[-1]:,})"
        window.info = replace(self.info, label=label, n=len(span))
        return window

    def fingerprint(self, exact: bool = False, sampled: bool = False) -> str:
        """A hash of the numbers, the same for every form and split of them."""
        if (exact, sampled) not in self._fingerprints:
            digest, n = hashlib.sha256(), self.info.n
            for kind, shape in sorted(self._shapes.items()):
                digest.update(f"{kind} {n} {squeezed(shape)}".encode())
                step = max(_HASHED_VALUES // math.prod(shape), 1)
                spans = sample_of(n, math.prod(shape)) if sampled else [range(n)]
                for rows in (np.arange(i, min(i + step, s.stop)) for s in spans for i in s[::step]):
                    values = self._values(kind, rows, "float64" if exact else "float32")
                    digest.update(values.astype(values.dtype.newbyteorder("<"), copy=False).data)
            self._fingerprints[exact, sampled] = digest.hexdigest()[:32]
        return self._fingerprints[exact, sampled]

    def locate(self, row: int) -> str:
        """The file and the row within it, for messages."""
        index = int(np.searchsorted(self._starts, row, side="right")) - 1
        return f"{self._parts[index].label}: row {row - self._starts[index]}"

    def _by_part(self, rows: Array) -> Iterator[tuple[Part, slice, Array]]:
        """Each part that has some of the rows, which of them, and its own numbers for them."""
        cuts = np.searchsorted(rows, self._starts)
        for index in np.flatnonzero(np.diff(cuts)):
            if self._parts[index] is not self._current:
                self._current.release()
                self._current = self._parts[index]
            span = slice(cuts[index], cuts[index + 1])
            yield self._current, span, rows[span] - self._starts[index]

    def _values(self, kind: Kind, rows: Array, x_dtype: str) -> Array:
        values = np.empty((len(rows), *self._shapes[kind]), x_dtype if kind == "x" else float)
        for part, span, own in self._by_part(rows):
            stored = part.read(kind, own)
            with np.errstate(over="ignore", invalid="ignore"):
                values[span] = stored.reshape(values[span].shape)
            if kind not in self._rounded and (what := _past_float64(stored)):
                self._rounded.add(kind)
                log.warning(
                    f"{part.label}: {NOUNS[kind]} has {what}, whose last digits no float64 holds. "
                    "If those matter, subtract an offset."
                )
        return values

    def _check(self, kind: Kind, rows: Array, values: Array) -> None:
        if kind in ("draws", "reference_draws"):
            why = f"{NOUNS[kind]} that are NaN or infinite. Every row needs all of its draws"
            self._refuse(rows, ~np.isfinite(values), why)
        elif kind in ("draws_log_prob", "theta_log_prob"):
            why = f"NaN or +inf in {kind}. Compute the log-densities again"
            self._refuse(rows, ~(values < np.inf), why)
        elif kind in ROW_DENSITIES:
            why = f"a {kind} that is not finite. Compute it again, for θ inside the prior"
            self._refuse(rows, ~np.isfinite(values), why)

    def _refuse(self, rows: Array, bad: Array, why: str) -> None:
        if bad.any():
            first = rows[bad.reshape(len(rows), -1).any(axis=1).argmax()]
            raise InputError(f"{self.locate(first)} has {why}.")

    def _describe(self) -> RowsInfo:
        first, others = self._parts[0], len(self._parts) - 1
        fields = first.fields
        theta = fields.get("theta") or fields.get("reference_draws")
        x, draws = fields.get("x"), fields.get("draws")
        return RowsInfo(
            label=f"{first.label} (and {others:,} more)" if others else first.label,
            n=int(self._starts[-1]),
            x_shape=self._shapes.get("x", (0,)),
            x_names=x.names if x else None,
            dim=theta.shape[-1] if theta else None,
            names=theta.names if theta else None,
            has_theta="theta" in fields,
            n_draws=draws.shape[0] if draws else 0,
            draws_dim=draws.shape[1] if draws else None,
            draws_names=draws.names if draws else None,
            has_draws_log_prob="draws_log_prob" in fields,
            has_theta_log_prob="theta_log_prob" in fields,
            row_bytes=sum(
                math.prod(shape) * np.dtype(self._x_dtype if kind == "x" else float).itemsize
                for kind, shape in self._shapes.items()
            ),
            x_dtype=self._x_dtype,
            caveats=tuple(dict.fromkeys(c for part in self._parts for c in part.caveats)),
            proposed="proposal_log_prob" in fields,
            near=tuple(
                part.near.read(np.arange(1)).reshape(self._shapes["x"]).astype(self._x_dtype)
                for part in self._parts
                if part.near
            ),
        )


def aligned(part: Part, first: Part) -> Part:
    """A later part, with its columns in the order of the first's."""
    for kind in part.fields.keys() ^ first.fields.keys():
        has, lacks = (part, first) if kind in part.fields else (first, part)
        raise InputError(
            f"{has.label} has {NOUNS[kind]} but {lacks.label} does not. "
            "The files of one set must hold the same arrays."
        )
    fields = {kind: _matched(kind, part.fields[kind], f) for kind, f in first.fields.items()}
    return replace(part, fields=fields)


def _matched(kind: Kind, field: Field, first: Field) -> Field:
    place, other = field.variable.place, first.variable.place
    if columns := locate(first.names, field.names):
        field = field.take(columns) if columns != list(range(field.shape[-1])) else field
    elif any(names and not numbering(names) for names in (first.names, field.names)):
        own, theirs = (listed(f.names) if f.names else "unnamed" for f in (field, first))
        raise InputError(
            f"The columns of {place} are {own}, but those of {other} are {theirs}. "
            "Files are matched by name: give their columns the same names."
        )
    if squeezed(field.shape) != squeezed(first.shape):
        raise InputError(
            f"A row of {place} has shape {field.shape}, but one of {other} has {first.shape}. "
            f"The files of one set must have {NOUNS[kind]} of one shape."
        )
    return field


def _past_float64(stored: Array) -> str | None:
    if stored.dtype.kind in "iu" and max(int(stored.max()), -int(stored.min())) > 2**53:
        return "whole numbers past 2⁵³"
    return "extended-precision numbers" if stored.dtype.char == "g" else None
