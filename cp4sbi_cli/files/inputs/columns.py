"""Putting columns in order by name."""

import math
from dataclasses import replace

from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.files.inputs.fields import Field
from cp4sbi_cli.files.inputs.names import check_distinct, chosen, listed, locate, numbering
from cp4sbi_cli.files.inputs.request import Request, columns_flag
from cp4sbi_cli.files.inputs.tree import Table, Variable, squeezed
from cp4sbi_cli.files.inputs.vocabulary import Kind, column_kind, is_diagnostic, is_index, is_weight


def told_columns(kind: Kind, variable: Variable, request: Request) -> Variable:
    """The columns that the user lists; without a list, all but a table's index."""
    names, told = variable.names, request.columns(kind)
    if told is None:
        if not names or not isinstance(variable.values, Table):
            return variable
        known = request.names(kind) or ()
        labels = {n for n in names if is_index(n) or (n in variable.labels and not column_kind(n))}
        labels -= set(known)
        kept = [i for i, name in enumerate(names) if name not in labels]
        if remarks := [name for name in names if name in labels and not is_index(name)]:
            log.info(f"{variable.place}: not using {listed(remarks)}, which hold no numbers.")
        return variable.take(kept) if 0 < len(kept) < len(names) else variable
    if variable.picked:
        return variable
    if not variable.shape or (names and len(names) != variable.shape[-1]):
        raise InputError(f"{variable.place}: {columns_flag(kind)} needs columns on the last axis.")
    labels = names or tuple(map(str, range(variable.shape[-1])))
    return variable.take(chosen(variable.place, columns_flag(kind), told, labels))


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
    place, known, shape = field.variable.place, request.expected.x_names, request.expected.x_shape
    if (names := field.names) is None:
        return field
    check_distinct(place, names)
    if found := locate(known, names):
        field = replace(field.take(found), names=known)
    elif known and not (numbering(known) or numbering(names) or request.columns("x")):
        raise InputError(
            f"{place} has the columns {listed(names)}, but x should be {listed(known)}. "
            "Rename them, or list the ones that stand for these, in order, with --x-columns."
        )
    else:
        field = _by_position("x", field, request, matched=False)
        field = replace(field, names=known) if known else field
    if shape is not None and squeezed(field.shape) != squeezed(shape):
        raise InputError(
            f"{place} has {math.prod(field.shape)} columns of x, but one x should be of shape "
            f"{shape}. Choose the columns with --x-columns, or check the posterior."
        )
    return field


def parameters_only(draws: Field, known: tuple[str, ...] | None) -> Field:
    """Draws without the sampler's own columns, such as chain, log_prob and weight."""
    names = draws.names or ()
    kept = [
        i
        for i, name in enumerate(names)
        if name in (known or ()) or not (is_diagnostic(name) or is_weight(name) or is_index(name))
    ]
    return draws.take(kept) if 0 < len(kept) < len(names) else draws


def settle_draws(draws: Field, theta: Field | None, request: Request) -> Field:
    """Stored draws with their columns in the order of θ's, or else of the posterior's."""
    target = (theta.names if theta else None) or request.expected.names
    if draws.names is None:
        same = theta is not None and theta.shape[-1] == draws.shape[-1]
        return replace(draws, names=theta.names) if theta and same else draws
    check_distinct(draws.variable.place, draws.names)
    if target and (places := locate(draws.names, target)):
        order = sorted(range(len(places)), key=places.__getitem__)
        return replace(draws.take(order), names=tuple(target[places[i]] for i in order))
    if found := locate(target, draws.names):
        left_out = [name for i, name in enumerate(draws.names) if i not in found]
        log.info(f"{draws.variable.place}: not using the columns {listed(left_out)}.")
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
        return field if order == sorted(order) else field.take(order)
    if not field.variable.ordered and not matched and field.shape[-1] > 1:
        raise InputError(
            f"{field.variable.place} does not record the order of its columns "
            f"({listed(field.names or ())}), and there are no names to match them to. "
            f"List them in the posterior's order with {columns_flag(kind)}."
        )
    return field
