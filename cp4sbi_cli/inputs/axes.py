"""Which axis of θ and of x counts the rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.fields import Field, Layout
from cp4sbi_cli.inputs.request import Request
from cp4sbi_cli.inputs.tree import Table, Variable, squeezed
from cp4sbi_cli.inputs.vocabulary import Kind

# With nothing to check it against, θ in a file has its rows first unless it is wider than both.
_USUAL_DIM, _WIDTH_PER_ROW = 30, 5

# Its name, the axis of the rows, and the other axes.
_Order = tuple[str, int | None, tuple[int, ...]]


@dataclass(frozen=True)
class _Reading:
    how: str  # a value of --axes, or "single"
    layout: Layout
    likely: bool = True

    @property
    def documented(self) -> bool:
        return self.how == "rows-first"


def orient(
    variables: dict[Kind, Variable], request: Request, draws_fit: Callable[[int], bool]
) -> dict[Kind, Field]:
    """θ and x, whichever are there, with their axes settled.

    `draws_fit` says whether the draws beside them could be for that many rows.
    """
    readings = [_readings(kind, variable, request) for kind, variable in variables.items()]
    agreeing = [c for c in product(*readings) if len({r.layout.n for r in c}) == 1]
    # A reading that is neither documented nor likely would only hide a mistake in the lengths.
    agreeing = [c for c in agreeing if all(r.likely or r.documented for r in c)]
    if not agreeing:
        theta, x = (next((r for r in each if r.likely), each[0]) for each in readings)
        raise InputError(
            f"{variables['theta'].place} has {theta.layout.n} rows but "
            f"{_beside(variables['x'], variables['theta'])} has {x.layout.n}. "
            "Each simulation needs both."
        )
    fitting = [c for c in agreeing if draws_fit(c[0].layout.n)] or agreeing
    fitting = [c for c in fitting if all(r.likely for r in c)] or fitting
    choice = _choose(fitting, list(variables.values()), request)
    fields = {}
    for (kind, variable), reading in zip(variables.items(), choice, strict=True):
        if reading.how in ("reversed", "rows-last") and not request.options.axes:
            log.info(
                f"{variable.place} has shape {variable.shape}; reading its last axis as the "
                f"{reading.layout.n:,} rows (--axes {reading.how})."
            )
        fields[kind] = Field(variable, reading.layout, variable.names)
    return fields


def _beside(variable: Variable, other: Variable) -> str:
    same_file = variable.place.file == other.place.file
    return variable.place.key if same_file and variable.place.key else str(variable.place)


def _choose(
    fitting: list[tuple[_Reading, ...]], variables: list[Variable], request: Request
) -> tuple[_Reading, ...]:
    if len(fitting) == 1:
        return fitting[0]
    marked = any(variable.major == "columns" for variable in variables)
    documented = [c for c in fitting if all(r.documented for r in c)]
    mirrored = [c for c in fitting if all(r.how == "reversed" for r in c)]
    shapes = " and ".join(f"{v.place.key or v.place.file} {v.shape}" for v in variables)
    if marked and len(mirrored) == 1 and not any(r.documented for c in fitting for r in c):
        return mirrored[0]
    if documented and not marked:
        if not mirrored or all(variable.major == "rows" for variable in variables):
            return documented[0]
        n = documented[0][0].layout.n
        # Two observations of two numbers are too common to refuse; two simulations are not.
        if request.role != "simulations" or mirrored[0][0].layout.n != n:
            if mirrored[0][0].layout.n == n or (n > 1 and len(variables) > 1):
                log.info(
                    f"{variables[0].place.file}: reading {shapes} with rows first. "
                    "If Julia or R wrote it, check whether it needs --axes reversed."
                )
            return documented[0]
    raise InputError(
        f"{variables[0].place.file}: the axes of {shapes} can be read in more than one way. Pass "
        "--axes rows-first, --axes reversed (as MATLAB, Julia and R save) or --axes rows-last."
    )


def _readings(kind: Kind, variable: Variable, request: Request) -> list[_Reading]:
    """The distinct ways to read an array that suit the posterior."""
    distinct: dict[object, _Reading] = {}
    for how, row_axis, inner in _orders(variable, request):
        n = 1 if row_axis is None else variable.shape[row_axis]
        stored = tuple(variable.shape[axis] for axis in inner)
        shape = (_theta_shape if kind == "theta" else _x_shape)(stored, variable, request)
        if shape is not None:
            layout = Layout(row_axis, inner, n, shape)
            likely = kind == "x" or _likely_theta(how, layout, variable, request)
            distinct.setdefault(layout.effect(variable.shape), _Reading(how, layout, likely))
    if not distinct:
        raise _misfit(kind, variable, request)
    readings = list(distinct.values())
    if not any(reading.likely or reading.documented for reading in readings):
        raise _misfit(kind, variable, request)
    return readings


def _orders(variable: Variable, request: Request) -> list[_Order]:
    axes, told = tuple(range(len(variable.shape))), request.options.axes
    first: _Order = ("rows-first", 0, axes[1:])
    if isinstance(variable.values, Table):
        rows = [axis for axis in axes[:-1] if variable.shape[axis] != 1]
        row_axis = rows[0] if rows else None
        inner = tuple(axis for axis in axes if axis != row_axis)
        return [("rows-first", row_axis, inner)] if len(rows) < 2 else []
    if len(axes) < 2:
        return [first, ("single", None, axes)] if axes else [("rows-first", None, ())]
    orders = [first, ("reversed", axes[-1], axes[-2::-1]), ("rows-last", axes[-1], axes[:-1])]
    orders = [order for order in orders if told in (None, order[0])]
    if told is not None and request.expected.x_shape is None:
        return orders
    mirrored = told == "reversed" or (told is None and variable.major == "columns")
    return [*orders, ("single", None, axes[::-1] if mirrored else axes)]


def _theta_shape(stored: tuple[int, ...], theta: Variable, request: Request) -> tuple[int] | None:
    dim = math.prod(stored)
    if len(squeezed(stored)) > 1 or (theta.names and dim != len(theta.names)):
        return None
    return (dim,) if dim >= (request.expected.dim or 1) else None


def _likely_theta(how: str, layout: Layout, theta: Variable, request: Request) -> bool:
    """θ has the posterior's width, or named columns, or more rows than columns."""
    (dim,) = layout.shape
    if how == "rows-first" and request.expected.dim is None and theta.major != "columns":
        trusted = theta.names or request.options.axes or theta.major == "rows"
        return bool(trusted or dim <= max(_WIDTH_PER_ROW * layout.n, _USUAL_DIM))
    told = how in (request.options.axes, "single")
    return bool(told or theta.names or dim == request.expected.dim or layout.n >= dim)


def _x_shape(stored: tuple[int, ...], x: Variable, request: Request) -> tuple[int, ...] | None:
    if x.names:
        # Its columns are yet to be chosen by name.
        return (len(x.names),) if squeezed(stored) == squeezed([len(x.names)]) else None
    if request.columns("x") and not x.picked:
        return (math.prod(stored),) if len(squeezed(stored)) < 2 else None
    expected = request.expected.x_shape
    if expected is None:
        return stored or (1,)
    return expected if squeezed(stored) == squeezed(expected) else None


def _misfit(kind: Kind, variable: Variable, request: Request) -> InputError:
    start, expected = f"{variable.place} has shape {variable.shape}", request.expected
    if variable.names and len(variable.names) not in (variable.shape or (1,)):
        return InputError(f"{start} but {len(variable.names)} names. Give one name per column.")
    told = f" with --axes {request.options.axes}" if request.options.axes else ""
    if kind == "x":
        by_column = variable.names or (request.columns("x") and not variable.picked)
        one = "a row of columns" if by_column else f"of shape {expected.x_shape}"
        return InputError(
            f"{start}, but one x should be {one}{told}. "
            "Check that it is the x that the posterior was trained on."
        )
    return InputError(
        f"{start}, but θ should have shape (rows, {expected.dim or 'parameters'}){told}. "
        "Check that it holds the posterior's parameters."
    )
