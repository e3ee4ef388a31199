"""`score`: the costly step, run once per simulation."""

import contextlib
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from cp4sbi_cli.arrays import Array, Arrays, PathLike
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.execution.blocks import run_blocks
from cp4sbi_cli.execution.options import Execution, parse_shard
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import open_rows, source_paths
from cp4sbi_cli.inputs.rows import Rows, Source
from cp4sbi_cli.inputs.screening import first_valid, screen, screen_share
from cp4sbi_cli.inputs.shares import share_of
from cp4sbi_cli.pipeline.rows.as_calibrated import Opened
from cp4sbi_cli.pipeline.rows.bounds import Bounds
from cp4sbi_cli.pipeline.rows.doubts import doubts_of
from cp4sbi_cli.pipeline.rows.posterior_source import (
    PosteriorSource,
    expected_of,
    files_behind,
    open_posterior,
    open_source,
)
from cp4sbi_cli.pipeline.rows.reuse import refuse_taught, row_hashes
from cp4sbi_cli.pipeline.rows.scorer import join_blocks
from cp4sbi_cli.pipeline.rows.weighing import weighed
from cp4sbi_cli.pipeline.score.repaired import expected_by
from cp4sbi_cli.pipeline.score.request import Request, find_parameters, plan
from cp4sbi_cli.posteriors.protocol import LoadOptions, Posterior
from cp4sbi_cli.results.repair import Repair, as_repair
from cp4sbi_cli.results.scores import LOG_RATIO, Origin, Scores, scores_header
from cp4sbi_cli.storage.atomic import check_output
from cp4sbi_cli.storage.journal import journal_for
from cp4sbi_cli.storage.provenance import Provenance, fingerprint
from cp4sbi_cli.storage.store import stored_kind, write_blocks
from cp4sbi_cli.version import VERSION


def score(
    simulations: Source,
    posterior: PosteriorSource | None = None,
    *,
    repair: Repair | PathLike | None = None,
    score: str | None = None,
    draws: int = 1000,
    params: Sequence[str | int] = (),
    transforms: Sequence[str] = (),
    marginals: bool | Sequence[str] = False,
    tails: tuple[float, ...] | None = None,
    unnormalised: bool = False,
    bounds: Bounds | None = None,
    near: Source | None = None,
    proposal: PosteriorSource | None = None,
    seed: int = 0,
    shard: str = "0/1",
    output: PathLike | None = None,
    resume: bool = False,
    force: bool = False,
    loading: LoadOptions = LoadOptions(),
    reading: ReadOptions = ReadOptions(),
    execution: Execution = Execution(),
) -> Scores:
    """Score held-out simulations under a posterior.

    `simulations` is a path, several, a pair (theta, x), or a mapping with "theta" (N, d) and "x"
    (N, …). Without `posterior` the mapping also holds "draws" (N, S, d). With `output`, rows stream
    to that file in flat memory. `marginals` is True for all, or a list such as ["a,b", "singles"].
    `repair` is what `repair` returned, or its file.
    `bounds` is {"sigma": (0, None)}, or a (low, high) for every parameter.
    The other arguments are the options of `cp4sbi score`.
    """
    params = params.split(",") if isinstance(params, str) else params
    transforms = [transforms] if isinstance(transforms, str) else transforms
    learned = None if repair is None else as_repair(repair)
    request = Request(
        score, draws, params, transforms, marginals, tails, unnormalised, seed, bounds, learned
    )
    index, shards = parse_shard(shard)
    if output is not None:
        inputs = [
            *source_paths(simulations),
            *source_paths(near),
            *files_behind(posterior, proposal, repair, score, *loading.imports),
        ]
        check_output(output, force or resume, inputs)
    model = open_posterior(posterior, loading)
    with open_simulations(simulations, model, request, reading, (index, shards)) as opened:
        if learned is not None:
            refuse_taught(opened.scorer.recipe, row_hashes(opened), opened.rows.info.label)
        opened = weighed(opened, near, None if proposal is None else open_source(proposal, loading))
        origin = origin_of(opened, index, shards)
        if output is None:
            scores = score_in_memory(opened, origin, execution)
        else:
            scores = _score_to_file(opened, origin, execution, Path(output), resume, force)
    if scores.flagged:
        log.warning(
            "%s of %s rows are flagged: their posteriors have almost no mass inside the prior. "
            "Such a row's region is the prior's whole support.",
            *(f"{scores.flagged:,}", f"{len(scores):,}"),
        )
    for doubt in scores.doubts:
        log.warning("%s", doubt)
    return scores


@contextlib.contextmanager
def open_simulations(
    simulations: Source,
    model: Posterior | None,
    request: Request,
    reading: ReadOptions,
    shard: tuple[int, int] = (0, 1),
) -> Iterator[Opened]:
    """Settle a recipe for them, and screen their rows; the kept ones are those of a shard."""
    expected = expected_of(model)
    if request.repair is not None:
        expected = expected_by(request.repair, model, expected)
    with open_rows(simulations, "simulations", expected, reading) as rows:
        yield _prepare(rows, model, request, shard)


def origin_of(opened: Opened, index: int = 0, shards: int = 1) -> Origin:
    """Before scoring, which counts the flagged rows."""
    exact, share = opened.scorer.recipe.x_needs_float64, opened.share
    simulations = opened.rows.fingerprint(exact, sampled=share is not None)
    own = None if share is None else opened.rows.window(share).fingerprint(exact)
    near = None if opened.weighing is None else opened.weighing.near
    if opened.weighing is not None:
        simulations = fingerprint(
            {}, [simulations, opened.weighing.proposal, near and near.fingerprint]
        )
    counts = len(opened.kept), opened.dropped, 0
    return Origin(simulations, index, shards, *counts, opened.caveats, near, own)


def score_in_memory(opened: Opened, origin: Origin, execution: Execution) -> Scores:
    arrays = join_blocks(list(_scored_blocks(opened, execution)))
    origin = replace(origin, flagged=int(arrays["flagged"].sum()))
    label, recipe = opened.rows.info.label, opened.scorer.recipe
    made, doubts = _provenance(opened, origin), doubts_of([arrays], recipe)
    return Scores(label, recipe, (origin,), made, lambda: arrays, doubts)


def _scored_blocks(
    opened: Opened, execution: Execution, done: int = 0
) -> Generator[Arrays, None, None]:
    blocks = run_blocks(opened.scorer, opened.rows, opened.kept, execution, "Scoring", done)
    with contextlib.closing(blocks):
        for block in blocks:
            weighing = opened.weighing
            yield block | ({LOG_RATIO: weighing.log_ratio[block["row"]]} if weighing else {})


def _prepare(
    rows: Rows, model: Posterior | None, request: Request, shard: tuple[int, int]
) -> Opened:
    nan_padding = model is not None and model.info.nan_padding
    first = first_valid(rows, nan_padding)
    parameters = find_parameters(rows.info, model, first, request.params)
    scorer = plan(request, parameters, rows.info, model, first)
    screening = partial(
        screen,
        simulations=True,
        prior=scorer.prior,
        columns=parameters.columns,
        nan_padding=nan_padding,
        draw_columns=scorer.draw_columns,
        network=rows.info.x_dtype == "float32",
    )
    share = share_of(rows.info, *shard)
    screened = screen_share(rows, share, screening)
    kept = _shard_of(screened.kept, *shard) if share is None else screened.kept
    recipe = replace(scorer.recipe, x_needs_float64=screened.x_needs_float64)
    scorer = replace(scorer, recipe=recipe)
    return Opened(scorer, rows, kept, screened.dropped, screened.caveats, share=share)


def _shard_of(kept: Array, index: int, shards: int) -> Array:
    if shards > len(kept):
        raise InputError(f"--shard: {len(kept):,} rows cannot make {shards:,} shards. Use fewer.")
    return kept[index * len(kept) // shards : (index + 1) * len(kept) // shards]


def _provenance(opened: Opened, origin: Origin) -> Provenance:
    recipe = opened.scorer.recipe
    inputs = {"simulations": origin.simulations, "posterior": recipe.posterior}
    return Provenance(inputs, recipe.seed)


def _score_to_file(
    opened: Opened, origin: Origin, execution: Execution, output: Path, resume: bool, force: bool
) -> Scores:
    recipe = opened.scorer.recipe
    if resume and (finished := _finished(output, opened, origin, force)) is not None:
        return finished
    identity = {
        "input": origin.simulations,
        "shard": (origin.shard, origin.shards),
        "share_of_the_input": origin.share,
        "release": VERSION,
        **recipe.to_json(),
    }
    with journal_for(output, identity, resume) as journal:
        if journal.rows:
            log.info("Resuming after %s finished rows.", f"{journal.rows:,}")
        flagged = sum(int(block["flagged"].sum()) for block in journal.blocks())
        blocks = _scored_blocks(opened, execution, journal.rows)
        with contextlib.closing(blocks):
            for block in blocks:
                journal.append(block)
                flagged += int(block["flagged"].sum())
        origin = replace(origin, flagged=flagged)
        doubts = doubts_of(journal.blocks(), recipe)
        header = scores_header(recipe, (origin,), _provenance(opened, origin), doubts)
        write_blocks(output, header, origin.rows, journal.blocks(), force, recipe.arrays)
    return Scores.load(output)


def _finished(output: Path, opened: Opened, origin: Origin, force: bool) -> Scores | None:
    """The output, if a job that was requeued after its end already wrote it."""
    cause = "it is not a scores file"
    if stored_kind(output) == "scores":
        earlier, recipe = Scores.load(output), opened.scorer.recipe
        if [replace(o, flagged=0) for o in earlier.origins] != [origin]:
            cause = "it is from other simulations or another shard"
        elif difference := earlier.recipe.difference(recipe, seeds=True):
            cause = f"its settings differ ({difference})"
        else:
            log.info("%s is already complete.", output)
            return earlier
    if output.exists() and not force:
        raise InputError(f"{output} exists, but {cause}. Pass --force to replace it.")
    return None
