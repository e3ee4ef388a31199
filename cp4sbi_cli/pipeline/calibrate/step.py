"""`calibrate`: from scores to a rule for the cutoff. It needs no posterior."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from cp4sbi_cli.arrays import Array, PathLike
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.rows import Source
from cp4sbi_cli.inputs.sources import source_paths
from cp4sbi_cli.methods.cutoffs import raw_cutoffs
from cp4sbi_cli.methods.protocol import Options, UnsupportedLevel
from cp4sbi_cli.methods.quantile import supported_rank
from cp4sbi_cli.methods.table import METHODS
from cp4sbi_cli.methods.weighted import SHAPES, fit_weighted
from cp4sbi_cli.parameters.rule import ParameterRule, fit_parameters
from cp4sbi_cli.pipeline.calibrate.merging import (
    ScoresSource,
    caveats_of,
    listed,
    one_row_per_theta,
    pool_scores,
)
from cp4sbi_cli.pipeline.calibrate.near import neighbourhood_of
from cp4sbi_cli.pipeline.rows.posterior_source import files_behind
from cp4sbi_cli.pipeline.rows.reuse import refuse_taught, reused_rows
from cp4sbi_cli.regions.sightings import record_sightings
from cp4sbi_cli.results.calibrator import Calibrated, Calibrator
from cp4sbi_cli.results.scores import Scores
from cp4sbi_cli.rounds.neighbourhood import few_rows
from cp4sbi_cli.scores.summaries import Scored
from cp4sbi_cli.scores.targets import JOINT
from cp4sbi_cli.storage.atomic import check_output
from cp4sbi_cli.storage.provenance import Provenance

_TYPICAL_ROWS = 4_000


def calibrate(
    scores: ScoresSource,
    method: str = "auto",
    alpha: float = 0.1,
    *,
    confidence: float | None = None,
    min_leaf: int | None = None,
    split: float | None = None,
    cross_fit: bool = False,
    learn_from: ScoresSource | None = None,
    groups: Sequence[str] = (),
    one_per_theta: bool = False,
    near: Source | None = None,
    seed: int = 0,
    output: PathLike | None = None,
    force: bool = False,
) -> Calibrator:
    """Fit each target's cutoff t(x), and each parameter's interval, to cover 1 − α.

    `scores` is what `score` returned, a scores file, or several of either. The other arguments
    are the options of `cp4sbi calibrate`.
    """
    options = Options(alpha, seed, confidence, min_leaf, split, cross_fit, tuple(groups))
    check_options(method, options, learn_from is not None)
    if output is not None:
        sources = [*listed(scores), *listed([] if learn_from is None else learn_from)]
        check_output(output, force, [*files_behind(*sources), *source_paths(near)])
    pooled = pool_scores(scores)
    refuse_taught(pooled.recipe, pooled.arrays["row_hash"], pooled.label)
    learning = None if learn_from is None else _learning_rows(pooled, learn_from)
    used = {"scores": pooled} | ({} if learning is None else {"learn_from": learning})
    if one_per_theta:
        pooled = one_row_per_theta(pooled)
    if pooled.log_ratio is not None:
        check_weighted(method, options, learning is not None)
    neighbourhood, weights = neighbourhood_of(pooled, near), None
    if neighbourhood is not None and pooled.log_ratio is not None:
        table = pooled.table()
        weights = neighbourhood.weights(table, np.where(table.flagged, -np.inf, pooled.log_ratio))
    caveats = caveats_of(pooled) + (neighbourhood.doubts if neighbourhood else ())
    targets = {
        target.name: _calibrate_target(pooled, learning, target.name, method, options, weights)
        for target in pooled.recipe.targets
    }
    if neighbourhood is not None and method != "self":
        caveats += few_rows(targets[JOINT].rule.leaves(alpha)[0].size, alpha)
    inputs = {name: rows.fingerprint() for name, rows in used.items()}
    typical = np.random.default_rng(seed).permutation(len(pooled))[:_TYPICAL_ROWS]
    calibrator = Calibrator(
        method=method,
        alpha=alpha,
        confidence=confidence,
        rows=len(pooled),
        dropped=pooled.dropped,
        flagged=pooled.flagged,
        recipe=pooled.recipe,
        targets=targets,
        row_hashes=np.sort(np.concatenate([rows.arrays["row_hash"] for rows in used.values()])),
        typical_features=pooled.table().features[typical],
        provenance=Provenance({**inputs, "posterior": pooled.recipe.posterior}, seed),
        label=method if output is None else str(output),
        caveats=caveats,
        parameters=_calibrate_parameters(pooled, learning, options, weights),
        neighbourhood=neighbourhood,
        sightings=record_sightings(pooled.arrays, pooled.recipe, np.random.default_rng(seed)),
    )
    for caveat in caveats:
        log.warning("%s", caveat)
    calibrator.warn_of_too_few(alpha)
    if output is not None:
        calibrator.save(output, force)
    return calibrator


def check_options(method: str, options: Options, learns: bool = False) -> None:
    if method not in METHODS:
        raise InputError(f"--method is {method!r}; choose one of {', '.join(METHODS)}.")
    for name, flag in _flags(options, learns).items():
        if name not in METHODS[method].options:
            takers = ", ".join(other for other in METHODS if name in METHODS[other].options)
            raise InputError(f"{flag} does not apply to --method {method}; it is for {takers}.")


def check_weighted(method: str, options: Options, learns: bool = False) -> None:
    """Refuse what would count rows from a proposal as if they were from the prior."""
    cause = "cannot use the weights that rows from a proposal need"
    if method not in (*SHAPES, "self"):
        raise InputError(f"--method {method} {cause}. Choose one of {', '.join(SHAPES)}.")
    for flag in _flags(options, learns).values():
        raise InputError(f"{flag} {cause}. Drop it.")


def _flags(options: Options, learns: bool) -> dict[str, str]:
    """The options that were given and that only some methods take, by their fields' names."""
    given = {f.name for f in fields(options) if getattr(options, f.name) != f.default}
    given = (given | {"learn_from"} if learns else given) - {"alpha", "seed"}
    return {name: "--" + name.replace("_", "-").removesuffix("s") for name in sorted(given)}


def _learning_rows(pooled: Scores, source: ScoresSource) -> Scores:
    learning = pool_scores(source)
    if learning.log_ratio is not None:
        raise InputError(
            f"--learn-from takes rows from the prior, unlike those of {learning.label}."
        )
    if difference := pooled.recipe.difference(learning.recipe):
        raise InputError(
            f"{pooled.label} and {learning.label} were scored differently ({difference}). "
            "Score the rows for --learn-from with the same posterior and options."
        )
    if count := reused_rows(learning.arrays["row_hash"], pooled.arrays["row_hash"]):
        raise InputError(
            f"{count:,} rows of {pooled.label} are also in {learning.label}. "
            "--learn-from needs other simulations than those that set the cutoff."
        )
    return learning


def _calibrate_target(
    pooled: Scores,
    learning: Scores | None,
    target: str,
    method: str,
    options: Options,
    weights: Array | None,
) -> Calibrated:
    table = pooled.table(target)
    if not (table.comparable or METHODS[method].rank_based):
        allowed = ", ".join(name for name in METHODS if METHODS[name].rank_based)
        raise InputError(
            f"{pooled.label}: the density is not normalised, so {method} cannot compare scores "
            f"between rows. Use a rank-based method ({allowed}), or score with kde."
        )
    rows = _unflagged(table)
    if method != "self":
        where = pooled.label + (", less its flagged rows," if pooled.flagged else "")
        supported_rank(len(rows), options.alpha, options.confidence, where)
    if learning is not None:
        options = replace(options, learn_from=_unflagged(learning.table(target)))
    if hopeless := int(np.isinf(rows.score).sum()):
        log.warning("The posterior gives no density to the true θ in %s rows.", f"{hopeless:,}")
    if weights is None or method not in SHAPES:
        fitted = METHODS[method].fit(rows, options)
    else:
        fitted = fit_weighted(method, rows, weights[~table.flagged], options)
    if not np.isfinite([leaf.cutoff for leaf in fitted.rule.leaves(options.alpha)]).all():
        raise InputError(
            f"{pooled.label}: so many true θ have an infinite score that the region would be "
            "everything. Check the posterior, or use --score kde."
        )
    raw = _raw(table, options.alpha, weights)
    return Calibrated(fitted.rule, fitted.guarantee, fitted.notes, raw)


def _calibrate_parameters(
    pooled: Scores, learning: Scores | None, options: Options, weights: Array | None
) -> ParameterRule | None:
    rows, other = pooled.marginals(), None if learning is None else learning.marginals()
    if rows is None or rows.flagged.all():
        return None
    names, bounds = pooled.recipe.target(JOINT).labels, pooled.recipe.joint_bounds
    return fit_parameters(rows, other, names, bounds, options, weights)


def _unflagged(table: Scored) -> Scored:
    return table.take(~table.flagged) if table.flagged.any() else table


def _raw(table: Scored, alpha: float, weights: Array | None) -> float | None:
    try:
        return float(np.average(table.score <= raw_cutoffs(table, alpha), weights=weights))
    except UnsupportedLevel:
        return None
