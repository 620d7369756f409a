"""The manual's site in a real browser. ``nox -s browser`` builds it, and runs this.

It saves screenshots in the folder that the variable ``SCREENSHOTS`` names, if it is set.
"""

import functools
import http.server
import os
import threading
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import expect

from manual import ROOT, links

SITE = ROOT / "build" / "manual"
PHONE, DESKTOP = 390, 1400
PAGES = [
    "index",
    *(links.docname(path) for pages in links.navigation().values() for path in pages),
    *(links.docname(script) for script in links.EXAMPLES.glob("*.py")),
    "repository/studies/index",
    "repository/studies/asian.py",
    "api/estimand/estimates-and-budgets",
    "api/estimand.plugin/what-a-model-may-declare",
]


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def served():
    handler = functools.partial(QuietHandler, directory=SITE)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture
def visit(browser, served):
    """Open pages of the site. No request may leave it or fail, and no script may raise."""
    context, faults = browser.new_context(permissions=["clipboard-read", "clipboard-write"]), []
    page = context.new_page()

    def stop(route):
        faults.append(route.request.url)
        route.abort()

    context.route(lambda url: not url.startswith((served, SITE.as_uri())), stop)
    page.on("response", lambda response: response.status < 400 or faults.append(response.url))
    page.on("pageerror", lambda error: faults.append(error.message))

    def visit(name, width=DESKTOP, root=served):
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(f"{root}{name}.html")
        return page

    yield visit
    context.close()
    # Browsers do not let a page on disk read others, so a search from disk lists no excerpts.
    excused = ["Failed to fetch"] if page.url.startswith("file:") else []
    assert [fault for fault in faults if fault not in excused] == []


@pytest.mark.parametrize("width", [PHONE, DESKTOP])
def test_every_page_fits_the_screen_and_shows_its_pictures(visit, width):
    for name in PAGES:
        page = visit(name, width)
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=Path(folder, f"{width}-{name.replace('/', '-')}.png"))
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), name
        assert page.evaluate("[...document.images].every(image => image.naturalWidth)"), name
        if name.startswith("gallery/"):
            assert page.locator("article img").count() > 0, name


def test_every_link_and_resource_is_a_file_of_the_site():
    pages = {file: BeautifulSoup(file.read_bytes(), "html.parser") for file in SITE.rglob("*.html")}
    anchors = {file: {tag["id"] for tag in page.select("[id]")} for file, page in pages.items()}
    broken = set()
    for file, page in pages.items():
        for tag in page.select("a[href], link[href], [src]"):
            url = urlsplit(tag.get("href") or tag["src"])
            if url.netloc:
                assert tag.name == "a", f"{file} would fetch {url.geturl()}."
                continue
            target = (file.parent / unquote(url.path)).resolve() if url.path else file
            if not target.is_file() or (url.fragment and url.fragment not in anchors[target]):
                broken.add(f"{file.relative_to(SITE)}: {url.geturl()}")
    assert broken == set()


@pytest.mark.parametrize("from_disk", [False, True])
@pytest.mark.parametrize(
    ("words", "found"),
    [("autocallable", "estimand.Autocallable"), ("bucketed vega", "A risk run")],
)
def test_the_search_finds_names_and_text(visit, served, from_disk, words, found):
    page = visit("tutorial", root=f"{SITE.as_uri()}/" if from_disk else served)
    page.fill(".sidebar-search", words)
    page.press(".sidebar-search", "Enter")
    page.locator("ul.search a", has_text=found).first.click()
    expect(page.locator("article")).to_contain_text(found)


def test_the_menu_opens_on_a_phone(visit):
    page = visit("index", PHONE)
    page.click(".nav-overlay-icon")
    page.click(".sidebar-tree >> text=Tutorial")
    expect(page.locator("h1")).to_contain_text("Tutorial")


def test_formulas_are_typeset(visit):
    page = visit("gallery/5_failure_probability")
    assert page.locator("div.formula msubsup > mo").text_content() == "∫"
    lower, upper = (page.locator(f"msubsup > :nth-child({k})").bounding_box() for k in (2, 3))
    assert upper["y"] + upper["height"] <= lower["y"]


def test_code_is_copied_without_its_output(visit):
    page = visit("index")
    page.hover(".highlight-python")
    page.click(".highlight-python button")
    copied = page.evaluate("navigator.clipboard.readText()")
    assert f"```python\n{copied.strip()}\n```" in (ROOT / "docs/index.md").read_text("utf-8")
    assert page.locator(".highlight-output button").count() == 0


def test_a_name_leads_to_its_description_under_its_public_path(visit):
    page = visit("reference")
    page.click("article a:has-text('Sobol(')")
    expect(page.locator("dt:target")).to_contain_text("estimand_lattice_qmc.Sobol(")
    page.click("dt:target + dd a[title='estimand.plugin.Sampler']")
    expect(page.locator("dt:target")).to_contain_text("estimand.plugin.Sampler")
