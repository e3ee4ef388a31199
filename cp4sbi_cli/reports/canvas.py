"""The look of every figure, whatever the user's own matplotlib settings are."""

import contextlib
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib.figure import Figure, FigureBase
from matplotlib.legend import Legend
from matplotlib.mathtext import MathTextParser

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.reports.labels import Label

# Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, VERMILION = "#0072B2", "#D55E00"
OTHERS = ("#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")

_WRITING: dict[Any, Any] = {
    "text.usetex": False,
    "savefig.dpi": 200,
    # Journals ask for embedded TrueType fonts.
    "pdf.fonttype": 42,
    # SVG keeps its text, for editing and for the glyphs of every script.
    "svg.fonttype": "none",
    "svg.hashsalt": "cp4sbi",
}
_STYLE: dict[Any, Any] = {
    **_WRITING,
    # Names are text: a "$" in one starts no formula.
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 9,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.frameon": False,
}


class Sheet(Figure):
    """A figure that keeps its look when it is drawn later, and shows in a notebook by itself."""

    def draw(self, renderer: Any) -> None:
        # Tick labels are made only now.
        with _styled(_STYLE):
            super().draw(renderer)

    def savefig(self, *args: Any, **options: Any) -> None:
        with writing():
            super().savefig(*args, **options)

    def to_bytes(self, kind: str, **options: Any) -> bytes:
        self.savefig(buffer := io.BytesIO(), format=kind, **options)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.to_bytes("png", dpi=110)


@contextlib.contextmanager
def sheet(width: float, height: float, constrained: bool = True) -> Iterator[Sheet]:
    """A new figure, in inches, to draw on within the block."""
    with _styled(["default", _STYLE]):
        yield Sheet((width, height), layout="constrained" if constrained else None)


def writing() -> contextlib.AbstractContextManager[None]:
    """The settings under which figures are saved."""
    return _styled(_WRITING)


def printable(name: str, longest: int = 60) -> str:
    """A name without control characters, which would break an SVG, and short enough to fit."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    half = longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"


def lettering(label: Label, longest: int = 60) -> tuple[str, dict[str, Any]]:
    """A label's text, and the properties with which matplotlib should set it."""
    text = label.text if label.typeset else printable(label.text, longest)
    return text, {"parse_math": label.typeset}


def add_legend(
    figure: FigureBase, keys: Sequence[Any], labels: Sequence[str], **options: Any
) -> Legend:
    # Before version 3.10, matplotlib drops a label that starts with an underscore.
    legend = figure.legend(keys, [""] * len(keys), **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    return legend


def check_typeset(labels: Iterable[Label]) -> None:
    for text in (label.text for label in labels if label.typeset):
        try:
            MathTextParser("path").parse(text)
        except ValueError as error:
            cause = str(error).strip().splitlines()[-1].partition(",")[0].rpartition("n: ")[2]
            raise InputError(f"--labels: matplotlib cannot typeset {text} ({cause}).") from error


@contextlib.contextmanager
def _styled(style: Any) -> Iterator[None]:
    with mpl.style.context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
