"""The error bar of an integrated least-squares fit.

The estimate is a weighted sum of the values, so its error is a sum of one influence for each point.
The intervals differ in how they estimate those influences from the residuals.
"""

import math
from typing import NamedTuple

import numpy as np
from attrs import evolve

from estimand.core.errors import InvalidInput
from estimand.core.result import Estimate
from estimand.core.solver import Rows, Solution
from estimand.core.tally import LEAST_DOF, Moments, few_points
from estimand.kernels.jit import Array
from estimand.methods.solvers.choice import WELL_CONDITIONED
from estimand.methods.solvers.qr import MAX_COLUMNS, QR
from estimand.methods.solvers.systems import SampledSystem

INTERVALS = ("auto", "leave-one-out", "in-sample", "paper")

_CHEAP_LEVERAGES = 2e10  # Rows times columns squared.
_ROWS_PER_COLUMN = 5
_BIAS_ROWS = 2**15
_EPSILON = float(np.finfo(float).eps)


class _Residuals(NamedTuple):
    replicate: int
    influences: Moments
    sums: Array  # Shape (5, outputs); `_examine` names the rows.


def fit_estimate(system: SampledSystem, solution: Solution, interval: str) -> Estimate:
    """Integrate a solved fit, and bound its error from the residuals of the rows that were kept."""
    features, rows, columns = system.features, system.rows, system.columns
    interval = _chosen(interval, system, solution)
    whitener = None
    if interval == "leave-one-out":
        whitener = solution.whitener if solution.whitener is not None else _whitener(system)
    coefficients, examined = solution.coefficients, system.kept()
    value = features.means @ coefficients
    gauge = None if whitener is None else rows * (features.means @ whitener)
    # The paper's factor is that of formula (7). The other also allows for the error of the fit.
    inflation = ((rows - 1) / (rows - columns)) ** (0.5 if interval == "paper" else 1.0)

    def examine(block: Rows) -> _Residuals:
        return _examine(block, coefficients, value, rows, inflation, whitener, gauge)

    tally, sums = system.sample.tally(), np.zeros((5, value.size))
    for part in examined.map(examine):
        tally.add(part.influences, part.replicate)
        sums += part.sums
    mean_residual, squares, value_squares = sums[:3] / examined.rows
    spread, plain = tally.estimate(), system.values.estimate()
    pooled = tally.pooled().table
    variance = pooled[2] / max(examined.rows - 1, 1)
    bias = np.zeros(value.size)
    if examined is system:
        value = value + mean_residual  # Zero at the optimum; it absorbs what a solver left.
        if system.sample.sampler.independent and interval != "paper":
            bias = np.abs(pooled[1] - mean_residual if whitener is not None else _ratio(*sums[3:]))
    else:
        spread, variance = _extrapolated(spread, plain, variance, squares, system, solution)
        value_squares = np.ravel(plain.stderr) ** 2 * rows if not system.weighted else value_squares
    with np.errstate(divide="ignore", invalid="ignore"):
        reduction = np.where(value_squares > 0, value_squares / variance, 1.0)
    shape = system.values.pooled().shape
    estimate = Estimate(
        value=value.reshape(shape),
        stderr=None if spread.stderr is None else np.reshape(spread.stderr, shape),
        dof=math.inf if interval == "paper" else np.resize(spread.dof, shape),
        bias=(spread.bias + bias).reshape(shape),
        warnings=spread.warnings,
        details={"interval": interval, "variance_reduction": reduction.reshape(shape)[()]},
    )
    if interval == "paper" and not system.sample.sampler.independent:
        estimate = evolve(estimate, dof=np.resize(spread.dof, shape))
    magnitude = np.sqrt(value**2 + value_squares)
    return _guarded(estimate, plain, system, solution, np.sqrt(variance), magnitude)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.asarray(top / np.maximum(bottom, 1.0))


def _chosen(interval: str, system: SampledSystem, solution: Solution) -> str:
    if interval != "auto":
        return interval
    rows, columns = system.rows, system.columns
    large = system.pilot() is not system or rows * columns**2 > _CHEAP_LEVERAGES
    steady = (solution.condition or math.inf) <= WELL_CONDITIONED
    if large and steady and rows >= _ROWS_PER_COLUMN * columns:
        return "in-sample"
    if solution.whitener is None and (columns > MAX_COLUMNS or system.kept() is not system):
        return "in-sample"
    return "leave-one-out"


def _whitener(system: SampledSystem) -> Array | None:
    if system.columns > MAX_COLUMNS:
        raise InvalidInput(
            f"interval='leave-one-out' takes at most {MAX_COLUMNS:,} basis functions. Use 'auto'."
        )
    return QR().solve(system).whitener


def _examine(
    block: Rows,
    coefficients: Array,
    value: Array,
    rows: int,
    inflation: float,
    whitener: Array | None,
    gauge: Array | None,
) -> _Residuals:
    roots = np.ones((1, 1)) if block.weights is None else np.sqrt(block.weights)[:, np.newaxis]
    sums = np.zeros((5, value.size))
    if whitener is not None and gauge is not None:
        matrix = block.matrix()
        residuals, white = block.target() - matrix @ coefficients, whitener.T @ matrix.T
        leverages = np.einsum("ji,ji->i", white, white)
        # Sherman and Morrison's formula: the jackknife's change when each point is left out.
        pull = (gauge @ white) / np.maximum(1 - leverages, 1e-8) * ((rows - 1) / rows)
        influences = pull[:, np.newaxis] * residuals
    else:
        residuals = block.target() - block.combine(coefficients)
        influences = inflation * roots * residuals
        if block.features.orthonormal and block.span.start < _BIAS_ROWS:
            # The fit is biased by the covariance of leverage and residual.
            matrix = block.matrix()
            excess = (np.einsum("ij,ij->i", matrix, matrix) - len(coefficients)) / rows
            sums[3], sums[4] = excess @ influences, block.span.size
    sums[0] = np.sum(roots * residuals, axis=0)
    sums[1] = np.sum(residuals**2, axis=0)
    sums[2] = np.sum((roots * (block.values - value)) ** 2, axis=0)
    return _Residuals(block.span.replicate, Moments.of(influences), sums)


def _extrapolated(
    spread: Estimate,
    plain: Estimate,
    variance: Array,
    squares: Array,
    system: SampledSystem,
    solution: Solution,
) -> tuple[Estimate, Array]:
    """Scale the pilot's influences to the whole sample, by the solver's sum of squares."""
    share = system.kept().rows / system.rows
    if solution.residual_squares is not None:
        whole = solution.residual_squares / system.rows
        variance = (
            np.where(squares > 0, variance / np.where(squares > 0, squares, 1.0), 1.0) * whole
        )
    dof = np.minimum(spread.dof / share, np.ravel(plain.dof))
    stderr = np.sqrt(variance / system.rows)
    return evolve(spread, stderr=stderr, dof=dof, warnings=few_points(dof, system.rows)), variance


def _guarded(
    estimate: Estimate,
    plain: Estimate,
    system: SampledSystem,
    solution: Solution,
    deviation: Array,
    magnitude: Array,
) -> Estimate:
    """Allow for rounding, and say where the residuals cannot be believed."""
    shape, warnings = np.shape(estimate.value), list(estimate.warnings)
    condition = min(solution.condition or 1.0, 1e4)
    rounding = (16 * _EPSILON * condition * magnitude).reshape(shape)
    exact = deviation.reshape(shape) <= np.maximum(1e3 * rounding, 1e-10 * np.abs(plain.stderr))
    if estimate.stderr is not None:
        measured = np.where(exact & np.isinf(estimate.stderr), 0.0, estimate.stderr)
        stderr = np.where(np.isinf(plain.stderr), math.inf, np.maximum(measured, rounding))
        estimate = evolve(estimate, stderr=stderr)
        if np.all(exact | (estimate.dof >= LEAST_DOF)) and np.all(np.isfinite(stderr)):
            warnings = [] if np.any(exact) else warnings
    if plain.converged is False:
        return evolve(estimate, converged=False, warnings=plain.warnings)
    if np.any(exact) and system.sample.problem.kinked:
        warnings.append(
            "The fit is exact on the sample, which may have missed one side of the payoff's kink. "
            "The error leaves that out; raise n."
        )
    elif not np.all(exact) and system.rows < _ROWS_PER_COLUMN * system.columns:
        warnings.append(
            f"{system.rows:,} points are too few for {system.columns:,} basis functions, so the "
            "interval may be too narrow. Raise n or use a smaller basis."
        )
    if not solution.converged:
        warnings.append("The solver did not converge. Use solver='qr', or a smaller basis.")
    gap = np.abs(estimate.value - plain.value)
    if system.features.stated_means and not system.weighted and np.any(gap > 7 * plain.stderr):
        warnings.append(
            "The sample contradicts the stated means of the controls. Check them: only built-in "
            "payoffs are discounted, and coarse time steps shift a mean."
        )
    return evolve(estimate, warnings=tuple(warnings))
