"""cp4sbi propose"""

from pathlib import Path
from typing import Annotated

import typer

from cp4sbi_cli.commands.frame import Outcome, command
from cp4sbi_cli.commands.options import Force, Output, PosteriorFlags, Seed
from cp4sbi_cli.commands.reading import ReadFlags
from cp4sbi_cli.commands.score import StatedBounds


@command
def propose(
    observation: Annotated[list[Path], typer.Argument(help="The one observation: /x.")],
    output: Output,
    model: PosteriorFlags,
    reading: ReadFlags,
    n: Annotated[
        int, typer.Option("--rows", "-n", help="How many simulations you will run.")
    ] = 2000,
    widen: Annotated[
        float, typer.Option(help="Widen further, for a posterior that is far too narrow.")
    ] = 1.0,
    seed: Seed = 0,
    bounds: StatedBounds = None,
    force: Force = False,
) -> Outcome:
    """Choose what to simulate for one observation. It suits posteriors trained in rounds."""
    from cp4sbi_cli.pipeline.propose import propose as run_propose

    made = run_propose(
        observation,
        model.posterior,
        n,
        widen=widen,
        bounds=",".join(bounds) if bounds else None,
        seed=seed,
        output=output,
        force=force,
        loading=model.options(),
        reading=reading.options(),
    )
    document = {
        "output": output,
        "rows": n,
        "names": made.get("names"),
        "knows_prior": "prior_log_prob" in made,
    }
    return Outcome(document, made.show)
