"""Intervals per parameter, raw beside calibrated, and what kind of interval each is."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.results.regions import Regions
from cp4sbi_cli.scores.targets import JOINT, Target

# marginal: calibrated for this parameter alone. shadow: the projection of a joint region.
Kind: TypeAlias = Literal["marginal", "shadow"]

_HEADINGS = (
    *("observation", "parameter", "alpha", "kind", "target", "low", "high", "raw_low", "raw_high"),
    *("pieces", "raw_pieces", "draws_only", "atypical", "flagged"),
)


@dataclass(frozen=True)
class Intervals:
    """Of one parameter at one α, for every observation."""

    parameter: str
    alpha: float
    kind: Kind
    target: str
    calibrated: Array  # (n, m, 2) pieces, padded with NaN
    raw: Array  # (n, ·, 2)
    draws_only: Array  # (n,) they span the draws inside, and the region may reach further

    def pieces(self, i: int) -> tuple[Array, Array]:
        """Observation i's (·, 2) calibrated pieces, and its raw ones."""
        calibrated, raw = (
            ends[i][~np.isnan(ends[i, :, 0])] for ends in (self.calibrated, self.raw)
        )
        return calibrated, raw


def parameter_intervals(regions: Regions) -> list[Intervals]:
    """Each parameter's marginal if it has one, else the shadow of the first region it is in."""
    if not regions.has("extent"):
        return []
    settings = regions.settings
    homes: dict[str, Target] = {}
    for target in settings.targets:
        for label in target.labels:
            if label not in homes or len(target.labels) == 1:
                homes[label] = target
    labels = [label for label in settings.recipe.target(JOINT).labels if label in homes]
    return [_of(regions, label, homes[label], a) for a in settings.alphas for label in labels]


def write_intervals(path: Path, regions: Regions) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([_HEADINGS])
        csv.writer(file).writerows(_lines(regions))


def _of(regions: Regions, label: str, target: Target, alpha: float) -> Intervals:
    def get(name: str) -> Array:
        return regions.get(name, target.name, alpha)

    kind: Kind = "marginal" if len(target.labels) == 1 else "shadow"
    if kind == "marginal":
        calibrated, raw = get("intervals"), get("raw_intervals")
    else:
        j = [target.labels.index(label)]
        calibrated, raw = get("extent")[:, j], get("raw_extent")[:, j]
    return Intervals(label, alpha, kind, target.name, calibrated, raw, get("draws_only"))


def _lines(regions: Regions) -> Iterator[list[object]]:
    table = parameter_intervals(regions)
    atypical, flagged = regions.get("atypical"), regions.get("flagged")
    for i in range(len(regions)):
        for one in table:
            both = one.pieces(i)
            ends = [
                end for p in both for end in (p.ravel()[[0, -1]].tolist() if len(p) else ["", ""])
            ]
            listed = [" ".join(map(str, pieces.tolist())) for pieces in both]
            flags = [int(flag[i]) for flag in (one.draws_only, atypical, flagged)]
            names = [_as_text(one.parameter), one.alpha, one.kind, _as_text(one.target)]
            yield [i, *names, *ends, *listed, *flags]


def _as_text(name: str) -> str:
    """A cell that no spreadsheet takes for a formula."""
    risky = name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r"))
    return f"'{name}" if risky else name
