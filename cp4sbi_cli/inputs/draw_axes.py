"""Which axes of stored draws are the rows (N), the draws (S) and the parameters (D)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.fields import Field, Layout
from cp4sbi_cli.inputs.options import CHAIN, DRAW_ORDERS
from cp4sbi_cli.inputs.tree import Table, Variable, squeezed, whole
from cp4sbi_cli.inputs.vocabulary import is_chain, stem

# The share of a parameter's variance that may lie between the walkers, or between the steps.
_ALIKE = 0.1


@dataclass(frozen=True)
class DrawsShape:
    """What is known of an array of draws before its axes are settled."""

    flag: str  # the option that settles them
    told: str | None  # its value
    dim: int | None  # the likeliest number of parameters
    dims: range  # the possible ones


def fitting_orders(draws: Variable, n: int, known: DrawsShape) -> dict[str, Layout]:
    """The distinct axis orders in which the array is draws for n rows."""
    chain = _chain_layout(draws, n, known)
    if known.told == CHAIN or (chain and _named_chain(draws) and draws.shape[-1] == 1):
        return {CHAIN: chain} if chain else {}
    layouts: dict[object, tuple[str, Layout]] = {}
    for order in _orders(draws, known.told):
        layout = _layout(draws, order)
        dim = layout.shape[1]
        if layout.n == n and (dim == len(draws.names) if draws.names else dim in known.dims):
            layouts.setdefault(layout.effect(draws.shape), (order, layout))
    fitting = dict(layouts.values())
    if chain and not fitting and (chain.row_axis is not None or _is_one_posterior(draws)):
        return {CHAIN: chain}
    # Nobody stores a single draw.
    fitting = {o: layout for o, layout in fitting.items() if layout.shape[0] > 1} or fitting
    return {o: layout for o, layout in fitting.items() if layout.shape[1] == known.dim} or fitting


def orient_draws(draws: Variable, n: int, known: DrawsShape, mirrored: bool) -> Field:
    """Draws as (n, S, d). `mirrored` says that θ or x beside them had reversed axes."""
    fitting = fitting_orders(draws, n, known)
    if not fitting:
        told = f" in the order {known.told}" if known.told else ""
        dim = len(draws.names) if draws.names else known.dim or "parameters"
        chain = f", or pass {known.flag} {CHAIN} for one chain of several walkers"
        raise InputError(
            f"{draws.place} has shape {draws.shape}, which is not draws for {n:,} rows{told}. "
            f"It should be ({n}, draws, {dim}){chain if _chain_layout(draws, n, known) else ''}."
        )
    order = next(iter(fitting))
    if order == CHAIN:
        log.info(
            f"{draws.place} has shape {draws.shape}; reading its walkers end to end as "
            f"{fitting[order].shape[0]:,} draws per row. No burn-in is discarded."
        )
        return Field(draws, fitting[order], draws.names)
    if len(fitting) > 1 and not _documented_wins(draws, fitting, mirrored):
        orders = " or ".join(f"{known.flag} {_in_full(order)}" for order in fitting)
        raise InputError(
            f"{draws.place} has shape {draws.shape}, which can be read in more than one way. Pass "
            f"{orders} (N rows, S draws, D parameters; sbi's sample_batched gives SND)."
        )
    if not _documented(order) and not known.told:
        log.info(
            f"{draws.place} has shape {draws.shape}; reading it as {n:,} rows of "
            f"{fitting[order].shape[0]:,} draws ({known.flag} {_in_full(order)})."
        )
    return Field(draws, fitting[order], draws.names)


def per_draw(values: Variable, draws: Field) -> Field | None:
    """One number per draw, as (n, S); None if the array has another shape."""
    n, size = draws.n, draws.shape[0]
    axes = tuple(range(len(values.shape)))
    long = [axis for axis in axes if values.shape[axis] != 1]
    beside = values.shape == draws.variable.shape[:-1] and draws.layout.inner[-1] == len(axes)
    if beside and values.size == n * size:
        return Field(values, replace(draws.layout, inner=draws.layout.inner[:-1], shape=(size,)))
    if is_reordered(draws) or sorted(squeezed(values.shape)) != sorted(squeezed((n, size))):
        return None
    row_axis = next((axis for axis in long if values.shape[axis] == n), None)
    if n == size and n > 1:
        # Square, so it follows the draws.
        draw_axis = next(a for a in draws.layout.inner if draws.variable.shape[a] != 1)
        row_axis = long[(draws.layout.row_axis or 0) > draw_axis]
    inner = tuple(axis for axis in axes if axis != row_axis)
    return Field(values, Layout(row_axis, inner, n, (size,)))


def is_reordered(draws: Field) -> bool:
    """Whether it is a chain that is read walker by walker, though it is stored step by step."""
    inner, stored = draws.layout.inner, draws.variable.shape
    return len(inner) == 3 and inner[0] > inner[1] and 1 < stored[inner[0]] < draws.shape[0]


def per_row(values: Variable, n: int) -> Field | None:
    """One number per row, as (n,); None if the array has another shape."""
    if squeezed(values.shape) != squeezed((n,)):
        return None
    row_axis = values.shape.index(n) if n > 1 else None
    inner = tuple(axis for axis in range(len(values.shape)) if axis != row_axis)
    return Field(values, Layout(row_axis, inner, n, ()))


def _chain_layout(draws: Variable, n: int, known: DrawsShape) -> Layout | None:
    """(steps, walkers, d) as one row's draws, or (n, steps, walkers, d) as n rows'."""
    shape = draws.shape
    if known.told not in (None, CHAIN) or shape[:-3] not in ((n,), () if n == 1 else None):
        return None
    if len(shape) < 3 or not (
        shape[-1] == len(draws.names) if draws.names else shape[-1] in known.dims
    ):
        return None
    last = len(shape) - 1
    # Each walker's steps stay together.
    walkers, steps = sorted((last - 2, last - 1), key=shape.__getitem__)
    size = shape[walkers] * shape[steps]
    return Layout(0 if last == 3 else None, (walkers, steps, last), n, (size, shape[-1]))


def _named_chain(draws: Variable) -> bool:
    return is_chain(draws.place.key or stem(draws.place.file))


def _is_one_posterior(draws: Variable) -> bool:
    """Whether (·, ·, d) is one chain, and not the draws of several observations.

    Unless its name says so, its slices must be so alike that pooling them would do no harm.
    """
    if _named_chain(draws):
        return True
    if draws.size > limits.DRAW_VALUES or min(draws.shape[:2]) < 2:
        return False
    values = whole(draws.values).astype(np.float64)
    with np.errstate(all="ignore"):
        shares = [
            values.mean(axis).var(0) / values.var((0, 1)) - 1 / draws.shape[axis] for axis in (0, 1)
        ]
    return bool(np.max(shares) < _ALIKE)


def _long_axes(draws: Variable) -> list[int]:
    last = len(draws.shape) - 1 if isinstance(draws.values, Table) else None
    return [axis for axis, size in enumerate(draws.shape) if size != 1 or axis == last]


def _orders(draws: Variable, told: str | None) -> list[str]:
    """Letters for the axes that are longer than one."""
    rank = len(_long_axes(draws))
    orders = [
        order
        for full in ([told] if told else DRAW_ORDERS)
        for dropped in ("", "N", "D", "S", "ND", "NS", "SD", "NSD")
        if len(order := "".join(letter for letter in full if letter not in dropped)) == rank
    ]
    if isinstance(draws.values, Table):
        orders = [order for order in orders if order.endswith("D")]
    return list(dict.fromkeys(orders))


def _layout(draws: Variable, order: str) -> Layout:
    axis = dict(zip(order, _long_axes(draws), strict=True))
    n, size, dim = (draws.shape[axis[letter]] if letter in axis else 1 for letter in "NSD")
    short = [a for a in range(len(draws.shape)) if a not in axis.values()]
    inner = (*(axis[letter] for letter in "SD" if letter in axis), *short)
    return Layout(axis.get("N"), inner, n, (size, dim))


def _documented(order: str) -> bool:
    return order == "".join(letter for letter in "NSD" if letter in order)


def _in_full(order: str) -> str:
    return ("" if "N" in order else "N") + order + "".join(c for c in "SD" if c not in order)


def _documented_wins(draws: Variable, fitting: dict[str, Layout], mirrored: bool) -> bool:
    order, layout = next(iter(fitting.items()))
    if not _documented(order) or mirrored or draws.major == "columns":
        return False
    if layout.n != layout.shape[0] or layout.n == 1:
        return True
    # As many draws as rows: only the numbers can tell the documented order from sbi's.
    corner = draws.values[tuple(slice(64) for _ in draws.shape)]
    size = min(layout.n, 64)
    corner = np.asarray(corner, np.float64).reshape(size, size, -1)
    return _varies_by_row(corner) and not _varies_by_row(corner.swapaxes(0, 1))


def _varies_by_row(draws: Array) -> bool:
    """(n, S, d) → whether some parameter's mean differs between rows far beyond chance."""
    n, size = draws.shape[:2]
    with np.errstate(all="ignore"):
        ratio = size * draws.mean(1).var(0, ddof=1) / draws.var(1, ddof=1).mean(0)
    # An F ratio: by chance it is 1, with a standard deviation near √(2 / (n − 1)).
    return bool(np.any(ratio > 1 + 12 * math.sqrt(2 / (n - 1))))
