"""cp4sbi evaluate"""

from pathlib import Path
from typing import Annotated, Any

import typer

from cp4sbi_cli.commands.frame import Outcome, command
from cp4sbi_cli.commands.options import (
    Alphas,
    Force,
    OwnScore,
    PosteriorFlags,
    RunFlags,
    Targets,
    numbers,
)
from cp4sbi_cli.commands.reading import ReadFlags
from cp4sbi_cli.errors import log


def _gate(flag: str, text: str) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="Gates (exit 1 when one fails)")


@command
def evaluate(
    calibrators: Annotated[
        list[Path], typer.Argument(help="Files from `calibrate`, to compare side by side.")
    ],
    model: PosteriorFlags,
    run: RunFlags,
    reading: ReadFlags,
    test: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Fresh simulations, or their scores or shards. Repeatable."
        ),
    ] = None,
    reference: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Observations with true posterior draws: /x, /reference_draws."
        ),
    ] = None,
    alpha: Alphas = None,
    target: Targets = None,
    simultaneous: Annotated[
        bool, typer.Option("--simultaneous", help="Test the intervals that all hold at once.")
    ] = False,
    quick: Annotated[
        bool, typer.Option("--quick", help="Leave out ERT, the worst slab and volumes.")
    ] = False,
    volume_rows: Annotated[
        int, typer.Option(help="Rows whose volume is measured.", rich_help_panel="Regions")
    ] = 100,
    seed: Annotated[
        int,
        typer.Option(help="Seed of ERT, slabs and the choice of rows.", rich_help_panel="Regions"),
    ] = 0,
    score: OwnScore = None,
    check: Annotated[
        bool, _gate("--check", "Fail if a region or interval covers significantly too little.")
    ] = False,
    check_leaves: Annotated[bool, _gate("--check-leaves", "Fail if it is so in any leaf.")] = False,
    false_alarm: Annotated[
        float, _gate("--false-alarm", "How often those two may fail a run of sound calibrators.")
    ] = 0.01,
    max_ert: Annotated[float | None, _gate("--max-ert", "The largest ERT that passes.")] = None,
    max_mae: Annotated[float | None, _gate("--max-mae", "The largest conditional MAE.")] = None,
    max_volume: Annotated[
        float | None, _gate("--max-volume", "The largest median volume, of the first target.")
    ] = None,
    report: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="Write .html, .md for a CI summary, or .pdf for the figures. Repeatable.",
        ),
    ] = None,
    force: Force = False,
) -> Outcome:
    """Check calibrators on fresh simulations. Can they be trusted, and where do they fail?"""
    from cp4sbi_cli.pipeline.evaluate.step import evaluate as run_evaluate
    from cp4sbi_cli.results.describe.evaluation.document import evaluation_document

    if spilt := _spilt_from_test(calibrators, test, reference):
        log.info(
            "Also taken as --test: %s%s.",
            spilt[0],
            f" and {len(spilt) - 1} more" * (len(spilt) > 1),
        )
    evaluation = run_evaluate(
        [path for path in calibrators if path not in spilt],
        test and [*test, *spilt],
        model.posterior,
        reference=reference,
        alpha=numbers("--alpha", alpha),
        targets=target or (),
        simultaneous=simultaneous,
        score=score,
        quick=quick,
        volume_rows=volume_rows,
        seed=seed,
        check=check,
        check_leaves=check_leaves,
        false_alarm=false_alarm,
        max_ert=max_ert,
        max_mae=max_mae,
        max_volume=max_volume,
        report=report,
        force=force,
        loading=model.options(),
        reading=reading.options(),
        execution=run.options(),
    )
    return Outcome(
        evaluation_document(evaluation),
        evaluation.show,
        exit_code=1 if evaluation.failures else 0,
    )


def _spilt_from_test(
    arguments: list[Path], test: list[Path] | None, reference: list[Path] | None
) -> list[Path]:
    """The shell gives `--test shard*.h5` its first file, and leaves the others as arguments."""
    from cp4sbi_cli.storage.store import stored_kind

    kind = stored_kind(test[0]) if test else "calibrator"
    # Simulations cannot be told from what `--reference ref*.h5` would leave.
    if not test or kind == "calibrator" or (reference and kind != "scores"):
        return []
    alike = (path for path in arguments if path.is_file() and path.suffix == test[0].suffix)
    spilt = [path for path in alike if stored_kind(path) == kind]
    return spilt if len(spilt) < len(arguments) else []
