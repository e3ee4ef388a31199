"""Putting columns in order by name."""

import math
from dataclasses import replace

from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.fields import Field
from cp4sbi_cli.inputs.names import check_distinct, chosen, listed, locate, numbering
from cp4sbi_cli.inputs.request import Request, columns_flag
from cp4sbi_cli.inputs.tree import Table, Variable, squeezed
from cp4sbi_cli.inputs.vocabulary import (
    Kind,
    column_kind,
    is_diagnostic,
    is_index,
    is_plain_weight,
    may_be_weight,
    plain,
)


def label_columns(table: Variable) -> set[str]:
    """The columns of a table that number or describe its rows. A spectral index does neither."""
    if not isinstance(table.values, Table):
        return set()
    labels = {name for name in table.labels if not column_kind(name)}
    for i, name in enumerate(table.names or ()):
        if is_index(name) and name not in table.labels:
            values = table.take([i]).values[tuple(slice(100) for _ in table.shape)]
            if (values % 1 == 0).all():
                labels.add(name)
    return labels


def table_columns(kind: Kind, variable: Variable, request: Request) -> Variable:
    """Of a table, the columns that the user lists; without a list, all but its labels."""
    if not isinstance(variable.values, Table) or variable.picked:
        return variable
    names = variable.names or tuple(map(str, range(variable.shape[-1])))
    if told := request.columns(kind):
        columns = chosen(variable.place, columns_flag(kind), told, names)
        return replace(variable.take(columns), picked=True)
    labels = label_columns(variable) - set(request.names(kind) or ())
    kept = [i for i, name in enumerate(names) if name not in labels]
    return variable.take(kept) if 0 < len(kept) < len(names) else variable


def array_columns(kind: Kind, field: Field, request: Request) -> Field:
    """Of a plain array, whose axes had to be settled first, the columns that the user lists."""
    if field.variable.picked or not (told := request.columns(kind)):
        return field
    names = field.names or tuple(map(str, range(field.shape[-1])))
    return field.take(chosen(field.variable.place, columns_flag(kind), told, names))


def settle_parameters(field: Field, request: Request, matched: bool = False) -> Field:
    """θ or reference draws, all columns kept, with names spelled as the posterior has them.

    `matched` says that the order of the columns does not matter, whatever the posterior's names.
    """
    if field.names is None:
        return field
    check_distinct(field.variable.place, field.names)
    known = request.expected.names
    if found := locate(known, field.names):
        spelling = dict(zip(found, known or (), strict=True))
        return replace(field, names=tuple(spelling.get(i, n) for i, n in enumerate(field.names)))
    field = _by_position("theta", field, request, matched)
    # parameter_1, parameter_2, … say no more than the position does.
    return replace(field, names=None) if known and numbering(field.names) else field


def settle_x(field: Field, request: Request) -> Field:
    """x with the posterior's columns, in the posterior's shape."""
    field, shape = _x_by_name(field, request), request.expected.x_shape
    if shape is not None and squeezed(field.shape) != squeezed(shape):
        raise InputError(
            f"{field.variable.place} has {math.prod(field.shape)} columns of x, but one x should "
            f"be of shape {shape}. Choose the columns with --x-columns, or check the posterior."
        )
    return field


def _x_by_name(field: Field, request: Request) -> Field:
    place, names, known = field.variable.place, field.names, request.expected.x_names
    if names is None:
        return field
    check_distinct(place, names)
    if found := locate(known, names):
        return replace(field.take(found), names=known)
    if known and not (numbering(known) or numbering(names) or request.columns("x")):
        raise InputError(
            f"{place} has the columns {listed(names)}, but x should be {listed(known)}. "
            "Rename them, or list the ones that stand for these, in order, with --x-columns."
        )
    field = _by_position("x", field, request, matched=False)
    return replace(field, names=known) if known else field


def names_for_draws(draws: Field, theta: Field | None, request: Request) -> tuple[str, ...] | None:
    """The order of draws that name no columns, given θ's columns as they were found."""
    known = request.expected.names
    if theta is None or theta.shape[0] != draws.shape[1]:
        return known if known and len(known) == draws.shape[1] else None
    places = locate(known, theta.names)
    if places is None or places == sorted(places) or len(places) < theta.shape[0]:
        return theta.names
    # Where the file gives θ no order, the draws can only be in the calibrator's.
    names = theta.names if theta.variable.ordered or request.columns("theta") else known
    log.info(f"{theta.variable.place.file}: taking unnamed draws to be {listed(names or ())}.")
    return names


def sampler_columns(
    draws: Field, known: tuple[str, ...] | None, dim: int | None
) -> tuple[list[int], list[int]]:
    """The columns of draws that are parameters, and those that are weights, likeliest first.

    The rest are the sampler's records, such as chain and log_prob. `known` names are parameters,
    and so is a w or a body_weight without which there would be fewer than `dim`.
    """
    names, labels = draws.names or (), label_columns(draws.variable)
    own = {i for name in known or () for i in locate([name], names) or ()}
    kept = [i for i, n in enumerate(names) if i in own or not (is_diagnostic(n) or n in labels)]
    weights = [i for i in kept if i not in own and may_be_weight(names[i])]
    weights.sort(key=lambda i: (not is_plain_weight(names[i]), plain(names[i]) != "w"))
    if dim is not None and not own:
        plainly = sum(is_plain_weight(names[i]) for i in weights) if len(kept) != dim else 0
        weights = weights[: max(len(kept) - dim, plainly)]
    return [i for i in kept if i not in weights], weights


def settle_draws(draws: Field, theta: Field | None, request: Request) -> Field:
    """Stored draws with their columns in the order of θ's, or else of the posterior's."""
    target = (theta.names if theta else None) or request.expected.names
    if draws.names is None:
        return draws
    check_distinct(draws.variable.place, draws.names)
    if target and (places := locate(draws.names, target)):
        order = sorted(range(len(places)), key=places.__getitem__)
        return replace(draws.take(order), names=tuple(target[places[i]] for i in order))
    if found := locate(target, draws.names):
        return replace(draws.take(found), names=target)
    if target and not numbering(target) and not numbering(draws.names):
        raise InputError(
            f"{draws.variable.place} has the columns {listed(draws.names)}, but the parameters "
            f"are {listed(target)}. Give them the same names."
        )
    draws = _by_position("theta", draws, request, matched=False)
    same = target is not None and len(target) == draws.shape[-1]
    return replace(draws, names=target if same else None) if target else draws


def _by_position(kind: Kind, field: Field, request: Request, matched: bool) -> Field:
    """Named columns that will be used by position, so their order has to be known."""
    if request.columns(kind):
        return field
    if order := numbering(field.names):
        if order == sorted(order):
            return field
        log.info(f"{field.variable.place}: putting the columns in the order of their numbers.")
        return field.take(order)
    if not field.variable.ordered and not matched and field.shape[-1] > 1:
        raise InputError(
            f"{field.variable.place} does not record the order of its columns "
            f"({listed(field.names or ())}), and there are no names to match them to. "
            f"List them in the posterior's order with {columns_flag(kind)}."
        )
    return field
