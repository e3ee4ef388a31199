"""`bench run`: the paper's experiment, from simulators to tables and heat maps."""

from pathlib import Path

from cp4sbi_cli.bench.cache import Cache, make_folder
from cp4sbi_cli.bench.design import Design
from cp4sbi_cli.bench.gains import repair_gains
from cp4sbi_cli.bench.measuring import measure
from cp4sbi_cli.bench.results import Finished, Gain, Run, Summary, as_csv, summarise
from cp4sbi_cli.bench.tables import area_table, gain_blocks
from cp4sbi_cli.bench.tasks import TASKS
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.execution.options import parse_shard
from cp4sbi_cli.reports.markdown import as_markdown
from cp4sbi_cli.storage.atomic import check_output, replacing, write_text
from cp4sbi_cli.storage.store import array_shapes


def run_experiment(
    design: Design, cache: Cache, output: Path | None, shard: str = "0/1", force: bool = False
) -> Finished:
    """Measure every run that the cache lacks, and write the results into the folder `output`.

    A shard only fills the cache: the same call without `shard` then gathers the results.
    """
    index, shards = parse_shard(shard)
    if output is not None and shards > 1:
        raise InputError(
            "A --shard only fills the cache, so leave out -o. "
            "When all have ended, run once without --shard to write the results."
        )
    if output is not None:
        _check_outputs(design, output, force)
    _prepare(design, cache)
    units = design.units()[index::shards]
    runs: list[Run] = []
    for done, unit in enumerate(units):
        log.info("Posterior %d of %d: %s.", done + 1, len(units), unit)
        runs += measure(cache, unit, design)
    if shards > 1:
        return Finished(len(units), [], [])
    summaries = summarise(runs, design.alpha, cache.sizes.test_rows)
    gains, files = repair_gains(design, cache, summaries), []
    if output is not None:
        files = _write(design, runs, summaries, gains, make_folder(output), force)
    references = {name: cache.reference(TASKS[name]) for name in design.tasks}
    observations = {name: array_shapes(path)["x"][0] for name, path in references.items() if path}
    return Finished(len(units), summaries, files, observations, gains)


def _heat_maps(design: Design) -> dict[str, tuple[str, int]]:
    return {f"{e}-{b}.png": (e, b) for e in design.estimators for b in design.budgets}


def _check_outputs(design: Design, output: Path, force: bool) -> None:
    if output.is_dir():
        repairs = ("repairs.csv", "repairs.md") if design.repaired else ()
        for name in ("results.csv", "summary.csv", "areas.md", *repairs, *_heat_maps(design)):
            check_output(output / name, force)
    elif output.exists():
        raise InputError(f"{output} is a file. Name a folder for the results.")
    else:
        check_output(output, force)


def _prepare(design: Design, cache: Cache) -> None:
    """Find the faults of the cache and of --sbibm before any training."""
    cache.claim()
    for task in (TASKS[name] for name in design.tasks):
        if cache.uses_sbibm(task):
            cache.reference(task)
        elif cache.tag(task) and (cache.folder / task.name / "reference.h5").exists():
            log.warning(
                "%s is judged at %s simulated observations. Pass --sbibm for the ten that the "
                "cache also holds.",
                *(task.name, f"{cache.sizes.observations:,}"),
            )


def _write(
    design: Design,
    runs: list[Run],
    summaries: list[Summary],
    gains: list[Gain],
    output: Path,
    force: bool,
) -> list[Path]:
    from cp4sbi_cli.bench.heatmaps import heat_maps

    texts = {
        "results.csv": as_csv(Run, runs),
        "summary.csv": as_csv(Summary, summaries),
        "areas.md": area_table(summaries),
    }
    if gains:
        texts |= {"repairs.csv": as_csv(Gain, gains), "repairs.md": as_markdown(gain_blocks(gains))}
    for name, text in texts.items():
        write_text(output / name, text, force)
    for name, cell in _heat_maps(design).items():
        figure = heat_maps([s for s in summaries if (s.estimator, s.budget) == cell], design.alpha)
        with replacing(output / name, force) as temporary:
            figure.savefig(temporary, format="png", dpi=100)
    return [output / name for name in (*texts, *_heat_maps(design))]
