"""The arrays of one file, or of one pair of files, checked against each other."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs import columns
from cp4sbi_cli.inputs.axes import orient
from cp4sbi_cli.inputs.draw_axes import (
    DrawsShape,
    fitting_orders,
    is_reordered,
    orient_draws,
    per_draw,
    per_row,
)
from cp4sbi_cli.inputs.fields import Field, Layout
from cp4sbi_cli.inputs.names import locate
from cp4sbi_cli.inputs.request import Request
from cp4sbi_cli.inputs.tree import Table, Variable, squeezed
from cp4sbi_cli.inputs.vocabulary import ROW_DENSITIES, Kind
from cp4sbi_cli.inputs.weights import Weights, find_weights, row_weights

_DRAWS: tuple[Kind, ...] = ("reference_draws", "draws")


@dataclass(frozen=True)
class Part:
    """Rows that come from the same files."""

    label: str
    fields: dict[Kind, Field]
    weights: dict[Kind, Weights]
    caveats: tuple[str, ...]
    near: Field | None = None  # one row: the observation that these were proposed for

    @property
    def n(self) -> int:
        return next(iter(self.fields.values())).n

    def read(self, kind: Kind, rows: Array) -> Array:
        """(B,) increasing row numbers → (B, …) in the stored type, equally weighted."""
        values = self.fields[kind].read(rows)
        if weights := self.weights.get("draws" if kind == "draws_log_prob" else kind):
            return values[np.arange(len(rows))[:, None], weights.choose(rows)]
        return values

    def effective_draws(self, rows: Array) -> Array:
        """(B,) increasing row numbers → (B,) how many draws the weighted ones are worth."""
        counts = [weights.effective(rows) for weights in self.weights.values()]
        return np.min([np.full(len(rows), np.inf), *counts], axis=0)

    def release(self) -> None:
        """Forget the rows that were read ahead."""
        for field in (*self.fields.values(), *(each.field for each in self.weights.values())):
            field.release()


def build_part(label: str, found: dict[Kind, Variable], request: Request) -> Part:
    """Settle the axes and columns of the arrays that were found."""
    for variable in found.values():
        if variable.size == 0:
            raise InputError(f"{variable.place} is empty: its shape is {variable.shape}.")
        limits.check(f"{variable.place}: the longest axis", max(variable.shape or [1]), limits.ROWS)
    fields = _oriented(found, request)
    as_found = fields.get("theta")
    if as_found:
        matched = "draws" in found and locate(found["draws"].names, as_found.names) is not None
        fields["theta"] = columns.settle_parameters(as_found, request, matched)
    if "x" in fields:
        fields["x"] = columns.settle_x(fields["x"], request)
    weights: dict[Kind, Weights] = {}
    for kind in (kind for kind in _DRAWS if kind in found):
        draws = _draws(kind, found, fields, request)
        if draws.names is None and kind == "draws":
            draws = replace(draws, names=columns.names_for_draws(draws, as_found, request))
        theta = fields.get("theta") or fields.get("reference_draws")
        known = (theta.names if theta else None) or request.expected.names
        dim = request.expected.dim or (theta.shape[-1] if theta else None)
        parameters, weighing = columns.sampler_columns(draws, known, dim)
        if weight := find_weights(draws, weighing, request):
            weights[kind] = weight
        density = _density_column(draws, known)
        if 0 < len(parameters) < draws.shape[1]:
            draws = draws.take(parameters)
        fields |= _settled(kind, draws, density, theta, found, request)
    caveats = row_weights(fields["theta"], request) if request.role == "simulations" else ()
    near = None
    if "proposal_log_prob" in found:
        n = fields["theta"].n
        for kind in (kind for kind in ROW_DENSITIES if kind in found):
            fields[kind] = per_row(found[kind], n) or _misfit(found[kind], (n,), "row")
        near = _observation(found["near"], fields["x"]) if "near" in found else None
    part = Part(label, fields, weights, tuple(caveats), near)
    for weight in weights.values():
        weight.choose(np.arange(1))  # refuse before any work is done
    part.release()
    return part


def _observation(near: Variable, x: Field) -> Field:
    if squeezed(near.shape) != squeezed(x.shape):
        raise InputError(
            f"{near.place} has shape {near.shape}, but a row of {x.variable.place} has {x.shape}. "
            "The simulations must be of the same form as the observation."
        )
    return Field(near, Layout(None, tuple(range(len(near.shape))), 1, x.shape))


def _oriented(found: dict[Kind, Variable], request: Request) -> dict[Kind, Field]:
    """θ and x with their axes settled, and the columns that the user lists."""

    def draws_fit(n: int) -> bool:
        return all(
            fitting_orders(found[kind], n, _draws_shape(kind, None, request))
            for kind in _DRAWS
            if kind in found
        )

    kinds: tuple[Kind, ...] = ("theta", "x")
    variables = {k: columns.table_columns(k, found[k], request) for k in kinds if k in found}
    fields = orient(variables, request, draws_fit)
    fields = {kind: columns.array_columns(kind, f, request) for kind, f in fields.items()}
    if theta := fields.get("theta"):
        place = theta.variable.place
        limits.check(f"{place}: the number of parameters", theta.shape[0], limits.DIMENSIONS)
    if x := fields.get("x"):
        limits.check(f"{x.variable.place}: the size of one x", math.prod(x.shape), limits.X_VALUES)
    return fields


def _draws_shape(kind: Kind, theta: Field | None, request: Request) -> DrawsShape:
    dim, options, any_size = request.expected.dim, request.options, 2**63
    if kind == "reference_draws":
        return DrawsShape(
            "--reference-axes", options.reference_axes, dim, range(dim or 1, any_size)
        )
    width = theta.shape[-1] if theta else None
    dims = range(dim, dim + 1) if dim else range(1, width + 1 if width else any_size)
    return DrawsShape("--draws-axes", options.draws_axes, dim or width, dims)


def _draws(
    kind: Kind, found: dict[Kind, Variable], fields: dict[Kind, Field], request: Request
) -> Field:
    variable, x = found[kind], fields["x"]
    if "weights" in found:
        variable = replace(variable, weights=(found["weights"], *variable.weights))
    known = _draws_shape(kind, fields.get("theta") or fields.get("reference_draws"), request)
    mirrored = any(f.layout.row_axis for k, f in fields.items() if k in ("theta", "x"))
    draws = orient_draws(variable, x.n, known, mirrored)
    size, dim = draws.shape
    limits.check(f"{variable.place}: the number of parameters", dim, limits.DIMENSIONS)
    limits.check(f"{variable.place}: the number of draws per row", size, limits.DRAWS)
    limits.check(f"{variable.place}: draws × parameters per row", size * dim, limits.DRAW_VALUES)
    return draws


def _settled(
    kind: Kind,
    draws: Field,
    own_density: Field | None,
    theta: Field | None,
    found: dict[Kind, Variable],
    request: Request,
) -> dict[Kind, Field]:
    """The draws with their columns in order, and the densities that go with them."""
    width = draws.shape[1]
    if told := locate(request.columns("theta"), draws.names):
        draws = draws.take(told)
    if kind == "reference_draws":
        return {kind: columns.settle_parameters(draws, request)}
    draws = columns.settle_draws(draws, theta, request)
    fields: dict[Kind, Field] = {kind: draws}
    if draws.shape[1] < width:
        return fields  # a joint density is not the density of some of the columns
    if values := found.get("draws_log_prob"):
        shape = draws.variable.shape[:-1] if is_reordered(draws) else (draws.n, draws.shape[0])
        fields["draws_log_prob"] = per_draw(values, draws) or _misfit(values, shape, "draw")
    elif own_density:
        fields["draws_log_prob"] = own_density
    if (values := found.get("theta_log_prob")) and "theta" in found:
        fields["theta_log_prob"] = per_row(values, draws.n) or _misfit(values, (draws.n,), "row")
    return fields


def _density_column(draws: Field, known: tuple[str, ...] | None) -> Field | None:
    """A column named log_prob in a table of draws, as DINGO writes one."""
    found = locate(["log_prob"], draws.names)
    if not found or "log_prob" in (known or ()) or not isinstance(draws.variable.values, Table):
        return None
    column = draws.take(found)
    return Field(column.variable, replace(column.layout, shape=draws.shape[:1]))


def _misfit(values: Variable, shape: tuple[int, ...], each: str) -> Field:
    raise InputError(
        f"{values.place} has shape {values.shape} but should have {shape}: "
        f"one log-density per {each}."
    )
