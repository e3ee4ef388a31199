"""An evaluation on the terminal, in a notebook, and as Markdown for the summary of a CI job."""

from collections.abc import Iterator
from dataclasses import replace

from cp4sbi_cli.reports.blocks import Block, Note
from cp4sbi_cli.reports.markdown import as_markdown
from cp4sbi_cli.results.describe.evaluation import tables
from cp4sbi_cli.results.describe.evaluation.findings import Findings
from cp4sbi_cli.results.describe.evaluation.verdict import verdict

_MOST_LEAVES, _MOST_PARAMETERS = 8, 40


def evaluation_blocks(findings: Findings) -> list[Block]:
    """The verdict comes last, where the eye ends."""
    return [*_body(findings), verdict(findings)]


def evaluation_markdown(findings: Findings) -> str:
    banner, made = verdict(findings), findings.provenance
    banner = replace(banner, headline=f"cp4sbi evaluate: {banner.headline}")
    origin = Note(f"cp4sbi {made.tool_version}, {made.created}: {made.command}")
    return as_markdown([banner, *_body(findings), origin])


def _body(findings: Findings) -> Iterator[Block]:
    results = findings.results
    yield tables.comparison(results)
    if findings.parameters:
        yield from tables.intervals(findings.intervals, findings.before).first(_MOST_PARAMETERS)
    first = [result for result in results if result.target == results[0].target]
    if (spots := tables.weak_spots(first, _MOST_LEAVES)).rows:
        others = f" ({results[0].target}; --json has the other targets)"
        yield replace(spots, title=spots.title + others * (len(first) < len(results)))
    yield Note(" ".join([tables.basis(results), *findings.notes]))
