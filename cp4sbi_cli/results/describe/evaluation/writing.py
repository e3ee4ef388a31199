"""Report files, whose names choose their form."""

from collections.abc import Sequence
from pathlib import Path

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.results.describe.evaluation.markdown import evaluation_markdown
from cp4sbi_cli.results.evaluation import Evaluation
from cp4sbi_cli.storage.atomic import check_output, write_text

_HTML, _MARKDOWN = (".html", ".htm"), (".md", ".markdown")


def check_reports(reports: Sequence[PathLike], force: bool, inputs: Sequence[PathLike]) -> None:
    """Refuse, before any work, reports that could not be written."""
    seen = set()
    for report in reports:
        path = check_output(report, force, inputs)
        if path.suffix.lower() not in _HTML + _MARKDOWN:
            raise InputError(f"--report {path}: the name must end in .html or .md.")
        if path.resolve() in seen:
            raise InputError(f"--report {path} is given twice. Give it once.")
        seen.add(path.resolve())


def write_reports(evaluation: Evaluation, reports: Sequence[PathLike], force: bool) -> None:
    texts = [_render(evaluation, Path(report)) for report in reports]
    for report, text in zip(reports, texts, strict=True):
        # A path need not be valid Unicode.
        write_text(report, text.encode(errors="backslashreplace").decode(), force)
        log.info("Wrote %s.", report)


def _render(evaluation: Evaluation, path: Path) -> str:
    if path.suffix.lower() in _MARKDOWN:
        return evaluation_markdown(evaluation)
    from cp4sbi_cli.results.describe.evaluation.page import evaluation_page

    return evaluation_page(evaluation)
