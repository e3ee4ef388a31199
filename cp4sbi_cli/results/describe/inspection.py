"""What `inspect` prints."""

from dataclasses import asdict, dataclass
from typing import Any

from cp4sbi_cli.posteriors.protocol import PosteriorInfo
from cp4sbi_cli.reports.blocks import Block, Facts, Listing
from cp4sbi_cli.reports.posterior import posterior_document, posterior_facts
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.results.describe.calibrator import (
    calibrator_blocks,
    calibrator_document,
    rule_blocks,
)
from cp4sbi_cli.results.describe.citation import methods_sentence
from cp4sbi_cli.results.describe.regions import regions_blocks, regions_document
from cp4sbi_cli.results.describe.repair import repair_blocks, repair_document
from cp4sbi_cli.results.describe.scores import scores_blocks, scores_document
from cp4sbi_cli.results.regions import Regions
from cp4sbi_cli.results.repair import Repair
from cp4sbi_cli.results.scores import Scores
from cp4sbi_cli.storage.store import Header

_MOST_DATASETS = 40


@dataclass(frozen=True)
class Inspection:
    path: str
    header: Header | None  # None for an HDF5 file that is not ours
    shapes: dict[str, tuple[int, ...]]
    contents: object  # what the reader of its kind gives, if it has one


def inspection_document(found: Inspection) -> dict[str, Any]:
    header = found.header
    document: dict[str, Any] = {"file": found.path, "kind": header and header.kind}
    if header is not None:
        document |= {"format_version": header.format_version, **asdict(header.provenance)}
    match found.contents:
        case PosteriorInfo() as info:
            document |= posterior_document(info)
        case Repair() as repair:
            document |= repair_document(repair)
        case Scores() as scores:
            document |= scores_document(scores)
        case Calibrator() as calibrator:
            document |= calibrator_document(calibrator)
            document["methods_sentence"] = methods_sentence(calibrator)
        case Regions() as regions:
            document |= regions_document(regions, rows=False)
    return document | {"settings": header and header.settings, "datasets": found.shapes}


def inspection_blocks(found: Inspection) -> list[Block]:
    origin: list[Block] = [Facts(_origin(found))]
    match found.contents:
        case PosteriorInfo() as info:
            return [*origin, Facts(posterior_facts(info))]
        case Repair() as repair:
            return origin + repair_blocks(repair)
        case Scores() as scores:
            return origin + scores_blocks(scores)
        case Calibrator() as calibrator:
            sentence = Facts({"For a paper": methods_sentence(calibrator)})
            return [*origin, *calibrator_blocks(calibrator), *rule_blocks(calibrator), sentence]
        case Regions() as regions:
            return origin + regions_blocks(regions)
    shapes = found.shapes.items()
    rows = [(f"/{name}", " × ".join(map(str, shape)) or "scalar") for name, shape in shapes]
    return origin + Listing("", ("dataset", "shape"), rows).first(_MOST_DATASETS)


def _origin(found: Inspection) -> dict[str, str]:
    if found.header is None:
        return {"File": f"{found.path}: HDF5, not written by cp4sbi"}
    header, made = found.header, found.header.provenance
    facts = {
        "File": f"{found.path}: {header.kind}, format version {header.format_version}",
        "Made": f"{made.created} by cp4sbi {made.tool_version}",
        "Command": made.command,
        "Seed": "" if made.seed is None else str(made.seed),
        "Inputs": ", ".join(f"{name} {value}" for name, value in made.inputs.items()),
        "Settings": ", ".join(
            f"{name} {value}"
            for name, value in header.settings.items()
            if found.contents is None and isinstance(value, str | int | float)
        ),
    }
    return {name: value for name, value in facts.items() if value}
