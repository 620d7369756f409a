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
from estimand_stacked._chain import Chain
from estimand_stacked._default import default_fitter
from estimand_stacked._fitters import Fitter, PlaneFitter, bind
from estimand_stacked._splits import Reordered, shuffled
from estimand_stacked._stack import ManyOutputs, Stack, max_training
from estimand_stacked._sums import require_memory

# Limits against a mistyped setting: each fold costs a solve, and each training point is kept.
_MAX_FOLDS = 1024
_MAX_TRAINING = 2**26
# Gram matrices that are held besides the folds' own: a block's, partial sums, and a factor.
_WORKING_GRAM_MATRICES = 4

# The default size of the training sample is the least of the first three, but at least the fourth.
_TRAINING_POINTS = 2**17  # More would hardly improve a fit of a few terms.
_TRAINING_ENTRIES = 2**22  # Of the design matrix: past this, fitting would outweigh sampling.
_TRAINING_INPUTS = 2**25  # Numbers in the points or paths, which a user's fitter gets all at once.
_TRAINING_PER_TERM = 200  # A fit from this many adds a few percent to the variance.

# The first round under a tolerance. Each of two folds then has ten points for each term, and each
# further round within the training sample fits them all again.
_FIRST_POINTS = 4096
_FIRST_POINTS_PER_TERM = 20


@final
@frozen(init=False)
class Stacked(Estimator):
    """Fit a control variate on some folds of a sample, and apply it on the others.

    The problem is evaluated once at each point. If the fit does not help, the result is that of
    plain Monte Carlo.

    The estimate's ``details`` hold the control variate's coefficient ``alpha``, the fit as
    ``surrogate``, each fold's estimate in ``fold_values``, and the number of points fitted as
    ``training``. They also hold the ``plain_value`` and ``plain_error`` of plain Monte Carlo on the
    same points, and the ``variance_reduction`` against it.

    Parameters
    ----------
    fitter : Basis, PiecewiseLinear, TruncatedPolynomial, Fitter or str, optional
        What is fitted. By default a piecewise-linear function for an option, a step for a digital
        option, and otherwise polynomials of a degree that the dimension and the budget allow.
    folds : int, default 2
        The number of folds, from 2 to 1,024. Each costs a linear solve, and more seldom help.
    sampler : Sampler or str, default "random"
        Draws the points. If they are not independent, each fold is made of whole replicates.
    share : float, optional
        If given, a single split replaces the folds. This fraction of the points trains one fit, and
        the mean is taken over the others.
    training : int, optional
        The largest number of points that are used for fitting. Later points are shared evenly among
        the folds and use the same fits, so memory stops growing. By default 2^17, or fewer for a
        large fit or very long paths, but at least 200 for each term unless there are very many
        outputs. The paper fits on every point.

    Notes
    -----
    Let f be the function, and g_k the fit to all the folds but the k-th. The estimate is the mean
    over k of the average of ``f - alpha (g_k - E[g_k])`` on fold k. The coefficient
    ``alpha = cov(f, g) / var(g)`` is estimated from the same values, which leaves a bias of order
    1/n.

    If the rows of an `Observed` sample are dependent, as a Markov chain's are, each fold is one
    contiguous stretch of them. The error bar is then a jackknife, which leaves out each of 20
    batches in turn and fits again.

    References
    ----------
    Stubenvoll-Pretschuh (2020), *Stacked Monte Carlo Methods for Option Pricing*, equations (9),
    (12) and (13).

    Examples
    --------
    >>> import estimand as es
    >>> from estimand_stacked import Stacked
    >>> model = es.BlackScholes(100, 0.2, rate=0.05)
    >>> asian = es.Option(model, es.Call(100, on=es.Average()), 1.0, dates=50)
    >>> result = es.estimate(asian, Stacked(), n=50_000, seed=1)
    >>> round(result.value, 1), bool(result.details["variance_reduction"] > 300)
    (5.9, True)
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
        folds = checks.whole("folds", folds, minimum=2, maximum=_MAX_FOLDS)
        if share is not None:
            share = checks.real("share", share)
            if not 0 < share < 1:
                raise InvalidInput(f"share must lie strictly between 0 and 1; got {share}.")
            if folds != 2:
                raise InvalidInput("share replaces folds with a single split. Give one of them.")
        if training is not None:
            training = checks.whole("training", training, minimum=2 * folds, maximum=_MAX_TRAINING)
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
        estimate = self._estimate(problem, run)
        if "variance_inflation" in estimate.details and isinstance(problem, Recorded):
            # The rows are dependent. Shuffled folds would share neighbours, so that each fit had
            # as good as seen the points that test it.
            return self._estimate(problem, run.resumable(), Chain(problem, estimate.evaluations))
        return estimate

    def _estimate(
        self, problem: Problem, run: Run, chain: Chain | None = None, outputs: int | None = None
    ) -> Estimate:
        sampler, size = self.sampler, run.budget.cap
        # The fewest points or replicates. Under `share`, one trains and an error bar needs two.
        parts = self.folds if self.share is None else 3
        if not sampler.independent and (sampler.replicates < parts or not sampler.randomized):
            raise Unsupported(
                f"Folds are made of whole replicates, so {sampler!r} must be randomised, with at "
                f"least {parts}. Raise replicates, or use sampler='random'."
            )
        source = problem
        if isinstance(problem, Recorded) and sampler.independent:  # Sample refuses the others.
            size = min(run.budget.n or len(problem), len(problem))
            source = Reordered(problem, shuffled(size))
        fitter, most = self.fitter, max_training(outputs or 1)
        memory = 1.0 if chain is None else chain.memory
        if fitter is None:
            worth = size if chain is None else chain.fitting_size
            fitter = default_fitter(source, min(worth, self.training or most))
        method, learner = evolve(self, fitter=fitter), bind(fitter, problem)
        terms = learner.features.size
        require_memory(terms, self.folds + _WORKING_GRAM_MATRICES)
        least = parts * sampler.replicates if sampler.independent else sampler.replicates
        first = max(_FIRST_POINTS, _FIRST_POINTS_PER_TERM * terms)
        training = max(self.training or _default_training(terms, problem.width, most), 2 * least)
        if chain is not None:
            source, training = chain.arrange(self.folds if self.share is None else None, training)
        stack = run.kept(
            (method, problem, outputs),
            lambda: Stack(problem, learner, self.folds, self.share, training, outputs, memory),
        )
        sample = Sample(source, sampler, run.seed, learner.features, outputs=stack.outputs)
        advance = functools.partial(stack.advance, sample, run)
        try:
            estimate = sample.grow(run, advance, first=first, least=least, control=stack.fitted)
        except ManyOutputs as found:  # Plan again, with a smaller fit on fewer points.
            return self._estimate(problem, run, chain, found.outputs)
        if chain is not None:
            estimate = chain.widened(estimate, stack, run)
        return evolve(estimate, method=method)


def _default_training(terms: int, width: int, most: int) -> int:
    affordable = min(_TRAINING_POINTS, _TRAINING_ENTRIES // terms, _TRAINING_INPUTS // width)
    wanted = max(affordable, _TRAINING_PER_TERM * terms)
    return min(wanted, max(most, _FIRST_POINTS_PER_TERM * terms))


def _checked_fitter(fitter: object) -> Basis | PlaneFitter | Fitter | None:
    """Return a component by itself or by name, a user's `Fitter`, or None for the default."""
    if isinstance(fitter, str | Component | type) and not offers(fitter, Fitter):
        return resolve("fitter", fitter, Basis, PlaneFitter)
    if fitter is None or (offers(fitter, Fitter) and not isinstance(fitter, type)):
        return fitter
    raise InvalidInput(
        "fitter must be a basis, PiecewiseLinear(), TruncatedPolynomial(), or an object with the "
        f"methods fit(x, y, weights) and mean(fit); got {fitter!r}."
    )
