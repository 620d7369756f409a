"""The charts of error against evaluations and against time."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import evolve

from estimand.study.grid import budget_label
from estimand.study.report.curves import COSTS, Curve
from estimand.study.report.lettering import mathtext
from estimand.study.report.pictures import COLOURS, MARKER_SIZE, Picture, Series, draw
from estimand.study.report.tables import shown
from estimand.study.text import Math, joined
from estimand.support.display.axes import MARKERS, keep_as_written, plain_ticks
from estimand.support.display.text import one_line
from estimand.support.errors import InvalidInput
from estimand.support.input_warnings import warn_input

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_CHARTS = 40  # Each adds to the report's size and to the time that it takes to write.
_MAX_CHARTS_OF_ONE_BUDGET = 6  # Such a chart has one point for each method, so it says little.
_MAX_IN_LEGEND = 36  # In two columns, these are about as tall as the chart itself.
_MIN_AXIS_RATIO = 6.0  # Of an axis's ends. It then holds at least two of the ticks 1, 2, 5, 10, ...
_STRIP = 0.08  # Of the axes' height: room for a marker, in the strip that holds negligible errors.

# The layout in inches, from the top. It is fixed, since a layout engine would double the time.
_PANEL_WIDTH, _LEFT_MARGIN, _RIGHT_MARGIN = 3.8, 0.78, 0.14
_PANEL_TOP, _AXES_TOP, _AXES_BOTTOM, _PANEL_BOTTOM = 0.3, 0.4, 2.8, 3.3
_LEGEND_LINE, _LEGEND_MARGIN = 0.19, 0.35
_LEGEND_WIDTH = 2.4  # Where it stands beside the panels.
_LABEL_LENGTH, _TITLE_LENGTH = 32, 48  # The characters that fit in a legend column, and in a panel.
_POINTS_PER_INCH = 72


Styles = dict[str, tuple[str, str]]  # The colour and the marker of each method.


def charts(found: list[Curve], methods: Sequence[str]) -> tuple[list[Picture], int]:
    """A chart for each problem that has something to compare, and how many were left out."""
    to_draw, left_out = _worth_drawing(_by_problem(found))
    return [_chart(each, _styles(methods)) for each in to_draw], left_out


def _by_problem(found: list[Curve]) -> list[list[Curve]]:
    """The curves of each problem that has any point to draw."""
    problems: dict[str, list[Curve]] = {}
    for curve in found:
        problems.setdefault(curve.problem, []).append(curve)
    return [each for each in problems.values() if _costs(each)]


def _worth_drawing(problems: list[list[Curve]]) -> tuple[list[list[Curve]], int]:
    """The first problems with several budgets or else several methods, and a count of the rest."""
    to_draw = [each for each in problems if any(len(c.error) > 1 for c in each)]
    limit = _MAX_CHARTS if to_draw else _MAX_CHARTS_OF_ONE_BUDGET
    to_draw = to_draw or [each for each in problems if len(each) > 1]
    return to_draw[:limit], len(to_draw[limit:])


def _styles(methods: Sequence[str]) -> Styles:
    marks = zip(itertools.cycle(COLOURS), itertools.cycle(MARKERS))
    return dict(zip(methods, marks, strict=False))


def plot(found: list[Curve], methods: Sequence[str], ax: Any, against: str | None) -> Any:
    """Draw the charts on a user's axes, or on new ones, as `Results.plot` describes."""
    if against is not None and not (isinstance(against, str) and against in COSTS):
        raise InvalidInput(f"against must be 'evaluations' or 'seconds'; got {against!r}.")
    problems = _by_problem(found)
    costs = [cost for cost in _costs(found) if against in (None, cost)]
    if not costs:
        raise InvalidInput(
            f"These rows have no error to draw against {against or 'a cost'}. A chart needs cells "
            "that ran, with a reference, several repeats or an error bar, and some method that is "
            "not exact."
        )
    if ax is None:
        chosen = _worth_drawing(problems)[0] or problems[:_MAX_CHARTS_OF_ONE_BUDGET]
        if len(chosen) < len(problems):
            warn_input(
                f"Only {len(chosen)} of {len(problems):,} charts are drawn. Choose others with "
                "plot(problem=...) or plot(output=...)."
            )
        problems, grid = chosen, _new_grid(chosen, len(costs))
    else:
        grid = _given_grid(ax, len(problems), len(costs))
    styles = _styles(methods)
    for curves, row in zip(problems, grid, strict=True):
        panels = dict(zip(costs, row, strict=False))  # A single panel shows the first cost.
        series = _draw_panels(panels, curves, styles)
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if ax is None else {}
        options = _legend(curves, series, styles, list(panels), title_break="\n")
        legend = row[-1].legend(
            **options, **place, fontsize=9, labelspacing=0.3, frameon=ax is not None
        )
        name = _label(curves[0].problem, _TITLE_LENGTH)
        for label in (*legend.texts, *(axes.set_title(name, fontsize=10) for axes in row)):
            keep_as_written(label)
        for axes in row:
            plain_ticks(axes.xaxis)
            plain_ticks(axes.yaxis)
    return grid if ax is None else ax


def _new_grid(problems: list[list[Curve]], columns: int) -> Any:
    """New axes of shape (problems, columns), each row tall enough for its legend."""
    from matplotlib import pyplot

    legends = (_LEGEND_LINE * (min(len(each), _MAX_IN_LEGEND) + 2) for each in problems)
    heights = [max(_PANEL_BOTTOM, legend + 3 * _LEGEND_MARGIN) for legend in legends]
    size = columns * _PANEL_WIDTH + _LEGEND_WIDTH, sum(heights)
    figure = pyplot.figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(problems), columns, squeeze=False, height_ratios=heights)
    for axes in grid.flat:
        axes.grid(color="0.5", alpha=0.2)
    return grid


def _given_grid(ax: Any, problems: int, costs: int) -> Any:
    """A user's axes in shape (problems, costs), or (problems, 1) if there is one for each."""
    from matplotlib.axes import Axes

    given = np.array(ax, dtype=object).ravel()
    if not all(isinstance(each, Axes) for each in given):
        raise InvalidInput(
            f"ax must be a matplotlib Axes, an array of them or None; got {ax!r:.80}. Choose rows "
            "by name, as in plot(problem='call')."
        )
    if len(given) not in (problems, problems * costs):
        both = f", or {problems * costs} to show both costs" if costs > 1 else ""
        raise InvalidInput(
            f"ax holds {len(given)} axes, but needs {problems}, one for each problem and output"
            f"{both}. Give that many, or choose with plot(ax, problem=..., output=...)."
        )
    return given.reshape(problems, -1)


def _costs(found: list[Curve]) -> list[str]:
    """The costs against which any of these curves has a point."""
    return [c for c in COSTS if any(np.isfinite(k.costs[c] * k.error).any() for k in found)]


def _chart(found: list[Curve], styles: Styles) -> Picture:
    count = len(_costs(found))
    lines = math.ceil(min(len(found), _MAX_IN_LEGEND) / count)
    size = count * _PANEL_WIDTH, _PANEL_BOTTOM + _LEGEND_MARGIN + _LEGEND_LINE * lines
    picture = draw(joined("Convergence: ", found[0].problem), partial(_paint, found, styles), size)
    width, top, bottom = (_POINTS_PER_INCH * v for v in (_PANEL_WIDTH, _PANEL_TOP, _PANEL_BOTTOM))
    return evolve(
        picture, panels=tuple((k * width, top, width, bottom - top) for k in range(count))
    )


def _label(text: str, width: int) -> str:
    """A name for matplotlib, which would hide one that starts with an underscore."""
    if not isinstance(text, Math):  # A formula cannot be cut, and is shorter than its source.
        text = one_line(text)
        text = text if len(text) <= width else textwrap.wrap(text, width - 1)[0] + "…"
    return (" " if text.startswith("_") else "") + mathtext(text)


def _remark(curve: Curve, costs: list[str]) -> str:
    """What follows a method's name in the legend: its slopes, or the size of a negligible error."""
    if np.isnan(curve.error).all():
        largest = np.nanmax(curve.negligible)
        exact = all(point.is_exact for point in curve.points) or not largest
        return "exact" if exact else f"{curve.measure} ≤ {largest:.1e}"
    slopes = [f"{fit.slope:.2f}" if (fit := curve.fit(cost)) else "n/a" for cost in costs]
    while slopes[-1:] == ["n/a"]:
        slopes.pop()
    return ", ".join(slopes).replace("-", "\N{MINUS SIGN}")


def _paint(found: list[Curve], styles: Styles, figure: "Figure") -> list[Series]:
    """Draw one problem's curves, with a panel for each cost and a legend of their slopes."""
    costs = _costs(found)
    width, height = figure.get_size_inches()
    for k in range(len(costs)):
        left, across = k * _PANEL_WIDTH + _LEFT_MARGIN, _PANEL_WIDTH - _LEFT_MARGIN - _RIGHT_MARGIN
        box = (
            left / width,
            1 - _AXES_BOTTOM / height,
            across / width,
            (_AXES_BOTTOM - _AXES_TOP) / height,
        )
        figure.add_axes(box, sharey=figure.axes[0] if k else None, gid=f"panel-{k}")
    series = _draw_panels(dict(zip(costs, figure.axes, strict=True)), found, styles)
    figure.legend(
        **_legend(found, series, styles, costs),
        loc="upper center",
        bbox_to_anchor=(0.5, 1 - _PANEL_BOTTOM / height),
        ncols=len(costs),
    )
    figure.suptitle(
        _label(found[0].problem, _TITLE_LENGTH * len(costs)), fontsize=10, y=1 - 0.08 / height
    )
    return series


def _draw_panels(panels: "dict[str, Axes]", found: list[Curve], styles: Styles) -> list[Series]:
    """Draw one problem's curves against each cost, on the axes given for that cost."""
    measures = dict.fromkeys(curve.measure for curve in found if np.isfinite(curve.error).any())
    series = [Series(curve.method, [], {}, _remark(curve, list(panels))) for curve in found]
    for cost, axes in panels.items():
        # Each panel has its own labels, since a narrow page shows one above the other.
        axes.set(xscale="log", yscale="log", xlabel=cost, ylabel=" or ".join(measures))
        axes.tick_params(labelsize=9)
        for curve, drawn in zip(found, series, strict=True):
            _draw_curve(axes, curve, cost, drawn, *styles[curve.method])
    for axes in panels.values():
        _widen(axes)
    _mark_floors(list(panels.values()), found)
    return series


def _legend(
    found: list[Curve],
    series: list[Series],
    styles: Styles,
    costs: list[str],
    title_break: str = " ",
) -> dict[str, Any]:
    """The arguments of a legend that names each method with its slopes."""
    from matplotlib.lines import Line2D

    handles = [
        Line2D(
            [],
            [],
            color=styles[each.label][0],
            marker=styles[each.label][1],
            markersize=MARKER_SIZE,
            label=_label(each.label, _LABEL_LENGTH) + (each.remark and f" ({each.remark})"),
        )
        for each in series[:_MAX_IN_LEGEND]
    ]
    fitted = any(curve.fit(cost) for curve in found for cost in costs)
    title = f"In brackets, the slope against{title_break}{' and against '.join(costs)}"
    return {"handles": handles, "title": title if fitted else None, "title_fontsize": 8}


def _widen(axes: "Axes") -> None:
    """Keep a narrow range from being stretched until noise looks like a difference."""
    for get, put in ((axes.get_xlim, axes.set_xlim), (axes.get_ylim, axes.set_ylim)):
        low, high = get()
        if (factor := np.sqrt(_MIN_AXIS_RATIO * low / high)) > 1:
            put(low / factor, high * factor)


def _mark_floors(panels: "list[Axes]", found: list[Curve]) -> None:
    """Shade the strip of negligible errors, and the errors that the reference cannot resolve."""
    limits = [axes.get_ylim() for axes in panels if axes.dataLim.minposy < np.inf]
    low, high = (np.min(limits), np.max(limits)) if limits else panels[0].get_ylim()
    has_strip = any(np.isfinite(curve.negligible).any() for curve in found)
    bottom = low * (low / high) ** (_STRIP / (1 - _STRIP)) if has_strip else low
    reference_error = found[0].points[0].reference_error
    for axes in panels:
        axes.set_ylim(bottom, high)
        at_height = axes.get_yaxis_transform()
        if has_strip:
            # No tick may stand beside the strip, where height means nothing.
            plain_ticks(axes.yaxis)
            axes.set_yticks([tick for tick in axes.get_yticks() if low <= tick <= high])
            axes.axhspan(bottom, low, color="0.5", alpha=0.14, linewidth=0, zorder=0.6)
            middle = math.sqrt(bottom) * math.sqrt(low)
            axes.text(-0.03, middle, "≈ 0", transform=at_height, ha="right", va="center", size=9)
        if reference_error > low:
            top = min(reference_error, high)
            axes.axhspan(low, top, color="#d2aa41", alpha=0.2, linewidth=0, zorder=0.4)
            words = "below the reference's error bar"
            axes.text(0.02, low, words, transform=at_height, va="bottom", size=8, alpha=0.65)


def _values(curve: Curve, k: int, cost: str, error: float) -> str:
    """What the pointer shows of a curve's point k."""
    band = (
        ""
        if np.isnan(curve.low[k])
        else f" ({shown(curve.low[k], 2)} to {shown(curve.high[k], 2)})"
    )
    spent = (
        f"{curve.costs[cost][k]:,.0f}" if cost == "evaluations" else shown(curve.costs[cost][k], 3)
    )
    budget = budget_label(curve.points[k].budget)
    return f"{curve.measure}: {shown(error, 3)}{band}\n{cost}: {spent}\nbudget: {budget}"


def _draw_curve(
    axes: "Axes", curve: Curve, cost: str, series: Series, colour: str, marker: str
) -> None:
    """Draw the points, with the fitted line and the band; with no fit, with error bars."""
    order = np.argsort(curve.costs[cost])
    x, y, low, high = (a[order] for a in (curve.costs[cost], curve.error, curve.low, curve.high))
    style: dict[str, Any] = {
        "color": colour,
        "marker": marker,
        "linestyle": "none",
        "ms": MARKER_SIZE,
    }
    [line] = axes.plot(x, y, **style)
    series.values[line] = [_values(curve, k, cost, curve.error[k]) for k in order]
    series.artists.append(line)
    if len(aside := np.flatnonzero(np.isfinite(curve.negligible * curve.costs[cost]))):
        heights, in_strip = np.full(len(aside), _STRIP / 2), axes.get_xaxis_transform()
        [line] = axes.plot(curve.costs[cost][aside], heights, transform=in_strip, **style)
        series.values[line] = [_values(curve, k, cost, curve.negligible[k]) for k in aside.tolist()]
        series.artists.append(line)
    if fit := curve.fit(cost):
        series.artists.append(
            axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
        )
        ends = x[np.isfinite(x * y)][[0, -1]]
        fitted = np.exp(fit.intercept + fit.slope * np.log(ends))
        series.artists.extend(axes.plot(ends, fitted, color=colour, lw=1.2))
    elif np.isfinite(x * low).any():
        series.artists.append(axes.vlines(x, low, high, color=colour, alpha=0.35, linewidth=3))
