import csv
import html.parser
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import estimand as es
from estimand.study.report.curves import curves
from estimand.study.report.files import file_names
from estimand.study.report.latex import latex
from estimand.study.report.pictures import draw
from estimand.study.report.summary import points, summary
from estimand.study.report.tables import Table

SPECIAL_TEXTS = ["<b>", "=1+1", "a_b & 50%", "../x", r"_$\frac$ {{ 7*7 }} |é≠"]


def power_law(problem, budget, seed):
    return {"value": 1 / budget.n, "error": 0.5, "evaluations": budget.n, "seconds": budget.n}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "out"
    es.Study(
        title="</title><script>alert(1)</script>",
        description="<b>",
        problems={"../x": "<b>"},
        methods=dict.fromkeys(SPECIAL_TEXTS, power_law) | {"fails": lambda *_: {}["<b>"]},
        budgets=[10, 100],
        references={"../x": 0},
        claims=[
            es.Claim(text, lambda r, text=text: (True, text), paper=text) for text in SPECIAL_TEXTS
        ],
        printed=[es.Printed("<b>", 2e-7, lambda r: 1e-7, note="=1+1")],
        tables={text: lambda r, text=text: [{text: text}] for text in SPECIAL_TEXTS},
        plots={"../x": lambda results, axes: axes.set_axis_off()},
    ).run(folder)
    return folder


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_labels_stay_text_in_the_page(folder):
    page = Page(folder / "report.html")
    tags = [tag for tag, _ in page.tags]
    assert (tags.count("b"), tags.count("script")) == (0, 1)  # The script is the page's own.
    assert {*SPECIAL_TEXTS, "</title><script>alert(1)</script>"} <= set(page.texts)


def test_the_page_is_self_contained_and_its_links_exist(folder):
    tags = Page(folder / "report.html").tags
    assert not any("src" in attributes for _, attributes in tags)
    ids = [attributes["id"] for _, attributes in tags if "id" in attributes]
    assert len(set(ids)) == len(ids)
    links = [attributes["href"] for tag, attributes in tags if tag in ("a", "use")]
    assert all(link[1:] in ids if link[0] == "#" else (folder / link).is_file() for link in links)
    assert {"#claims", "#summary", "figures/x.pdf"} <= set(links)


def test_the_page_has_every_part(folder):
    texts = set(Page(folder / "report.html").texts)
    assert {"Claims", "Failures", "Convergence", "Summary", "Provenance"} <= texts
    assert {"bias", "RMSE", "coverage", "efficiency", "ours / paper", "processor", "-1.00"} <= texts


def test_labels_stay_text_in_the_csv(folder):
    with (folder / "results.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert " ".join(rows[0]).startswith(
        "problem method budget repeat value error reference evaluations seconds seed status"
    )
    assert {row["method"] for row in rows} == {*SPECIAL_TEXTS, "'=1+1", "fails"} - {"=1+1"}
    assert [rows[0][name] for name in ("budget", "value", "status")] == ["10", "0.1", "ok"]
    assert (folder / "tables/1-1.csv").read_text().split() == ["'=1+1", "'=1+1"]


def test_labels_stay_text_in_latex_and_markdown(folder):
    tex = (folder / "tables/claims.tex").read_text("utf-8")
    assert r"a\_b \& 50\%" in tex
    assert r"\textless{}b\textgreater{}" in tex
    assert r"\_\$\textbackslash{}frac\$ \{\{ 7{*}7 \}\}" in tex
    beside = (folder / "tables/the-paper-s-figures-beside-ours.tex").read_text()
    assert r"$2 \times 10^{-7}$ & $1 \times 10^{-7}$ & $0.5$" in beside
    assert r"\ensuremath{\lambda} = 1" in latex(Table.of("λ = 1", []), "t")
    assert r"| \<b\> |" in (folder / "tables/claims.md").read_text("utf-8")


def test_files_stay_in_their_folder(folder):
    assert list(folder.parent.iterdir()) == [folder]
    figures = sorted(path.name for path in (folder / "figures").iterdir())
    assert figures == ["convergence-x.pdf", "convergence-x.svg", "x.pdf", "x.svg"]
    assert ElementTree.parse(folder / "figures/convergence-x.svg").getroot().tag.endswith("svg")


def test_the_record_alone_gives_the_same_files(folder, tmp_path, estimand):
    shutil.copy(folder / "results.sqlite", tmp_path)
    assert estimand("report", tmp_path)[0] == 0
    for path in folder.rglob("[!.]*.*"):
        assert (tmp_path / path.relative_to(folder)).read_bytes() == path.read_bytes(), path


def test_files_are_rewritten_only_when_out_of_date(make_study, tmp_path):
    def run(**tables):
        make_study(methods={"m": lambda *_: {"k": 1}}, tables=tables).run(tmp_path)
        return (tmp_path / "report.html").stat().st_mtime_ns

    written = run(old=lambda r: [{"a": 1}])
    assert run(old=lambda r: [{"a": 1}]) == written
    (tmp_path / "results.csv").write_text("edited")
    (tmp_path / "tables/mine.md").write_text("mine")
    run(old=lambda r: [{"a": 1}])
    assert (tmp_path / "results.csv").read_text().startswith("problem")
    run(new=lambda r: [{"a": 1}])
    kept = {path.name for path in tmp_path.glob("tables/*.md")}
    assert kept == {"mine.md", "new.md", "summary.md"}


def test_several_outputs_get_a_line_each(make_study, tmp_path):
    study = make_study(methods={"m": lambda *_: [1, 2]}, references={"square": [3, 4]}, budgets=1)
    assert "square [1]" in str(study.run(tmp_path, report=False))
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    fields = [(row["output"], row["value"], row["reference"], row["error"]) for row in rows]
    assert fields == [("0", "1.0", "3.0", ""), ("1", "2.0", "4.0", "")] * 3


def test_outputs_go_by_their_names(make_study):
    moments = es.Integral(lambda x: {"mean": x[:, 0], "square": x[:, 0] ** 2}, 1)
    results = make_study(problems={"U": moments}, budgets=100, repeats=1).run()
    assert [point.problem for point in points(results)][:2] == ["U [mean]", "U [square]"]


def test_efficiency_is_squared_error_times_time(make_study):
    methods = {
        "quick": lambda *_: {"value": 1, "error": 1, "seconds": 2},
        "base": lambda *_: {"value": -3, "error": 1, "seconds": 4},
    }
    results = make_study(methods=methods, references={"square": 0}, budgets=1).run()
    table = summary(points(results), "base")
    lines = [dict(zip(table.header, line, strict=True)) for line in table.lines]
    assert [(line["efficiency"], line["coverage"]) for line in lines] == [
        ("18", "100%"),
        ("1", "0%"),
    ]


def test_bands_hold_the_true_error(make_study):
    def normal(problem, budget, seed):
        return np.random.default_rng(seed).standard_normal()

    study = make_study(
        methods={"m": normal}, references={"square": 0}, budgets=range(1, 101), repeats=20
    )
    [curve] = curves(points(study.run()))
    # 95 are expected; fewer than 85 has a chance under 1e-4.
    assert np.sum((curve.low <= 1) & (curve.high >= 1)) >= 85
    assert np.median(curve.high / curve.low) < 2.2


@given(st.lists(st.text(max_size=8) | st.sampled_from(["..", "CON", "a", "A", "a 2"]), max_size=6))
def test_file_names_are_safe_and_distinct(titles):
    names = file_names(titles)
    assert len(set(names)) == len(titles)
    assert all(re.fullmatch(r"[a-z0-9_][a-z0-9_-]*", name) and name != "con" for name in names)


@given(st.text("a1e%&|\\\n=-_{}$", max_size=8))
def test_no_text_breaks_a_tables_shape(text):
    table = Table.of("Title", [{"left": text, "right": 1}])
    _, line = (line[:-2] for line in latex(table, "t").splitlines() if line.endswith(r" \\"))
    bare = re.sub(r"\\[&%$_{}]", "", line)
    assert (bare.count("&"), bare.count("%"), bare.count("{") - bare.count("}")) == (1, 0, 0)
    assert re.sub(r"\\.", "", table.markdown().splitlines()[4]).count("|") == 3
    assert list(csv.reader(table.csv().splitlines(keepends=True)))[1][0] in (text, f"'{text}")


@pytest.mark.parametrize(
    ("limits", "labels"),
    [
        ((0.5, 200), ["10⁰", "10¹", "10²"]),
        ((150, 2200), ["200", "500", "1,000", "2,000"]),
        ((1.5e-7, 1.1e-6), ["2\u00d710⁻⁷", "5\u00d710⁻⁷", "10⁻⁶"]),
    ],
)
def test_log_axes_get_plain_labels_and_the_pdf_embeds_a_truetype_font(limits, labels):
    drawn = []

    def paint(figure):
        drawn.append(figure.add_subplot(xscale="log", yscale="log", xlim=limits, title="Title"))
        drawn[0].set_yticks([3], ["mine"])

    picture = draw("Title", paint, (4, 3))
    ticks = drawn[0].get_xticklabels(which="both")
    assert [t.get_text() for t in ticks if limits[0] < t.get_position()[0] < limits[1]] == labels
    assert [tick.get_text() for tick in drawn[0].get_yticklabels()] == ["mine"]
    assert b"/FontFile2" in picture.pdf
    assert b"/ToUnicode" in picture.pdf  # By which its text can be searched and copied.
    assert b"/Type3" not in picture.pdf


def test_a_number_that_estimates_nothing_has_no_convergence(make_study):
    methods = {"number": lambda problem, budget, seed: seed % 1000}
    assert curves(points(make_study(problems={"p": None}, methods=methods).run())) == []
