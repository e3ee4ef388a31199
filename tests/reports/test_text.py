import shutil
import subprocess

import numpy as np
import pytest
from markdown_it import MarkdownIt

from cp4sbi_cli.reports.blocks import Banner, Facts, Listing
from cp4sbi_cli.reports.labels import Label
from cp4sbi_cli.reports.measurement import Measurement
from cp4sbi_cli.reports.numbers import pieces
from cp4sbi_cli.reports.paper_table import PaperTable
from cp4sbi_cli.reports.terminal import as_text

AWKWARD = ["[a]", "*b", r"c_1^2 & 5% #~{\}", "<θ₁|φ>", "Größe", "日本", "--x", "$5"]


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ((1.4213, 1.3587, 1.5022, 0.0001), "1.421 (+0.082, -0.063)"),
        ((1.4213, 1.3587, 1.5022, 0.004), "1.42 (+0.09, -0.07)"),
        ((1.4213, 1.3587, 1.5022, 10.0), "1.42 (+0.09, -0.07)"),
        ((-0.8, -0.888, 0.231, 0.001), "-0.80 (+1.04, -0.09)"),
        ((2.1e-9, 2.03e-9, 2.18e-9, 4e-12), "2.10 (+0.08, -0.07)e-9"),
        ((2459000.5123, 2459000.5, 2459000.53, 1e-3), "2459000.512 (+0.018, -0.012)"),
        ((456.0, 103.0, 951.0, 8.0), "460 (+500, -360)"),
        ((2.0, 1.0, 3.0, 0.0), "2 (+1, -1)"),
        ((-0.0001, -0.0001, 0.5, 0.02), "0.00 (+0.50, -0.01)"),
        ((1.0, 1.1, 1.5, 0.02), "1.00 (+0.50, +0.10)"),
        ((7.0, 7.0, 7.0, 0.0), "7"),
        ((np.nan, -2.0, 2.0, 0.0), "[-2, 2]"),
        ((0.5, -np.inf, np.inf, np.nan), "[-∞, ∞]"),
        ((0.5, np.nan, np.nan, 0.1), "n/a"),
    ],
)
def test_a_measurement_has_the_digits_that_its_noise_supports(values, text):
    assert str(Measurement(*values)) == text


def test_a_single_value_keeps_every_digit():
    values = np.array([12345678, 2459000.25, np.float32(0.1), 100])
    assert pieces(np.c_[values, values]) == "{12345678} ∪ {2459000.25} ∪ {0.1} ∪ {100}"


def test_a_typeset_label_cannot_end_its_row_or_cell():
    rows = [[Label(r"$f$ (%) & #1, 5\%", typeset=True), "1"]]
    assert r"{$f$ (\%) \& \#1, 5\%} & 1" in PaperTable("", ["a", "b"], [("", rows)]).latex()


@pytest.mark.parametrize("width", [50, 80])
def test_nothing_breaks_inside_a_word_or_an_interval(width):
    kept = ["-0.25 ≤ x0 ≤ 0.75", "[-1.2e-09, 3.4e-09]", "90.1% (88.7–91.4)", "over-confident"]
    sentence = " and ".join(kept[:2] + kept[3:]) + " "
    rows = [(sentence, *[kept[2]] * 3, " ∪ ".join([kept[1]] * 3))] * 2
    blocks = [
        Facts({"Guarantee": sentence * 3}),
        Listing("Title", ("where", "conditional coverage", "b", "c", "pieces"), rows),
        Banner("doubtful", "Headline", [sentence * 2]),
    ]
    whole, folded = as_text(blocks, 10_000), as_text(blocks, width)
    assert max(map(len, folded.splitlines())) <= width
    assert all(folded.count(text) >= whole.count(text) > 0 for text in kept)
    assert set(folded.replace("─", "").split()) == set(whole.replace("─", "").split())


def awkward_table():
    rows = [[Label(name), Measurement(-1.4e10, -1.5e10, -1.2e10, 1e8)] for name in AWKWARD]
    rows += [[Label(r"$\Omega_m$", typeset=True), "[-1, 0] ∪ … ∪ [2, ∞] ∪ {-3}"]]
    return PaperTable(" ".join([*AWKWARD, "α ≤ 5%"]), ["Parameter", "90%"], [("", rows)])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_with_any_names_and_no_package(tmp_path):
    latex = awkward_table().latex()
    document = rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert r"{$\Omega_m$} &" in latex and r"$-1.40^{+0.20}_{-0.10} \times 10^{10}$" in latex


def test_markdown_keeps_names_as_text_unless_they_are_typeset():
    text = awkward_table().markdown()
    tokens = MarkdownIt().enable("table").parse(text)
    cells = ["".join(part.content for part in t.children) for t in tokens if t.type == "inline"]
    assert cells[2:-3:2] == AWKWARD and r"| $\Omega_m$ |" in text
