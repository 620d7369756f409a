"""Exact methods on the charts, and a user's text in figures."""

import matplotlib
import numpy as np
import pytest
from attrs import evolve

import estimand as es
from estimand.study.report.curves import curves
from estimand.study.report.inline import Typesetter, panels
from estimand.study.report.pictures import draw
from estimand.study.report.summary import points, summary
from estimand.support.display import fonts


def compare(error, truth=1.0, scale=1.0):
    """The points of a method with this error, beside one that converges as Monte Carlo does."""

    def method(error):
        return lambda problem, budget, seed: {
            "value": scale * (truth + error(budget.n)),
            "error": scale,
            "evaluations": budget.n,
            "seconds": 1,
        }

    methods = {"plain": method(lambda n: n**-0.5), "other": method(error)}
    references = {"p": scale * truth}
    study = es.Study("T", {"p": 0}, methods, budgets=[10, 100, 1000], references=references)
    return points(study.run())


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
@pytest.mark.parametrize(
    ("error", "truth", "drawn"),
    [
        (lambda n: 0, 1, 0),
        (lambda n: 4e-16, 1, 0),
        (lambda n: 1e-16 / n, 0, 0),  # Rounding, where no value gives it a scale.
        (lambda n: 3e-9, 1, 0),  # A reference that was typed to nine digits.
        (lambda n: 1e-6 / n, 1, 3),  # Accurate, but with a rate to show.
        (lambda n: n**-5.0, 1, 2),
    ],
)
def test_only_a_floor_is_kept_off_the_axes(error, truth, drawn, scale):
    plain, other = curves(compare(error, truth, scale))
    assert plain.fit("evaluations").slope == pytest.approx(-0.5)
    assert np.isfinite(other.error).sum() == drawn
    assert np.isfinite(other.negligible).sum() == 3 - drawn


def test_a_method_that_diverges_makes_no_other_exact():
    assert all(np.isfinite(curve.error).all() for curve in curves(compare(lambda n: 1e15)))


@pytest.mark.parametrize("baseline", ["plain", "other"])
@pytest.mark.parametrize(("error", "truth"), [(0, 1), (4e-16, 1), (1e-17, 0), (3e-9, 1)])
def test_no_efficiency_is_made_of_rounding(error, truth, baseline):
    table = summary(compare(lambda n: error, truth), baseline)
    lines = [dict(zip(table.header, line, strict=True)) for line in table.lines]
    assert {line.get("efficiency", "") for line in lines} <= {"", "1"}
    assert any(line["remark"] for line in lines)


def labelled(label, names=()):
    """The title and the tick of a drawn figure, both of which were given this label."""
    axes = []

    def paint(figure):
        axes.append(figure.add_subplot(title=label, yticks=[]))
        axes[0].bar([label], [1])

    draw("Title", paint, (3, 2), names)
    return {axes[0].get_title(), axes[0].get_xticklabels()[0].get_text()}


@pytest.mark.parametrize(
    ("label", "names", "drawn"),
    [
        (es.Math(r"x \le 1"), [es.Math(r"x \le 1")], r"$x \leq 1$"),
        ("$x^2$", [], "$x^2$"),  # Matplotlib's own convention stands in a user's plot.
        ("from $5 to $6", ["$5 to $6"], r"from \$5 to \$6"),
        (r"$\frac$", [], r"\$\frac\$"),
    ],
)
def test_labels_say_what_was_written(label, names, drawn):
    assert labelled(label, names) == {drawn}


def test_a_character_that_no_font_has_is_named(monkeypatch):
    monkeypatch.setattr(fonts, "_family_with", lambda character: None)
    with pytest.warns(es.InputWarning, match="No installed font has the characters '中'"):
        assert labelled("a中") == {"a[U+4E2D]"}


def test_a_plot_that_draws_elsewhere_is_told_so():
    with pytest.warns(es.InputWarning, match="is blank"):
        draw("Title", lambda figure: figure.add_subplot().clear(), (1, 1))


def test_another_font_supplies_what_the_first_lacks():
    assert labelled("\N{MATHEMATICAL SCRIPT CAPITAL A}")  # In the STIX fonts that matplotlib has.


def test_the_users_settings_change_nothing_that_matters():
    def paint(figure):
        figure.add_subplot(title="caf\udce9").plot([1, 2], label="line")

    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight", "pdf.fonttype": 3}):
        picture = draw("Title", paint, (3, 2))
    assert picture == draw("Title", paint, (3, 2))
    assert "café" in picture.svg.decode()


def test_a_plots_curves_are_found_with_their_values():
    def paint(figure):
        axes = figure.add_subplot(xlabel="n", xlim=(0, 5))
        axes.plot([1, 2, 9], [3, 4, 5], color="red", label="a")
        axes.plot([1], [3.5], color="red")
        axes.axhline(4, color="blue", label="guide")
        axes.scatter([3], [4], label="dot")

    picture = draw("Title", paint, (3, 2))
    values = {curve.label: [point[3] for point in curve.points] for curve in picture.curves}
    assert values == {
        "a": ["n: 1\ny: 3", "n: 2\ny: 4", "n: 1\ny: 3.5"],
        "guide": [],
        "dot": ["n: 3\ny: 4"],
    }
    assert panels(picture, "p")[0].count('<g data-curve="0"') == 2


def test_only_drawing_gets_from_a_record_into_the_page():
    svg = b"""<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 9 9"><g onclick="no()">
        <script>no()</script><style>no</style><a href="no.html"><path d="M0 0"/></a>
        <image href="no.png" style="fill: url(no.svg)"/></g></svg>"""
    picture = evolve(draw("<b>", lambda figure: None, (1, 1)), svg=svg)
    [inline] = panels(picture, "p")
    assert '<path d="M0 0">' in inline
    assert "no" not in inline
    assert "<b>" not in inline + Typesetter()(es.Math("<b> $a<b>c$"))
