"""The value and the error bar of an integrated least-squares fit.

With V the design matrix, c the coefficients and m the basis's exact means, the estimate is m . c.
It is linear in the values, so its error is the mean of one influence for each point. The intervals
differ in how they estimate the influence of point i from its residual r_i:

- "paper": r_i sqrt((N - 1) / (N - K)) for N rows and K columns, which gives formula (7) of
  Filipović et al. (2019).
- "in-sample": r_i (N - 1) / (N - K). The second square root allows for the error of the fit.
- "leave-one-out": the jackknife's (N - 1) m . (V'V)^-1 v_i r_i / (1 - h_i), by Sherman and
  Morrison's formula, where v_i is the point's row and h_i = v_i . (V'V)^-1 v_i its leverage.

Each influence is also multiplied by the point's weight, if it has one.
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
from estimand.methods.least_squares.qr import MAX_QR_COLUMNS, QR
from estimand.methods.least_squares.scaling import column_norms, squares_in_range, unit_of
from estimand.methods.least_squares.systems import SampledSystem
from estimand.sampling.moments import Moments
from estimand.sampling.tails import TAIL_INDEX
from estimand.support.errors import InvalidInput

INTERVALS = ("auto", "leave-one-out", "in-sample", "paper")

# Leverages cost rows times columns squared. Past this, about a second's work, they are skipped if
# the in-sample interval can be trusted.
_MAX_LEVERAGE_COST = 2e10
# With fewer rows for each column the mean leverage is above 1/5, and the fit absorbs too much of
# the residuals for them to measure its error.
_MIN_ROWS_PER_COLUMN = 5
# The least if a leverage is high or the residuals have heavy tails. With more rows than this,
# Student's t on the reduced degrees of freedom is left to allow for those.
_MIN_ROWS_PER_COLUMN_HEAVY_TAILS = 100
_HIGH_LEVERAGE = 0.5  # Such a point decides more than half of its own fitted value.
_MIN_LEVERAGE_GAP = 1e-8  # Stands for 1 - h where the fit passes through a point.
# The bias is of order 1/N and needs only a digit, so the in-sample estimate reads this many rows.
_BIAS_ROWS = 2**15
# A gap from the plain mean of this many plain standard errors is beyond chance, even for a skewed
# payoff, and so points to a wrong mean of a control.
_Z_WRONG_MEANS = 7

_WRONG_MEANS = Diagnostic.POOR_FIT.warning(
    "The sample contradicts the stated means of the controls. Check them: only built-in "
    "payoffs are discounted, and coarse time steps shift a mean."
)


class _Sums(NamedTuple):
    """Weighted sums over rows, each of shape (outputs,). Squares are in the outputs' units."""

    residuals: Array
    squared_residuals: Array
    squared_deviations: Array  # Of the values from the estimate.
    bias: Array  # Of the leverages times the influences.


class _Influences(NamedTuple):
    """What the residuals of one block say."""

    replicate: int
    moments: Moments
    sums: _Sums
    bias_rows: int  # The rows that went into `sums.bias`.
    max_leverage: float


@frozen(eq=False)
class _InfluenceFunction:
    """Turns a block's residuals into influences: by the jackknife if it has a whitener."""

    coefficients: Array
    means: Array
    rows: int
    inflation: float
    whitener: Array | None
    unit: Array

    def __call__(self, block: Rows) -> _Influences:
        # The block's rows and residuals carry one root of each weight, and this is the other.
        roots = np.ones((1, 1)) if block.weights is None else np.sqrt(block.weights)[:, np.newaxis]
        bias, bias_rows, max_leverage = np.zeros(self.coefficients.shape[1]), 0, 0.0
        if self.whitener is not None:
            matrix = block.matrix()
            residuals = block.target() - matrix @ self.coefficients
            whitened = self.whitener.T @ matrix.T
            leverages = np.einsum("ji,ji->i", whitened, whitened)
            sensitivities = (self.rows - 1) * (self.means @ self.whitener @ whitened)
            gaps = np.maximum(1 - leverages, _MIN_LEVERAGE_GAP)
            influences = (sensitivities / gaps)[:, np.newaxis] * residuals
            bias, bias_rows = leverages @ influences, block.span.size
            max_leverage = float(leverages.max())
        else:
            residuals = block.target() - block.combine(self.coefficients)
            influences = self.inflation * roots * residuals
            if block.features.orthonormal and block.span.start < _BIAS_ROWS:
                # V'V is near N times the identity, so a leverage is near |v_i|^2 / N.
                centred_leverages = (block.squared_norms() - len(self.means)) / self.rows
                bias, bias_rows = centred_leverages @ influences, block.span.size
        deviations = roots * (block.values - self.means @ self.coefficients)
        sums = _Sums(
            np.sum(roots * residuals, axis=0),
            (column_norms(residuals) / self.unit) ** 2,
            (column_norms(deviations) / self.unit) ** 2,
            bias,
        )
        moments = Moments.of(influences)
        return _Influences(block.span.replicate, moments, sums, bias_rows, max_leverage)


def fit_estimate(system: SampledSystem, solution: Solution, interval: str) -> Estimate:
    """Integrate a solved fit, and bound its error from the residuals of the rows that were kept."""
    rows, means, kept = system.rows, system.features.means, system.kept()
    interval = _choose_interval(interval, system, solution)
    inflation = ((rows - 1) / (rows - system.columns)) ** (0.5 if interval == "paper" else 1.0)
    whitener = _whitener(system, solution) if interval == "leave-one-out" else None
    values = system.values.pooled()
    unit = unit_of(np.hypot(values.table[1], values.deviation))  # Every variance below is in it.
    influences_of = _InfluenceFunction(
        solution.coefficients, means, rows, inflation, whitener, unit
    )

    value = means @ solution.coefficients
    tally, totals = system.sample.tally(), np.zeros((len(_Sums._fields), value.size))
    bias_rows, max_leverage = 0, 0.0
    for block in (kept.sweep if whitener is None else kept.map)(influences_of):
        tally.add(block.moments, block.replicate)
        totals += block.sums
        bias_rows, max_leverage = bias_rows + block.bias_rows, max(max_leverage, block.max_leverage)
    plain = system.values.estimate()
    sums, influence = _Sums(*totals), tally.estimate(plain)
    variance = (tally.pooled().deviation / unit) ** 2 * kept.rows / (kept.rows - 1)
    plain_variance = sums.squared_deviations / (kept.rows - 1)
    stderr, dof, bias = influence.stderr, influence.dof, influence.bias + np.zeros(value.size)

    if kept is system:
        value = value + sums.residuals / rows  # Zero at the optimum: it absorbs a solver's error.
    else:  # Only the pilot's rows were kept, and they stand for the rest.
        unseen = _unseen_tail(influence, unit * np.sqrt(variance / kept.rows), kept.rows / rows)
        variance = _variance_of_all_rows(variance, sums, kept.rows, system, solution, unit)
        stderr = None if stderr is None else unit * np.sqrt(variance / rows) + unseen
        dof = np.minimum(dof * rows / kept.rows, plain.dof)
        if not system.weighted:
            plain_variance = (values.deviation / unit) ** 2 * rows / (rows - 1)
    if system.sample.sampler.independent and interval == "paper":
        dof = np.full(value.size, math.inf)  # Formula (8) has the normal quantile.
    elif system.sample.sampler.independent:
        bias += np.abs(sums.bias) / max(bias_rows, 1)  # The covariance of leverage and influence.

    with np.errstate(divide="ignore", invalid="ignore"):
        reduction = np.where(plain_variance > 0, plain_variance / variance, 1.0)
    shape, control = np.shape(plain.value), FittedControl(system.sample.problem, system.features)
    details = {"interval": interval, "variance_reduction": reduction.reshape(shape)[()]}
    controlled = Estimate(
        value=value.reshape(shape),
        stderr=None if stderr is None else np.reshape(stderr, shape),
        dof=np.resize(dof, shape),
        bias=bias.reshape(shape),
        details={**plain.details, **details, **control.details},
        converged=influence.converged,
        warnings=influence.warnings,
    )
    estimate, exact = control.error_bar(
        controlled,
        plain,
        residual_variance=variance,
        plain_variance=plain_variance,
        unit=unit,
        condition=solution.condition or 1.0,
        warn_of_residuals=False,  # Their heavy tails raise the rows that are needed, below.
        weighted=system.weighted,
    )
    if not np.all(np.isfinite(estimate.error)):
        return estimate

    warnings = list(estimate.warnings)
    if not exact.all():
        heavy_tails = (
            max_leverage > _HIGH_LEVERAGE or Diagnostic.FEW_POINTS in influence.diagnostics
        )
        warnings += _too_few_rows(system, heavy_tails=heavy_tails)
    if system.features.stated_means and not system.weighted:
        gap = np.abs(estimate.value - plain.value)
        warnings += [_WRONG_MEANS] if np.any(gap > _Z_WRONG_MEANS * plain.stderr) else []
    if not solution.converged:
        warnings.append(_not_converged(solution, system.columns))
    return evolve(estimate, warnings=tuple(warnings))


def _not_converged(solution: Solution, columns: int) -> str:
    """The warning for a solver that gave up. Its cure depends on the matrix's conditioning."""
    stopped = f" in {solution.iterations:,} iterations" if solution.iterations else ""
    cure = "Raise its max_iterations, or use solver='auto'."
    if (condition := solution.condition or 1.0) > WELL_CONDITIONED:
        direct = "solver='qr', or " if columns <= MAX_QR_COLUMNS else ""
        cure = (
            f"The condition number is at least {condition:.2g}, which slows an iterative solver. "
            f"Use {direct}a better conditioned basis; or else raise the solver's max_iterations."
        )
    return Diagnostic.POOR_FIT.warning(f"The solver did not converge{stopped}. {cure}")


def _choose_interval(interval: str, system: SampledSystem, solution: Solution) -> str:
    """Resolve "auto": leave-one-out, unless it is expensive and needless, or out of reach."""
    if interval != "auto":
        return interval
    rows, columns = system.rows, system.columns
    expensive = system.pilot() is not system or rows * columns**2 > _MAX_LEVERAGE_COST
    well_conditioned = (solution.condition or math.inf) <= WELL_CONDITIONED
    if expensive and well_conditioned and rows >= _MIN_ROWS_PER_COLUMN * columns:
        return "in-sample"
    # Without a whitener from the solver, QR must be able to make one without new evaluations.
    if solution.whitener is None and (columns > MAX_QR_COLUMNS or system.kept() is not system):
        return "in-sample"
    return "leave-one-out"


def _whitener(system: SampledSystem, solution: Solution) -> Array | None:
    if solution.whitener is not None:
        return solution.whitener
    if system.columns > MAX_QR_COLUMNS:
        raise InvalidInput(
            f"interval='leave-one-out' takes at most {MAX_QR_COLUMNS:,} basis functions. "
            "Use 'auto'."
        )
    return QR().solve(system).whitener


def _variance_of_all_rows(
    variance: Array,
    sums: _Sums,
    pilot_rows: int,
    system: SampledSystem,
    solution: Solution,
    unit: Array,
) -> Array:
    """The solver's mean squared residual, times the pilot's ratio of `variance` to its own."""
    norms, squares = solution.residual_norms, solution.residual_squares
    if norms is None and squares is not None and squares_in_range(unit) is not None:
        norms = np.sqrt(squares)
    if norms is None:
        return variance
    mean_square = sums.squared_residuals / pilot_rows
    ratio = np.divide(variance, mean_square, out=np.ones_like(mean_square), where=mean_square > 0)
    return ratio * (norms / unit) ** 2 / system.rows


def _unseen_tail(pilot: Estimate, bare_stderr: Array, share: float) -> Array | float:
    """The pilot's allowance for a heavy tail, carried over to all the rows.

    It is what the pilot's standard error has above `bare_stderr`, and for the tail index xi it
    falls like ``rows**(xi - 1)``. The pilot has this `share` of the rows.
    """
    if TAIL_INDEX not in pilot.details or not np.all(np.isfinite(pilot.stderr)):
        return 0.0
    decline = share ** max(1 - pilot.details[TAIL_INDEX], 0.0)
    return np.asarray(np.maximum(pilot.stderr - bare_stderr, 0.0) * decline)


def _too_few_rows(system: SampledSystem, *, heavy_tails: bool) -> tuple[str, ...]:
    """The warning, if any, that the sample is too small for the basis."""
    least = _MIN_ROWS_PER_COLUMN_HEAVY_TAILS if heavy_tails else _MIN_ROWS_PER_COLUMN
    if system.rows >= least * system.columns:
        return ()
    warning = Diagnostic.FEW_POINTS.warning(
        f"{system.rows:,} points are too few for these {system.columns:,} basis functions, "
        "so the interval may be too narrow. Raise n or use a smaller basis."
    )
    return (warning,)
