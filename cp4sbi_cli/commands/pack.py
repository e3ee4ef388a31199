"""cp4sbi pack"""

from pathlib import Path
from typing import Annotated

import typer

from cp4sbi_cli.commands.frame import Outcome, command
from cp4sbi_cli.commands.options import Force, Imports, Output, Trust


@command
def pack(
    model: Annotated[
        Path, typer.Argument(help="An sbi posterior, from posterior.save(), torch.save or pickle.")
    ],
    output: Output,
    names: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Names of the parameters, in the order of training."),
    ] = None,
    x_names: Annotated[
        str | None,
        typer.Option(metavar="U,V", help="Names of the columns of x, in the order of training."),
    ] = None,
    trust: Trust = False,
    imports: Imports = None,
    force: Force = False,
) -> Outcome:
    """Turn a posterior saved by sbi into HDF5. It loads fast and, if it can, needs no sbi."""
    from cp4sbi_cli.pipeline.pack import pack as run_pack
    from cp4sbi_cli.reports.posterior import posterior_document, posterior_facts
    from cp4sbi_cli.reports.terminal import show_facts

    info = run_pack(
        model,
        output,
        trust=trust,
        names=None if names is None else names.split(","),
        x_names=None if x_names is None else x_names.split(","),
        imports=imports or (),
        force=force,
    )
    facts = {"Packed": str(output), **posterior_facts(info)}
    document = {"output": output, **posterior_document(info)}
    return Outcome(document, lambda console: show_facts(console, facts))
