"""A study's results as HTML, and on a user's axes."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from rendered import Rendered

import estimand as es

TEXT = r"_<img src=x> $^ or $\(a\)"


def rule(problem, budget, seed):
    return {"value": 1 / budget.n**2, "evaluations": budget.n}


def fails(problem, budget, seed):
    raise ValueError(TEXT)


@pytest.fixture(scope="module")
def results():
    return es.Study(
        TEXT,
        {TEXT: None, es.Math("$a<b$"): None},
        {TEXT: rule, "fails": fails},
        budgets=[10, 100],
        references={TEXT: 0, "$a<b$": 0},
        claims=[es.Claim(TEXT, lambda results: 2, at_most=1)],
        tables={TEXT: lambda results: [{TEXT: TEXT}] * 3000},
    ).run()


def test_only_formulas_are_left_for_the_notebook_to_typeset(results):
    page = Rendered(results)
    assert "img" not in page.tags
    assert page.rows[1][:2] == [TEXT, TEXT]
    assert page.formulas
    assert all(run.count("$") == 2 and "$a<b$" in run for run in page.formulas)


def test_what_failed_is_shown_and_long_tables_are_cut(results):
    page = Rendered(results)
    assert "Not passed. Cells: 4 ok, 4 failed. Claims: 0 of 1 held." in page.text
    assert f"fails on {TEXT}, 2 cells: ValueError: {TEXT}" in page.text
    assert ["FAILED", TEXT, "2", "<= 1"] in page.rows
    assert ["… and 2,960 more lines"] in page.rows
    assert "A selection of 0 of 8 rows." in Rendered(results.select(status="skipped")).text


def test_a_chart_is_drawn_on_given_axes(results):
    axes = Figure().subplots()
    assert results.plot(axes, problem=TEXT) is axes
    axes.figure.draw_without_rendering()  # Mathtext would refuse the names.
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[10, 1e-2], [100, 1e-4]])
    assert axes.get_legend().texts[0].get_text().endswith("(\N{MINUS SIGN}2.00)")


def test_new_axes_have_a_row_for_each_problem(results):
    from matplotlib import pyplot

    grid = results.plot()
    pyplot.close(grid[0, 0].figure)
    assert [[axes.get_xlabel() for axes in row] for row in grid] == [["evaluations", "seconds"]] * 2


def test_what_cannot_be_drawn_is_refused_with_the_cure(results):
    with pytest.raises(es.InvalidInput, match="holds 1 axes, but needs 2"):
        results.plot(Figure().subplots())
    with pytest.raises(es.InvalidInput, match="ax must be"):
        results.plot(TEXT)
    with pytest.raises(es.InvalidInput, match="against must be"):
        results.plot(against="time")
    with pytest.raises(es.InvalidInput, match="no error to draw"):
        results.plot(method="fails")
