"""What `inspect` prints."""

from dataclasses import asdict, dataclass
from typing import Any

from rich.console import Console

from cp4sbi_cli.posteriors.protocol import PosteriorInfo
from cp4sbi_cli.reports.posterior import posterior_document, posterior_facts
from cp4sbi_cli.reports.terminal import show_facts, table
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.results.describe.calibrator import calibrator_document, show_calibrator
from cp4sbi_cli.results.describe.regions import regions_document, show_regions
from cp4sbi_cli.results.describe.scores import scores_document, show_scores
from cp4sbi_cli.results.regions import Regions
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
        case Scores() as scores:
            document |= scores_document(scores)
        case Calibrator() as calibrator:
            document |= calibrator_document(calibrator)
        case Regions() as regions:
            document |= regions_document(regions, rows=False)
    return document | {"settings": header and header.settings, "datasets": found.shapes}


def show_inspection(console: Console, found: Inspection) -> None:
    show_facts(console, _origin(found))
    console.print()
    match found.contents:
        case PosteriorInfo() as info:
            show_facts(console, posterior_facts(info))
        case Scores() as scores:
            show_scores(console, scores)
        case Calibrator() as calibrator:
            show_calibrator(console, calibrator)
        case Regions() as regions:
            show_regions(console, regions)
        case _:
            _show_datasets(console, found.shapes)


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


def _show_datasets(console: Console, shapes: dict[str, tuple[int, ...]]) -> None:
    listing = table("dataset", "shape")
    for name, shape in list(shapes.items())[:_MOST_DATASETS]:
        listing.add_row(f"/{name}", " × ".join(map(str, shape)) or "scalar")
    console.print(listing)
    if len(shapes) > _MOST_DATASETS:
        console.print(f"… and {len(shapes) - _MOST_DATASETS:,} more; --json lists them all.")
