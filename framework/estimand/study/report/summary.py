"""The statistics of each problem, method and budget, as the table and the charts show them."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from attrs import frozen

from estimand.core.budget import Budget
from estimand.kernels.jit import Array
from estimand.study.report.findings import Snapshot
from estimand.study.report.resolution import RELATIVE_ROUNDING, is_rounding, is_unresolved
from estimand.study.report.tables import Table, shown
from estimand.study.store.rows import AXES, Row, group_by, root_mean_square
from estimand.study.text import joined
from estimand.support.display.digits import supported_digits

_MAX_DETAIL_COLUMNS = 6  # More would make the table too wide to read.
# Beyond this the squared errors differ by so much that the smaller is rounding in the value or in
# the reference's digits, and the ratio means nothing.
_MAX_EFFICIENCY = 1e12


@frozen(eq=False)
class Point:
    """One output over the repeats of one group. Arrays have shape (repeats,), or are None."""

    problem: str
    method: str
    budget: Budget
    rows: list[Row]
    values: Array | None
    errors: Array | None
    deviations: Array | None
    covered: Array | None
    evaluations: float | None
    seconds: float
    calls: float | None
    reference_error: float

    @property
    def rmse(self) -> float | None:
        """The root mean square of the deviations."""
        if self.deviations is None:
            return None
        return float(root_mean_square(self.deviations))

    @property
    def rmse_or_std(self) -> float | None:
        """The RMSE, or without a reference the standard deviation of the values."""
        if self.deviations is not None or self.values is None or len(self.values) < 2:
            return self.rmse
        if np.ptp(self.values) == 0:
            return 0.0
        spread = root_mean_square(self.values - self.values.mean())
        return float(spread * math.sqrt(len(self.values) / (len(self.values) - 1)))

    @property
    def size(self) -> float:
        """The magnitude of the value."""
        return 0.0 if self.values is None else abs(float(self.values.mean()))

    @property
    def is_exact(self) -> bool:
        """Whether the RMSE is 0 or mere rounding, against a reference that can show it."""
        rmse = self.rmse
        return rmse is not None and bool(is_rounding(rmse, self.size)) and not self.is_unresolved

    @property
    def is_unresolved(self) -> bool:
        """Whether the reference's own error could account for much of the RMSE."""
        rough = self.deviations is not None and not is_rounding(self.reference_error, self.size)
        return rough and bool(is_unresolved(self.rmse, self.reference_error))

    @property
    def measured_error(self) -> float | None:
        """The RMSE or the standard deviation, if it measures the method and not something else."""
        error = self.rmse_or_std
        return (
            None if error is None or is_rounding(error, self.size) or self.is_unresolved else error
        )


def _matrix(rows: list[Row], name: str) -> Any:
    """A column as shape (outputs, repeats), if every row has it in one shape."""
    values = [getattr(row, name) for row in rows]
    if any(value is None for value in values):
        return None
    try:
        return np.array(values, dtype=np.float64).reshape(len(rows), -1).T
    except ValueError:
        return None


def _mean_count(rows: list[Row], name: str) -> float | None:
    counts = _matrix(rows, name)
    return None if counts is None else float(counts.mean())


def points(all_rows: Iterable[Row]) -> list[Point]:
    """A point for each output of each group that has results."""
    found = []
    for (problem, method, budget), part in group_by(all_rows, *AXES).items():
        if rows := [row for row in part if row.status == "ok"]:
            columns = [_matrix(rows, name) for name in ("value", "error", "deviation", "covered")]
            evaluations, calls = _mean_count(rows, "evaluations"), _mean_count(rows, "calls")
            seconds = float(np.median([row.seconds for row in rows]))
            outputs = 1 if columns[0] is None else len(columns[0])
            bars = np.ravel(0.0 if rows[0].reference_error is None else rows[0].reference_error)
            for k, output in enumerate(rows[0].names or range(outputs)):
                name = joined(problem, " [", shown(output), "]") if outputs > 1 else problem
                values, errors, deviations, covered = (
                    None if column is None else column[k % len(column)] for column in columns
                )
                statistics = values, errors, deviations, covered, evaluations, seconds, calls
                found.append(Point(name, method, budget, rows, *statistics, bars[k % len(bars)]))
    return found


def abridged_points(rows: Iterable[Row], limit: int) -> tuple[list[Point], bool]:
    """The points, or past a limit each method's last budget alone, and whether any are left out."""
    found = points(rows)
    last = list({(point.problem, point.method): point for point in found}.values())
    return (last, True) if len(found) > max(limit, len(last)) else (found, False)


def _efficiency(point: Point, baseline: Point | None) -> float | None:
    """The baseline's mean squared error times its seconds, divided by the method's own."""
    if baseline is None or not (point.measured_error and baseline.measured_error and point.seconds):
        return None
    ratio = baseline.measured_error / point.measured_error
    return float(f"{ratio * ratio * baseline.seconds / point.seconds:.3g}")


def _is_comparable(efficiency: float | None) -> bool:
    return efficiency is None or 1 / _MAX_EFFICIENCY < efficiency < _MAX_EFFICIENCY


def _remark(point: Point, efficiency: float | None) -> str:
    """Why the RMSE or the efficiency of a line is not to be read as the others are."""
    if point.is_unresolved:
        return f"reference only ±{point.reference_error:.2g}"
    if point.is_exact and point.errors is not None:
        return "exact to rounding"
    return "" if _is_comparable(efficiency) else "too far from the baseline to compare"


def _mean_value(point: Point) -> str | None:
    """The mean of the values, to the digits that their error supports."""
    if point.values is None:
        return None
    mean, scale = float(point.values.mean()), point.rmse_or_std
    if point.errors is None:
        return shown(mean, 6)
    scale = scale or float(np.median(point.errors))
    text = supported_digits(mean, max(scale, RELATIVE_ROUNDING * abs(mean)))
    # Keep the value of "value ± error", unless the two share an exponent or the error is unknown.
    return text.partition(" ")[0] if math.isfinite(scale) and text[0] != "(" else shown(mean, 8)


def _detail_medians(point: Point) -> dict[str, object]:
    """The medians of the plain numbers that a function gave in place of an estimate."""
    medians: dict[str, object] = {}
    for name in point.rows[0].details if point.errors is None else ():
        values = [row.details.get(name) for row in point.rows]
        if len(medians) < _MAX_DETAIL_COLUMNS and all(type(v) in (int, float) for v in values):
            medians[f"median {name}"] = float(np.median(np.array(values, dtype=np.float64)))
    return medians


def summary(found: list[Point], baseline: str) -> Table:
    """The table of statistics, a line for each point. Calls are shown if they add anything."""
    baselines = {(p.problem, p.budget): p for p in found if p.method == baseline}
    compared = any(p.method != baseline for p in found)
    with np.errstate(all="ignore"):
        efficiencies = [
            _efficiency(p, baselines.get((p.problem, p.budget)))
            if compared and p.errors is not None
            else None
            for p in found
        ]
        remarks = list(map(_remark, found, efficiencies))
        lines = [
            {
                "problem": p.problem,
                "method": p.method,
                "budget": p.budget,
                "runs": len(p.rows),
                "value": _mean_value(p),
                "error bar": None if p.errors is None else shown(np.median(p.errors), 2),
                "bias": None if p.deviations is None else shown(p.deviations.mean(), 2),
                "RMSE": shown(p.rmse, 2),
                "coverage": None if p.covered is None else f"{p.covered.mean():.0%}",
                "evaluations": None if p.evaluations is None else round(p.evaluations),
                "seconds": shown(p.seconds, 2),
                "efficiency": shown(efficiency, 3) if _is_comparable(efficiency) else None,
                "warned": sum(bool(row.warnings) for row in p.rows) or None,
                **_detail_medians(p),
            }
            for p, efficiency in zip(found, efficiencies, strict=True)
        ]
    table = Table.of("Summary", lines, drop_empty=True)
    # These come last, so that the other columns of summary.csv are in the same place either way.
    if any(p.calls not in (None, p.evaluations) for p in found):
        table = table.with_column(
            "calls", [None if p.calls is None else round(p.calls) for p in found]
        )
    return table.with_column("remark", remarks) if any(remarks) else table


def rough_references(found: list[Point]) -> list[tuple[str, float, list[str]]]:
    """Each problem whose reference is too rough for some RMSE, its error bar, and those methods."""
    methods: dict[tuple[str, float], dict[str, None]] = {}
    for point in found:
        if point.is_unresolved:
            methods.setdefault((point.problem, point.reference_error), {})[point.method] = None
    return [(problem, bar, list(names)) for (problem, bar), names in methods.items()]


def pairs_with_status(rows: Iterable[Row], status: str) -> list[tuple[Row, int]]:
    """For each problem and method with cells of this status: the first, and their count."""
    pairs = group_by((row for row in rows if row.status == status), "problem", "method").values()
    return [(part[0], len(part)) for part in pairs]


def pairs_with_warnings(rows: Iterable[Row]) -> list[tuple[Row, int]]:
    """For each problem and method with cells that warned: the first, and their count."""
    pairs = group_by(rows, "problem", "method").values()
    with_warnings = ([row for row in part if row.warnings] for part in pairs)
    return [(rows[0], len(rows)) for rows in with_warnings if rows]


def status_line(snapshot: Snapshot) -> str:
    """One sentence on how the cells and the claims came out."""
    statuses = [row.status for row in snapshot.rows]
    counts = {status: statuses.count(status) for status in ("ok", "skipped", "failed")}
    if snapshot.findings is None:
        counts["not yet run"] = snapshot.plan.cells - len(snapshot.rows)
    cells = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    held = sum(verdict.held for verdict in snapshot.verdicts)
    claims = f" Claims: {held} of {len(snapshot.verdicts)} held." if snapshot.verdicts else ""
    return f"Cells: {cells or 'none'}.{claims}"
