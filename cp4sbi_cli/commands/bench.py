"""cp4sbi bench"""

import logging
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

import typer

from cp4sbi_cli.commands.frame import Outcome, command
from cp4sbi_cli.commands.help import SectionedCommand
from cp4sbi_cli.commands.options import Force, Output, RunFlags, Seed, numbers
from cp4sbi_cli.commands.reading import ReadFlags
from cp4sbi_cli.errors import InputError, log

app = typer.Typer(
    name="bench",
    help="The paper's simulators and experiments. Try the tool with no model of your own.",
    no_args_is_help=True,
)

_METHODS = ("auto", "locart", "cdf", "global", "self", "hdr")
_SIZES = "Sizes, fixed for one cache"

Sbibm = Annotated[
    Path | None,
    typer.Option(
        metavar="PATH",
        help="sbibm's wheel or folder, to use its ten observations and reference draws.",
    ),
]
MaxEpochs = Annotated[
    int | None, typer.Option(help="Stop training early.", show_default="until it converges")
]


@dataclass(frozen=True)
class SizeFlags:
    draws: Annotated[
        int,
        typer.Option(help="Draws per row, from each posterior.", rich_help_panel=_SIZES),
    ] = 1000
    test_rows: Annotated[
        int, typer.Option(help="Fresh rows for the coverage.", rich_help_panel=_SIZES)
    ] = 2000
    observations: Annotated[
        int,
        typer.Option(help="With true draws, for the MAE.", rich_help_panel=_SIZES),
    ] = 500
    max_epochs: MaxEpochs = None


@app.command(cls=SectionedCommand)
@command
def simulate(
    task: Annotated[
        str,
        typer.Argument(
            help="two_moons, gaussian_linear, gaussian_linear_uniform, gaussian_mixture, slcp, "
            "slcp_distractors, bernoulli_glm, bernoulli_glm_raw, sir, lotka_volterra or jansen_rit."
        ),
    ],
    output: Output,
    rows: Annotated[int | None, typer.Option("--rows", "-n", help="How many to simulate.")] = None,
    seed: Seed = 0,
    theta: Annotated[
        str | None,
        typer.Option(metavar="A,B,…", help="Simulate at these parameters, not from the prior."),
    ] = None,
    x: Annotated[
        str | None, typer.Option("--x", metavar="A,B,…", help="Write this one observation instead.")
    ] = None,
    reference_draws: Annotated[
        int | None,
        typer.Option(metavar="K", help="Add K draws from each row's true posterior."),
    ] = None,
    sbibm: Sbibm = None,
    force: Force = False,
) -> Outcome:
    """Simulate a benchmark task. It can add draws from each row's true posterior."""
    from cp4sbi_cli.bench.simulate import simulate_task
    from cp4sbi_cli.reports.terminal import show_facts

    shapes = simulate_task(
        task,
        output,
        rows,
        seed=seed,
        theta=numbers("--theta", None if theta is None else [theta]),
        x=numbers("--x", None if x is None else [x]),
        reference_draws=reference_draws,
        sbibm=sbibm,
        force=force,
        show_progress=log.isEnabledFor(logging.INFO),
    )
    facts = {"wrote": f"{output} ({task})"}
    facts |= {f"/{name}": " × ".join(f"{n:,}" for n in shape) for name, shape in shapes.items()}
    document = {"output": output, "task": task, "shapes": shapes}
    return Outcome(document, lambda console: show_facts(console, facts))


@app.command(cls=SectionedCommand)
@command
def train(
    simulations: Annotated[Path, typer.Argument(help="Simulations: /theta and /x.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The packed posterior to write.")],
    reading: ReadFlags,
    held_out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Where to write the held-out rows.",
            show_default="OUTPUT-held-out.h5",
        ),
    ] = None,
    trained_on: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the training rows too, for --learn-from."),
    ] = None,
    share: Annotated[float, typer.Option(help="The share of the rows to hold out.")] = 0.2,
    estimator: Annotated[
        str, typer.Option(metavar="NAME", help="npe (a MAF), nsf, npse or fmpe.")
    ] = "npe",
    params: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Model only these parameters, by name or index from 0."),
    ] = None,
    task: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The task whose prior to use.", show_default="the file's own"
        ),
    ] = None,
    max_epochs: MaxEpochs = None,
    seed: Seed = 0,
    force: Force = False,
) -> Outcome:
    """Train a posterior with sbi's defaults. Some rows are held out to calibrate it."""
    from cp4sbi_cli.bench.train import train as run_train
    from cp4sbi_cli.reports.terminal import show_facts

    held_out = held_out or output.parent / f"{output.stem}-held-out.h5"
    done = run_train(
        simulations,
        output,
        held_out,
        trained_on=trained_on,
        estimator=estimator,
        share=share,
        params=() if params is None else params.split(","),
        task=task,
        max_epochs=max_epochs,
        seed=seed,
        reading=reading.options(),
        force=force,
    )
    facts = {
        "posterior": f"{output}: {estimator} for {', '.join(done.names)}",
        "trained on": f"{done.training_rows:,} rows" + (f", in {trained_on}" if trained_on else ""),
        "held out": f"{done.held_out_rows:,} rows, in {held_out}",
    }
    files = {"output": output, "held_out": held_out, "trained_on": trained_on}
    document = {**files, "estimator": estimator, **asdict(done)}
    return Outcome(document, lambda console: show_facts(console, facts))


@app.command(cls=SectionedCommand)
@command
def run(
    sizes: SizeFlags,
    running: RunFlags,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="Where to write the tables and heat maps."
        ),
    ] = None,
    task: Annotated[
        list[str] | None,
        typer.Option(metavar="A[,B…]", help="Tasks.", show_default="the ten benchmarks"),
    ] = None,
    estimator: Annotated[
        list[str] | None,
        typer.Option(metavar="A[,B…]", help="npe, nsf, npse or fmpe.", show_default="npe"),
    ] = None,
    budget: Annotated[
        list[str] | None,
        typer.Option(
            metavar="N[,N…]", help="Simulations: 80% train, 20% calibrate.", show_default="10000"
        ),
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A[,B…]",
            help="Methods of calibrate, each alone or with +split, +cross-fit, +learn-from or "
            "+repair.",
            show_default=", ".join(_METHODS),
        ),
    ] = None,
    posteriors: Annotated[int, typer.Option(help="Posteriors to train for each.")] = 3,
    sets: Annotated[int, typer.Option(help="Calibration sets for each posterior.")] = 5,
    first: Annotated[
        int, typer.Option(help="The first posterior's number: other numbers, other seeds.")
    ] = 0,
    alpha: Annotated[float, typer.Option(help="Miscoverage: 0.1 gives 90% regions.")] = 0.1,
    volumes: Annotated[
        bool, typer.Option("--volumes", help="Measure volumes beyond two parameters too.")
    ] = False,
    sbibm: Sbibm = None,
    cache: Annotated[
        Path,
        typer.Option(metavar="FOLDER", help="Keeps every finished step, so a rerun resumes."),
    ] = Path("bench-cache"),
    shard: Annotated[
        str,
        typer.Option(
            metavar="i/N", help="Fill part i (from 0) of N of the cache.", rich_help_panel="Running"
        ),
    ] = "0/1",
    force: Force = False,
) -> Outcome:
    """Run the paper's experiment. It crosses tasks × estimators × budgets × repeats × methods."""
    from cp4sbi_cli.bench.cache import Cache
    from cp4sbi_cli.bench.design import Design, Sizes, Variant
    from cp4sbi_cli.bench.run import run_experiment
    from cp4sbi_cli.bench.tables import show_finished
    from cp4sbi_cli.bench.tasks import BENCHMARKS

    budgets = _listed(budget) or ("10000",)
    if not all(text.isdecimal() for text in budgets):
        raise InputError("--budget takes whole numbers separated by commas, as in 2000,10000.")
    design = Design(
        tasks=_listed(task) or tuple(benchmark.name for benchmark in BENCHMARKS),
        estimators=_listed(estimator) or ("npe",),
        budgets=tuple(dict.fromkeys(map(int, budgets))),
        variants=tuple(map(Variant.parse, _listed(method) or _METHODS)),
        posteriors=posteriors,
        sets=sets,
        first=first,
        alpha=alpha,
        volumes=volumes,
    )
    store = Cache(cache, Sizes(**asdict(sizes)), sbibm, running.options())
    finished = run_experiment(design, store, output, shard, force)
    document = {"cache": cache, "alpha": alpha, **asdict(finished)}
    return Outcome(document, lambda console: show_finished(console, finished))


def _listed(texts: list[str] | None) -> tuple[str, ...]:
    """The distinct values of an option that is repeated, comma-separated or both."""
    return tuple(dict.fromkeys(part.strip() for text in texts or () for part in text.split(",")))
