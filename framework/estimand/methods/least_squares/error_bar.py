"""The error bar of an integrated least-squares fit.

The estimate is a weighted sum of the values, so its error is a sum of one influence for each point.
The intervals differ in how they estimate those influences from the residuals.
"""

import math
from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen

from estimand.core.diagnostics import Diagnostic
from estimand.core.result import Estimate
from estimand.core.solver import Rows, Solution
from estimand.kernels.jit import Array
from estimand.methods.least_squares.choice import WELL_CONDITIONED
from estimand.methods.least_squares.fitted_control import FittedControl
from estimand.methods.least_squares.qr import MAX_COLUMNS, QR
from estimand.methods.least_squares.systems import SampledSystem
from estimand.sampling.tally import Moments
from estimand.support.errors import InvalidInput

INTERVALS = ("auto", "leave-one-out", "in-sample", "paper")

_CHEAP_LEVERAGES = 2e10  # Rows times columns squared.
_FEW_ROWS_PER_COLUMN = 5
_MANY_ROWS_PER_COLUMN = 100  # From here on, Student's t alone makes up for heavy tails.
_HIGH_LEVERAGE = 0.5
_BIAS_ROWS = 2**15


class _Sums(NamedTuple):
    """Sums over the examined rows, each of shape (outputs,)."""

    residuals: Array
    squared_residuals: Array
    squared_deviations: Array
    bias: Array


class _Examined(NamedTuple):
    replicate: int
    influences: Moments
    sums: _Sums
    bias_rows: int
    leverage: float


@frozen(eq=False)
class _Examiner:
    """Turns a block's residuals into influences: by the jackknife if it has a whitener."""

    coefficients: Array
    means: Array
    rows: int
    inflation: float
    whitener: Array | None

    def __call__(self, block: Rows) -> _Examined:
        roots = np.ones((1, 1)) if block.weights is None else np.sqrt(block.weights)[:, np.newaxis]
        bias, bias_rows, leverage = np.zeros(self.coefficients.shape[1]), 0, 0.0
        if self.whitener is not None:
            matrix = block.matrix()
            residuals = block.target() - matrix @ self.coefficients
            white = self.whitener.T @ matrix.T
            leverages = np.einsum("ji,ji->i", white, white)
            # Sherman and Morrison's formula gives the change when each point is left out.
            pull = (self.rows - 1) * (self.means @ self.whitener @ white)
            influences = (pull / np.maximum(1 - leverages, 1e-8))[:, np.newaxis] * residuals
            bias, bias_rows = leverages @ influences, block.span.size
            leverage = float(leverages.max())
        else:
            residuals = block.target() - block.combine(self.coefficients)
            influences = self.inflation * roots * residuals
            if block.features.orthonormal and block.span.start < _BIAS_ROWS:
                excess = (block.squared_norms() - len(self.means)) / self.rows
                bias, bias_rows = excess @ influences, block.span.size
        deviations = roots * (block.values - self.means @ self.coefficients)
        sums = _Sums(
            np.sum(roots * residuals, axis=0),
            np.sum(residuals**2, axis=0),
            np.sum(deviations**2, axis=0),
            bias,
        )
        return _Examined(block.span.replicate, Moments.of(influences), sums, bias_rows, leverage)


def fit_estimate(system: SampledSystem, solution: Solution, interval: str) -> Estimate:
    """Integrate a solved fit, and bound its error from the residuals of the rows that were kept."""
    rows, means, examined = system.rows, system.features.means, system.kept()
    interval = _chosen(interval, system, solution)
    # The paper's factor is that of formula (7). The other also allows for the error of the fit.
    inflation = ((rows - 1) / (rows - system.columns)) ** (0.5 if interval == "paper" else 1.0)
    whitener = _whitener(system, solution) if interval == "leave-one-out" else None
    examiner = _Examiner(solution.coefficients, means, rows, inflation, whitener)

    value = means @ solution.coefficients
    tally, totals, bias_rows, leverage = system.sample.tally(), np.zeros((4, value.size)), 0, 0.0
    for part in (examined.sweep if whitener is None else examined.map)(examiner):
        tally.add(part.influences, part.replicate)
        totals += part.sums
        bias_rows, leverage = bias_rows + part.bias_rows, max(leverage, part.leverage)
    sums, spread, plain = _Sums(*totals), tally.estimate(), system.values.estimate()
    variance = tally.pooled().table[2] / (examined.rows - 1)
    plain_variance = sums.squared_deviations / (examined.rows - 1)
    stderr, dof, bias = spread.stderr, spread.dof, spread.bias + np.zeros(value.size)
    if examined is system:
        value = value + sums.residuals / rows  # Zero at the optimum: it absorbs a solver's error.
    else:
        variance = _whole_variance(variance, sums, examined.rows, system, solution)
        stderr = None if stderr is None else np.sqrt(variance / rows)
        dof = np.minimum(dof * rows / examined.rows, plain.dof)
        if not system.weighted:
            plain_variance = system.values.pooled().table[2] / (rows - 1)
    if system.sample.sampler.independent and interval == "paper":
        dof = np.full(value.size, math.inf)
    elif system.sample.sampler.independent:
        bias += np.abs(sums.bias) / max(bias_rows, 1)  # The covariance of leverage and residual.

    with np.errstate(divide="ignore", invalid="ignore"):
        reduction = np.where(plain_variance > 0, plain_variance / variance, 1.0)
    shape, control = np.shape(plain.value), FittedControl(system.sample.problem, system.features)
    details = {"interval": interval, "variance_reduction": reduction.reshape(shape)[()]}
    controlled = Estimate(
        value=value.reshape(shape),
        stderr=None if stderr is None else np.reshape(stderr, shape),
        dof=np.resize(dof, shape),
        bias=bias.reshape(shape),
        details=details | control.details,
        converged=spread.converged,
        warnings=spread.warnings,
    )
    estimate, exact = control.error_bar(
        controlled,
        plain,
        residual_variance=variance,
        plain_variance=plain_variance,
        condition=solution.condition or 1.0,
        warn_of_residuals=False,
    )
    if not np.all(np.isfinite(estimate.error)):
        return estimate
    erratic = leverage > _HIGH_LEVERAGE or bool(spread.warnings)
    doubts = _doubts(estimate, plain, system, bool(exact.all()), erratic)
    if not solution.converged:
        doubts.append(
            Diagnostic.POOR_FIT.warning(
                "The solver did not converge. Use solver='qr', or a smaller basis."
            )
        )
    return evolve(estimate, warnings=(*estimate.warnings, *doubts))


def _chosen(interval: str, system: SampledSystem, solution: Solution) -> str:
    if interval != "auto":
        return interval
    rows, columns = system.rows, system.columns
    large = system.pilot() is not system or rows * columns**2 > _CHEAP_LEVERAGES
    steady = (solution.condition or math.inf) <= WELL_CONDITIONED
    if large and steady and rows >= _FEW_ROWS_PER_COLUMN * columns:
        return "in-sample"
    if solution.whitener is None and (columns > MAX_COLUMNS or system.kept() is not system):
        return "in-sample"
    return "leave-one-out"


def _whitener(system: SampledSystem, solution: Solution) -> Array | None:
    if solution.whitener is not None:
        return solution.whitener
    if system.columns > MAX_COLUMNS:
        raise InvalidInput(
            f"interval='leave-one-out' takes at most {MAX_COLUMNS:,} basis functions. Use 'auto'."
        )
    return QR().solve(system).whitener


def _whole_variance(
    variance: Array, sums: _Sums, examined: int, system: SampledSystem, solution: Solution
) -> Array:
    """Scale the variance of the pilot's influences to all the rows, by the solver's residuals."""
    if solution.residual_squares is None:
        return variance
    seen = sums.squared_residuals / examined
    inflation = np.divide(variance, seen, out=np.ones_like(seen), where=seen > 0)
    return inflation * solution.residual_squares / system.rows


def _doubts(
    estimate: Estimate, plain: Estimate, system: SampledSystem, exact: bool, erratic: bool
) -> list[str]:
    """The reasons not to believe the residuals."""
    doubts = []
    least = _MANY_ROWS_PER_COLUMN if erratic else _FEW_ROWS_PER_COLUMN
    if not exact and system.rows < least * system.columns:
        doubts.append(
            Diagnostic.FEW_POINTS.warning(
                f"{system.rows:,} points are too few for these {system.columns:,} basis "
                "functions, so the interval may be too narrow. Raise n or use a smaller basis."
            )
        )
    gap = np.abs(estimate.value - plain.value)
    if system.features.stated_means and not system.weighted and np.any(gap > 7 * plain.stderr):
        doubts.append(
            Diagnostic.POOR_FIT.warning(
                "The sample contradicts the stated means of the controls. Check them: only built-in "
                "payoffs are discounted, and coarse time steps shift a mean."
            )
        )
    return doubts
