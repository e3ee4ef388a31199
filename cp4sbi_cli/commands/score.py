"""cp4sbi score"""

from pathlib import Path
from typing import Annotated

import typer

from cp4sbi_cli.commands.frame import Outcome, command
from cp4sbi_cli.commands.options import Force, Output, PosteriorFlags, RunFlags, Seed, numbers
from cp4sbi_cli.commands.reading import ReadFlags

_TARGETS, _RUNNING, _OWN = "Targets", "Running", "Rows from your own proposal"

# Shared with `repair`.
Steps = Annotated[
    int | None,
    typer.Option(help="Solver steps for NPSE and FMPE.", rich_help_panel="Posterior"),
]
Unnormalised = Annotated[
    bool,
    typer.Option(
        "--unnormalised",
        help="The log-densities are known only up to a constant, as from MCMC.",
        rich_help_panel="Posterior",
    ),
]
StatedBounds = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=LOW:HIGH",
        help="The prior's bounds, for stored draws or a plugin: sigma=0:,f=0:1. Repeatable.",
        rich_help_panel="Posterior",
    ),
]


@command
def score(
    simulations: Annotated[
        list[Path], typer.Argument(help="Held-out simulations: /theta and /x. Several are one set.")
    ],
    output: Output,
    model: PosteriorFlags,
    run: RunFlags,
    reading: ReadFlags,
    repair: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Correct the posterior first, as `repair` learned to."),
    ] = None,
    score: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="hpd, kde, kde-scott, symmetric, quantile, pcp or file.py:name.",
            show_default="hpd if there is a density, else kde",
        ),
    ] = None,
    draws: Annotated[int, typer.Option(help="Posterior draws per row to rank against.")] = 1000,
    tails: Annotated[
        str | None,
        typer.Option(
            metavar="LOW,HIGH",
            help="Levels of the quantile score.",
            show_default="0.05,0.95",
            rich_help_panel=_TARGETS,
        ),
    ] = None,
    seed: Seed = 0,
    params: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="The parameters of interest, by name or index from 0.",
            rich_help_panel=_TARGETS,
        ),
    ] = None,
    transform: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=EXPR",
            help="A derived quantity, such as 'r=log(a/b)'. Repeatable.",
            rich_help_panel=_TARGETS,
        ),
    ] = None,
    marginals: Annotated[
        bool,
        typer.Option(
            "--marginals", help="Add a region for every single and pair.", rich_help_panel=_TARGETS
        ),
    ] = False,
    marginal: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A[,B…]",
            help="Only the singles and pairs of these parameters, or 'singles'. Repeatable.",
            rich_help_panel=_TARGETS,
        ),
    ] = None,
    steps: Steps = None,
    unnormalised: Unnormalised = False,
    bounds: StatedBounds = None,
    near: Annotated[
        Path | None,
        typer.Option(
            metavar="OBSERVATION", help="What the rows were proposed for.", rich_help_panel=_OWN
        ),
    ] = None,
    proposal: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="The posterior that θ was drawn from, in place of /proposal_log_prob.",
            rich_help_panel=_OWN,
        ),
    ] = None,
    shard: Annotated[
        str,
        typer.Option(metavar="i/N", help="Score part i (from 0) of N.", rich_help_panel=_RUNNING),
    ] = "0/1",
    resume: Annotated[
        bool,
        typer.Option("--resume", help="Go on from an interrupted run.", rich_help_panel=_RUNNING),
    ] = False,
    force: Force = False,
) -> Outcome:
    """Score held-out simulations under a posterior. This is the costly step, done once."""
    from cp4sbi_cli.pipeline.score.step import score as run_score
    from cp4sbi_cli.results.describe.scores import scores_document

    scores = run_score(
        simulations,
        model.posterior,
        repair=repair,
        score=score,
        draws=draws,
        params=() if params is None else params.split(","),
        transforms=transform or (),
        marginals=marginal or marginals,
        tails=None if tails is None else numbers("--tails", [tails]),
        unnormalised=unnormalised,
        bounds=",".join(bounds) if bounds else None,
        near=near,
        proposal=proposal,
        seed=seed,
        shard=shard,
        output=output,
        resume=resume,
        force=force,
        loading=model.options(steps),
        reading=reading.options(),
        execution=run.options(),
    )
    document = {"output": output, **scores_document(scores)}
    return Outcome(document, scores.show)
