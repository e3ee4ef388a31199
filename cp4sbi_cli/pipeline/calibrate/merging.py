"""Several scores files as one: shards of a job array, and simulations that were scored later."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

from cp4sbi_cli.arrays import Array, PathLike
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.suspicions import duplicates
from cp4sbi_cli.metrics.doubts import first_of_each
from cp4sbi_cli.pipeline.rows.doubts import doubts_of, has_repeated_theta
from cp4sbi_cli.pipeline.rows.reuse import reused_rows
from cp4sbi_cli.pipeline.rows.scorer import join_blocks
from cp4sbi_cli.results.scores import LOG_RATIO, Origin, Scores
from cp4sbi_cli.scores.targets import JOINT
from cp4sbi_cli.storage.provenance import Provenance

ScoresSource: TypeAlias = Scores | PathLike | Sequence[Scores | PathLike]


def listed(source: ScoresSource) -> list[Scores | PathLike]:
    parts = (
        list(source)
        if isinstance(source, Iterable) and not isinstance(source, str | Mapping)
        else [source]
    )
    for part in parts:
        if not isinstance(part, Scores | str | os.PathLike):
            raise InputError(
                f"Scores are what score() returned, the path of a scores file, or a list of "
                f"those, not {type(part).__name__}. Score the simulations first."
            )
    return parts


def pool_scores(source: ScoresSource) -> Scores:
    """The same rows in the same order, however they were divided and listed."""
    parts = [part if isinstance(part, Scores) else Scores.load(part) for part in listed(source)]
    if not parts:
        raise InputError("No scores were given.")
    parts.sort(key=lambda part: (part.origins[0].simulations, part.origins[0].shard))
    for part in parts[1:]:
        _check_alike(parts[0], part, seeds=False)
    _check_shards(parts)
    if len(parts) == 1:
        return parts[0]
    recipe, read = parts[0].recipe, [part.read() for part in parts]
    if not all(part.recipe.marginal_bounds for part in parts):
        recipe = replace(recipe, marginal_bounds=None)
    if len(kinds := {LOG_RATIO in one: part for one, part in zip(read, parts, strict=True)}) > 1:
        raise InputError(
            f"The rows behind {kinds[True].label} come from a proposal, and those behind "
            f"{kinds[False].label} from the prior. Use one kind."
        )
    shared = set.intersection(*map(set, read))
    arrays = join_blocks([{k: a for k, a in one.items() if k in shared} for one in read])
    _check_apart(parts, arrays["row_hash"])
    origins = tuple(origin for part in parts for origin in part.origins)
    theta = arrays[f"{recipe.target(JOINT).group}/theta"]
    origins = _with_duplicates(origins, arrays["row_hash"], theta)
    label = f"{parts[0].label} and {len(parts) - 1} more"
    inputs = {f"simulations {i}": s for i, s in enumerate(sorted({o.simulations for o in origins}))}
    provenance = Provenance(inputs, parts[0].recipe.seed)
    return Scores(label, recipe, origins, provenance, lambda: arrays)


def caveats_of(scores: Scores) -> tuple[str, ...]:
    """Found again: sets that are sound apart may not be together, and version 1 stored none."""
    return replace(scores, doubts=doubts_of([scores.arrays], scores.recipe)).caveats


def one_row_per_theta(scores: Scores) -> Scores:
    """The first row of each θ. Which that is does not depend on its x or its score."""
    if not has_repeated_theta(scores.arrays, scores.recipe):
        log.info("%s: θ repeats no more than by chance, so every row is kept.", scores.label)
        return scores
    kept = first_of_each(scores.arrays[f"{scores.recipe.target(JOINT).group}/theta"])
    log.info(f"Kept {len(kept):,} of {len(scores):,} rows: one for each θ.")
    arrays, origins, start = {name: array[kept] for name, array in scores.arrays.items()}, [], 0
    for origin in scores.origins:
        own = (kept >= start) & (kept < start + origin.rows)
        origins.append(
            replace(origin, rows=int(own.sum()), flagged=int(arrays["flagged"][own].sum()))
        )
        start += origin.rows
    return replace(scores, origins=tuple(origins), read=lambda: arrays)


def _with_duplicates(
    origins: tuple[Origin, ...], hashes: Array, theta: Array
) -> tuple[Origin, ...]:
    """Shards that read only their share cannot have seen that it repeats another's rows."""
    said = (text for origin in origins for text in origin.caveats)
    if not any(origin.share for origin in origins) or any("are duplicates" in t for t in said):
        return origins
    theta = theta[first_of_each(hashes)]
    caveat = duplicates(len(hashes), len(theta))
    # With θ that takes separate values, equal rows can be chance.
    if caveat and (theta % 1).any() and len(first_of_each(theta)) >= 0.99 * len(theta):
        return (replace(origins[0], caveats=(*origins[0].caveats, caveat)), *origins[1:])
    return origins


def _check_alike(first: Scores, second: Scores, seeds: bool) -> None:
    if difference := first.recipe.difference(second.recipe, seeds):
        raise InputError(
            f"{first.label} and {second.label} were scored differently ({difference}). "
            "Score them with the same posterior and options."
        )


def _check_shards(parts: Sequence[Scores]) -> None:
    jobs = defaultdict(list)
    for part in parts:
        for origin in part.origins:
            jobs[origin.simulations].append((origin, part))
    for members in jobs.values():
        (first, leader), total = members[0], members[0][0].shards
        for origin, part in members:
            _check_alike(leader, part, seeds=True)
            if origin.shards != total:
                raise InputError(
                    f"{leader.label} is shard {first.shard}/{total} but {part.label} is shard "
                    f"{origin.shard}/{origin.shards} of the same simulations. Use one division."
                )
        seen = Counter(origin.shard for origin, _ in members)
        if (most := seen.most_common(1)[0])[1] > 1:
            twins = " and ".join(part.label for origin, part in members if origin.shard == most[0])
            what = f"shard {most[0]}/{total}" if total > 1 else "the same simulations"
            raise InputError(f"Repeated scores: {twins} each hold {what}. Pass each once.")
        if len(seen) < total:
            missing = [f"{i}/{total}" for i in range(min(total, len(seen) + 10)) if i not in seen]
            others = [part.label for part in parts if all(part is not p for _, p in members)]
            hint = f" ({others[0]} is from other simulations)" if others else ""
            raise InputError(
                f"{total - len(seen):,} of the shards that go with {leader.label} are missing: "
                f"{', '.join(missing)}{hint}. Pass all {total:,}."
            )


def _check_apart(parts: Sequence[Scores], hashes: Array) -> None:
    start = 0
    for i, part in enumerate(parts):
        if i and part.origins[0].simulations != parts[i - 1].origins[0].simulations:
            same_job = (p for p in parts if p.origins[0].simulations == part.origins[0].simulations)
            own = hashes[start : start + sum(map(len, same_job))]
            if count := reused_rows(hashes[:start], own):
                raise InputError(
                    f"{count:,} simulations behind {part.label} are also behind another of the "
                    "scores files. Counted twice they void the guarantee; score only new ones."
                )
        start += len(part)
