"""The report in a real browser. ``nox -s browser`` runs this."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

import estimand as es

LABELS = ["<b>", "<img src=x onerror=alert(1)>", "a_b & 50%"]
OFFLINE = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    path = next(filter(None, map(shutil.which, names)), None)
    assert path, "Install Chromium, or name its program in the variable CHROMIUM."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """A report, copied away from the other files of its folder."""
    folder = tmp_path_factory.mktemp("study")
    es.Study(
        title="</title><script>alert(1)</script>",
        problems={"square": es.Integral(lambda x: x[:, 0] ** 2, 1)},
        methods=dict.fromkeys(LABELS, "random") | {"fails": lambda *_: 1 / 0},
        budgets=[200, 2000],
        repeats=5,
        references={"square": 1 / 3},
        claims=[es.Claim(label, lambda results: True) for label in LABELS],
        plots={"Values": lambda results, axes: axes.plot(results.array("value", method="<b>"))},
    ).run(folder)
    return (folder / "report.html").rename(tmp_path_factory.mktemp("alone") / "report.html")


@pytest.mark.parametrize("width", [400, 1280])
def test_the_page_renders_by_itself(browser, report, width):
    page = browser.new_page(viewport={"width": width, "height": 900})
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda complaint: complaints.append(complaint))
    page.goto(report.as_uri())

    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    assert complaints == []
    assert page.title() == page.inner_text("h1") == "</title><script>alert(1)</script>"
    assert page.locator(".claims td:nth-child(2)").all_inner_texts() == LABELS
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 300)") == [True, True]
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    traceback = page.locator("details pre")
    assert not traceback.is_visible()
    page.click("summary")
    assert "ZeroDivisionError" in traceback.inner_text()
