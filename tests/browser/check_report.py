"""The report in a real browser. ``nox -s browser`` runs this.

It saves screenshots in the folder that the variable ``SCREENSHOTS`` names, if it is set.
"""

import os
from pathlib import Path

import pytest
from playwright.sync_api import expect

import estimand as es

LABELS = ["<b>", "<img src=x onerror=alert(1)>", "a_b & 50% $x$"]
TITLE = "</title><script>alert(1)</script>"


def plot(results, axes):
    for label in LABELS[:2]:
        axes.plot([1, 2], [3, 4] if label == "<b>" else [6, 5], "o-", label=label)
    axes.set(xlabel="step", ylabel=es.Math(r"\sigma^2"))


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """A report, copied away from the other files of its folder."""
    folder = tmp_path_factory.mktemp("study")
    others = {es.Math("Gauss, $m = 3$"): es.TensorGauss(3), "fails": lambda *_: 1 / 0}
    numbers = [10, None, 1e-5, -2, 9]
    es.Study(
        title=TITLE,
        description=es.Math(r"The mean is $\int_0^1 x^2 \, dx = \frac{1}{3}$."),
        problems={"square": es.Integral(lambda x: x[:, 0] ** 2, 1)},
        methods=dict.fromkeys(LABELS, "random") | others,
        budgets=[200, 2000, 20_000],
        repeats=5,
        references={"square": 1 / 3},
        claims=[es.Claim(label, lambda results: 0.5, at_most=1) for label in LABELS],
        tables={"Mine": lambda r: [{"x": x, "name": f"d{8 + k}"} for k, x in enumerate(numbers)]},
        plots={"Values": plot},
    ).run(folder)
    return (folder / "report.html").rename(tmp_path_factory.mktemp("alone") / "report.html")


@pytest.fixture(params=[420, 1300])
def visit(request, browser, report):
    """Open the report at one width. It must make no request, and cause no complaint."""
    requests, complaints = [], []

    def visit(*, scripts=True):
        viewport = {"width": request.param, "height": 900}
        page = browser.new_page(viewport=viewport, java_script_enabled=scripts, has_touch=True)
        page.on("request", lambda request: requests.append(request.url))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda complaint: complaints.append(complaint))
        page.goto(report.as_uri())
        return page

    yield visit
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    assert complaints == []


@pytest.mark.parametrize("scripts", [True, False])
def test_the_page_is_legible_by_itself(visit, scripts):
    page = visit(scripts=scripts)
    width = page.viewport_size["width"]
    if folder := os.environ.get("SCREENSHOTS"):
        name = f"{width}-{'with' if scripts else 'without'}-scripts.png"
        page.screenshot(path=Path(folder, name), full_page=True)

    assert page.title() == page.inner_text("h1") == TITLE
    assert page.locator(".claims td:nth-child(2)").all_inner_texts() == LABELS
    assert page.locator(".chart .name").all_inner_texts()[:3] == LABELS
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert page.locator(".claims").bounding_box()["width"] < width
    # A chart's smallest text has 8 units, which must come to 10 pixels.
    scales = page.evaluate(
        "[...document.querySelectorAll('.chart .drawing')].map(s => s.getScreenCTM().a)"
    )
    assert len(scales) == 2
    assert min(scales) > 10 / 8
    assert page.locator("header .math use").bounding_box()["width"] > 50
    # No control is shown that would do nothing.
    assert page.locator("input:visible").count() == (6 if scripts else 0)
    assert (page.locator("th button").count() > 0) == scripts
    assert (page.locator(".point > title").count() > 0) != scripts

    assert page.locator("nav a").all_inner_texts() == page.locator("main h2").all_inner_texts()
    page.click("nav >> text=Provenance")
    expect(page.locator("#provenance")).to_be_in_viewport()

    traceback = page.locator("details pre")
    assert not traceback.is_visible()
    page.click("summary")
    assert "ZeroDivisionError" in traceback.inner_text()


def test_a_table_sorts_by_number_and_back(visit):
    table = visit().locator("#table-mine + div table")

    def after_click(column):
        table.locator("th button").nth(column).click()
        return table.locator(f"td:nth-child({column + 1})").all_inner_texts()

    assert after_click(0) == ["-2", "1e-05", "9", "10", ""]
    assert after_click(0) == ["10", "9", "1e-05", "-2", ""]
    assert after_click(0) == ["10", "", "1e-05", "-2", "9"]
    assert after_click(1) == ["d8", "d9", "d10", "d11", "d12"]


@pytest.mark.parametrize("name", ["values", "convergence-square"])
def test_a_curve_can_be_hidden(visit, name):
    figure = visit().locator(f"#figure-{name}")
    first, second = (figure.locator(f'[data-curve="{k}"]:visible') for k in (0, 1))
    shown = first.count(), second.count()
    assert min(shown) >= 3
    figure.locator("input").first.uncheck()
    assert (first.count(), second.count()) == (0, shown[1])
    figure.locator("input").first.check()
    assert (first.count(), second.count()) == shown


def test_a_marker_shows_its_values(visit):
    page = visit()
    tooltip = page.locator("#tooltip")
    page.locator('#figure-values g[data-curve="1"] use').last.hover(force=True)
    assert tooltip.inner_text() == f"{LABELS[1]}\nstep: 2\n\\sigma^2: 5"
    page.hover("h1")
    assert not tooltip.is_visible()

    page.locator('.chart .point[data-curve="3"]').last.tap(force=True)
    assert tooltip.locator(".math").is_visible()
    assert "RMSE" in tooltip.inner_text()
    box = tooltip.bounding_box()
    assert 0 <= box["x"] <= page.viewport_size["width"] - box["width"]
