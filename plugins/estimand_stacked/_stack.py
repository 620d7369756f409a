"""One run of the stacked estimator: the paper's steps, from `_paper`, on a sample that can grow.

Around those steps this module adds what the paper does not have: blocks, a limit to the points that
are fitted, the fall back on the plain mean, and the warnings.
"""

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
    Observation,
    Problem,
    Recorded,
    Rows,
    Run,
    Sample,
    SampledSystem,
    Span,
    Surrogate,
    few_points,
    unit_of,
)
from estimand_stacked import _paper
from estimand_stacked._alpha import estimate_alpha
from estimand_stacked._fitters import AveragedFit, Control, Learner
from estimand_stacked._splits import Split

# A block has about this many rows for each term, so that adding its Gram matrix to the total costs
# little beside forming it; but it holds no more than 32 MB.
_BLOCK_ROWS_PER_TERM = 16
_MAX_BLOCK_NUMBERS = 2**22
# The values' variance must have this many times the degrees of freedom that a plain mean needs. A
# fit learns a tail from the same few points that show it, so their residuals understate it.
_DOF_MARGIN = 5
# With replicates, the control is used only if it cuts the standard error to this share. Both errors
# rest on few replicates, and simply taking the smaller would select underestimates.
_MAX_REPLICATED_ERROR_RATIO = 0.5

# Training holds several copies of its values, so with many outputs it is cut to 64 MB of them, but
# not below the points that a fit of a few terms needs.
_TRAINING_VALUES, _MIN_TRAINING = 2**23, 512

_CONTRADICTED_NOTE = "the sample contradicts the fit's exact mean, so the fit was not used"
_WRONG_MEAN = Diagnostic.POOR_FIT.warning(
    "The sample contradicts the stated mean of the fit, so this is plain Monte Carlo. Check the "
    "mean: only built-in payoffs are discounted, and coarse time steps shift it."
)
_EXTRAPOLATES = (
    "The fit has terms that are large where the sample has no points, so the interval may be too "
    "narrow. Lower the degree, {}."
)
# The other cures. A recorded sample takes no sampler.
_IF_DRAWN, _IF_RECORDED = "raise n (and training), or use sampler='weighted'", "or raise n"


def max_training(outputs: int) -> int:
    """The most points that are trained on by default."""
    return max(_TRAINING_VALUES // outputs, _MIN_TRAINING)


class ManyOutputs(Exception):
    """The first points show more outputs than the training sample was planned for."""

    def __init__(self, outputs: int) -> None:
        self.outputs = outputs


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
                with np.errstate(over="ignore", invalid="ignore"):  # Such a control gets alpha 0.
                    fitted = weights * control.predict(rows.arguments[part])
                    centred = _paper.centred(fitted, control.mean)
            pieces.append(_Piece(fold, rows.span.replicate, weights * rows.values[part], centred))
        return pieces


class _PieceMoments(NamedTuple):
    """The moments of a piece's values, without and with the control."""

    fold: int
    replicate: int
    plain: Moments
    stacked: Moments | None


def _moments_of(piece: _Piece, alpha: Array, shape: tuple[int, ...]) -> _PieceMoments:
    """Reduce a piece; `alpha` has shape (outputs,), and `shape` is that of one value."""
    plain, stacked = Moments.of(piece.values.reshape(-1, *shape)), None
    if piece.controls is not None:
        residuals = _paper.summands(piece.values, np.where(alpha == 0, 0.0, piece.controls), alpha)
        stacked = Moments.of(residuals.reshape(-1, *shape))
    return _PieceMoments(piece.fold, piece.replicate, plain, stacked)


class _FoldMeans:
    """The size of each tested fold, and its mean without and with the control: equation (12)."""

    def __init__(self, folds: Iterable[int], outputs: int) -> None:
        self._rows = {fold: row for row, fold in enumerate(folds)}
        self.sizes = np.zeros(len(self._rows))
        self.plain, self.stacked = np.zeros((2, len(self._rows), outputs))

    def add(self, fold: int, plain: Moments, stacked: Moments) -> None:
        row, count = self._rows[fold], plain.table[0, 0]
        self.sizes[row] += count
        share = count / self.sizes[row]
        for means, moments in (self.plain, plain), (self.stacked, stacked):
            means[row] = (1 - share) * means[row] + share * moments.table[1]

    def stack(self, pooled: Estimate) -> Estimate:
        """Turn the mean over all the points into (13), which weighs unequal folds equally."""
        value = _paper.stacked_mean(self.stacked).reshape(np.shape(pooled.value))[()]
        widening = math.sqrt(self.sizes.mean() * np.mean(1 / self.sizes))
        stderr = None if pooled.stderr is None else widening * pooled.stderr
        return evolve(pooled, value=value, stderr=stderr)


class Stack:
    """A stacked estimate that can grow.

    The first `training` points are kept, and are fitted afresh whenever they grow. Later points are
    dealt evenly to the folds and only predicted, so they cost little more than their evaluation,
    and no memory. `memory` is how many of the points are worth one independent point.
    """

    def __init__(
        self,
        problem: Problem,
        learner: Learner,
        folds: int,
        share: float | None,
        training: int,
        outputs: int | None,
        memory: float = 1.0,
    ) -> None:
        self._memory = memory
        self.outputs = outputs  # None until the first points have shown them.
        self._problem, self.learner = problem, learner
        self._folds, self._share, self._training = folds, share, training
        self._control = FittedControl(problem, learner.features)
        self._system: SampledSystem | None = None  # The training points, while they may still grow.
        self._trained = 0  # The points that were split and fitted.
        self._size = 0  # The points in the mean.
        self._evaluations = 0

    def advance(self, sample: Sample, run: Run, size: int) -> Estimate:
        """The estimate from the first `size` points, a usable size of the sample."""
        extensible = sample.sampler.extensible
        if size < self._size or not extensible:
            self._system, self._trained = None, 0
        sample = sample.at_size(size)
        outputs = sample.find_outputs(run, 0, size)
        if self.outputs is None and max_training(outputs) < min(self._training, run.budget.cap):
            raise ManyOutputs(outputs)
        self.outputs = outputs
        terms, width = self.learner.features.size, max(sample.problem.width, outputs)
        rows = min(_BLOCK_ROWS_PER_TERM * terms, _MAX_BLOCK_NUMBERS // (terms + width))
        sample.block = max(sample.block, 1 << rows.bit_length() >> 1)  # Down to a power of two.
        # Part of a rule that is not extensible is no sample of the law, so all of it is fitted.
        training = min(size, sample.fit(self._training) or size) if extensible else size
        if training > self._trained:
            self._train(sample, run, training)
        if size > self._size:
            self._system = None
            self._stream(sample, run, size)
        return self._estimate(run.confidence)

    @property
    def split(self) -> Split:
        """The latest folds of the points that are fitted."""
        return self._predictor.split

    @property
    def controls(self) -> dict[int, Control]:
        """The latest fit for each fold that is tested."""
        return self._predictor.controls

    def fitted(self, seen: Observation) -> Array:
        """The latest control at a block's points, averaged over the folds; shape (n, outputs)."""
        fit = self._fit
        with np.errstate(over="ignore", invalid="ignore"):  # Such a control is not used.
            fitted = fit.matrix(seen.noise if fit.on_noise else fit.select(seen.inputs))[:, 1:]
            return np.where(self._used, self._alpha * fitted, 0.0)

    def _train(self, sample: Sample, run: Run, size: int) -> None:
        """Run all the steps on the first `size` points, and start the tallies afresh."""
        if self._system is None:
            self._system, self._trained = SampledSystem(sample, self.learner.features, run), 0
            self._system.retain()
        system, sampler = self._system, sample.sampler
        system.extend(size)
        self._evaluations += size - self._trained
        self._trained = self._size = size
        units = size // sampler.replicates if sampler.independent else sampler.replicates
        split = Split.of(units, self._folds, self._share, by_replicate=not sampler.independent)
        self._predictor = _Predictor(split, self._fit_folds(system, split))
        self._shape = system.values.pooled().shape
        pieces = [piece for block in system.map(self._predictor) for piece in block]
        self._estimate_alpha([piece for piece in pieces if piece.controls is not None])
        self._new_tally = sample.tally
        self._plain, self._stacked = sample.tally(), sample.tally()
        self._by_fold = _FoldMeans(self.controls, len(self._alpha))
        self._add(_moments_of(piece, self._alpha, self._shape) for piece in pieces)

    def _fit_folds(self, system: SampledSystem, split: Split) -> dict[int, Control]:
        """The control of each fold that is tested, from one pass that summarises every fold."""
        learner = self.learner

        def summarise(rows: Rows) -> list[tuple[int, Any]]:
            summaries = []
            for fold, part in split.pieces(rows.span):
                if split.cross_validated or fold == 0:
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
        # Without orthonormality the evidence is a gap between the sample and the exact means. Means
        # that are exact only in continuous time have such a gap anyway, from the time steps, and so
        # have dependent points.
        has_gap = self._control.continuous_means or self._memory > 1
        testable = learner.features.orthonormal or not has_gap
        self._extrapolates = testable and not system.weighted and learner.extrapolates(by_fold)
        return split.fits(learner.fit, by_fold)

    def _estimate_alpha(self, tested: list[_Piece]) -> None:
        values = np.concatenate([piece.values for piece in tested])
        controls = np.concatenate([np.asarray(piece.controls) for piece in tested])
        folds = np.repeat([piece.fold for piece in tested], [len(piece.values) for piece in tested])
        alphas = [
            estimate_alpha(f, g, folds, not self._control.continuous_means, self._memory)
            for f, g in zip(values.T, controls.T, strict=True)
        ]
        self._alpha = np.array([alpha.value for alpha in alphas])
        self._contradicted = any(alpha.contradicted for alpha in alphas)

    def _stream(self, sample: Sample, run: Run, size: int) -> None:
        """Add the points up to `size` to the tallies, under the present fits and alpha."""
        features, replicates = self.learner.features, sample.sampler.replicates
        split = self.split.extended(self._size // replicates, size // replicates)
        predictor = _Predictor(split, self.controls)
        alpha, shape = self._alpha, self._shape

        def reduce(span: Span) -> list[_PieceMoments]:
            seen = sample.observe(span)
            if seen.values.shape[1:] != shape:  # Left for the tally, whose error explains it.
                return [_PieceMoments(0, span.replicate, Moments.of(seen.values), None)]
            arguments = seen.noise if features.on_noise else features.select(seen.inputs)
            rows = Rows(span, features, arguments, seen.values.reshape(span.size, -1), seen.weights)
            return [_moments_of(piece, alpha, shape) for piece in predictor(rows)]

        for block in run.map(reduce, sample.spans(self._size, size)):
            self._add(block)
        self._evaluations += size - self._size
        self._size = size

    def _add(self, pieces: Iterable[_PieceMoments]) -> None:
        for fold, replicate, plain, stacked in pieces:
            self._plain.add(plain, replicate)
            if stacked is not None:
                self._stacked.add(stacked, replicate)
                self._by_fold.add(fold, plain, stacked)

    def _estimate(self, confidence: float) -> Estimate:
        """The stacked mean of each output whose error it lowers, and the plain mean of the rest."""
        plain, shape = self._plain.estimate(), self._shape
        estimate, used = plain, np.zeros(shape, dtype=bool)
        if self._alpha.any():
            controlled = self._controlled(plain)
            ratio = _MAX_REPLICATED_ERROR_RATIO if self.split.by_replicate else 1.0
            used = (self._alpha != 0).reshape(shape) & (controlled.stderr < ratio * plain.stderr)
            estimate = _select(used, controlled, plain)
        features = self.learner.features
        if self._contradicted and features.stated_means:
            estimate = evolve(estimate, warnings=(*estimate.warnings, _WRONG_MEAN))
        elif self._contradicted:
            estimate = evolve(estimate, notes=(_CONTRADICTED_NOTE,))
        fit = self._fit = AveragedFit(features, tuple(self.controls.values()))
        self._used = np.ravel(used)
        with np.errstate(over="ignore", invalid="ignore"):
            known = np.isfinite(plain.stderr) & np.isfinite(estimate.stderr)
            reduction = np.where(known, np.square(np.divide(plain.stderr, estimate.stderr)), 1.0)
        fold_values = np.where(self._used, self._by_fold.stacked, self._by_fold.plain)
        details = {
            **plain.details,  # The stopping rule reads the index of a heavy tail there.
            "alpha": (self._alpha.reshape(shape) * used)[()],
            "variance_reduction": reduction[()],
            "plain_value": plain.value,
            "plain_error": plain.at(confidence).error,
            "fold_values": fold_values.reshape(-1, *shape),
            "training": self._trained,
            "surrogate": Surrogate(self._problem, fit, fit.selection(shape)),
        }
        if used.any():
            details |= self._control.details
        return evolve(estimate, evaluations=self._evaluations, details=details)

    def _controlled(self, plain: Estimate) -> Estimate:
        """Equation (13), with its error bar and its warnings."""
        values, residuals = self._plain.pooled(), self._stacked.pooled()
        by_replicate = self.split.by_replicate
        if by_replicate:  # Judge the points themselves: replicates can agree although they vary.
            points = self._new_tally(pointwise=True)
            points.add(values)
            plain = points.estimate()
        unit = unit_of(np.hypot(values.table[1], np.maximum(values.deviation, residuals.deviation)))
        estimate, exact = self._control.error_bar(
            self._by_fold.stack(self._stacked.estimate(plain)),
            plain,
            residual_variance=(residuals.deviation / unit) ** 2,
            plain_variance=(values.deviation / unit) ** 2,
            unit=unit,
        )
        warnings = list(estimate.warnings)
        if self._extrapolates and not exact.all():
            cures = _IF_RECORDED if isinstance(self._problem, Recorded) else _IF_DRAWN
            warnings.append(Diagnostic.POOR_FIT.warning(_EXTRAPOLATES.format(cures)))
        if not by_replicate:
            dof = np.where(exact, math.inf, plain.dof)
            warnings += few_points(dof / _DOF_MARGIN, plain.evaluations)
        return evolve(estimate, warnings=tuple(dict.fromkeys(warnings)))


def _select(used: NDArray[np.bool_], controlled: Estimate, plain: Estimate) -> Estimate:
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
