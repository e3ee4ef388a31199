"""`region`: the calibrated regions of real observations."""

import contextlib
import itertools
from collections.abc import Sequence
from pathlib import Path

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.execution.blocks import run_blocks
from cp4sbi_cli.execution.options import Execution
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import source_paths
from cp4sbi_cli.inputs.rows import Source
from cp4sbi_cli.pipeline.region.plot import plan_plot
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
from cp4sbi_cli.results.calibrator import Calibrator, as_calibrator
from cp4sbi_cli.results.describe.intervals import write_intervals
from cp4sbi_cli.results.regions import Regions, RegionSettings, join_padded
from cp4sbi_cli.storage.atomic import check_output, replacing
from cp4sbi_cli.storage.provenance import Provenance
from cp4sbi_cli.storage.store import write_blocks


def region(
    calibrator: Calibrator | PathLike,
    observations: Source,
    posterior: PosteriorSource | None = None,
    *,
    alpha: float | Sequence[float] | None = None,
    targets: str | Sequence[str] = (),
    grid: int | None = None,
    samples: int | None = None,
    uniform: bool = False,
    contains: Source | None = None,
    score: str | None = None,
    csv: PathLike | None = None,
    plot: PathLike | None = None,
    marginals: bool = False,
    compare: Sequence[Calibrator | PathLike] = (),
    reference: Source | None = None,
    output: PathLike | None = None,
    force: bool = False,
    loading: LoadOptions = LoadOptions(),
    reading: ReadOptions = ReadOptions(),
    execution: Execution = Execution(),
) -> Regions:
    """Find each observation's region: its cutoff, volume, intervals, samples and grid.

    `observations` is a path, several, or a mapping with "x" (n, …) and, if it is known, "theta".
    Without `posterior` it also holds "draws" (n, S, d). With `output`, rows stream to that file
    in flat memory. The other arguments are the options of `cp4sbi region`.
    """
    sources = [source for source in (observations, contains, reference) if source is not None]
    inputs: list[PathLike] = [path for source in sources for path in source_paths(source)]
    inputs += files_behind(calibrator, *compare, posterior, score, *loading.imports)
    _check_outputs([path for path in (output, csv, plot) if path is not None], force, inputs)
    fitted = as_calibrator(calibrator)
    chosen = chosen_targets(fitted.recipe, targets)
    request = Request(levels(fitted, alpha), chosen, grid, samples, uniform)
    check_request(request, fitted, contains is not None)
    figure = plan_plot(plot, fitted, request, marginals, compare, reference)
    replay = Replay.of(fitted.recipe, fitted.label, posterior, score, loading)
    # The plot and the table are put in place last, so that a failure leaves none of the outputs.
    with contextlib.ExitStack() as stack:
        opened = stack.enter_context(replay.open(observations, "observations", reading))
        points = None if contains is None else read_points(contains, opened.scorer, reading)
        count = 0 if points is None else len(points)
        plan = make_plan(request, len(opened.kept), csv is not None, count)
        if figure is not None:
            path = stack.enter_context(replacing(figure.path, force))
            figure.draw(path, opened, reading)
        table = None if csv is None else stack.enter_context(replacing(csv, force))
        rules = {target.name: fitted.targets[target.name].rule for target in chosen}
        task = RegionTask(
            opened.scorer, rules, plan, Typicality.of(fitted.typical_features), points
        )
        regions = _run(task, fitted, opened, execution, output, force)
        if table is not None:
            write_intervals(table, regions)
    warn_of(regions)
    return regions


def _check_outputs(outputs: Sequence[PathLike], force: bool, inputs: Sequence[PathLike]) -> None:
    for first, second in itertools.combinations(map(Path, outputs), 2):
        if first.resolve() == second.resolve():
            raise InputError(f"{second} is named for two outputs. Give each its own file.")
    for path in outputs:
        check_output(path, force, inputs)


def _run(
    task: RegionTask,
    calibrator: Calibrator,
    opened: Opened,
    execution: Execution,
    output: PathLike | None,
    force: bool,
) -> Regions:
    settings, recipe = _settings(task, calibrator, len(opened.kept)), calibrator.recipe
    inputs = {"calibrator": calibrator.fingerprint(), "observations": opened.rows.fingerprint()}
    provenance = Provenance({**inputs, "posterior": recipe.posterior}, recipe.seed)
    blocks = run_blocks(task, opened.rows, opened.kept, execution, "Regions")
    with contextlib.closing(blocks):
        if output is None:
            return Regions.of(settings, provenance, join_padded(list(blocks)))
        write_blocks(output, settings.header(provenance), len(opened.kept), blocks, force)
    return Regions.load(output)


def _settings(task: RegionTask, calibrator: Calibrator, n: int) -> RegionSettings:
    plan = task.plan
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
    )
