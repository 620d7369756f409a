"""The manual's navigation, links and gallery. ``nox -s docs`` builds the site itself."""

import re
import runpy

import matplotlib.pyplot as plt
import pytest

from manual import DOCS, ROOT, links


def test_the_navigation_lists_every_page_once():
    listed = [path for pages in links.navigation().values() for path in pages]
    pages = {*DOCS.rglob("*.md"), *ROOT.glob("*.md"), links.EXAMPLES} - {DOCS / "index.md"}
    assert pages - set(listed) == set(), "List each page in docs/index.md."
    assert len(listed) == len(set(listed))


@pytest.mark.parametrize(
    ("written", "on_the_site"),
    [
        ("[a](../greeks.md#limits)", "[a](/greeks.md#limits)"),
        ("[`a`](lsm.md)", "[`a`](/plugins/lsm.md)"),
        ("![a](../convergence.svg)", "![a](/convergence.svg)"),
        ("[a](../../README.md#limits)", "[a](/repository/README.markdown#limits)"),
        ("[a](../../studies/asian.py)", "[a](/repository/studies/asian.py.markdown)"),
        ("[a](../../studies/)", "[a](/repository/studies/index.markdown)"),
        ("`studies/asian.py`", "[`studies/asian.py`](/repository/studies/asian.py.markdown)"),
        ("[see `studies/asian.py` here](#here), `mine.py`", None),
        ("[a](../../examples)", "[a](/gallery/index.rst)"),
        ("[a](../../examples/1_risk_run.py)", "[a](/gallery/1_risk_run.rst)"),
        ("[a](#here) [b](https://example.org/a.md) [c](missing.md)", None),
        ("`f[0](lsm.md)`\n\n```python\nf[0](lsm.md)\n```\n", None),
    ],
)
def test_a_link_leads_to_the_page_of_the_site(written, on_the_site):
    assert links.relinked(written, DOCS / "plugins") == (on_the_site or written)


def test_whatever_is_linked_outside_the_manual_gets_a_page():
    pages = links.outside_pages()
    assert {ROOT / "LICENSE", ROOT / "README.md"} <= pages.keys()
    made = {f"/{links.docname(path)}{links.SUFFIX}" for path in pages}
    inside = [links.relinked(page.read_text("utf-8"), page.parent) for page in DOCS.rglob("*.md")]
    assert set(re.findall(r"\]\((/repository/[^)#]+)", "".join([*inside, *pages.values()]))) == made


def anchors(page):
    """The names that GitHub, and so the site, gives to a page's headings."""
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {"#" + re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_a_link_to_a_heading_finds_it():
    broken = [
        f"{page.name}: {path}{anchor}"
        for page in [*ROOT.glob("*.md"), *DOCS.rglob("*.md")]
        for path, anchor in re.findall(r"\]\(([^):#]+\.md)?(#[^)]+)\)", page.read_text("utf-8"))
        if anchor not in anchors(page.parent / path if path else page)
    ]
    assert broken == []


@pytest.mark.parametrize("script", sorted(links.EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_checks_its_answer_and_draws(script, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gca().has_data()))
    plt.switch_backend("agg")
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    assert shown == [True]
    assert "assert " in script.read_text("utf-8")
