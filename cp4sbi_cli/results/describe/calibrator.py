"""What `calibrate` and `inspect` say of a calibrator."""

from dataclasses import asdict
from typing import Any

from rich.console import Console

from cp4sbi_cli.reports.terminal import percent, show_facts, table
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.results.describe.scores import count_rows, recipe_document, recipe_facts
from cp4sbi_cli.scores.targets import JOINT

_MOST_LEAVES = 30


def calibrator_document(calibrator: Calibrator) -> dict[str, Any]:
    return {
        "method": calibrator.method,
        "alpha": calibrator.alpha,
        "confidence": calibrator.confidence,
        "guarantee": calibrator.targets[JOINT].guarantee,
        "promise": calibrator.promise(),
        "rows": calibrator.rows,
        "dropped": calibrator.dropped,
        "flagged": calibrator.flagged,
        **recipe_document(calibrator.recipe),
        "targets": [
            {
                "target": name,
                "guarantee": target.guarantee,
                "raw_coverage": target.raw_coverage,
                "notes": target.notes,
                "leaves": [asdict(leaf) for leaf in target.rule.leaves(calibrator.alpha)],
            }
            for name, target in calibrator.targets.items()
        ],
    }


def show_calibrator(console: Console, calibrator: Calibrator) -> None:
    joint = calibrator.targets[JOINT]
    rows = count_rows(calibrator.rows, calibrator.dropped, calibrator.flagged)
    nominal = f"{100 * (1 - calibrator.alpha):g}%"
    facts = {
        "Calibrator": f"{calibrator.label}: {calibrator.method}, {nominal} regions, from {rows}",
        **recipe_facts(calibrator.recipe),
        "Guarantee": calibrator.promise(),
        "Raw coverage": f"{percent(joint.raw_coverage)} for the posterior's own {nominal} regions",
    }
    show_facts(console, facts | ({"Method": " ".join(joint.notes)} if joint.notes else {}))
    leaves = joint.rule.leaves(calibrator.alpha)
    listing = table("leaf", "rule", "rows", "cutoff", "as", text=2)
    for number, leaf in enumerate(leaves[:_MOST_LEAVES]):
        listing.add_row(str(number), leaf.rule, f"{leaf.size:,}", f"{leaf.cutoff:.4g}", leaf.scale)
    console.print()
    console.print(listing)
    if len(leaves) > _MOST_LEAVES:
        console.print(f"… and {len(leaves) - _MOST_LEAVES:,} more leaves; --json lists them all.")
    if len(calibrator.targets) > 1:
        listing = table("target", "guarantee", "raw coverage", "leaves", text=2)
        for name, target in calibrator.targets.items():
            count = len(target.rule.leaves(calibrator.alpha))
            listing.add_row(name, target.guarantee, percent(target.raw_coverage), str(count))
        console.print()
        console.print(listing)
