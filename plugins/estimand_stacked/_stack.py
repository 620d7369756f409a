"""One run of the stacked estimator: fit the folds, weigh the control, and stream the rest."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from estimand import Diagnostic, Estimate
from estimand.plugin import (
    Array,
    FittedControl,
    Moments,
    Problem,
    Rows,
    Run,
    Sample,
    SampledSystem,
    Span,
    Surrogate,
    Tally,
    few_points,
)
from estimand_stacked._fitters import AveragedFit, Control, Learner
from estimand_stacked._splits import Split
from estimand_stacked._weight import choose_weight

_ROWS_PER_TERM = 16  # In a block, so that adding its Gram matrix costs little beside forming it.
_MOST_BLOCK_NUMBERS = 2**22
_WARINESS = 5  # A fit needs this many times the telling points that a plain variance does.
_CLEAR_GAIN = 0.5  # Errors from replicates are noisy, and taking the lesser would favour luck.

_CONTRADICTED = "the sample contradicts the fit's exact mean, so the fit was not used"
_CHECK_MEANS = Diagnostic.POOR_FIT.warning(
    "The sample contradicts the stated mean of the fit, so this is plain Monte Carlo. Check the "
    "mean: only built-in payoffs are discounted, and coarse time steps shift it."
)
_ERRATIC = Diagnostic.POOR_FIT.warning(
    "The fit has terms that are large where the sample has not been, so the interval may be too "
    "narrow. Lower the degree, raise n (and training), or use sampler='weighted'."
)


class _Piece(NamedTuple):
    """Points of one fold and replicate. Both arrays are weighted, with shape (n, outputs).

    The controls have their exact mean taken off, and are None in a fold that only trains.
    """

    fold: int
    replicate: int
    values: Array
    controls: Array | None


@frozen(eq=False)
class _Predictor:
    """Cuts a block into pieces, each with the prediction of a fit that has not seen it."""

    split: Split
    controls: dict[int, Control]

    def __call__(self, rows: Rows) -> list[_Piece]:
        pieces = []
        for fold, part in self.split.pieces(rows.span):
            weights = 1.0 if rows.weights is None else rows.weights[part, np.newaxis]
            centred = None
            if control := self.controls.get(fold):
                with np.errstate(over="ignore", invalid="ignore"):  # Such a control gets no weight.
                    centred = weights * control.predict(rows.arguments[part]) - control.mean
            pieces.append(_Piece(fold, rows.span.replicate, weights * rows.values[part], centred))
        return pieces


class _Reduced(NamedTuple):
    fold: int
    replicate: int
    plain: Moments
    stacked: Moments | None


def _reduce(piece: _Piece, alpha: Array, shape: tuple[int, ...]) -> _Reduced:
    """The moments of a piece, without and with the control; `alpha` has shape (outputs,)."""
    stacked = None
    if piece.controls is not None:
        residuals = piece.values - alpha * np.where(alpha == 0, 0.0, piece.controls)
        stacked = Moments.of(residuals.reshape(-1, *shape))
    return _Reduced(
        piece.fold, piece.replicate, Moments.of(piece.values.reshape(-1, *shape)), stacked
    )


class Stack:
    """A stacked estimate that can grow.

    The first `training` points are kept, and are fitted afresh whenever they grow. Later points are
    only predicted, so they cost little more than their evaluation, and no memory.
    """

    def __init__(
        self, problem: Problem, learner: Learner, folds: int, share: float | None, training: int
    ) -> None:
        self._problem, self._learner = problem, learner
        self._folds, self._share, self._training = folds, share, training
        self._system: SampledSystem | None = None
        self._fitted = self._size = self._spent = 0
        self._control = FittedControl(problem, learner.features)

    def advance(self, sample: Sample, run: Run, size: int) -> Estimate:
        """The estimate from the first `size` points, a usable size of the sample."""
        extensible = sample.sampler.extensible
        if size < self._size or not extensible:
            self._system, self._fitted = None, 0
        sample = sample.at_size(size)
        terms = self._learner.features.size
        rows = min(_ROWS_PER_TERM * terms, _MOST_BLOCK_NUMBERS // (terms + sample.problem.width))
        sample.block = max(sample.block, 1 << rows.bit_length() >> 1)
        # Part of a rule that is not extensible is no sample of the law, so all of it is fitted.
        head = min(size, sample.fit(self._training) or size) if extensible else size
        if head > self._fitted:
            self._fit(sample, run, head)
        if size > self._size:
            self._system = None
            self._stream(sample, run, size)
        return self._estimate(run.confidence)

    def _fit(self, sample: Sample, run: Run, size: int) -> None:
        learner, sampler = self._learner, sample.sampler
        if self._system is None:
            self._system, self._fitted = SampledSystem(sample, learner.features, run), 0
            self._system.retain()
        system = self._system
        system.extend(size)
        self._spent += size - self._fitted
        self._fitted = self._size = size
        units = size // sampler.replicates if sampler.independent else sampler.replicates
        split = Split.of(units, self._folds, self._share, by_replicate=not sampler.independent)

        def summarise(rows: Rows) -> list[tuple[int, Any]]:
            summaries = []
            for fold, part in split.pieces(rows.span):
                if split.crossed or fold == 0:
                    weights = None if rows.weights is None else rows.weights[part]
                    with np.errstate(over="ignore", invalid="ignore"):  # The fit is then zero.
                        summary = learner.summarise(
                            rows.arguments[part], rows.values[part], weights
                        )
                    summaries.append((fold, summary))
            return summaries

        totals: dict[int, Any] = {}
        for summaries in system.map(summarise):
            for fold, summary in summaries:
                if fold in totals:
                    totals[fold] += summary
                else:
                    totals[fold] = summary
        by_fold = [totals[fold] for fold in sorted(totals)]
        # Without orthonormality the evidence is a gap in the means, which time steps also make.
        telling = learner.features.orthonormal or not self._control.continuous_means
        self._erratic = telling and not system.weighted and learner.reaches_past(by_fold)
        sets = split.training_sets(by_fold)
        self._predictor = _Predictor(split, {fold: learner.fit(seen) for fold, seen in sets})
        self._shape = system.values.pooled().shape
        pieces = [piece for block in system.map(self._predictor) for piece in block]
        self._weigh([piece for piece in pieces if piece.controls is not None])
        self._plain, self._stacked = sample.tally(), sample.tally()
        self._by_fold = {fold: Tally() for fold in self._predictor.controls}
        self._add(_reduce(piece, self._alpha, self._shape) for piece in pieces)

    def _weigh(self, tested: list[_Piece]) -> None:
        values = np.concatenate([piece.values for piece in tested])
        controls = np.concatenate([np.asarray(piece.controls) for piece in tested])
        folds = np.repeat([piece.fold for piece in tested], [len(piece.values) for piece in tested])
        weights = [
            choose_weight(f, g, folds, check_mean=not self._control.continuous_means)
            for f, g in zip(values.T, controls.T, strict=True)
        ]
        self._alpha = np.array([weight.alpha for weight in weights])
        self._contradicted = any(weight.contradicted for weight in weights)

    def _stream(self, sample: Sample, run: Run, size: int) -> None:
        features, predictor = self._learner.features, self._predictor
        alpha, shape = self._alpha, self._shape

        def reduce(span: Span) -> list[_Reduced]:
            seen = sample.observe(span)
            if seen.values.shape[1:] != shape:  # The tally refuses it, in its own words.
                return [_Reduced(0, span.replicate, Moments.of(seen.values), None)]
            arguments = seen.noise if features.on_noise else features.select(seen.inputs)
            rows = Rows(span, features, arguments, seen.values.reshape(span.size, -1), seen.weights)
            return [_reduce(piece, alpha, shape) for piece in predictor(rows)]

        for block in run.map(reduce, sample.spans(self._size, size)):
            self._add(block)
        self._spent += size - self._size
        self._size = size

    def _add(self, pieces: Iterable[_Reduced]) -> None:
        for fold, replicate, plain, stacked in pieces:
            self._plain.add(plain, replicate)
            if stacked is not None:
                self._stacked.add(stacked, replicate)
                self._by_fold[fold].add(stacked)

    def _estimate(self, confidence: float) -> Estimate:
        plain, shape = self._plain.estimate(), self._shape
        estimate, used = plain, np.zeros(shape, dtype=bool)
        if self._alpha.any():
            controlled = self._controlled(plain)
            margin = _CLEAR_GAIN if self._predictor.split.by_replicate else 1.0
            used = (self._alpha != 0).reshape(shape) & (controlled.stderr < margin * plain.stderr)
            estimate = _either(used, controlled, plain)
        features = self._learner.features
        if self._contradicted and features.stated_means:
            estimate = evolve(estimate, warnings=(*estimate.warnings, _CHECK_MEANS))
        elif self._contradicted:
            estimate = evolve(estimate, notes=(_CONTRADICTED,))
        fit = AveragedFit(features, tuple(self._predictor.controls.values()))
        with np.errstate(over="ignore", invalid="ignore"):
            known = np.isfinite(plain.stderr) & np.isfinite(estimate.stderr)
            reduction = np.where(known, np.square(np.divide(plain.stderr, estimate.stderr)), 1.0)
        fold_values = np.array([tally.pooled().table[1] for tally in self._by_fold.values()])
        details = {
            "alpha": (self._alpha.reshape(shape) * used)[()],
            "variance_reduction": reduction[()],
            "plain_value": plain.value,
            "plain_error": plain.at(confidence).error,
            "fold_values": fold_values.reshape(-1, *shape),
            "training": self._fitted,
            "surrogate": Surrogate(self._problem, fit, np.eye(fit.size)[:, 1:].reshape(-1, *shape)),
        }
        if used.any():
            details |= self._control.details
        return evolve(estimate, evaluations=self._spent, details=details)

    def _controlled(self, plain: Estimate) -> Estimate:
        """The mean of the residuals, with an error no smaller than the rounding of the fit."""
        values, residuals = self._plain.pooled(), self._stacked.pooled().table
        by_replicate = self._predictor.split.by_replicate
        if by_replicate:  # Replicates can agree although the values vary.
            points = Tally()
            points.add(values)
            plain = points.estimate()
        estimate, exact = self._control.error_bar(
            self._stacked.estimate(),
            plain,
            residual_variance=residuals[2] / residuals[0],
            plain_variance=values.table[2] / values.table[0],
        )
        warnings = list(estimate.warnings)
        if self._erratic and not exact.all():
            warnings.append(_ERRATIC)
        if not by_replicate:
            dof = np.where(exact, math.inf, plain.dof)
            warnings += few_points(dof / _WARINESS, plain.evaluations)
        return evolve(estimate, warnings=tuple(dict.fromkeys(warnings)))


def _either(used: NDArray[np.bool_], controlled: Estimate, plain: Estimate) -> Estimate:
    """For each output, the controlled estimate if it is `used`, or else the plain one."""
    if used.all() or not used.any():
        return controlled if used.all() else plain
    return evolve(
        plain,
        value=np.where(used, controlled.value, plain.value),
        stderr=np.where(used, controlled.stderr, plain.stderr),
        dof=np.where(used, controlled.dof, plain.dof),
        warnings=tuple(dict.fromkeys((*plain.warnings, *controlled.warnings))),
    )
