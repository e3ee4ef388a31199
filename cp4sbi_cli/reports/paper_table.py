"""A table for a paper, in LaTeX that needs no package, or in Markdown."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from cp4sbi_cli.reports import markdown
from cp4sbi_cli.reports.labels import Label
from cp4sbi_cli.reports.measurement import Measurement

Cell: TypeAlias = str | Label | Measurement

_GREEK = {
    letter: name
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
    for word in [unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")]
    for name in [word.lower() if letter.islower() else word.title()]
}
_SYMBOLS = {"∪": "cup", "∞": "infty", "≤": "leq", "≥": "geq", "×": "times", "±": "pm"}
_SYMBOLS |= {"†": "dagger", "…": "ldots", "\\": "backslash", "~": "sim", "≈": "approx"}
_LATEX = {
    **{letter: rf"$\{name}$" for letter, name in (_GREEK | _SYMBOLS).items()},
    **{letter: rf"\{letter}" for letter in "#$%&_{}"},
    **{letter: f"${letter}$" for letter in "<>|"},
    # At the start of a row, these would be read as part of the line break above.
    **{letter: f"{{{letter}}}" for letter in "[*"},
    **{letter: f"$_{digit}$" for digit, letter in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{letter: f"$^{digit}$" for digit, letter in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{"^": r"\^{}", "–": "--", "−": "$-$", "’": "'", "µ": r"$\mu$"},
}
# What plain pdfLaTeX can set: ASCII, and the accented letters of Latin-1.
_SETTABLE = re.compile("[ -~À-ÏÑ-ÖØ-Ýß-ïñ-öø-ýÿ]")


@dataclass(frozen=True)
class PaperTable:
    caption: str
    headings: Sequence[str]
    groups: Sequence[tuple[str, Sequence[Sequence[Cell]]]]  # rows under a title, which may be ""

    def latex(self) -> str:
        count = len(self.headings)
        lines = [r"\hline"]
        for title, rows in (("", [self.headings]), *self.groups):
            cells = [[rf"\multicolumn{{{count}}}{{l}}{{\emph{{{_latex(title)}}}}}"]] * bool(title)
            cells += [[*map(_latex_cell, row)] for row in rows]
            lines += [" & ".join(row) + r" \\" for row in cells] + [r"\hline"]
        table = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{_latex(self.caption)}}}",
            r"\medskip",
            r"\renewcommand{\arraystretch}{1.35}",
            rf"\begin{{tabular}}{{l{'c' * (count - 1)}}}",
            *lines,
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(table) + "\n"

    def markdown(self) -> str:
        titled = any(title for title, _ in self.groups)
        rows = [
            map(_markdown_cell, [title] * titled + [*row])
            for title, group in self.groups
            for row in group
        ]
        headings = [""] * titled + [*map(markdown.escape, self.headings)]
        table = markdown.grid(headings, rows, 1 + titled)
        return f"{table}\n\n{markdown.escape(self.caption)}\n"


def _latex_cell(cell: Cell) -> str:
    if isinstance(cell, Label):
        # Bare, these would end the row or the cell. A figure shows them as they are.
        escaped = re.sub(r"(?<!\\)[%&#]", r"\\\g<0>", cell.text)
        return f"{{{escaped}}}" if cell.typeset else _latex(cell.text)
    if isinstance(cell, Measurement) and (tex := cell.tex()):
        return f"${tex}$"
    return _latex(re.sub(r"(?<=[\[{ ])-(?=[\d∞i])", "−", str(cell)))


def _latex(text: str) -> str:
    r"""
    >>> print(_latex("θ_1 <5% --x"))
    $\theta$\_1 $<$5\% -{}-x
    """
    parts = (
        _LATEX.get(letter) or (letter if _SETTABLE.match(letter) else f"(U+{ord(letter):04X})")
        for letter in unicodedata.normalize("NFC", " ".join(text.split()))
    )
    return "".join(parts).replace("--", "-{}-") if "--" in text else "".join(parts)


def _markdown_cell(cell: Cell) -> str:
    if isinstance(cell, Label):
        typeset = " ".join(cell.text.split()).replace("|", r"\|")
        return typeset if cell.typeset else markdown.escape(cell.text)
    return str(cell) if isinstance(cell, Measurement) else markdown.escape(cell)
