"""Error against evaluations and against time, and the rates fitted to them."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen
from scipy import special

from estimand.kernels.jit import Array
from estimand.study.report.resolution import is_rounding
from estimand.study.report.summary import Point
from estimand.study.report.tables import Table

COSTS = ("evaluations", "seconds")
# A slope is fitted only if the largest cost is this many times the smallest: nearly a doubling of
# the evaluations, and more for times, which are noisy.
_MIN_COST_RATIO = {"evaluations": 1.9, "seconds": 4.0}
_DRAWABLE = (1e-300, 1e300)  # The margins of a log axis beyond these could overflow.
_GAP = 1e-3  # Three empty decades would take about half of a chart's height.
_GAP_OF_NOISE = 1e-9  # Where the value is 0, only such a gap tells rounding from a small error.
_RELATIVE_FLOOR = 1e-6  # A reference is seldom typed with fewer digits than this.
_FLAT_SLOPE = -0.25  # Half of Monte Carlo's rate. A curve that falls more slowly shows no rate.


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

    `measure` says what `error` is, and `low` and `high` are the ends of its confidence band. An
    error that would flatten the other curves is in `negligible` instead.
    """

    problem: str
    method: str
    measure: str
    costs: dict[str, Array]
    error: Array
    low: Array
    high: Array
    negligible: Array
    points: list[Point]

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


def _curve(line: list[Point]) -> Curve | None:
    """The curve through one method's points on one problem, if they have an error to draw."""
    if all(p.rmse is None and p.errors is None and p.evaluations is None for p in line):
        return None  # A function returned a plain number, which need not estimate anything.
    line.sort(key=lambda point: (point.evaluations or 0, point.seconds))
    measure = "RMSE" if line[0].rmse is not None else "standard deviation"
    errors = [point.rmse_or_std for point in line]
    # Without a reference, values that never vary show a deterministic method, not an exact one.
    if measure != "RMSE" and all(point.measured_error is None for point in line):
        measure = "error bar"
        errors = [None if p.errors is None else float(np.median(p.errors)) for p in line]
    given = np.array(errors, dtype=np.float64)
    rounding = is_rounding(given, np.array([point.size for point in line])) & np.isfinite(given)
    error, negligible = (
        np.where(rounding, np.nan, _positive(errors)),
        np.where(rounding, given, np.nan),
    )
    if np.isnan(error).all() and np.isnan(negligible).all():
        return None
    costs = {cost: _positive([getattr(p, cost) for p in line]) for cost in COSTS}
    low, high = np.array([_confidence_band(point) for point in line]).T
    low, high = (np.where(rounding | (measure == "error bar"), np.nan, end) for end in (low, high))
    return Curve(
        line[0].problem, line[0].method, measure, costs, error, low, high, negligible, line
    )


def _is_floor(curve: Curve, least_of_others: float) -> bool:
    """Whether a curve lies far below the others and only shows a floor, not a rate.

    An exact method does so if its reference is 0, or has fewer digits than a float.
    """
    top = float(np.nanmax(curve.error))
    if top < _GAP_OF_NOISE * least_of_others and all(
        point.size <= 2 * top for point in curve.points
    ):
        return True
    fit = curve.fit("evaluations")
    accurate = top < _RELATIVE_FLOOR * min(point.size for point in curve.points)
    return accurate and top < _GAP * least_of_others and (fit is None or fit.slope > _FLAT_SLOPE)


def _without_floors(found: list[Curve]) -> list[Curve]:
    """One problem's curves, where those that would flatten the rest have negligible errors."""
    drawn = [curve for curve in found if np.isfinite(curve.error).any()]
    drawn.sort(key=lambda curve: np.nanmax(curve.error))
    for count in range(len(drawn) - 1, 0, -1):
        least = min(np.nanmin(curve.error) for curve in drawn[count:])
        if all(_is_floor(curve, least) for curve in drawn[:count]):
            return [_set_aside(curve) if curve in drawn[:count] else curve for curve in found]
    return found


def _set_aside(curve: Curve) -> Curve:
    nothing = np.full_like(curve.error, np.nan)
    negligible = np.fmax(curve.error, curve.negligible)
    return evolve(curve, error=nothing, low=nothing, high=nothing, negligible=negligible)


def curves(points: list[Point]) -> list[Curve]:
    """A curve for each problem and method that has an error to draw."""
    problems: dict[str, dict[str, list[Point]]] = {}
    for point in points:
        problems.setdefault(point.problem, {}).setdefault(point.method, []).append(point)
    return [
        curve
        for lines in problems.values()
        for curve in _without_floors(list(filter(None, map(_curve, lines.values()))))
    ]


def rates(found: list[Curve]) -> Table:
    """The fitted slopes, each with its standard error where there are three budgets or more."""
    lines = [
        {"problem": curve.problem, "method": curve.method, "slope of": curve.measure}
        | {f"against {cost}": str(curve.fit(cost) or "") for cost in COSTS}
        | {"remark": "reference too rough" * any(p.is_unresolved for p in curve.points)}
        for curve in found
        if any(map(curve.fit, COSTS))
    ]
    return Table.of("Rates", lines, drop_empty=True)
