"""What a file of one array or one table holds, going by its columns and its name."""

import math
from dataclasses import replace

from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.columns import label_columns
from cp4sbi_cli.inputs.names import chosen, listed, locate
from cp4sbi_cli.inputs.request import Request, columns_flag
from cp4sbi_cli.inputs.tree import Table, Variable
from cp4sbi_cli.inputs.vocabulary import (
    ALIASES,
    KEY_FLAGS,
    NOUNS,
    ROW_DENSITIES,
    Kind,
    column_kind,
    file_kind,
    is_plain_weight,
    is_weight,
    plain,
    stem,
)


def split_table(table: Variable, request: Request, alone: bool) -> dict[Kind, Variable]:
    """The wanted arrays in a table. Unless it is `alone`, other files may have the rest."""
    names = [*map(plain, table.names or ())]
    kinds = [kind for kind in ROW_DENSITIES if kind in request.wanted]
    own = {kind: i for kind in kinds for i, name in enumerate(names) if name in ALIASES[kind]}
    if "proposal_log_prob" not in own:
        return _arrays(table, request, alone)
    rest = [i for i in range(len(names)) if i not in own.values()]
    arrays = _arrays(table.take(rest), request, alone) if rest else {}
    return arrays | {kind: table.take([i]) for kind, i in own.items()}


def _arrays(table: Variable, request: Request, alone: bool) -> dict[Kind, Variable]:
    file = table.place.file
    for kind in KEY_FLAGS:
        if not alone and request.key(kind) in (stem(file), file):
            return {kind: table}
    named = file_kind(file)
    if not alone and not _mixed(table, request):
        shown = _kind_of_columns(table, request) if named in (None, "x") else None
        if whole := _whole(shown, request) or _whole(named, request):
            return {whole: table}
        if named is not None and (request.role != "points" or named == "x"):
            return {}
    elif (parts := _split(table, request, alone)) is not None:
        return parts
    elif not alone and named == "x" and "x" in request.wanted:
        return {"x": table}
    only = len(request.needed) == 1 and (named != "theta" or request.role == "points")
    return {request.needed[0]: table} if only else {}


def _whole(kind: Kind | None, request: Request) -> Kind | None:
    """The part that an array of this kind plays in the request."""
    if kind == "draws" and request.role == "reference" and "draws" not in request.needed:
        return "reference_draws"
    return kind if kind in (*request.wanted, "weights") else None


def _column_kinds(table: Variable) -> set[Kind | None]:
    return set(map(column_kind, set(table.names or ()) - label_columns(table)))


def _kind_of_columns(table: Variable, request: Request) -> Kind | None:
    kinds = _column_kinds(table)
    if len(kinds) != 1:
        return None
    return "reference_draws" if kinds == {"theta"} and request.role == "reference" else kinds.pop()


def _split(table: Variable, request: Request, alone: bool) -> dict[Kind, Variable] | None:
    """θ and x as columns of the table; None if it is all one array."""
    if len(table.shape) > 2 or not table.shape:
        return None
    names = table.names or tuple(map(str, range(table.shape[-1])))
    mirrored = not isinstance(table.values, Table) and request.options.axes not in (
        None,
        "rows-first",
    )
    if len(names) != table.shape[-1] or mirrored:
        return None
    theta, x = _marked(table, names, request)
    used = {*theta, *x}
    labels = label_columns(table)
    rest = [i for i, name in enumerate(names) if i not in used and name not in labels]
    if not theta and not request.columns("x") and _is_all_x(len(x) + len(rest), request, alone):
        return None
    if theta and not x and request.role != "points":
        x = _without_weights(rest, names, request, "x")
    elif x and not theta and request.role == "simulations":
        theta = _without_weights(rest, names, request, "theta")
    columns: dict[Kind, list[int]] = {"theta": theta, "x": x}
    columns = {kind: found for kind, found in columns.items() if found and kind in request.wanted}
    if not columns:
        return None
    _report(table, names, columns)
    left = [i for i in rest if i not in (*theta, *x) and is_weight(names[i])]
    weights = [replace(table.take([i]), place=table.place.child(names[i])) for i in left]
    table = replace(table, weights=(*table.weights, *weights))
    return {kind: replace(table.take(found), picked=True) for kind, found in columns.items()}


def _without_weights(
    columns: list[int], names: tuple[str, ...], request: Request, kind: Kind
) -> list[int]:
    """A birth_weight is data and a log_weight is not, unless the posterior's width differs."""
    expected = request.expected
    width = expected.dim if kind == "theta" else expected.x_shape and math.prod(expected.x_shape)
    tests = (is_plain_weight, is_weight, lambda name: False)
    choices = [[i for i in columns if not test(names[i])] for test in tests]
    usual = choices[0] if kind == "x" else columns
    return next((choice for choice in choices if len(choice) == width), usual)


def _mixed(table: Variable, request: Request) -> bool:
    """Whether one of several files has both θ and x, and is not half of a pair."""
    names = table.names or ()
    kinds = _column_kinds(table)
    if {"theta", "x"} <= kinds:
        return True
    named = file_kind(table.place.file)
    if named not in (None, "x") or stem(table.place.file).casefold() == "x":
        return False
    told = request.columns("x") or request.columns("theta") or locate(request.names("theta"), names)
    return bool(told or len(kinds) > 1)


def _marked(table: Variable, names: tuple[str, ...], request: Request) -> list[list[int]]:
    """The columns of θ and of x: by option, else by the posterior's names, else by prefix."""
    kinds: tuple[Kind, Kind] = ("theta", "x")
    marked: dict[Kind, list[int]] = {}
    for kind in kinds:
        if (told := request.columns(kind)) and (kind in request.wanted or locate(told, names)):
            marked[kind] = chosen(table.place, columns_flag(kind), told, names)
    if shared := set(marked.get("theta", ())) & set(marked.get("x", ())):
        raise InputError(f"--theta-columns and --x-columns both list {names[min(shared)]!r}.")
    known = {kind: set(locate(request.names(kind), table.names) or ()) for kind in kinds}
    for kind, other in (kinds, kinds[::-1]):
        if kind not in marked:
            prefixed = {i for i, name in enumerate(names) if column_kind(name) == kind}
            free = (known[kind] | (prefixed - known[other])) - set(marked.get(other, ()))
            marked[kind] = sorted(free)
    return [marked["theta"], marked["x"]]


def _is_all_x(width: int, request: Request, alone: bool) -> bool:
    """Observations with the columns x, y, z are not one column of x and two others."""
    shape = request.expected.x_shape
    return (
        (request.role != "simulations" or not alone)
        and shape is not None
        and math.prod(shape) == width
    )


def _report(table: Variable, names: tuple[str, ...], columns: dict[Kind, list[int]]) -> None:
    if len(columns) > 1:
        parts = [f"{NOUNS[k]} is {listed([names[i] for i in own])}" for k, own in columns.items()]
        log.info(f"{table.place}: {'; '.join(parts)}.")
