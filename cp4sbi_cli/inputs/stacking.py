"""Parts one after another, as the Rows that the rest of the tool reads."""

import hashlib
import math
from dataclasses import replace

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.fields import Field
from cp4sbi_cli.inputs.names import listed, locate, numbering
from cp4sbi_cli.inputs.parts import Part
from cp4sbi_cli.inputs.rows import Block, RowsInfo
from cp4sbi_cli.inputs.tree import squeezed
from cp4sbi_cli.inputs.vocabulary import NOUNS, Kind

_HASHED_VALUES = 2**19


class StackedRows:
    """An open input."""

    def __init__(self, parts: list[Part], x_shape: tuple[int, ...] | None) -> None:
        self._parts = [parts[0], *(_aligned(part, parts[0]) for part in parts[1:])]
        self._current = self._parts[0]  # the only one that may hold rows in memory
        self._starts = np.cumsum([0, *(part.n for part in parts)])
        self._shapes = {kind: field.shape for kind, field in parts[0].fields.items()}
        if "x" in self._shapes and x_shape is not None:
            self._shapes["x"] = x_shape
        self._fingerprint: str | None = None
        self.info = self._describe()
        limits.check(f"{self.info.label}: the number of rows", self.info.n, limits.ROWS)

    def read(self, rows: Array, *, draws: bool = True) -> Block:
        """The rows with these increasing numbers; only θ and x unless `draws`."""
        rows = np.asarray(rows, np.int64)
        if len(rows) and (rows[0] < 0 or rows[-1] >= self.info.n or (np.diff(rows) < 0).any()):
            raise IndexError(f"row numbers must increase and lie below {self.info.n}")
        kinds = [kind for kind in self._shapes if draws or kind in ("theta", "x")]
        arrays: dict[str, Array] = {"x": np.empty((len(rows), 0), np.float32)}
        for kind in kinds:
            arrays[kind] = self._values(kind, rows)
            self._check(kind, rows, arrays[kind])
        return Block(rows, **arrays)

    def fingerprint(self) -> str:
        """A hash of the numbers, the same for every form and split of them."""
        if self._fingerprint is None:
            digest, n = hashlib.sha256(), self.info.n
            for kind, shape in sorted(self._shapes.items()):
                digest.update(f"{kind} {n} {squeezed(shape)}".encode())
                step = max(_HASHED_VALUES // math.prod(shape), 1)
                for start in range(0, n, step):
                    values = self._values(kind, np.arange(start, min(start + step, n)))
                    digest.update(values.astype(values.dtype.newbyteorder("<"), copy=False).data)
            self._fingerprint = digest.hexdigest()[:32]
        return self._fingerprint

    def locate(self, row: int) -> str:
        """The file and the row within it, for messages."""
        index = int(np.searchsorted(self._starts, row, side="right")) - 1
        return f"{self._parts[index].label}: row {row - self._starts[index]}"

    def _values(self, kind: Kind, rows: Array) -> Array:
        values = np.empty((len(rows), *self._shapes[kind]), np.float32 if kind == "x" else float)
        cuts = np.searchsorted(rows, self._starts)
        for index in np.flatnonzero(np.diff(cuts)):
            span = slice(cuts[index], cuts[index + 1])
            if self._parts[index] is not self._current:
                self._current.release()
                self._current = self._parts[index]
            stored = self._current.read(kind, rows[span] - self._starts[index])
            stored = stored.reshape(values[span].shape)
            with np.errstate(over="ignore", invalid="ignore"):
                values[span] = stored
            if kind == "x" and stored.itemsize > 4 and np.isinf(values[span]).any():
                # Left as inf, it would pass for a failed simulation.
                lost = np.isinf(values[span]) & np.isfinite(stored)
                self._refuse(rows[span], lost, "an x too large for float32. Rescale x")
        return values

    def _check(self, kind: Kind, rows: Array, values: Array) -> None:
        if kind in ("draws", "reference_draws"):
            why = f"{NOUNS[kind]} that are NaN or infinite. Every row needs all of its draws"
            self._refuse(rows, ~np.isfinite(values), why)
        elif kind in ("draws_log_prob", "theta_log_prob"):
            why = f"NaN or +inf in {kind}. Compute the log-densities again"
            self._refuse(rows, ~(values < np.inf), why)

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
            row_bytes=sum(math.prod(s) * (4 if k == "x" else 8) for k, s in self._shapes.items()),
            caveats=tuple(dict.fromkeys(c for part in self._parts for c in part.caveats)),
        )


def _aligned(part: Part, first: Part) -> Part:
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
