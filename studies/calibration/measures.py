"""What the calibration measures on a group of runs."""

import math

import numpy as np

SEEDS = 200
LEAST_RUNS = 50  # Fewer unwarned runs than this cannot tell a coverage of 90% from one of 95%.


def groups(results):
    """The runs of each problem and method, without those that were skipped."""
    return results.select(status="ok").by("problem", "method")


def trusted(rows):
    return [row for row in rows if not row.warnings]


def coverage(rows):
    return float(np.mean([row.covered for row in trusted(rows)]))


def can_judge(rows):
    """Whether the runs are enough; one is, when the method is deterministic."""
    return len(rows) >= LEAST_RUNS or (rows and all(row.stderr is None for row in rows))


def width(rows):
    """The median error bar over the RMSE; 0 where the bar is not statistical."""
    kept = [row for row in trusted(rows) if row.stderr and row.error > 1e-10 * abs(row.value)]
    if len(kept) < LEAST_RUNS:
        return 0.0
    rmse = math.sqrt(np.mean([row.deviation**2 for row in kept]))
    return float(np.median([row.error for row in kept]) / rmse)


def warned(rows):
    return float(np.mean([bool(row.warnings) for row in rows]))


def silent_misses(rows):
    """The share of runs that converge, give no warning, and lie over two bars from the truth."""
    off = [row for row in trusted(rows) if abs(row.deviation) > 2 * row.error]
    return sum(bool(row.converged) for row in off) / len(rows.rows)
