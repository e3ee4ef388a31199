"""Results print as their command does: on a terminal, at a prompt and in a notebook."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from cp4sbi_cli.reports.blocks import Block

if TYPE_CHECKING:
    from rich.console import Console


class Printable(ABC):
    """A dataclass that inherits this needs `repr=False`."""

    @abstractmethod
    def _blocks(self) -> list[Block]:
        """What the result says of itself."""

    def show(self, console: "Console") -> None:
        from cp4sbi_cli.reports.terminal import show

        show(console, self._blocks())

    def __repr__(self) -> str:
        from cp4sbi_cli.reports.terminal import as_text

        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        from cp4sbi_cli.reports.html import as_html

        return as_html(self._blocks())
