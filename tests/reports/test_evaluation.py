import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from kit import Gaussian
from markdown_it import MarkdownIt

from cp4sbi_cli import Execution, calibrate, evaluate, score
from cp4sbi_cli.results.describe.evaluation.document import evaluation_document
from cp4sbi_cli.results.describe.evaluation.findings import Findings
from cp4sbi_cli.results.describe.evaluation.verdict import verdict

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
    reference = MODEL.reference(4, 100, 0)
    return evaluate(made[:2], made[2], MODEL, reference=reference, check=True, execution=ONE)


def written(evaluation, path):
    evaluation.report(path)
    return path.read_text(encoding="utf-8")


def test_the_page_opens_with_the_verdict_stands_alone_and_keeps_names_as_text(evaluation, tmp_path):
    html = written(evaluation, tmp_path / "report.html")
    page = Page(html.partition("<body>")[2])
    title, _, banner, *_ = (text for text in page.texts if text)
    assert title == f"Evaluation of {AWKWARD} and self" and re.match("FAILED 1 of .*: cov", banner)
    assert AWKWARD in page.texts and "script" not in page.tags and "<b>[red]" not in html
    assert len(page.links) == 6
    for link in page.links[:4]:
        svg = base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert AWKWARD in ElementTree.fromstring(svg).itertext()


def test_markdown_renders_to_the_table_with_names_as_text(evaluation, tmp_path):
    text = written(evaluation, tmp_path / "summary.md")
    page = Page(MarkdownIt().enable("table").render(text))
    assert re.search(r"FAILED 1 of \d+ gates: coverage$", page.texts[0])
    cells = [text for text in page.texts if text]
    assert cells[cells.index(AWKWARD) + 1] == "cdf"
    assert not {"b", "em", "a"} & set(page.tags)


def test_a_path_that_is_not_unicode_still_gets_its_report(evaluation, tmp_path):
    results = (replace(evaluation.results[0], calibrator="caf\udce9.h5"),)
    assert "caf" in written(replace(evaluation, results=results), tmp_path / "summary.md")


def test_the_terminal_keeps_names_as_text(evaluation):
    coverage = f"{evaluation.results[0].coverage.value:.1%}"
    assert re.search(f"{re.escape(AWKWARD)} +cdf +{coverage}", str(evaluation))


def test_the_verdict_tells_of_a_local_failure_even_when_every_gate_passes(made):
    banner = verdict(Findings.of(evaluate(made[0], made[2], check=True)))
    assert banner.state == "doubtful" and re.match("PASSED .*, but with 1 warning", banner.headline)
    assert re.search("covers only .* where .*x0", banner.lines[0])


def test_the_verdict_without_gates_still_judges_coverage(made):
    sound, unsound = (verdict(Findings.of(evaluate(one, made[2], quick=True))) for one in made[:2])
    assert (sound.state, sound.lines) == ("passed", ())
    assert unsound.state == "doubtful" and unsound.headline.startswith("Coverage is too low")


def test_caveats_keep_the_banner_from_reading_as_a_pass(made, tmp_path):
    doubted = replace(made[0], label="runs/cal.h5", caveats=("The rows repeat.",))
    passed = evaluate(doubted, made[2], quick=True, check=True)
    assert passed.passed and evaluation_document(passed)["caveats"] == ["The rows repeat."]
    for text in (str(passed), *(written(passed, tmp_path / n) for n in ("r.md", "r.html"))):
        assert "GUARANTEE IN DOUBT. PASSED 1 of 1 gate, and 2 of 2" in text
        assert "Caveat of cal.h5: The rows repeat." in text


def test_a_failed_gate_of_an_interval_fails_the_verdict(made):
    sound = evaluate(made[0], made[2], quick=True, check=True)
    first, second = sound.parameters
    failed = replace(first, gates=(replace(first.gates[0], passed=False),))
    unsound = replace(sound, parameters=(failed, second))
    assert unsound.passed is False and "FAILED 1 of 2 gates on the intervals" in str(unsound)


def test_every_figure_is_a_page_of_the_pdf_and_a_part_of_the_plot(evaluation, tmp_path):
    evaluation.report(tmp_path / "figures.pdf")
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "figures.pdf").read_bytes())) == 6
    *others, ranks = evaluation.plot().subfigs
    after, before = (stairs.get_data().values for stairs in ranks.axes[0].patches[:2])
    counts = evaluation.parameters[0]
    assert len(others) == 5 and after * 50 == pytest.approx(counts.ranks)
    assert before * 50 == pytest.approx(counts.raw_ranks)
