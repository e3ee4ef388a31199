import base64
import io
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from kit import Gaussian
from markdown_it import MarkdownIt
from rich.console import Console

from cp4sbi_cli import Execution, calibrate, evaluate, score
from cp4sbi_cli.results.describe.evaluation.terminal import show_evaluation
from cp4sbi_cli.results.describe.evaluation.verdict import Verdict
from cp4sbi_cli.results.describe.evaluation.writing import write_reports

ONE, MODEL = Execution(workers=1), Gaussian(width=0.8, tilt=0.7)
AWKWARD = "_<b>[red]$\\x$|*日本*&lt;"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text.strip())


@pytest.fixture(scope="module")
def made():
    options = {"draws": 100, "execution": ONE}
    scores, test = (score(MODEL.simulate(n, n), MODEL, **options) for n in (500, 1000))
    return replace(calibrate(scores, "cdf"), label=AWKWARD), calibrate(scores, "self"), test


@pytest.fixture(scope="module")
def evaluation(made):
    reference = MODEL.reference(8, 100, 0)
    return evaluate(made[:2], made[2], MODEL, reference=reference, check=True, execution=ONE)


def written(evaluation, path):
    write_reports(evaluation, [path], force=False)
    return path.read_text(encoding="utf-8")


def test_the_page_opens_with_the_verdict_stands_alone_and_keeps_names_as_text(evaluation, tmp_path):
    html = written(evaluation, tmp_path / "report.html")
    page = Page(html.partition("<body>")[2])
    assert next(text for text in page.texts if text) == "FAILED 1 of 2 gates: coverage"
    assert AWKWARD in page.texts and "script" not in page.tags and "<b>[red]" not in html
    assert len(page.links) == 4
    for link in page.links:
        svg = base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert AWKWARD in ElementTree.fromstring(svg).itertext()


def test_markdown_renders_to_the_table_with_names_as_text(evaluation, tmp_path):
    text = written(evaluation, tmp_path / "summary.md")
    page = Page(MarkdownIt().enable("table").render(text))
    assert page.texts[0].endswith("FAILED 1 of 2 gates: coverage")
    cells = [text for text in page.texts if text]
    assert cells[cells.index(AWKWARD) + 1] == "cdf"
    assert not {"b", "em", "a"} & set(page.tags)


def test_a_path_that_is_not_unicode_still_gets_its_report(evaluation, tmp_path):
    results = (replace(evaluation.results[0], calibrator="caf\udce9.h5"),)
    assert "caf" in written(replace(evaluation, results=results), tmp_path / "summary.md")


def test_the_terminal_keeps_names_as_text(evaluation):
    console = Console(file=io.StringIO(), markup=False, width=200)
    show_evaluation(console, evaluation)
    coverage = f"{evaluation.results[0].coverage.value:.1%}"
    assert re.search(f"{re.escape(AWKWARD)} +cdf +{coverage}", console.file.getvalue())


def test_the_verdict_tells_of_a_local_failure_even_when_every_gate_passes(made):
    verdict = Verdict.of(evaluate(made[0], made[2], check=True))
    assert (verdict.state, verdict.headline) == ("doubtful", "PASSED 1 of 1 gate")
    assert re.search("covers only .* where .*x0", verdict.lines[0])


def test_the_verdict_without_gates_still_judges_coverage(made):
    sound, unsound = (Verdict.of(evaluate(one, made[2], quick=True)) for one in made[:2])
    assert (sound.state, sound.lines) == ("passed", ())
    assert unsound.state == "doubtful" and unsound.headline.startswith("Coverage is too low")
