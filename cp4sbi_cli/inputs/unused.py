"""One rule for every format: what a file holds is either read or named as unused."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from cp4sbi_cli.errors import log
from cp4sbi_cli.inputs.columns import label_columns
from cp4sbi_cli.inputs.fields import Field
from cp4sbi_cli.inputs.names import listed, locate
from cp4sbi_cli.inputs.pairing import Found
from cp4sbi_cli.inputs.parts import Part
from cp4sbi_cli.inputs.request import Request
from cp4sbi_cli.inputs.tree import Group, Labels, Node, Place, Table, Variable

_MOST_NAMED = 40


def report_unused(files: Iterable[tuple[Found, Part]], request: Request) -> None:
    """Name the arrays and the columns that no part reads. Files of one form share a line."""
    told = bool(request.columns("theta") or request.columns("x"))
    # One file may be given twice, as the observations and as their reference.
    use = "" if request.role == "simulations" else f" for the {request.role}"
    notes: dict[tuple[str, bool], list[Place]] = defaultdict(list)
    for found, part in files:
        fields = [*part.fields.values(), *(each.field for each in part.weights.values())]
        fields += [part.near] if part.near else []
        read = [field.variable.original for field in fields]
        places = {place for variable in read for place in variable.members or [variable.place]}
        for root in found.roots:
            if keys := [node.place.key or "its array" for node in _arrays(root, places, read)]:
                notes[f"not using {listed(keys, _MOST_NAMED)}{use}.", False].append(root.place)
        for table, names in _columns(fields):
            text = f"not using the columns {listed(names, _MOST_NAMED)}."
            # Numbers that were left out by a guess may well be part of θ or of x.
            guessed = not told and table.place in _places_of_rows(part)
            if doubt := guessed and not set(names) <= label_columns(table):
                text += " --theta-columns and --x-columns choose others."
            notes[text, doubt].append(table.place)
        # Of θ in the other roles, the screening knows what the posterior models.
        own = part.fields.get("theta" if request.role == "points" else "reference_draws")
        if own and own.names and (known := locate(request.expected.names, own.names)):
            extra = [name for i, name in enumerate(own.names) if i not in known]
            if extra:
                notes[f"not using the columns {listed(extra)}.", False].append(own.variable.place)
    for (text, doubt), (first, *others) in notes.items():
        more = f" (and {len(others):,} more)" if others else ""
        (log.warning if doubt else log.info)(f"{first}{more}: {text}")


def _places_of_rows(part: Part) -> set[Place]:
    return {field.variable.place for kind, field in part.fields.items() if kind in ("theta", "x")}


def _arrays(node: Node, places: set[Place], read: list[Variable]) -> Iterator[Node]:
    """The nodes of which nothing is read. Such a group is named whole, and never opened."""
    file, key = node.place.file, node.place.key
    if node.place in places:
        return
    if isinstance(node, Group) and any(
        place.file == file and place.key.startswith(f"{key}/") for place in places
    ):
        for child in node.children.values():
            yield from _arrays(child, places, read)
    elif not (isinstance(node, Labels) and any(node.texts == each.names for each in read)):
        yield node


def _columns(fields: list[Field]) -> Iterator[tuple[Variable, list[str]]]:
    """Each array of which only some columns are read, and the names of the others."""
    left: dict[Place, tuple[Variable, dict[int, str]]] = {}
    for field in fields:
        table, values = field.variable.original, field.variable.values
        used = values.columns if isinstance(values, Table) else field.columns
        if used is None:
            left[table.place] = table, {}
            continue
        width = table.shape[-1] if isinstance(values, Table) else field.layout.shape[-1]
        stored = table.values.columns if isinstance(table.values, Table) else range(width)
        names = {c: table.names[i] if table.names else str(i) for i, c in enumerate(stored)}
        names = left.setdefault(table.place, (table, names))[1]
        for column in used:
            names.pop(column, None)
    return ((table, [*names.values()]) for table, names in left.values() if names)
