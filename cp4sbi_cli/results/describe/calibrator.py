"""What `calibrate` says of a calibrator, and what `inspect` adds."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from cp4sbi_cli.reports.blocks import MISSING, Block, Facts, Listing, Note
from cp4sbi_cli.reports.numbers import before, nominal, percent
from cp4sbi_cli.results.describe.scores import (
    caveat_facts,
    count_rows,
    recipe_document,
    recipe_facts,
)
from cp4sbi_cli.scores.targets import JOINT

if TYPE_CHECKING:
    from cp4sbi_cli.results.calibrator import Calibrator

_MOST_ROWS = 30


def calibrator_document(calibrator: "Calibrator") -> dict[str, Any]:
    return {
        "method": calibrator.method,
        "alpha": calibrator.alpha,
        "confidence": calibrator.confidence,
        "guarantee": calibrator.targets[JOINT].guarantee,
        "promise": calibrator.promise(),
        "caveats": calibrator.caveats,
        "rows": calibrator.rows,
        "effective_rows": calibrator.effective_rows,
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
        "parameter_promise": _parameter_promise(calibrator),
        "parameters": _parameters(calibrator),
    }


def calibrator_blocks(calibrator: "Calibrator") -> list[Block]:
    rows = count_rows(calibrator.rows, calibrator.dropped, calibrator.flagged)
    if calibrator.effective_rows:
        rows += f", weighted to {calibrator.effective_rows:,} effective rows"
    level = nominal(calibrator.alpha)
    made = ": ".join(dict.fromkeys([calibrator.label, calibrator.method]))
    facts = {
        "Calibrator": f"{made}, {level} regions, from {rows}",
        "Change": _change(calibrator),
        **guarantee_facts(calibrator),
        **recipe_facts(calibrator.recipe),
    }
    blocks: list[Block] = [Facts(facts)]
    if parameters := _parameters(calibrator):
        cells = [
            (p["parameter"], percent(p["raw_coverage"]), _times(p["growth"])) for p in parameters
        ]
        headings = ("parameter", _own_coverage(calibrator), "calibrated length")
        blocks += Listing(f"{level} intervals", headings, cells).first(_MOST_ROWS)
    return blocks


def guarantee_facts(calibrator: "Calibrator") -> dict[str, str]:
    facts = {"Guarantee": calibrator.promise(), **caveat_facts(calibrator.caveats)}
    own = calibrator.parameters
    if own is not None and own.guarantee != calibrator.targets[JOINT].guarantee:
        facts["Intervals"] = calibrator.parameter_promise()
    return facts


def rule_blocks(calibrator: "Calibrator") -> Iterator[Block]:
    """How the cutoffs are set."""
    joint = calibrator.targets[JOINT]
    cells = [
        (str(number), leaf.rule, f"{leaf.size:,}", f"{leaf.cutoff:.4g}", leaf.scale)
        for number, leaf in enumerate(joint.rule.leaves(calibrator.alpha))
    ]
    yield from Listing("Cutoffs", ("leaf", "rule", "rows", "cutoff", "as"), cells, 2).first(
        _MOST_ROWS
    )
    if joint.notes:
        yield Note(" ".join(joint.notes))
    if len(calibrator.targets) > 1:
        rows = [
            (name, t.guarantee, percent(t.raw_coverage), str(len(t.rule.leaves(calibrator.alpha))))
            for name, t in calibrator.targets.items()
        ]
        yield Listing(
            "Targets", ("target", "guarantee", _own_coverage(calibrator), "leaves"), rows, 2
        )


def _own_coverage(calibrator: "Calibrator") -> str:
    return f"{before(calibrator.recipe.repaired)} coverage"


def _parameter_promise(calibrator: "Calibrator") -> str | None:
    return None if calibrator.parameters is None else calibrator.parameter_promise()


def _parameters(calibrator: "Calibrator") -> list[dict[str, Any]]:
    if (own := calibrator.parameters) is None:
        return []
    return [
        {"parameter": name, "guarantee": own.guarantee, "raw_coverage": raw, "growth": growth}
        for name, raw, growth in zip(own.names, own.raw_coverage, own.growth, strict=True)
    ]


def _change(calibrator: "Calibrator") -> str:
    level, raw = nominal(calibrator.alpha), calibrator.targets[JOINT].raw_coverage
    said = f"the {'repaired ' * calibrator.recipe.repaired}posterior's own {level} regions "
    said += "need more --draws to be measured" if raw is None else f"covered {percent(raw)}"
    growth = np.array([one["growth"] for one in _parameters(calibrator)], dtype=float)
    if not len(growth := np.round(growth[np.isfinite(growth)], 2)):
        return f"{said}."
    least, most = growth.min(), growth.max()
    if least >= 0.95 and most <= 1.05:
        return f"{said}; intervals keep their length to within 5%."
    verb = "grow" if least >= 1 else "shrink to" if most <= 1 else "change by"
    ends = dict.fromkeys(f"{value:.{1 if value >= 1.1 else 2}f}" for value in (least, most))
    return f"{said}; intervals {verb} {'–'.join(ends)}×."


def _times(factor: float) -> str:
    return MISSING if np.isnan(factor) else f"{factor:.2f}×"
