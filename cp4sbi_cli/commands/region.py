"""cp4sbi region"""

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
from cp4sbi_cli.errors import InputError


def _plotting(flag: str, text: str, metavar: str | None = "FILE") -> Any:
    return typer.Option(flag, help=text, metavar=metavar, rich_help_panel="Plot")


@command
def region(
    calibrator: Annotated[Path, typer.Argument(help="What calibrate wrote.")],
    model: PosteriorFlags,
    run: RunFlags,
    reading: ReadFlags,
    observations: Annotated[
        list[Path] | None, typer.Argument(help="/x, and /theta if it is known.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The regions file to write.")
    ] = None,
    x: Annotated[
        str | None, typer.Option("--x", metavar="V,V…", help="One observation, instead of a file.")
    ] = None,
    alpha: Alphas = None,
    target: Targets = None,
    grid: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Grid nodes per axis, for up to 3 parameters; 0 for none.",
            show_default="200 for few observations of up to 2 parameters",
        ),
    ] = None,
    samples: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Posterior draws inside each region; 0 for none.",
            show_default="for few observations, those of the scored draws",
        ),
    ] = None,
    uniform: Annotated[
        bool, typer.Option("--uniform", help="Make the samples uniform in the region.")
    ] = False,
    contains: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Values of θ: is each inside, and from which level?"),
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the table of intervals.")
    ] = None,
    plot: Annotated[
        Path | None, _plotting("--plot", "Draw the regions: .png, .pdf or .svg.")
    ] = None,
    marginals: Annotated[bool, _plotting("--marginals", "Draw a corner plot.", None)] = False,
    compare: Annotated[
        list[Path] | None, _plotting("--compare", "Draw another calibrator's too. Repeatable.")
    ] = None,
    reference: Annotated[
        Path | None, _plotting("--reference", "Draw the region of exact posterior draws too.")
    ] = None,
    score: OwnScore = None,
    force: Force = False,
) -> Outcome:
    """Find the calibrated regions of your observations."""
    if bool(observations) == (x is not None):
        raise InputError("Give the observations either as a file or with --x.")
    from cp4sbi_cli.inputs.reader import typed_observation
    from cp4sbi_cli.pipeline.region.step import region as run_region
    from cp4sbi_cli.results.describe.regions import regions_document, show_regions

    regions = run_region(
        calibrator,
        observations or typed_observation(x or ""),
        model.posterior,
        alpha=numbers("--alpha", alpha),
        targets=target or (),
        grid=grid,
        samples=samples,
        uniform=uniform,
        contains=contains,
        score=score,
        csv=csv,
        plot=plot,
        marginals=marginals,
        compare=compare or (),
        reference=reference,
        output=output,
        force=force,
        loading=model.options(),
        reading=reading.options(),
        execution=run.options(),
    )
    document = {"output": output, "csv": csv, "plot": plot, **regions_document(regions)}
    return Outcome(document, lambda console: show_regions(console, regions))
