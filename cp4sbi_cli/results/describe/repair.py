"""What `repair` and `inspect` say of a repair."""

import math
from typing import TYPE_CHECKING, Any

from cp4sbi_cli.reports.blocks import Block, Facts

if TYPE_CHECKING:
    from cp4sbi_cli.results.repair import Repair


def repair_document(repair: "Repair") -> dict[str, Any]:
    found = repair.findings
    return {
        "repair": repair.carried.fingerprint,
        "posterior": repair.recipe.posterior,
        "posterior_kind": repair.recipe.posterior_kind,
        "changed": bool(repair.changes),
        "changes": repair.changes,
        "rows": found.rows,
        "held_out": found.held_out,
        "gain": found.gain.mean,
        "gain_error": found.gain.error,
        "shape_gain": found.shape_gain and found.shape_gain.mean,
        "allowance": found.allowance,
        "kept_shape": found.kept_shape,
        "left_alone": found.left_alone,
        "summary": _outcome(repair),
    }


def repair_blocks(repair: "Repair") -> list[Block]:
    found = repair.findings
    facts = {
        "Repair": f"{repair.label}: from {found.rows:,} rows ({found.held_out:,} held out)",
        "Posterior": f"{repair.recipe.posterior_kind} of ({', '.join(repair.recipe.names[:20])})",
        "Outcome": _outcome(repair),
    }
    if found.left_alone:
        facts["Left alone"] = (
            f"{', '.join(found.left_alone[:20])}: discrete or constant. With such a parameter, "
            "only the location and scale of the others can be corrected."
        )
    if found.kept_shape:
        facts["Not reshaped"] = (
            f"{found.kept_shape:.1%} of the held-out rows, whose draws would have been mostly "
            "copies. Such rows keep a rougher shape, and the guarantee."
        )
    if repair.changes:
        facts["Next"] = "Score other simulations with --repair. These rows cannot calibrate it."
    return [Facts(facts)]


def _outcome(repair: "Repair") -> str:
    if not repair.changes:
        return (
            "The posterior is left as it is: no correction clearly improved it on the "
            "held-out rows."
        )
    gain = repair.findings.gain
    low, usual, high = (_times(gain.mean + z * gain.error) for z in (-1.96, 0, 1.96))
    meaning = "Calibrated regions shrink by up to about that factor; evaluate measures by how much."
    if allowance := repair.findings.allowance:
        meaning = (
            "The shape's part of that is no clear gain. But these rows trained the posterior and "
            f"so flatter it: on new rows, expect about {_times(gain.mean + allowance)} times. "
            "Check with evaluate."
        )
    return (
        f"Corrects the posterior's {repair.changes}. On the held-out rows the true θ gets "
        f"{usual} times the density (95%: {low} to {high}). {meaning}"
    )


def _times(log_factor: float) -> str:
    factor = math.exp(log_factor)
    return f"{factor:.{2 if factor < 2 else 1 if factor < 10 else 0}f}"
