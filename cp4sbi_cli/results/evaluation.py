"""A finished evaluation: its results, and what they were measured on."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.metrics.gates import Gates
from cp4sbi_cli.metrics.parameters import ParameterResult
from cp4sbi_cli.metrics.result import Gate, Result
from cp4sbi_cli.reports.blocks import Block
from cp4sbi_cli.reports.labels import Labelling
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.results.describe.evaluation.findings import Findings
from cp4sbi_cli.results.describe.evaluation.text import evaluation_blocks, evaluation_markdown
from cp4sbi_cli.results.printable import Printable
from cp4sbi_cli.results.writing import check_outputs, write_files
from cp4sbi_cli.storage.provenance import Provenance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cp4sbi_cli.reports.canvas import Sheet
    from cp4sbi_cli.reports.plots import Plot

_FORMS = {".html": "html", ".htm": "html", ".md": "md", ".markdown": "md", ".pdf": "pdf"}


@dataclass(frozen=True, repr=False)
class Evaluation(Printable):
    results: tuple[Result, ...]  # by calibrator in the order given, then target, then level
    gates: Gates
    notes: tuple[str, ...]  # what was not computed, and why
    calibrators: tuple[Calibrator, ...]
    provenance: Provenance
    # By calibrator, then level, then parameter. Empty without test rows or intervals.
    parameters: tuple[ParameterResult, ...] = ()

    @property
    def failures(self) -> list[Gate]:
        return [gate for gate in self._decisions if not gate.passed]

    @property
    def passed(self) -> bool | None:
        """None if no gate was set."""
        return not self.failures if self._decisions else None

    def plot(self, labels: Labelling = False) -> "Figure":
        """The report's plots of the first target and level, and of the intervals, in one figure.

        `labels` is as for `Regions.plot`.
        """
        from cp4sbi_cli.reports.plots import side_by_side

        first, *_ = (sections := self._sections(labels)).values()
        intervals = sections.get("Intervals", [])
        doubt = any(calibrator.caveats for calibrator in self.calibrators)
        warning = "The guarantee is in doubt: the calibration rows have caveats." * doubt
        return side_by_side(first + ([] if first is intervals else intervals), warning)

    def figures(self, labels: Labelling = False) -> dict[str, "Sheet"]:
        """Every plot of the report as a matplotlib figure of its own, by its title."""
        sections = self._sections(labels).items()
        return {f"{name}: {p.title}": p.figure() for name, plots in sections for p in plots}

    def report(self, *paths: PathLike, force: bool = False) -> None:
        """Write all or none of: .html, a page; .md, a summary; .pdf, a figure to a page."""
        check_reports(paths, force, ())
        write_files(((path, [self._rendered(_form(path))]) for path in paths), force)
        for path in paths:
            log.info("Wrote %s.", path)

    @property
    def _decisions(self) -> list[Gate]:
        measured: list[Result | ParameterResult] = [*self.results, *self.parameters]
        return [gate for result in measured for gate in result.gates]

    def _blocks(self) -> list[Block]:
        return evaluation_blocks(Findings.of(self))

    def _sections(self, labels: Labelling) -> dict[str, list["Plot"]]:
        from cp4sbi_cli.results.describe.evaluation.page import sections

        return sections(Findings.of(self), labels)

    def _rendered(self, form: str) -> str | bytes:
        if form == "md":
            return evaluation_markdown(Findings.of(self))
        from cp4sbi_cli.reports.plots import as_pdf
        from cp4sbi_cli.results.describe.evaluation.page import evaluation_page

        return as_pdf(self.figures()) if form == "pdf" else evaluation_page(Findings.of(self))


def check_reports(reports: Sequence[PathLike], force: bool, inputs: Sequence[PathLike]) -> None:
    """Refuse, before any work, reports that could not be written."""
    check_outputs(reports, force, inputs)
    for report in reports:
        _form(report)


def _form(report: PathLike) -> str:
    if (form := _FORMS.get(Path(report).suffix.lower())) is None:
        raise InputError(f"--report {report}: the name must end in .html or .md, or in .pdf.")
    return form
