"""`repair`: learning, from simulations that set no cutoff, how to correct a posterior."""

from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.execution.options import Execution
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import source_paths
from cp4sbi_cli.inputs.rows import Source
from cp4sbi_cli.pipeline.repair.choosing import FEWEST_ROWS, Chooser
from cp4sbi_cli.pipeline.rows.bounds import Bounds
from cp4sbi_cli.pipeline.rows.posterior_source import PosteriorSource, files_behind, open_posterior
from cp4sbi_cli.pipeline.rows.reuse import row_hashes, simulations_of
from cp4sbi_cli.pipeline.score.request import Request
from cp4sbi_cli.pipeline.score.step import open_simulations, origin_of
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.repairs.carried import Carried
from cp4sbi_cli.results.repair import Repair
from cp4sbi_cli.storage.atomic import check_output
from cp4sbi_cli.storage.provenance import Provenance, fingerprint


def repair(
    simulations: Source,
    posterior: PosteriorSource | None = None,
    *,
    params: Sequence[str | int] = (),
    unnormalised: bool = False,
    bounds: Bounds | None = None,
    seed: int = 0,
    output: PathLike | None = None,
    force: bool = False,
    loading: LoadOptions = LoadOptions(),
    reading: ReadOptions = ReadOptions(),
    execution: Execution = Execution(),
) -> Repair:
    """Learn a correction of a posterior's location, scale and shape, for `score(…, repair=…)`.

    `simulations` are drawn from the prior, and given as `score` takes them. Those that trained the
    posterior will do; they can then neither calibrate nor test. The other arguments are the
    options of `cp4sbi repair`.
    """
    params = params.split(",") if isinstance(params, str) else params
    request = Request(None, None, params, (), False, None, unnormalised, seed, bounds)
    if output is not None:
        inputs = [*source_paths(simulations), *files_behind(posterior, *loading.imports)]
        check_output(output, force, inputs)
    model = open_posterior(posterior, loading)
    with open_simulations(simulations, model, request, reading) as opened, threadpool_limits(1):
        if opened.rows.info.proposed:
            raise InputError(
                f"{opened.rows.info.label} is from a proposal, and would teach that proposal's "
                "posterior. Learn the repair on simulations from the prior."
            )
        if len(opened.kept) < FEWEST_ROWS:
            raise InputError(
                f"{opened.rows.info.label} has {len(opened.kept):,} valid rows, and a repair needs "
                f"at least {FEWEST_ROWS}. Give it the simulations that trained the posterior."
            )
        theta = np.concatenate([theta for theta, _ in simulations_of(opened)])
        chooser = Chooser(opened, execution, np.random.default_rng(seed))
        correction, findings = chooser.choose(theta)
        settings, arrays = Carried.parts(correction, np.sort(row_hashes(opened)))
        recipe = opened.scorer.recipe
        used = {"simulations": origin_of(opened).simulations, "posterior": recipe.posterior}
    carried = Carried(fingerprint(arrays, settings), settings, arrays)
    label = Repair.label if output is None else str(output)
    result = Repair(carried, recipe, findings, Provenance(used, seed), label)
    if output is not None:
        result.save(output, force)
    return result
