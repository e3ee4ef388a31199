"""cp4sbi repair"""

from pathlib import Path
from typing import Annotated

import typer

from cp4sbi_cli.commands.frame import Outcome, command
from cp4sbi_cli.commands.options import Force, Output, PosteriorFlags, RunFlags, Seed
from cp4sbi_cli.commands.reading import ReadFlags
from cp4sbi_cli.commands.score import StatedBounds, Steps, Unnormalised


@command
def repair(
    simulations: Annotated[
        list[Path], typer.Argument(help="Simulations to learn from, such as the training ones.")
    ],
    output: Output,
    model: PosteriorFlags,
    run: RunFlags,
    reading: ReadFlags,
    seed: Seed = 0,
    params: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="The posterior's parameters, if it models only some of θ.",
            rich_help_panel="Posterior",
        ),
    ] = None,
    steps: Steps = None,
    unnormalised: Unnormalised = False,
    bounds: StatedBounds = None,
    force: Force = False,
) -> Outcome:
    """Learn to correct a posterior, for smaller regions. It mends location, scale and shape."""
    from cp4sbi_cli.pipeline.repair.step import repair as run_repair
    from cp4sbi_cli.results.describe.repair import repair_document

    learned = run_repair(
        simulations,
        model.posterior,
        params=() if params is None else params.split(","),
        unnormalised=unnormalised,
        bounds=",".join(bounds) if bounds else None,
        seed=seed,
        output=output,
        force=force,
        loading=model.options(steps),
        reading=reading.options(),
        execution=run.options(),
    )
    return Outcome({"output": output, **repair_document(learned)}, learned.show)
