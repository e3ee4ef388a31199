"""cp4sbi calibrate"""

from pathlib import Path
from typing import Annotated

import typer

from cp4sbi_cli.commands.frame import Outcome, command
from cp4sbi_cli.commands.options import Force, Output, Seed

_SHAPE = "Learning the cutoff's shape"


@command
def calibrate(
    scores: Annotated[
        list[Path], typer.Argument(help="Files from `score`: one, all shards, or several sets.")
    ],
    output: Output,
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="auto, locart, cdf, local-cdf, global, rectified, gibbs, "
            "or the uncalibrated baselines self and hdr.",
        ),
    ] = "auto",
    alpha: Annotated[float, typer.Option(help="Miscoverage: 0.1 gives 90% regions.")] = 0.1,
    confidence: Annotated[
        float | None,
        typer.Option(
            help="Make coverage hold for this very calibration set with this probability."
        ),
    ] = None,
    one_per_theta: Annotated[
        bool,
        typer.Option("--one-per-theta", help="Keep one row of each θ that has many noise copies."),
    ] = False,
    near: Annotated[
        Path | None,
        typer.Option(
            metavar="OBSERVATION", help="For rows from your own proposal: what they are for."
        ),
    ] = None,
    seed: Seed = 0,
    split: Annotated[
        float | None,
        typer.Option(
            metavar="FRACTION",
            help="Learn on this share of the rows and set the cutoff on the rest (exact).",
            rich_help_panel=_SHAPE,
        ),
    ] = None,
    learn_from: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="SCORES",
            help="Learn on other scored rows, such as the training set (exact). Repeatable.",
            rich_help_panel=_SHAPE,
        ),
    ] = None,
    cross_fit: Annotated[
        bool,
        typer.Option(
            "--cross-fit",
            help="Use every row both to learn and to set the cutoff (approximate).",
            rich_help_panel=_SHAPE,
        ),
    ] = False,
    min_leaf: Annotated[
        int | None,
        typer.Option(
            help="Fewest rows in a leaf of the tree.",
            show_default="300 at 2,000 rows",
            rich_help_panel=_SHAPE,
        ),
    ] = None,
    group: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=CONDITION",
            help="For gibbs: cover within a group too, such as 'faint=x0<0.2'. Repeatable.",
            rich_help_panel=_SHAPE,
        ),
    ] = None,
    force: Force = False,
) -> Outcome:
    """Turn scores into a calibrator. It gives each observation its cutoff."""
    from cp4sbi_cli.pipeline.calibrate.step import calibrate as run_calibrate
    from cp4sbi_cli.results.describe.calibrator import calibrator_document

    calibrator = run_calibrate(
        scores,
        method,
        alpha,
        confidence=confidence,
        min_leaf=min_leaf,
        split=split,
        cross_fit=cross_fit,
        learn_from=learn_from or None,
        groups=group or (),
        one_per_theta=one_per_theta,
        near=near,
        seed=seed,
        output=output,
        force=force,
    )
    document = {"output": output, **calibrator_document(calibrator)}
    return Outcome(document, calibrator.show)
