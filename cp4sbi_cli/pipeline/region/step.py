"""`region`: the calibrated regions of real observations."""

import contextlib
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cp4sbi_cli.arrays import Arrays, PathLike
from cp4sbi_cli.execution.blocks import run_blocks
from cp4sbi_cli.execution.options import Execution
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import source_paths
from cp4sbi_cli.inputs.rows import Source
from cp4sbi_cli.pipeline.region.judge import with_judge
from cp4sbi_cli.pipeline.region.parameters import ParameterTask
from cp4sbi_cli.pipeline.region.plot import Plot, WithDraws
from cp4sbi_cli.pipeline.region.points import read_points
from cp4sbi_cli.pipeline.region.request import (
    Request,
    check_request,
    chosen_targets,
    levels,
    make_plan,
)
from cp4sbi_cli.pipeline.region.task import RegionTask
from cp4sbi_cli.pipeline.region.warnings import warn_of
from cp4sbi_cli.pipeline.rows.as_calibrated import Opened, Replay
from cp4sbi_cli.pipeline.rows.posterior_source import PosteriorSource, files_behind
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.regions.typicality import Typicality
from cp4sbi_cli.reports.labels import Labelling
from cp4sbi_cli.results.arguments import as_count, as_names
from cp4sbi_cli.results.calibrator import Calibrator, as_calibrator
from cp4sbi_cli.results.region_arrays import FigureSettings, RegionSettings, join_padded
from cp4sbi_cli.results.region_exports import Exports
from cp4sbi_cli.results.regions import Regions
from cp4sbi_cli.results.writing import check_outputs
from cp4sbi_cli.scores.targets import JOINT
from cp4sbi_cli.storage.atomic import replacing
from cp4sbi_cli.storage.provenance import Provenance
from cp4sbi_cli.storage.store import write_blocks


def region(
    calibrator: Calibrator | PathLike,
    observations: Source,
    posterior: PosteriorSource | None = None,
    *,
    alpha: float | Sequence[float] | None = None,
    simultaneous: bool = False,
    calibrated_draws: int | None = None,
    targets: str | Sequence[str] = (),
    volume: bool = True,
    grid: int | None = None,
    samples: int | None = None,
    uniform: bool = False,
    contains: Source | None = None,
    score: str | None = None,
    table: PathLike | None = None,
    csv: PathLike | None = None,
    export_draws: PathLike | None = None,
    plot: PathLike | None = None,
    plot_params: str | Sequence[str] = (),
    marginals: bool = False,
    compare: Calibrator | PathLike | Sequence[Calibrator | PathLike] = (),
    reference: Source | None = None,
    labels: Labelling = False,
    output: PathLike | None = None,
    force: bool = False,
    loading: LoadOptions = LoadOptions(),
    reading: ReadOptions = ReadOptions(),
    execution: Execution = Execution(),
) -> Regions:
    """Find each observation's intervals and region.

    `observations` is x itself, a path, several, or a mapping with "x" (n, …) and, if it is known,
    "theta". Without `posterior` it also holds "draws" (n, S, d). With `output`, rows stream to
    that file in flat memory. The other arguments are the options of `cp4sbi region`; those that
    shape the figure need no `plot`, as `Regions.plot` can draw it later.
    """
    exports = Exports(table, csv, plot, export_draws, labels)
    compare = [compare] if isinstance(compare, Calibrator | str | os.PathLike) else compare
    sources = [source for source in (observations, contains, reference) if source is not None]
    inputs: list[PathLike] = [path for source in sources for path in source_paths(source)]
    inputs += files_behind(calibrator, *compare, posterior, score, *loading.imports)
    check_outputs([*([] if output is None else [output]), *exports.paths], force, inputs)
    fitted = as_calibrator(calibrator)
    alphas, chosen = levels(fitted, alpha), chosen_targets(fitted.recipe, targets)
    counts = {"--grid": grid, "--samples": samples, "--calibrated-draws": calibrated_draws}
    grid, samples, calibrated_draws = (
        n if n is None else as_count(o, n) for o, n in counts.items()
    )
    uniform, volume, simultaneous = map(bool, (uniform, volume, simultaneous))
    request = Request(
        alphas, chosen, grid, samples, uniform, volume, simultaneous, calibrated_draws
    )
    check_request(request, fitted, contains is not None)
    fitted.parameters_for("A table with --no-volume" if (table or csv) and not volume else None)
    exports.check(fitted.recipe.target(JOINT).labels, bool(calibrated_draws))
    params, figure = as_names(plot_params), None
    if plot is not None or params or marginals or compare or reference is not None:
        asked = alpha is not None and bool(np.size(np.asarray(alpha)))
        figure = Plot.of(fitted, request, params, bool(marginals), compare, reference, asked)
    replay = Replay.of(fitted.recipe, fitted.label, posterior, score, loading)
    with replay.open(observations, "observations", reading) as opened:
        exports.check_room(n := len(opened.kept))
        points = None if contains is None else read_points(contains, opened.scorer, reading)
        # Without intervals of their own, the parameters are given by the regions' ranges.
        ranges = csv is not None or (fitted.parameters is None and table is not None)
        plan = make_plan(request, n, ranges, 0 if points is None else len(points))
        own = ParameterTask.of(
            fitted, opened.scorer, alphas, simultaneous, calibrated_draws, plan.figures
        )
        task = RegionTask(
            opened.scorer,
            {target.name: fitted.targets[target.name].rule for target in chosen},
            plan,
            Typicality.of(fitted.typical_features),
            points,
            WithDraws(own, chosen) if plan.figures else own,
            fitted.sightings,
            fitted.neighbourhood,
        )
        settings = _settings(task, fitted, request, n, figure.asked if figure else FigureSettings())
        drawn = figure.arrays(opened, plan, reading) if figure else {}
        run = partial(_run, task, fitted, settings, opened, drawn, execution, force)
        regions = _with_exports(run, output, exports, force)
    warn_of(regions)
    return with_judge(regions, replay, observations, reading)


def _with_exports(
    run: Callable[[PathLike | None], Regions],
    output: PathLike | None,
    exports: Exports,
    force: bool,
) -> Regions:
    """The regions file is put in place last, so that a failure leaves none of the outputs."""
    if output is None or not exports.paths:
        exports.write(regions := run(output), force)
        return regions
    with replacing(output, force) as staged:
        exports.write(replace(run(staged), label=str(output)), force)
    return Regions.load(output)


def _run(
    task: RegionTask,
    calibrator: Calibrator,
    settings: RegionSettings,
    opened: Opened,
    figure: Arrays,
    execution: Execution,
    force: bool,
    output: PathLike | None,
) -> Regions:
    recipe = calibrator.recipe
    inputs = {"calibrator": calibrator.fingerprint(), "observations": opened.rows.fingerprint()}
    provenance = Provenance({**inputs, "posterior": recipe.posterior}, recipe.seed)
    blocks = run_blocks(task, opened.rows, opened.kept, execution, "Regions")
    with contextlib.closing(blocks):
        if output is None:
            return Regions.of(settings, provenance, join_padded(list(blocks)) | figure)
        header = settings.header(provenance)
        write_blocks(output, header, len(opened.kept), blocks, force, figure)
    return Regions.load(output)


def _settings(
    task: RegionTask, calibrator: Calibrator, request: Request, n: int, figure: FigureSettings
) -> RegionSettings:
    plan = task.plan
    own = calibrator.parameter_promise(plan.alphas[0], request.simultaneous)
    return RegionSettings(
        calibrator=calibrator.label,
        method=calibrator.method,
        alphas=plan.alphas,
        guarantees={t.name: calibrator.targets[t.name].guarantee for t in plan.targets},
        promise=calibrator.promise(plan.targets[0].name, plan.alphas[0]),
        observations=n,
        grid=plan.grid,
        samples=plan.samples,
        uniform=plan.uniform,
        atypical_below=task.typicality.threshold if task.typicality else None,
        recipe=calibrator.recipe,
        caveats=calibrator.caveats,
        volume=plan.volume,
        parameter_promise=None if calibrator.parameters is None else own,
        simultaneous=request.simultaneous,
        unsupported=tuple(
            a for a in plan.alphas if calibrator.too_few_for(a, request.simultaneous)
        ),
        calibrated_draws=request.calibrated_draws or 0,
        figure=figure,
    )
