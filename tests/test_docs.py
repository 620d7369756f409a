"""Every Python block of the README and the docs runs, and prints what the page shows after it."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```output\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
ESTIMATE = re.compile(r"(-?[\d.]+) ± ([\d.]+)")


def name(page):
    return page.relative_to(ROOT).as_posix()


def assert_alike(printed, shown):
    """Another CPU's rounding can lead a run to other points, so estimates need only agree."""
    assert ESTIMATE.sub("", printed) == ESTIMATE.sub("", shown)
    for found, expected in zip(ESTIMATE.findall(printed), ESTIMATE.findall(shown), strict=True):
        value, error, shown_value, shown_error = map(float, (*found, *expected))
        assert abs(value - shown_value) <= 2 * (error + shown_error)
        assert 1 / 3 < error / shown_error < 3


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, name(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert_alike(printed, shown)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)\s]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_page_of_papers_lists_just_the_papers_studies():
    listed = set(re.findall(r"`(\w+/\w+\.py)`", (ROOT / "docs/papers.md").read_text("utf-8")))
    files = [f for f in (ROOT / "studies").glob("*/[!_]*.py") if "Study(" in f.read_text("utf-8")]
    others = {"benchmarks", "calibration"}
    assert listed == {f"{f.parent.name}/{f.name}" for f in files if f.parent.name not in others}
