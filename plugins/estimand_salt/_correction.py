"""One pass over fresh points: the residual of an approximation, and what it teaches."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from estimand import Estimate
from estimand.plugin import (
    Array,
    Features,
    FittedControl,
    Moments,
    Run,
    Sample,
    Span,
    Surrogate,
    Tally,
)
from estimand_salt._outliers import Outliers

_EPSILON = float(np.finfo(float).eps)
_PROBE_POINTS = 2**11
_PROBE_NUMBERS = 2**20


class _Probe(NamedTuple):
    """Points that are kept, to measure the error of the corrected fit."""

    arguments: Array
    residuals: Array
    weights: Array


class _Part(NamedTuple):
    replicate: int
    values: Moments
    residuals: Moments
    squares: Array  # Shape (2, outputs): of the residuals, and of the values about the fit's mean.
    products: Array | float  # Shape (terms, outputs): of the residuals with each function.
    probe: _Probe | None
    outliers: Outliers | None


def _examine(
    features: Features, start: Array, learn: bool, probed: int, sample: Sample, span: Span
) -> _Part:
    seen = sample.observe(span)
    arguments = seen.noise if features.on_noise else features.select(seen.inputs)
    values = seen.values.reshape(span.size, -1)
    weights = np.ones(span.size) if seen.weights is None else seen.weights
    products: Array | float = 0.0
    if learn:
        matrix = features.matrix(arguments)
        residuals = values - matrix @ start
        products = matrix.T @ (weights[:, np.newaxis] * residuals)
    else:
        residuals = values - features.combine(arguments, start)
    with np.errstate(over="ignore"):  # The tally reports a variance that overflows.
        squares = np.array([weights @ residuals**2, weights @ (values - start[0]) ** 2])
    probe = None
    if (kept := probed - span.start) > 0:
        probe = _Probe(arguments[:kept].copy(), residuals[:kept].copy(), weights[:kept].copy())
    moments = Moments.of(residuals.reshape(seen.values.shape), seen.weights)
    plain = sample.sampler.independent and seen.weights is None
    outliers = Outliers.among(arguments, values, residuals) if plain else None
    return _Part(
        span.replicate, Moments.of(seen.values), moments, squares, products, probe, outliers
    )


class Correction:
    """The residual of an approximation on a growing sample that is independent of it.

    Its mean corrects the constant term, which is equation (2.10). When learning, its products with
    the functions correct every term: the beta of section 2.2.

    Parameters
    ----------
    sample : Sample
    features : Features
    coefficients : ndarray, shape (terms,) or (terms, outputs), or None
        Those known so far. The rest are 0.
    outliers : Outliers or None
        Those of earlier steps.
    learn : bool
    """

    def __init__(
        self,
        sample: Sample,
        features: Features,
        coefficients: Array | None = None,
        outliers: Outliers | None = None,
        *,
        learn: bool,
    ) -> None:
        known = np.zeros(1) if coefficients is None else coefficients
        self._start = np.zeros((features.size, known[0].size))
        self._start[: len(known)] = known.reshape(len(known), -1)
        self._sample, self._features, self._learn = sample, features, learn
        self.outliers = outliers and outliers.under(features, self._start)
        self._inherits, self._guarded = outliers is not None, False
        self.evaluations = 0
        self._clear()

    def _clear(self) -> None:
        self._size = 0
        self._values, self._residuals = Tally(), self._sample.tally()
        self._squares, self._products = np.zeros((2, 1)), np.zeros_like(self._start)
        self._probes: list[_Probe] = []

    def extend(self, run: Run, size: int) -> Estimate:
        """Grow the sample to a usable size, and estimate the problem's mean."""
        sample = self._sample.at_size(size)
        if sample is not self._sample:
            self._clear()
        probed = 0
        if self._learn and sample.sampler.independent:
            probed = min(_PROBE_POINTS, _PROBE_NUMBERS // max(sample.problem.width, 1) + 1)
        task = partial(_examine, self._features, self._start, self._learn, probed, sample)
        for part in run.map(task, sample.spans(self._size, size)):
            self._values.add(part.values)
            self._residuals.add(part.residuals, part.replicate)
            self._squares = self._squares + part.squares
            self._products = self._products + part.products
            if part.probe is not None:
                self._probes.append(part.probe)
            if part.outliers is not None:
                self.outliers = part.outliers.joined(self.outliers or part.outliers)
                self._guarded = self._inherits
        self.evaluations, self._size = self.evaluations + size - self._size, size
        return evolve(self._estimate(), confidence=run.confidence, evaluations=self.evaluations)

    def grow(self, run: Run, *, least: int = 1) -> Estimate:
        """Spend the run's budget, or meet its tolerance, on at least `least` points."""
        return self._sample.grow(run, partial(self.extend, run), least=least)

    def details(self) -> dict[str, Any]:
        """The approximation, as an estimate reports it."""
        surrogate = self.surrogate()
        return {
            "surrogate": surrogate,
            "coefficients": surrogate.coefficients,
            "terms": self._features.size,
            "squared_error": self.squared_error(),
        }

    def _shaped(self, columns: Array) -> Array:
        """Drop the axis of outputs, if the problem has none."""
        return np.asarray(columns.reshape(columns.shape[:-1] + self._values.pooled().shape))

    @property
    def _rounding(self) -> Array:
        """The rounding error of one value of the fit, shape (outputs,)."""
        count, mean, squares = self._values.pooled().table[:3]
        return np.asarray(4 * _EPSILON * np.hypot(mean, np.sqrt(squares / count)))

    @property
    def exact(self) -> bool:
        """Whether the function varies, and the residual is rounding alone."""
        varies = self._values.pooled().table[2] > 0
        small = np.sqrt(self._squares[0] / self._size) <= 4 * self._rounding
        return bool(varies.any() and small.all())

    @property
    def variance_reduction(self) -> Array:
        """The function's variance over the residual's, shape () or (outputs,)."""
        residual, plain = self._squares
        with np.errstate(all="ignore"):
            return self._shaped(np.where(plain == residual, 1.0, plain / residual))[()]

    def surrogate(self) -> Surrogate:
        """The approximation, corrected if this pass learns."""
        coefficients = self._start + self._products / self._size
        return Surrogate(self._sample.problem, self._features, self._shaped(coefficients))

    def squared_error(self) -> Array:
        """An estimate of the surrogate's squared L2 error, (2.5); shape () or (outputs,)."""
        if not self._learn:
            return self._shaped(self._squares[0] / self._size)[()]
        if not self._probes or self._size < 2:
            return self._shaped(np.full_like(self._squares[0], math.inf))[()]
        # Each point is judged by the correction that the others give, which it is independent of.
        total, count = np.zeros_like(self._squares[0]), 0
        for arguments, residuals, weights in self._probes:
            matrix = self._features.matrix(arguments)
            with np.errstate(over="ignore", invalid="ignore"):
                own = (weights * np.einsum("ij,ij->i", matrix, matrix))[:, np.newaxis] * residuals
                left = residuals - (matrix @ self._products - own) / (self._size - 1)
                total, count = total + weights @ left**2, count + len(left)
        return self._shaped(total / count)[()]

    def _estimate(self) -> Estimate:
        residual, values = self._residuals.estimate(), self._values.pooled()
        level = np.broadcast_to(self._start[0], values.table[1].shape).reshape(values.shape)
        outliers = self.outliers if self._guarded else None
        estimate, _ = FittedControl(self._sample.problem, self._features).error_bar(
            evolve(residual, value=level + residual.value),
            self._values.estimate(),
            residual_variance=self._squares[0] / self._size,
            plain_variance=values.table[2] / self._size,
            warn_of_residuals=outliers is None,
        )
        if outliers is None:
            return estimate
        # As if the sample held one more point, as bad as the worst that any step has met.
        largest = outliers.largest.reshape(values.shape)
        return evolve(estimate, stderr=np.hypot(estimate.stderr, largest / self._size))
