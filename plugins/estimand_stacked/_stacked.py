"""Stacked Monte Carlo."""

import functools
from typing import final

from attrs import evolve, frozen

from estimand import Estimate, InvalidInput, Unsupported
from estimand.plugin import (
    Basis,
    Component,
    Convergence,
    Estimator,
    Problem,
    Recorded,
    Run,
    Sample,
    Sampler,
    checks,
    convergence_of,
    offers,
    resolve,
)
from estimand_stacked._default import default_fitter
from estimand_stacked._fitters import Fitter, PlaneFitter, bind
from estimand_stacked._normal_equations import require_room
from estimand_stacked._splits import Shuffled
from estimand_stacked._stack import Stack

_MOST_FOLDS = 1024
_MOST_TRAINING = 2**26
_TRAINING_POINTS = 2**17
_TRAINING_ENTRIES = 2**22  # Of the design matrix: past this, fitting would outweigh sampling.
_TRAINING_INPUTS = 2**25  # A fitter of the user's own gets them all at once.
_TRAINING_PER_TERM = 200  # A fit from this many adds a few percent to the variance.


@final
@frozen(init=False)
class Stacked(Estimator):
    """Learn a control variate on some folds of a sample, and apply it on the others.

    Stubenvoll-Pretschuh (2020), equations (9), (12) and (13). The problem is evaluated once at each
    point. A fit that does not help gets no weight, which leaves plain Monte Carlo. The estimate's
    details hold ``alpha``, the ``fold_values``, the ``variance_reduction`` against the same points'
    ``plain_value`` and ``plain_error``, the ``surrogate``, and the size of the ``training`` sample.

    Parameters
    ----------
    fitter : Basis, PiecewiseLinear, TruncatedPolynomial, Fitter or str, optional
        By default piecewise linear for an option, a step for a digital one, and otherwise
        polynomials of a degree that the dimension and the budget allow.
    folds : int, optional
    sampler : Sampler or str, optional
        If its points are not independent, each fold is made of whole replicates.
    share : float, optional
        Random sub-sampling in place of folds: this share of the points trains one fit, and the mean
        is taken over the others.
    training : int, optional
        The most points that are split and fitted. Later ones join the mean under the same fits, in
        flat memory. By default 2^17, or fewer if the fit or the problem is wide, but at least 200
        for each term.
    """

    fitter: Basis | PlaneFitter | Fitter | None
    folds: int
    sampler: Sampler
    share: float | None
    training: int | None

    def __init__(
        self,
        fitter: Basis | PlaneFitter | Fitter | str | None = None,
        folds: int = 2,
        sampler: Sampler | str = "random",
        *,
        share: float | None = None,
        training: int | None = None,
    ) -> None:
        folds = checks.whole("folds", folds, minimum=2, maximum=_MOST_FOLDS)
        if share is not None:
            share = checks.real("share", share)
            if not 0 < share < 1:
                raise InvalidInput(f"share must lie strictly between 0 and 1; got {share}.")
            if folds != 2:
                raise InvalidInput("share replaces folds with a single split. Give one of them.")
        if training is not None:
            training = checks.whole("training", training, minimum=2 * folds, maximum=_MOST_TRAINING)
        sampler = resolve("sampler", sampler, Sampler)
        self.__attrs_init__(_checked_fitter(fitter), folds, sampler, share, training)

    @property
    def ordered(self) -> bool:
        return not self.sampler.independent

    @property
    def convergence(self) -> Convergence:
        """That of the sampler."""
        return convergence_of(self.sampler)

    def estimate(self, problem: Problem, run: Run) -> Estimate:
        sampler, size = self.sampler, run.budget.cap
        parts = self.folds if self.share is None else 3  # An error bar needs two to test on.
        if not sampler.independent and (sampler.replicates < parts or not sampler.randomized):
            raise Unsupported(
                f"Folds are made of whole replicates, so {sampler!r} must be randomised, with at "
                f"least {parts}. Raise replicates, or use sampler='random'."
            )
        source = problem
        if isinstance(problem, Recorded) and sampler.independent:  # Sample refuses the others.
            size = min(run.budget.n or len(problem), len(problem))
            source = Shuffled(problem, size)
        fitter = self.fitter
        if fitter is None:
            fitter = default_fitter(source, min(size, self.training or size))
        method, learner = evolve(self, fitter=fitter), bind(fitter, problem)
        terms = learner.features.size
        require_room(terms, self.folds + 4)
        sample = Sample(source, sampler, run.seed, learner.features)
        least = parts * sampler.replicates if sampler.independent else sampler.replicates
        training = max(self.training or _usual_training(terms, problem.width), 2 * least)
        stack = run.kept(
            (method, problem), lambda: Stack(problem, learner, self.folds, self.share, training)
        )
        advance = functools.partial(stack.advance, sample, run)
        estimate = sample.grow(run, advance, first=max(4096, 20 * terms), least=least)
        return evolve(estimate, method=method)


def _usual_training(terms: int, width: int) -> int:
    affordable = min(_TRAINING_POINTS, _TRAINING_ENTRIES // terms, _TRAINING_INPUTS // width)
    return max(affordable, _TRAINING_PER_TERM * terms)


def _checked_fitter(fitter: object) -> Basis | PlaneFitter | Fitter | None:
    if isinstance(fitter, str | Component | type) and not offers(fitter, Fitter):
        return resolve("fitter", fitter, Basis, PlaneFitter)
    if fitter is None or (offers(fitter, Fitter) and not isinstance(fitter, type)):
        return fitter
    raise InvalidInput(
        "fitter must be a basis, PiecewiseLinear(), TruncatedPolynomial(), or an object with the "
        f"methods fit(x, y, weights) and mean(fit); got {fitter!r}."
    )
