"""An evaluation on the terminal or in a log. The verdict comes last, where the eye ends."""

from rich.console import Console

from cp4sbi_cli.reports.terminal import table
from cp4sbi_cli.results.describe.evaluation.tables import Listing, basis, comparison, weak_spots
from cp4sbi_cli.results.describe.evaluation.verdict import Verdict
from cp4sbi_cli.results.evaluation import Evaluation

_MOST_LEAVES = 8
_STYLES = {"failed": "bold red", "doubtful": "bold yellow", "passed": "bold green", "plain": "bold"}


def show_evaluation(console: Console, evaluation: Evaluation) -> None:
    results = evaluation.results
    _show(console, comparison(results))
    first = [result for result in results if result.target == results[0].target]
    of = (
        f" ({results[0].target}; --json has the other targets)" if len(first) < len(results) else ""
    )
    _show(console, weak_spots(first, _MOST_LEAVES), of)
    for line in (basis(evaluation), *evaluation.notes):
        console.print(line, soft_wrap=True)
    verdict = Verdict.of(evaluation)
    console.print()
    console.print(verdict.headline, style=_STYLES[verdict.state])
    for line in verdict.lines:
        console.print(f"  {line}", soft_wrap=True)


def _show(console: Console, listing: Listing, remark: str = "") -> None:
    if listing.rows:
        shown = table(*listing.headings, text=listing.text)
        shown.collapse_padding = True
        # A narrow terminal may break a cell between a figure and its interval, but not within one.
        for j, column in enumerate(shown.columns[listing.text :], listing.text):
            cells = (row[j] for row in (listing.headings, *listing.rows))
            column.min_width = max(len(word) for cell in cells for word in cell.split())
        for row in listing.rows:
            shown.add_row(*row)
        console.print(listing.title + remark, style="bold")
        console.print(shown)
        console.print()
