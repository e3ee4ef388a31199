"""The regions file. Its layout is in docs/regions.md; the first axis is always the observation."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array, Arrays, PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.targets import Target
from cp4sbi_cli.storage.hdf5 import open_hdf5
from cp4sbi_cli.storage.provenance import Provenance
from cp4sbi_cli.storage.store import Header, array_shapes, damage_in, read_header


@dataclass(frozen=True)
class RegionSettings:
    """What was asked, and of which calibrator."""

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
    volume: bool = True  # False: none was asked for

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
        return Header("regions", asdict(self), provenance, attributes)


@dataclass(frozen=True)
class Regions:
    """The regions of some observations. Arrays in a file are read when they are asked for."""

    label: str
    settings: RegionSettings
    provenance: Provenance = field(repr=False)
    paths: frozenset[str] = field(repr=False)  # of its arrays
    _read: Callable[[str], Array] = field(repr=False)

    @classmethod
    def load(cls, path: PathLike) -> "Regions":
        header = read_header(path, "regions")
        with damage_in(path):
            stored = header.settings
            parsed: dict[str, Any] = {
                "alphas": tuple(stored["alphas"]),
                "recipe": Recipe.from_json(stored["recipe"]),
            }
            settings = RegionSettings(**(stored | parsed))
        read = partial(_read_array, Path(path).absolute())
        return cls(str(path), settings, header.provenance, frozenset(array_shapes(path)), read)

    @classmethod
    def of(cls, settings: RegionSettings, provenance: Provenance, arrays: Arrays) -> "Regions":
        return cls("regions", settings, provenance, frozenset(arrays), arrays.__getitem__)

    def __len__(self) -> int:
        return self.settings.observations

    def has(self, name: str, target: str | None = None, alpha: float | None = None) -> bool:
        return self._path(name, target, alpha) is not None

    def get(self, name: str, target: str | None = None, alpha: float | None = None) -> Array:
        """One array, such as "cutoff" or "samples"; by default of the first target and α."""
        if (path := self._path(name, target, alpha)) is None:
            known = ", ".join(sorted({path.rsplit("/", 1)[-1] for path in self.paths}))
            raise InputError(
                f"{self.label} has no array {name!r} for this target. It has: {known}."
            )
        return self._read(path)

    def _path(self, name: str, target: str | None, alpha: float | None) -> str | None:
        settings = self.settings
        chosen = settings.targets[0] if target is None else settings.recipe.target(target)
        if alpha is not None and alpha not in settings.alphas:
            raise InputError(f"{self.label} has no regions for α = {alpha:g}.")
        level = level_group(chosen, alpha or settings.alphas[0], settings.alphas)
        places = (f"{level}/{name}", f"{chosen.group}/{name}", name)
        return next((path for path in places if path in self.paths), None)


def level_group(target: Target, alpha: float, alphas: Sequence[float]) -> str:
    """The first α is in the target's own group; each other has a group inside that."""
    return target.group if alpha == alphas[0] else f"{target.group}/alpha={alpha!r}"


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


def _read_array(path: Path, name: str) -> Array:
    # Straight to one array: with marginals a file has thousands.
    with open_hdf5(path) as file, damage_in(path):
        limits.check(
            f"{path}: the size of /{name} in bytes", file[name].nbytes, limits.STORED_BYTES
        )
        return np.asarray(file[name][()])
