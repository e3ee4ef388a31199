"""What a regions file holds, and where. The first axis of every array is the observation."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.targets import JOINT, Target
from cp4sbi_cli.storage.provenance import Provenance
from cp4sbi_cli.storage.store import Header, array_shapes, damage_in, read_array, read_header

PARAMETERS, FIGURE = "parameters", "figure"


@dataclass(frozen=True)
class FigureSettings:
    """The figure that was asked for. /figure has what only it needs, for its observations."""

    params: tuple[str, ...] = ()
    corner: bool | None = None
    observations: int = 0  # the first ones, for which it was prepared
    targets: tuple[str, ...] = ()
    calibrators: tuple[str, ...] = ()  # the legend's names for this one and those compared, if any
    shadows: bool = False  # one of those has no intervals of its own
    alphas: tuple[float, ...] = ()  # its levels, if they are not those of the regions


@dataclass(frozen=True)
class RegionSettings:
    """What was asked, and of which calibrator. The defaults are those of format version 1."""

    calibrator: str
    method: str
    alphas: tuple[float, ...]
    guarantees: dict[str, str]  # of each target that has regions
    promise: str
    observations: int
    grid: int  # nodes per axis; 0 for none
    samples: int | None  # None: the draws that are inside
    uniform: bool
    atypical_below: float | None  # the p-value that flags an observation
    recipe: Recipe = field(repr=False)
    caveats: tuple[str, ...] = ()  # doubts about the calibration rows
    volume: bool = True
    parameter_promise: str | None = None  # of the parameters' own intervals, if there are any
    simultaneous: bool = False
    unsupported: tuple[float, ...] = ()  # the α whose intervals are the prior's, for want of rows
    calibrated_draws: int = 0
    figure: FigureSettings = FigureSettings()

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "RegionSettings":
        parsed: dict[str, Any] = {
            "recipe": Recipe.from_json(stored["recipe"]),
            "figure": FigureSettings(**_tuples(stored.get("figure", {}))),
        }
        return cls(**(_tuples(stored) | parsed))

    @property
    def targets(self) -> tuple[Target, ...]:
        return tuple(self.recipe.target(name) for name in self.guarantees)

    def header(self, provenance: Provenance) -> Header:
        attributes: dict[str, dict[str, Any]] = {"/": {"alphas": list(self.alphas)}}
        for target in self.targets:
            for alpha in self.alphas:
                attributes[level_group(target, alpha, self.alphas)] = {
                    "names": list(target.labels),
                    "alpha": alpha,
                    "score": target.score,
                    "method": self.method,
                    "guarantee": self.guarantees[target.name],
                }
        if self.parameter_promise:
            names = self.recipe.target(JOINT).labels
            attributes[PARAMETERS] = {"names": list(names), "alpha": self.alphas[0]}
        settings = asdict(self) | {"recipe": self.recipe.to_json()}
        return Header("regions", settings, provenance, attributes)


@dataclass(frozen=True)
class RegionArrays:
    """Arrays in a file are read when they are asked for."""

    label: str
    settings: RegionSettings
    provenance: Provenance
    paths: frozenset[str]  # of its arrays
    _read: Callable[[str, slice], Array]

    @classmethod
    def load(cls, path: PathLike) -> Self:
        header, shapes = read_header(path, "regions"), array_shapes(path)
        with damage_in(path):
            try:
                settings = RegionSettings.from_json(header.settings)
            except InputError as error:
                raise InputError(f"{path}: {error}") from error
            for target in settings.targets:
                if shapes[f"{target.group}/cutoff"] != (settings.observations,):
                    raise ValueError(f"it does not have {settings.observations:,} observations")
        read = partial(_from_file, file := Path(path).absolute(), _identity(file))
        return cls(str(path), settings, header.provenance, frozenset(shapes), read)

    @classmethod
    def of(cls, settings: RegionSettings, provenance: Provenance, arrays: Arrays) -> Self:
        return cls("regions", settings, provenance, frozenset(arrays), partial(_from_dict, arrays))

    def __len__(self) -> int:
        return self.settings.observations

    @property
    def names(self) -> tuple[str, ...]:
        """Of the joint target's columns, which are those of the arrays in "parameters/"."""
        return self.settings.recipe.target(JOINT).labels

    def has(self, name: str, target: str | None = None, alpha: float | None = None) -> bool:
        return self._path(name, target, alpha) is not None

    def get(self, name: str, target: str | None = None, alpha: float | None = None) -> Array:
        """One array, such as "volume" or "parameters/interval".

        By default it is that of the first target and α.
        """
        if (path := self._path(name, target, alpha)) is None:
            raise InputError(self._lacking(name, target, alpha))
        return self._read(path, slice(None))

    def part(self, rows: slice, group: str = "") -> Self:
        """A run of the observations, as if the arrays in `group` were all that there is."""
        chosen, prefix = range(len(self))[rows], group and f"{group}/"

        def read(path: str, wanted: slice) -> Array:
            some = chosen[wanted]
            return self._read(prefix + path, slice(some.start, some.stop, some.step))

        paths = frozenset(p.removeprefix(prefix) for p in self.paths if p.startswith(prefix))
        figure = self.settings.figure
        figure = replace(figure, observations=bisect_left(chosen, figure.observations))
        alphas = figure.alphas if group == FIGURE and figure.alphas else self.settings.alphas
        settings = replace(self.settings, observations=len(chosen), figure=figure, alphas=alphas)
        return type(self)(self.label, settings, self.provenance, paths, read)

    def _path(self, name: str, target: str | None, alpha: float | None) -> str | None:
        settings = self.settings
        if alpha is not None and alpha not in settings.alphas:
            known = ", ".join(map(str, settings.alphas))
            raise InputError(f"{self.label} has no regions for α = {alpha!r}, only for {known}.")
        group = self._target(target).group
        if name.startswith(f"{PARAMETERS}/"):
            group, name = PARAMETERS, name.removeprefix(f"{PARAMETERS}/")
        level = _level(group, alpha or settings.alphas[0], settings.alphas)
        places = (f"{level}/{name}", f"{group}/{name}", *([name] * (group != PARAMETERS)))
        return next((path for path in places if path in self.paths), None)

    def _target(self, name: str | None) -> Target:
        return self.settings.targets[0] if name is None else self.settings.recipe.target(name)

    def _lacking(self, name: str, target: str | None, alpha: float | None) -> str:
        asked = self._target(target).name
        if homes := [t.name for t in self.settings.targets if self.has(name, t.name, alpha)]:
            return (
                f"{self.label} has {name!r} for {', '.join(map(repr, homes[:20]))}, not for the "
                f"target {asked!r}. Name one: get({name!r}, {homes[0]!r})."
            )
        leaves = sorted({path.rsplit("/", 1)[-1] for path in self.paths})
        candidates = [*leaves, *(f"{PARAMETERS}/{leaf}" for leaf in leaves)]
        known = ", ".join(one for one in candidates if self.has(one, target, alpha))
        return f"{self.label} has no array {name!r}. For the target {asked!r} it has: {known}."


def level_group(target: Target, alpha: float, alphas: Sequence[float]) -> str:
    """The first α is in the target's own group; each other has a group inside that."""
    return _level(target.group, alpha, alphas)


def join_padded(blocks: Sequence[Arrays]) -> Arrays:
    """Blocks one after another, padded as in the file: with NaN, or else zero."""
    joined = {}
    for name, first in blocks[0].items():
        parts = [block[name] for block in blocks]
        inner = np.max([part.shape for part in parts], axis=0)[1:]
        filling = np.nan if first.dtype.kind == "f" else 0
        joined[name] = np.full((sum(map(len, parts)), *inner), filling, first.dtype)
        start = 0
        for part in parts:
            joined[name][(slice(start, start + len(part)), *map(slice, part.shape[1:]))] = part
            start += len(part)
    return joined


def _level(group: str, alpha: float, alphas: Sequence[float]) -> str:
    return group if alpha == alphas[0] else f"{group}/alpha={float(alpha)!r}"


def _tuples(stored: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(v) if isinstance(v, list) else v for key, v in stored.items()}


def _from_dict(arrays: Arrays, name: str, rows: slice) -> Array:
    return arrays[name][rows]


def _from_file(path: Path, identity: tuple[int, int], name: str, rows: slice) -> Array:
    array = read_array(path, name, rows)
    if _identity(path) != identity:
        raise InputError(f"{path} has changed since these regions were loaded. Load it again.")
    return array


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_ino, status.st_mtime_ns
