"""An evaluation as Markdown, for the summary of a CI job."""

import re

from cp4sbi_cli.results.describe.evaluation.tables import Listing, basis, comparison, weak_spots
from cp4sbi_cli.results.describe.evaluation.verdict import Verdict
from cp4sbi_cli.results.evaluation import Evaluation

_MOST_LEAVES = 8
# Markup, HTML, and what forges turn into mentions, maths, emoji or links.
_SPECIAL = re.compile(r"[\\`*_\[\]<>|&~#$@]|:(?=[^\s\d])|(?<=www)\.")


def evaluation_markdown(evaluation: Evaluation) -> str:
    verdict, made = Verdict.of(evaluation), evaluation.provenance
    parts = [
        f"## cp4sbi evaluate: {_text(verdict.headline)}",
        "\n".join(f"- {_text(line)}" for line in verdict.lines),
        _table(comparison(evaluation.results)),
        _table(weak_spots(evaluation.results, _MOST_LEAVES)),
        _text(" ".join([basis(evaluation), *evaluation.notes])),
        _text(f"cp4sbi {made.tool_version}, {made.created}: {made.command}"),
    ]
    return "\n\n".join(part for part in parts if part) + "\n"


def _table(listing: Listing) -> str:
    if not listing.rows:
        return ""
    rule = [":--" if j < listing.text else "--:" for j in range(len(listing.headings))]
    rows = [listing.headings, rule, *(map(_text, row) for row in listing.rows)]
    return f"**{listing.title}**\n\n" + "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _text(text: str) -> str:
    r"""
    >>> print(_text("a|b <i>\n*c*"))
    a\|b \<i\> \*c\*
    """
    return _SPECIAL.sub(r"\\\g<0>", " ".join(text.split()))
