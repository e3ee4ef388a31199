"""The scores file: one line of summaries per scored simulation."""

import re
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.parameters.marginals import GROUP, LEVELS, Marginals
from cp4sbi_cli.repairs.carried import GROUP as REPAIR
from cp4sbi_cli.reports.blocks import Block
from cp4sbi_cli.results.describe.scores import scores_blocks
from cp4sbi_cli.results.printable import Printable
from cp4sbi_cli.rounds.neighbourhood import Observation
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.summaries import Scored, knot_ranks
from cp4sbi_cli.storage.provenance import Provenance, fingerprint
from cp4sbi_cli.storage.store import (
    Header,
    array_shapes,
    damage_in,
    read_array,
    read_header,
    read_stored,
    write_stored,
)

LOG_RATIO = "log_weight"


@dataclass(frozen=True)
class Origin:
    """Which rows of which simulations were scored."""

    simulations: str  # their fingerprint
    shard: int  # counted from 0
    shards: int
    rows: int  # in this shard
    dropped: int  # from the whole input or the `share`, because x was NaN or infinite
    flagged: int  # in this shard
    caveats: Sequence[str] = field(default=(), compare=False)  # found in reading the whole input
    near: Observation | None = field(default=None, compare=False)  # what the rows were proposed for
    # Of a large input, a shard reads only its share. This is the fingerprint of that.
    share: str | None = None

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Origin":
        near = stored.get("near")
        return cls(**{**stored, "near": near and Observation.from_json(near)})


@dataclass(frozen=True, repr=False)
class Scores(Printable):
    """Scored simulations. Those in a file are read when first needed."""

    label: str  # how messages name them
    recipe: Recipe
    origins: tuple[Origin, ...]
    provenance: Provenance
    read: Callable[[], Arrays] = field(repr=False, compare=False)
    doubts: tuple[str, ...] = ()  # the caveats that the scored rows show

    @classmethod
    def load(cls, path: PathLike) -> "Scores":
        header = read_header(path, "scores")
        carried = {n: read_array(path, n) for n in array_shapes(path) if n.startswith(f"{REPAIR}/")}
        with damage_in(path):
            recipe = Recipe.from_json(header.settings["recipe"], carried)
            origins = tuple(map(Origin.from_json, header.settings["origins"]))
            doubts = tuple(header.settings.get("doubts", ()))
            n = sum(origin.rows for origin in origins)

        def read() -> Arrays:
            now, arrays = read_stored(path, "scores")
            if now != header:
                raise InputError(f"{path} was replaced while it was in use. Run again.")
            arrays = {name: array for name, array in arrays.items() if name not in carried}
            with damage_in(path):
                _check(arrays, recipe, n)
            return arrays

        return cls(str(path), recipe, origins, header.provenance, read, doubts)

    def save(self, output: PathLike, force: bool = False) -> None:
        header = scores_header(self.recipe, self.origins, self.provenance, self.doubts)
        write_stored(output, header, self.arrays | self.recipe.arrays, force)

    @cached_property
    def arrays(self) -> Arrays:
        """The datasets of the file that have a line for each row, by their paths."""
        return self.read()

    def table(self, target: str = "joint") -> Scored:
        return Scored.of(self.arrays, self.recipe, target)

    @property
    def log_ratio(self) -> Array | None:
        """(N,) of prior over proposal; None for rows from the prior."""
        return self.arrays.get(LOG_RATIO)

    def marginals(self) -> Marginals | None:
        """None for scores of format version 1."""
        return Marginals.of(self.arrays, self.recipe) if self.recipe.marginal_bounds else None

    def _blocks(self) -> list[Block]:
        return scores_blocks(self)

    def fingerprint(self) -> str:
        scores = [f"{target.group}/score" for target in self.recipe.targets]
        return fingerprint({name: self.arrays[name] for name in ("row_hash", *scores)})

    def __len__(self) -> int:
        return sum(origin.rows for origin in self.origins)

    @property
    def dropped(self) -> int:
        return sum({(o.simulations, o.share and o.shard): o.dropped for o in self.origins}.values())

    @property
    def caveats(self) -> tuple[str, ...]:
        """All that puts a guarantee from these rows in doubt."""
        # Each of a thousand shares may have found the same fault, with other numbers.
        kinds: dict[str, dict[str, None]] = {}
        for origin in self.origins:
            for text in origin.caveats:
                kind = re.sub(r"\d[\d,.]*", "", text) if origin.share else text
                kinds.setdefault(kind, {})[text] = None
        read = (
            first + (f" Likewise in {len(others):,} more shards." if others else "")
            for first, *others in kinds.values()
        )
        return (*read, *self.doubts)

    @property
    def flagged(self) -> int:
        return sum(origin.flagged for origin in self.origins)


def scores_header(
    recipe: Recipe, origins: tuple[Origin, ...], provenance: Provenance, doubts: tuple[str, ...]
) -> Header:
    settings = {
        "recipe": recipe.to_json(),
        "origins": [asdict(origin) for origin in origins],
        "doubts": doubts,
    }
    attributes: dict[str, dict[str, Any]] = {}
    for target in recipe.targets:
        attributes[target.group] = {"names": list(target.labels), "score": target.score}
        levels = knot_ranks(recipe.draws) / (recipe.draws + 1)
        attributes[f"{target.group}/score_quantiles"] = {"levels": levels}
    if recipe.marginal_bounds:
        attributes[f"{GROUP}/quantiles"] = {"levels": LEVELS}
    return Header("scores", settings, provenance, attributes)


def _check(arrays: Arrays, recipe: Recipe, n: int) -> None:
    for name in ("row", "row_hash", *arrays):
        if len(arrays[name]) != n:
            raise ValueError(f"/{name} has {len(arrays[name]):,} rows, not {n:,}")
    if recipe.marginal_bounds:
        Marginals.of(arrays, recipe)
    for target in recipe.targets:
        table = Scored.of(arrays, recipe, target.name)
        if table.score_quantiles.shape != (n, len(table.levels)) or table.score.ndim != 1:
            raise ValueError(f"the arrays of /{target.group} have the wrong shapes")
        if np.isnan(table.score[~table.flagged]).any():
            raise ValueError(f"/{target.group}/score holds NaN")
