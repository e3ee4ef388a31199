"""Which of a file's arrays are θ, x and the draws."""

from dataclasses import replace

from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.groups import group_columns
from cp4sbi_cli.inputs.names import listed, locate, numbering
from cp4sbi_cli.inputs.request import Request
from cp4sbi_cli.inputs.splitting import split_table
from cp4sbi_cli.inputs.tree import (
    Group,
    Labels,
    Node,
    Table,
    Unusable,
    Variable,
)
from cp4sbi_cli.inputs.vocabulary import (
    ALIASES,
    CHAINS,
    KEY_FLAGS,
    NAME_LISTS,
    NOUNS,
    PROPOSED,
    Kind,
    column_kind,
    is_weight,
    may_be_weight,
    plain,
)


def find(root: Node, request: Request, alone: bool) -> dict[Kind, Variable]:
    """The wanted arrays that a file has. Unless it is `alone`, others may have the rest."""
    if not isinstance(root, Group):
        return split_table(_variable(root, "x"), request, alone)
    nodes = _named_nodes(root, request)
    table = _only_table(root, nodes)
    if table is not None and not _complete(nodes, request) and _may_split(table, request):
        parts = split_table(table, request, alone)
        if len(parts) > len({node.place for node in nodes.values()}) or not nodes:
            return parts
    if not _distinct(nodes):
        raise InputError(
            f"{root.place}: two options name the same key. If it is a table, "
            "list its columns with --theta-columns and --x-columns."
        )
    if alone:
        nodes |= _leftover(root, nodes, request)
    for kind, node in nodes.items():
        if node.place.key != f"/{kind}" and kind in KEY_FLAGS and not request.key(kind):
            log.info(f"{root.place}: reading {NOUNS[kind]} from {node.place.key}.")
    found = {kind: _with_neighbours(root, kind, node) for kind, node in nodes.items()}
    if "theta" in request.wanted and "theta" not in found:
        found |= _loose_parameters(root, found, request)
    return found


def contents(root: Node) -> str:
    """What a file holds, for messages."""
    if isinstance(root, Group):
        nodes = [node for node in root.walk() if not isinstance(node, Group)]
        if len(nodes) == 1 and isinstance(nodes[0], Unusable):
            raise nodes[0].error()
        return listed([*map(_describe, nodes)]) or "nothing"
    if isinstance(root, Variable) and root.names:
        return f"the columns {listed(root.names)}"
    return f"one array of shape {root.shape}" if isinstance(root, Variable) else "no numbers"


def _describe(node: Node) -> str:
    if isinstance(node, Unusable):
        return f"{node.place.key} (unusable)"
    return f"{node.place.key} {node.shape}" if isinstance(node, Variable) else node.place.key


def _named_nodes(root: Group, request: Request) -> dict[Kind, Node]:
    """The nodes that the options name, then the documented ones, then those of other names."""
    nodes: dict[Kind, Node] = {}
    for kind in request.wanted:
        if (key := request.key(kind)) and (node := _at(root, key)):
            nodes[kind] = node
    others = [kind for kind in request.wanted if not request.key(kind)]
    if all(_parent(root, node) is root for node in nodes.values()):
        for kind in others:
            if (node := root.children.get(kind)) and all(node is not n for n in nodes.values()):
                nodes[kind] = node
    for kind in others:
        if kind not in nodes and (node := _search(root, kind, nodes, request)):
            nodes[kind] = node
    return nodes


def _at(root: Group, key: str) -> Node | None:
    node: Node | None = root
    for name in filter(None, key.split("/")):
        node = node.children.get(name) if isinstance(node, Group) else None
    return node


def _parent(root: Group, node: Node) -> Group:
    parent = _at(root, node.place.key.rpartition("/")[0])
    return parent if isinstance(parent, Group) else root


def _overlap(one: Node, other: Node) -> bool:
    first, second = f"{one.place.key}/", f"{other.place.key}/"
    return first.startswith(second) or second.startswith(first)


def _search(root: Group, kind: Kind, taken: dict[Kind, Node], request: Request) -> Node | None:
    aliases = ALIASES[kind]
    if kind == "reference_draws" and "draws" not in request.needed:
        # A sampler's own output; /draws is never that, for it is the posterior under test.
        aliases |= ALIASES["draws"] - {"draws"}
    pool = root.walk()
    if kind not in KEY_FLAGS:
        # Densities belong to the draws or the θ beside them, and to no others.
        owners = (
            [root, taken.get("theta", root)] if kind in PROPOSED else [taken.get("draws", root)]
        )
        beside = (n for owner in owners for n in _parent(root, owner).children.values())
        pool = iter({n.place: n for n in beside}.values())
    free = [n for n in pool if not any(_overlap(n, other) for other in taken.values())]
    free = [n for n in free if not isinstance(n, Group) or n.searched]
    matches = [n for n in free if plain(n.place.name) in aliases and _could_be(n, kind)]
    if not matches and "samples" in aliases:
        matches = [n for n in free if plain(n.place.name) in CHAINS and _could_be(n, kind)]
    # A group of one array and that array are one candidate.
    lone = {n.place for n in matches if isinstance(n, Group) and len(n.children) == 1}
    matches = [n for n in matches if _parent(root, n).place not in lone]
    # In /params/{x, y}, x is a column of θ and not a candidate of its own.
    tables = [n for n in free if isinstance(n, Group) and _is_columns_of_other(n, kind)]
    matches = [n for n in matches if not any(_overlap(n, table) for table in tables)]
    homes = {_parent(root, other).place for other in taken.values()}
    near = [n for n in matches if _parent(root, n).place in homes]
    matches = near or [n for n in matches if not _is_another_set(_parent(root, n), taken)]
    if len({_parent(root, n).place for n in matches}) == 1:
        matches = [n for n in matches if plain(n.place.name) == plain(kind)] or matches
    if len(matches) > 1:
        raise InputError(
            f"{root.place}: {NOUNS[kind]} could be any of {listed([*map(_describe, matches)])}. "
            + (f"Choose with {KEY_FLAGS[kind]}." if kind in KEY_FLAGS else "Keep only one.")
        )
    return matches[0] if matches else None


def _is_another_set(group: Group, taken: dict[Kind, Node]) -> bool:
    """Whether a group has a θ or an x of its own, so that the rest of it belongs to those."""
    arrays = {plain(name) for name, n in group.children.items() if isinstance(n, Variable)}
    return any(arrays & ALIASES[kind] for kind in taken if kind in ("theta", "x"))


def _could_be(node: Node, kind: Kind) -> bool:
    if not isinstance(node, Group):
        return not isinstance(node, Labels)
    # /data/{theta, x} is a folder of arrays, whatever its own name.
    inner = {plain(name) for name in node.children}
    folder = bool(inner & ALIASES["theta"] and inner & ALIASES["x"])
    # Nor is /params/{theta, seed} a vector and a number.
    vectors = not folder and not inner & ALIASES[kind]
    return not (folder and kind == "x") and _columns(node, kind, vectors) is not None


def _is_columns_of_other(group: Group, kind: Kind) -> bool:
    others: list[Kind] = ["theta", "draws", "reference_draws"]
    name = plain(group.place.name)
    return any(name in ALIASES[k] and _could_be(group, k) for k in others if k != kind)


def _columns(group: Group, kind: Kind, vectors: bool = True) -> Variable | None:
    """A group read as one array: its members as columns, or for x its only member."""
    names = [name for name, node in group.children.items() if not isinstance(node, Labels)]
    if kind == "x" and len(names) == 1 and isinstance(only := group.children[names[0]], Variable):
        return only
    return group_columns(group, names, 1 if kind in ("theta", "x") else 2, vectors and kind != "x")


def _variable(node: Node, kind: Kind) -> Variable:
    if isinstance(node, Variable):
        return node
    if isinstance(node, Labels):
        raise InputError(f"{node.place} holds text, not numbers. Save it as floats.")
    if isinstance(node, Unusable):
        raise node.error()
    if (table := _columns(node, kind)) is None:
        raise InputError(
            f"{node.place} is a group whose members are not columns of one length: "
            f"{contents(node)}. Choose one array with {KEY_FLAGS.get(kind, 'its name')}."
        )
    return table


def _with_neighbours(root: Group, kind: Kind, node: Node) -> Variable:
    """The array, with the names and the weights that are stored beside it."""
    variable, beside = _variable(node, kind), _parent(root, node).children
    weights = tuple(
        other
        for name, other in (root.children | beside).items()
        if isinstance(other, Variable) and may_be_weight(name)
    )
    names = variable.names or _names_beside(beside, kind, variable)
    return replace(variable, names=names, weights=variable.weights + weights)


def _names_beside(beside: dict[str, Node], kind: Kind, own: Variable) -> tuple[str, ...] | None:
    """Column names from a list that is stored next to the array."""
    if kind not in KEY_FLAGS:
        return None
    lists = {name: node.texts for name, node in beside.items() if isinstance(node, Labels)}
    if names := lists.get(f"{own.place.name}_names") or lists.get(f"{kind}_names"):
        return names
    # Unnamed stored draws follow θ, in whatever order the options put it.
    if kind == "x" or (kind == "draws" and "theta" in beside):
        return None
    names = next((lists[key] for key in ("theta_names", *NAME_LISTS) if key in lists), None)
    if kind == "theta":
        of_rows = names and len(own.shape) > 1 and len(names) == own.shape[0] > own.shape[-1]
        return None if of_rows else names
    if names is None and isinstance(theta := beside.get("theta"), Variable):
        names = theta.names
    return names if names and len(names) in own.shape else None


def _complete(nodes: dict[Kind, Node], request: Request) -> bool:
    """Whether the search found whole arrays, and not single columns of one table."""
    return all(kind in nodes for kind in request.needed) and _distinct(nodes)


def _distinct(nodes: dict[Kind, Node]) -> bool:
    return len({node.place for node in nodes.values()}) == len(nodes)


def _may_split(table: Variable, request: Request) -> bool:
    """A lone /theta is not x, nor a lone /x θ; but /data may have columns of both."""
    name = plain(table.place.name)
    if name in ALIASES["x"]:
        return request.role != "points"
    return bool(request.columns("x")) or not any(name in each for each in ALIASES.values())


def _only_table(root: Group, nodes: dict[Kind, Node]) -> Variable | None:
    """The one table of a file that is a data frame, with θ and x among its columns."""
    keyed = [node for node in nodes.values() if isinstance(node, Variable)]
    if len(keyed) == 2 and keyed[0].place == keyed[1].place:
        return keyed[0]
    if "draws" in nodes or "reference_draws" in nodes:
        return None
    arrays = [node for node in root.walk() if isinstance(node, Variable)]
    if len(arrays) == 1:
        return arrays[0] if arrays[0].names or isinstance(arrays[0].values, Table) else None
    homes = {_parent(root, array).place.key for array in arrays}
    if nodes.keys() - set(PROPOSED) or len(homes) != 1:
        return None
    home = _parent(root, arrays[0])
    return group_columns(home, [array.place.name for array in arrays], rank=1)


def _leftover(root: Group, nodes: dict[Kind, Node], request: Request) -> dict[Kind, Node]:
    """The one array that is missing, if one array is left and the posterior can check it."""
    missing = [kind for kind in request.needed if kind not in nodes]
    if len(missing) != 1 or request.key(missing[0]) or missing[0] not in ("theta", "x"):
        return {}
    known = frozenset().union(*ALIASES.values())
    left = [
        node
        for node in root.walk()
        if isinstance(node, Variable)
        and not any(_overlap(node, other) for other in nodes.values())
        and not known & set(map(plain, node.place.key.split("/")))
        and not is_weight(node.place.name)
    ]
    checked = request.expected.x_shape if missing == ["x"] else request.expected.dim
    return {missing[0]: left[0]} if len(left) == 1 and (checked is not None or not nodes) else {}


def _loose_parameters(
    root: Group, found: dict[Kind, Variable], request: Request
) -> dict[Kind, Variable]:
    """θ saved as one array per parameter beside x, where their names are known."""
    home = _parent(root, found.get("x", root))
    members = list(home.children)
    wanted = request.columns("theta") or request.names("theta") or ()
    vectors = list(dict.fromkeys(name.partition("[")[0] for name in wanted))
    columns = locate(wanted, members) or locate(vectors, members)
    if not request.columns("theta"):
        numbered = [i for i, name in enumerate(members) if column_kind(name) == "theta"]
        columns = columns or (numbered if numbering([members[i] for i in numbered]) else None)
    table = columns and group_columns(home, [members[i] for i in columns], 1, vectors=True)
    return {"theta": table} if table and not request.key("theta") else {}
