"""What `score` and `inspect` say of scores."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from cp4sbi_cli.reports.blocks import Block, Facts
from cp4sbi_cli.scores.recipe import Recipe

if TYPE_CHECKING:
    from cp4sbi_cli.results.scores import Scores


def scores_document(scores: "Scores") -> dict[str, Any]:
    return {
        "rows": len(scores),
        "dropped": scores.dropped,
        "flagged": scores.flagged,
        "caveats": scores.caveats,
        "shard": f"{scores.origins[0].shard}/{scores.origins[0].shards}",
        **recipe_document(scores.recipe),
        "targets": [
            {"target": target.name, "names": target.labels, "score": target.score}
            for target in scores.recipe.targets
        ],
    }


def recipe_document(recipe: Recipe) -> dict[str, Any]:
    return {
        "posterior": recipe.posterior,
        "posterior_kind": recipe.posterior_kind,
        "score": recipe.targets[0].score,
        "draws": recipe.draws,
        "fit_draws": recipe.fit_draws,
        "steps": recipe.steps,
        "repair": recipe.repair and recipe.repair.fingerprint,
    }


def recipe_facts(recipe: Recipe) -> dict[str, str]:
    joint, *marginals = recipe.targets
    score = f"{joint.score} of ({', '.join(joint.labels)})"
    if marginals:
        kinds = " or ".join(sorted({target.score for target in marginals}))
        score += f", and {kinds} of {len(marginals)} marginals"
    posterior = f"{recipe.posterior_kind}, {recipe.draws:,} draws per row"
    if recipe.fit_draws:
        posterior += f" and {recipe.fit_draws:,} more to define the score"
    if recipe.steps:
        posterior += f", {recipe.steps} solver steps"
    return {"Posterior": posterior, **repair_facts(recipe), "Score": score}


def repair_facts(recipe: Recipe, more: str = "") -> dict[str, str]:
    if recipe.repair is None:
        return {}
    changes = recipe.repair.changes
    return {"Repair": f"of {changes}{more}" if changes else "leaves the posterior as it is"}


def count_rows(rows: int, dropped: int, flagged: int) -> str:
    text = f"{rows:,} rows"
    text += f", {flagged:,} of them flagged" if flagged else ""
    return text + (f" ({dropped:,} failed simulations dropped)" if dropped else "")


def caveat_facts(caveats: Sequence[str]) -> dict[str, str]:
    several = len(caveats) > 1
    return {"Caveat" + f" {i}" * several: text for i, text in enumerate(caveats, start=1)}


def scores_blocks(scores: "Scores") -> list[Block]:
    origin = scores.origins[0]
    summary = f"{scores.label}: {count_rows(len(scores), scores.dropped, scores.flagged)}"
    if origin.shards > 1 and len(scores.origins) == 1:
        summary += f", shard {origin.shard}/{origin.shards}"
    summary += ", proposed for one observation" * (origin.near is not None)
    return [
        Facts({"Scores": summary, **recipe_facts(scores.recipe), **caveat_facts(scores.caveats)})
    ]
