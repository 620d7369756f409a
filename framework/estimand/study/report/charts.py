"""Error against evaluations and against time."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from attrs import frozen
from scipy import special

from estimand.kernels.jit import Array
from estimand.study.report.pictures import COLOURS, Picture, draw
from estimand.study.report.summary import Point
from estimand.study.report.tables import Table, one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_CHARTS = 40  # Each adds to the report's size and to the time that it takes to write.
_MAX_CHARTS_OF_ONE_BUDGET = 6  # Such a chart has one point for each method, so it says little.
_MAX_IN_LEGEND = 36  # In two columns, these are about as tall as the chart itself.
_MIN_AXIS_RATIO = 6.0  # Of an axis's ends. It then holds at least two of the ticks 1, 2, 5, 10, ...
_MARKERS = "os^DvPX<>h*"  # 11 markers and 7 colours give 77 different styles.
_COSTS = ("evaluations", "seconds")
# A slope is fitted only if the largest cost is this many times the smallest: nearly a doubling of
# the evaluations, and more for times, which are noisy.
_MIN_COST_RATIO = {"evaluations": 1.9, "seconds": 4.0}
_DRAWABLE = (1e-300, 1e300)  # The margins of a log axis beyond these could overflow.

# The layout in inches, from the top. It is fixed, since a layout engine would double the time.
_WIDTH = 8.4
_AXES_TOP, _AXES_BOTTOM, _LEGEND_TOP = 0.35, 2.85, 3.45
_LEGEND_LINE = 0.17
_LABEL_LENGTH, _TITLE_LENGTH = 30, 100  # The characters that fit in a legend column, and across.


@frozen
class _Fit:
    slope: float
    intercept: float
    stderr: float | None

    def __str__(self) -> str:
        return f"{self.slope:.2f}" + ("" if self.stderr is None else f" ± {self.stderr:.2f}")


@frozen(eq=False)
class Curve:
    """One method on one problem. Arrays have shape (budgets,), with NaN where there is nothing.

    `measure` says what `error` is, and `low` and `high` are the ends of its confidence band.
    """

    problem: str
    method: str
    measure: str
    costs: dict[str, Array]
    error: Array
    low: Array
    high: Array

    def fit(self, cost: str) -> _Fit | None:
        """The straight line on log axes, if the costs vary widely enough for one."""
        known = np.isfinite(self.costs[cost] * self.error)
        x, y = np.log(self.costs[cost][known]), np.log(self.error[known])
        if len(x) < 2 or np.ptp(x) < np.log(_MIN_COST_RATIO[cost]):
            return None
        slope, intercept = np.polyfit(x, y, 1)
        # The slope's variance is the residual sum of squares over (n - 2) sum((x - mean(x))^2).
        squares = np.sum((y - slope * x - intercept) ** 2) / np.sum((x - x.mean()) ** 2)
        return _Fit(slope, intercept, np.sqrt(squares / (len(x) - 2)) if len(x) > 2 else None)


def _confidence_band(point: Point) -> tuple[float, float]:
    """An approximate 95% interval for the RMSE s, from the n repeats.

    With d the deviations, Satterthwaite's approximation takes dof * s^2 / E[s^2] to be chi-squared,
    with dof = 2 n / Var(d^2 / s^2). That is n for normal deviations and less for heavy tails. It is
    capped at n.
    """
    if point.values is None or len(point.values) < 2 or not point.rmse_or_std:
        return np.nan, np.nan
    deviations = point.values - point.values.mean() if point.rmse is None else point.deviations
    squares = (np.asarray(deviations) / point.rmse_or_std) ** 2
    dof = len(squares) * (2 / max(float(squares.var()), 2.0))
    if np.ptp(point.values) == 0 or not np.isfinite(dof):
        return np.nan, np.nan
    low, high = point.rmse_or_std * np.sqrt(dof / special.chdtri(dof, [0.025, 0.975]))
    return low, high


def _positive(values: Sequence[float | None]) -> Array:
    """The values, with NaN for those that a log axis cannot show."""
    array = np.array(values, dtype=np.float64)
    return np.where((array > _DRAWABLE[0]) & (array < _DRAWABLE[1]), array, np.nan)


def curves(points: list[Point]) -> list[Curve]:
    """A curve for each problem and method that has an error to draw."""
    pairs: dict[tuple[str, str], list[Point]] = {}
    for point in points:
        pairs.setdefault((point.problem, point.method), []).append(point)
    found = []
    for (problem, method), line in pairs.items():
        if all(p.rmse is None and p.errors is None and p.evaluations is None for p in line):
            continue  # A function returned a plain number, which need not estimate anything.
        line.sort(key=lambda point: (point.evaluations or 0, point.seconds))
        measure = "RMSE" if line[0].rmse is not None else "standard deviation"
        errors = [point.rmse_or_std for point in line]
        if errors[0] is None:
            measure = "error bar"
            errors = [None if p.errors is None else float(np.median(p.errors)) for p in line]
        if np.isfinite(_positive(errors)).any():
            costs = {cost: _positive([getattr(p, cost) for p in line]) for cost in _COSTS}
            low, high = np.array([_confidence_band(point) for point in line]).T
            found.append(Curve(problem, method, measure, costs, _positive(errors), low, high))
    return found


def rates(found: list[Curve]) -> Table:
    """The fitted slopes, each with its standard error where there are three budgets or more."""
    lines = [
        {"problem": curve.problem, "method": curve.method, "slope of": curve.measure}
        | {f"against {cost}": str(curve.fit(cost) or "") for cost in _COSTS}
        for curve in found
        if any(map(curve.fit, _COSTS))
    ]
    return Table.of("Rates", lines, drop_empty=True)


def charts(found: list[Curve], methods: Sequence[str]) -> tuple[list[Picture], int]:
    """A chart for each problem that has something to compare, and how many were left out."""
    problems: dict[str, list[Curve]] = {}
    for curve in found:
        problems.setdefault(curve.problem, []).append(curve)
    # Draw the problems that have several budgets or, failing any, those with several methods.
    to_draw = [each for each in problems.values() if any(len(c.error) > 1 for c in each)]
    limit = _MAX_CHARTS if to_draw else _MAX_CHARTS_OF_ONE_BUDGET
    to_draw = to_draw or [each for each in problems.values() if len(each) > 1]
    marks = zip(itertools.cycle(COLOURS), itertools.cycle(_MARKERS))
    styles = dict(zip(methods, marks, strict=False))
    pictures = []
    for each in to_draw[:limit]:
        height = _LEGEND_TOP + _LEGEND_LINE * math.ceil(min(len(each), _MAX_IN_LEGEND) / 2)
        title = f"Convergence: {each[0].problem}"
        pictures.append(draw(title, partial(_paint, each, styles), (_WIDTH, height)))
    return pictures, len(to_draw) - len(pictures)


def _literal(text: str, width: int) -> str:
    """Text that matplotlib reads neither as mathematics nor as a hidden label."""
    cut = one_line(text)
    cut = cut if len(cut) <= width else textwrap.wrap(cut, width - 1)[0] + "…"
    return (" " if cut.startswith("_") else "") + cut.replace("$", r"\$")


def _paint(found: list[Curve], styles: dict[str, tuple[str, str]], figure: "Figure") -> None:
    """Draw one problem's curves, with a panel for each cost and a legend of their slopes."""
    from matplotlib.lines import Line2D

    costs = [c for c in _COSTS if any(np.isfinite(k.costs[c] * k.error).any() for k in found)]
    panels = figure.subplots(1, len(costs) or 1, sharey=True, squeeze=False)[0]
    height = figure.get_figheight()
    bottom, top = 1 - _AXES_BOTTOM / height, 1 - _AXES_TOP / height
    figure.subplots_adjust(left=0.095, bottom=bottom, right=0.98, top=top, wspace=0.06)
    for axes, cost in zip(panels, costs, strict=False):
        for curve in found:
            _draw_curve(axes, curve, cost, *styles[curve.method])
        axes.set(xscale="log", yscale="log", xlabel=cost)
    for axes in panels[: len(costs)]:
        _widen(axes)
    panels[0].set_ylabel(" or ".join(dict.fromkeys(curve.measure for curve in found)))
    handles = []
    for curve in found[:_MAX_IN_LEGEND]:
        slopes = [f"{fit.slope:.2f} in {cost}" for cost in costs if (fit := curve.fit(cost))]
        label = _literal(curve.method, _LABEL_LENGTH) + (
            f":  {', '.join(slopes)}" if slopes else ""
        )
        colour, marker = styles[curve.method]
        handles.append(Line2D([], [], color=colour, marker=marker, label=label))
    figure.legend(handles=handles, loc="lower center", ncols=2, fontsize=8)
    figure.suptitle(_literal(found[0].problem, _TITLE_LENGTH), fontsize=10)


def _widen(axes: "Axes") -> None:
    """Keep a narrow range from being stretched until noise looks like a difference."""
    for get, put in ((axes.get_xlim, axes.set_xlim), (axes.get_ylim, axes.set_ylim)):
        low, high = get()
        if (factor := np.sqrt(_MIN_AXIS_RATIO * low / high)) > 1:
            put(low / factor, high * factor)


def _draw_curve(axes: "Axes", curve: Curve, cost: str, colour: str, marker: str) -> None:
    """Draw the points, with the fitted line and the band; with no fit, with error bars."""
    order = np.argsort(curve.costs[cost])
    x, y, low, high = (a[order] for a in (curve.costs[cost], curve.error, curve.low, curve.high))
    axes.plot(x, y, color=colour, marker=marker, linestyle="none")
    if fit := curve.fit(cost):
        axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
        ends = x[np.isfinite(x * y)][[0, -1]]
        axes.plot(ends, np.exp(fit.intercept + fit.slope * np.log(ends)), color=colour, lw=1.2)
    else:
        axes.vlines(x, low, high, color=colour, alpha=0.35, linewidth=3)
