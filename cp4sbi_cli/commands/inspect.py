"""cp4sbi inspect"""

from pathlib import Path
from typing import Annotated

import typer

from cp4sbi_cli.commands.frame import Outcome, command


@command
def inspect(
    file: Annotated[Path, typer.Argument(help="Any file that cp4sbi wrote, or an HDF5 input.")],
) -> Outcome:
    """Say what a file is and how it was made. No pickle is opened."""
    from cp4sbi_cli.pipeline.inspect import inspect as run_inspect
    from cp4sbi_cli.reports.terminal import show
    from cp4sbi_cli.results.describe.inspection import inspection_blocks, inspection_document

    found = run_inspect(file)
    return Outcome(
        inspection_document(found), lambda console: show(console, inspection_blocks(found))
    )
