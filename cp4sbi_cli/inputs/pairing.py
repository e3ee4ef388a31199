"""Several files as one set: one after another, or side by side as a θ file and an x file."""

from collections import defaultdict
from dataclasses import dataclass, replace

from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.finding import contents, find
from cp4sbi_cli.inputs.names import listed, locate
from cp4sbi_cli.inputs.request import Request
from cp4sbi_cli.inputs.tree import Group, Node, Variable
from cp4sbi_cli.inputs.vocabulary import (
    KEY_FLAGS,
    NOUNS,
    Kind,
    column_kind,
    file_kind,
    file_tag,
    is_truth,
    stem,
)


@dataclass(frozen=True)
class Found:
    """The arrays of the same rows, and the files that they are in."""

    roots: tuple[Node, ...]
    variables: dict[Kind, Variable]

    @property
    def label(self) -> str:
        return " + ".join(root.place.file for root in self.roots)


def gather(roots: list[Node], request: Request) -> list[Found]:
    """The files' arrays, in groups that each hold all that the request needs."""
    files = [Found((root,), find(root, request, alone=len(roots) == 1)) for root in roots]
    files = _without_strays(_beside_round(_beside_observations(files, request)), request)
    by_kinds: dict[frozenset[Kind], list[Found]] = defaultdict(list)
    for file in files:
        by_kinds[frozenset(file.variables)].append(file)
    disjoint = sum(map(len, by_kinds)) == len(frozenset().union(*by_kinds))
    if frozenset() in by_kinds:
        # A file in which nothing was found was most likely meant to give what no other does.
        given = frozenset().union(*by_kinds)
        kind = next((kind for kind in request.needed if kind not in given), request.needed[0])
        raise _missing(by_kinds[frozenset()][0], kind, request)
    if len(by_kinds) > 1 and disjoint:
        files = _paired(list(by_kinds.values()))
    for file in files:
        for kind in request.wanted:
            if kind not in file.variables and (kind in request.needed or request.key(kind)):
                raise _missing(file, kind, request)
    return files


def _beside_observations(files: list[Found], request: Request) -> list[Found]:
    """Beside obs.npy, truth.npy is θ. A name that says nothing is read as x, but not in silence."""
    bare = [f for f in files if set(f.variables) == {"x"} and not isinstance(f.roots[0], Group)]
    unnamed = [f.label for f in bare if file_kind(f.label) is None and not _shows_x(f, request)]
    if request.role != "observations" or len(unnamed) == len(bare):
        return files
    if others := [label for label in unnamed if not is_truth(label)]:
        log.warning(
            f"Reading {listed(others, 3)} as more observations. For true parameters, pass "
            f"--theta-key {stem(others[0])}."
        )
    if truths := [label for label in unnamed if is_truth(label)]:
        log.info(f"Reading θ from {listed(truths, 3)}. For x, put obs in the name.")
    return [
        replace(f, variables={"theta": f.variables["x"]}) if f.label in truths else f for f in files
    ]


def _beside_round(files: list[Found]) -> list[Found]:
    """Beside a round that lacks x, one bare array is x, whatever its file is called."""
    if len(files) != 2 or any("x" in file.variables for file in files):
        return files
    proposed, other = sorted(files, key=lambda file: "proposal_log_prob" not in file.variables)
    bare = other.roots[0]
    if "near" in proposed.variables and not other.variables and isinstance(bare, Variable):
        return [proposed, replace(other, variables={"x": bare})]
    return files


def _shows_x(file: Found, request: Request) -> bool:
    names = file.variables["x"].names
    marked = names and (locate(request.names("x"), names) or "x" in map(column_kind, names))
    return bool(marked) or request.key("x") in (file.label, stem(file.label))


def _without_strays(files: list[Found], request: Request) -> list[Found]:
    """Pass over a file named for an array that is not wanted, as sbibm's true_parameters.csv."""
    kept = [
        file
        for file in files
        if file.variables
        or isinstance(file.roots[0], Group)
        or file_kind(file.label) in (None, *request.wanted)
    ]
    if kept and (strays := sorted({f.label for f in files} - {f.label for f in kept})):
        log.info(f"Not using {listed(strays, 3)}.")
    return kept or files


def _paired(sides: list[list[Found]]) -> list[Found]:
    if all(len(side) == 1 for side in sides):
        return [_joined([side[0] for side in sides])]
    # By name and not by position: a shell sorts theta_10 before theta_2, and a file may be lost.
    tagged = [{file_tag(file.label): file for file in side} for side in sides]
    for side, tags in zip(sides, tagged, strict=True):
        for file in side:
            if len(tags) < len(side) or any(file_tag(file.label) not in each for each in tagged):
                raise InputError(
                    f"{file.label} has no single partner among the files. Name each pair alike, "
                    "as theta_1.npy and x_1.npy, or give each pair a folder."
                )
    return [_joined([tags[tag] for tags in tagged]) for tag in tagged[0]]


def _joined(files: list[Found]) -> Found:
    roots = tuple(root for file in files for root in file.roots)
    return Found(roots, {kind: v for file in files for kind, v in file.variables.items()})


def _missing(found: Found, kind: Kind, request: Request) -> InputError:
    key, flag = request.key(kind), KEY_FLAGS[kind]
    holds = listed([contents(root) for root in found.roots], 3) if len(found.roots) > 1 else ""
    holds = holds or contents(found.roots[0])
    if key is not None:
        return InputError(f"{found.label} has nothing named {key!r} for {flag}. It holds {holds}.")
    if kind == "draws":
        remedy = f"Pass --posterior, or name the stored draws with {flag}."
    elif kind == "x" and "proposal_log_prob" in found.variables:
        remedy = "Simulate each θ, then add the results as /x, or give their file too."
    elif isinstance(found.roots[0], Group):
        remedy = f"Name it with {flag}."
        if kind == "theta":
            remedy += " If each parameter is an array of its own, list them with --theta-columns."
    elif kind == "reference_draws":
        remedy = "Give the observation's file and the draws' file together."
    else:
        remedy = (
            "List the columns with --theta-columns and --x-columns, or give a θ file and an x "
            "file together (theta.npy x.npy; or name them with --theta-key and --x-key)."
        )
    return InputError(f"{found.label}: found no {NOUNS[kind]}. It holds {holds}. {remedy}")
