"""Blocks as Markdown."""

import re
from collections.abc import Iterable, Sequence

from cp4sbi_cli.reports.blocks import Banner, Block, Facts, Heading, Listing, Note

# Markup, HTML, and what forges turn into mentions, maths, emoji or links.
_SPECIAL = re.compile(r"[\\`*_\[\]<>|&~#$@]|:(?=[^\s\d])|(?<=www)\.")


def as_markdown(blocks: Iterable[Block]) -> str:
    return "\n\n".join(filter(None, map(_block, blocks))) + "\n"


def escape(text: str) -> str:
    r"""
    >>> print(escape("a|b <i>\n*c*"))
    a\|b \<i\> \*c\*
    """
    return _SPECIAL.sub(r"\\\g<0>", " ".join(text.split()))


def grid(headings: Sequence[str], rows: Iterable[Iterable[str]], text: int) -> str:
    """A table of cells that are Markdown already."""
    rule = [":--" if j < text else "--:" for j in range(len(headings))]
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, rule, *rows))


def _block(block: Block) -> str:
    match block:
        case Heading(text):
            return f"### {escape(text)}"
        case Note(text):
            return escape(text)
        case Facts(named):
            return "\n".join(f"- **{escape(name)}:** {escape(v)}" for name, v in named.items())
        case Banner(_, headline, lines):
            listed = "\n".join(f"- {escape(line)}" for line in lines)
            return f"## {escape(headline)}\n\n{listed}".strip()
        case Listing(title, headings, rows, words):
            table = grid([*map(escape, headings)], (map(escape, row) for row in rows), words)
            return f"**{escape(title)}**\n\n{table}" if title else table
