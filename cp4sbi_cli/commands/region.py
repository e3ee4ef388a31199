"""cp4sbi region"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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
from cp4sbi_cli.errors import InputError, log

if TYPE_CHECKING:
    from cp4sbi_cli.reports.labels import Labelling

_INTERVALS, _FIGURE, _REGION = "Intervals and draws", "Table and figure", "Regions"


def _option(panel: str, flag: str, metavar: str | None, text: str, default: str = "") -> Any:
    return typer.Option(
        flag, help=text, metavar=metavar, show_default=default or False, rich_help_panel=panel
    )


@command
def region(
    calibrator: Annotated[Path, typer.Argument(help="What calibrate wrote.")],
    model: PosteriorFlags,
    run: RunFlags,
    reading: ReadFlags,
    observations: Annotated[
        list[Path] | None, typer.Argument(help="/x, and /theta if it is known.")
    ] = None,
    x: Annotated[
        str | None, typer.Option("--x", metavar="V,V…", help="One observation, instead of a file.")
    ] = None,
    alpha: Alphas = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The regions file to write.")
    ] = None,
    table: Annotated[
        Path | None, typer.Option(help="Write the intervals for a paper: .tex or .md.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw a figure: .png, .pdf or .svg.")] = None,
    simultaneous: Annotated[
        bool, _option(_INTERVALS, "--simultaneous", None, "Make all the intervals hold at once.")
    ] = False,
    calibrated_draws: Annotated[
        int | None,
        _option(_INTERVALS, "--calibrated-draws", "N", "Keep N draws with calibrated marginals."),
    ] = None,
    export_draws: Annotated[
        Path | None,
        _option(
            _INTERVALS, "--export-draws", None, "Write those for ArviZ (.nc) or GetDist (.txt)."
        ),
    ] = None,
    csv: Annotated[
        Path | None, _option(_INTERVALS, "--csv", None, "Write the intervals with every digit.")
    ] = None,
    labels: Annotated[
        list[str] | None,
        _option(
            _FIGURE,
            "--labels",
            "tex|NAME=TEX",
            r"Typeset names that are TeX, or label one: 'om=$\Omega_m$'. Repeatable.",
        ),
    ] = None,
    plot_params: Annotated[
        str | None, _option(_FIGURE, "--plot-params", "A,B", "Draw only these parameters.")
    ] = None,
    marginals: Annotated[
        bool,
        _option(
            _FIGURE,
            "--marginals",
            None,
            "Draw a corner plot, after score --marginals: at 68% and 95%, or at --alpha.",
        ),
    ] = False,
    compare: Annotated[
        list[Path] | None,
        _option(_FIGURE, "--compare", None, "Draw another calibrator's too. Repeatable."),
    ] = None,
    reference: Annotated[
        Path | None,
        _option(_FIGURE, "--reference", None, "Draw the region of exact posterior draws too."),
    ] = None,
    target: Targets = None,
    no_volume: Annotated[
        bool, _option(_REGION, "--no-volume", None, "Skip volumes, ranges and grids: much faster.")
    ] = False,
    contains: Annotated[
        Path | None,
        _option(_REGION, "--contains", None, "Values of θ: is each inside, and from which level?"),
    ] = None,
    samples: Annotated[
        int | None,
        _option(
            _REGION,
            "--samples",
            "N",
            "Keep N uncalibrated posterior draws that are inside; 0 for none.",
            "for few observations, the scored ones",
        ),
    ] = None,
    uniform: Annotated[
        bool, _option(_REGION, "--uniform", None, "Make the samples uniform in the region.")
    ] = False,
    grid: Annotated[
        int | None,
        _option(
            _REGION,
            "--grid",
            "N",
            "Grid nodes per axis, for up to 3 parameters; 0 for none.",
            "200 for few observations of up to 2 parameters",
        ),
    ] = None,
    score: OwnScore = None,
    force: Force = False,
) -> Outcome:
    """Find the calibrated intervals and regions of your observations."""
    if bool(observations) == (x is not None):
        raise InputError("Give the observations either as a file or with --x.")
    if plot is None and (compare or reference):
        raise InputError("--compare and --reference only add to a plot. Add --plot FILE.")
    from cp4sbi_cli.inputs.reader import typed_observation
    from cp4sbi_cli.pipeline.region.step import region as run_region
    from cp4sbi_cli.results.describe.regions import regions_document

    regions = run_region(
        calibrator,
        observations or typed_observation(x or ""),
        model.posterior,
        alpha=numbers("--alpha", alpha),
        simultaneous=simultaneous,
        calibrated_draws=calibrated_draws,
        targets=target or (),
        volume=not no_volume,
        grid=grid,
        samples=samples,
        uniform=uniform,
        contains=contains,
        score=score,
        table=table,
        csv=csv,
        export_draws=export_draws,
        plot=plot,
        plot_params=[name.strip() for name in plot_params.split(",")] if plot_params else (),
        marginals=marginals,
        compare=compare or (),
        reference=reference,
        labels=_labelling(labels or []),
        output=output,
        force=force,
        loading=model.options(),
        reading=reading.options(),
        execution=run.options(),
    )
    if calibrated_draws and not (output or export_draws):
        log.warning("The calibrated draws were not kept. Add -o FILE or --export-draws FILE.")
    written = {"output": output, "csv": csv, "plot": plot, "table": table}
    return Outcome(written | regions_document(regions), regions.show)


def _labelling(texts: list[str]) -> "Labelling":
    if texts == ["tex"]:
        return True
    if lacking := [text for text in texts if "=" not in text]:
        raise InputError(f"--labels {lacking[0]}: give NAME=TEX for each label, or tex alone.")
    return dict(text.split("=", 1) for text in texts)
