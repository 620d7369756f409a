"""The double-exponential change of variable, in front of any method."""

from typing import final

import numpy as np
from attrs import evolve, frozen

import estimand as es
from estimand.plugin import (
    Convergence,
    Estimator,
    MethodLike,
    Problem,
    Recorded,
    Run,
    as_estimator,
    checks,
    convergence_of,
    counting,
    missed,
)
from estimand_subdivision._stretched import Face, Stretched
from estimand_subdivision._survey import Screen, Survey

MAX_DIM = 1024  # The survey takes 18 points for each coordinate, and 180 more if it is singular.
# From the power -0.15 on, a sampler gains more from a bounded function than the Jacobian costs it.
_SCREEN = Screen(ratio=1.5, share=0.01, inputs=False)
# Each stretched end multiplies the variance of the Jacobian by about 1 + c. So c is this sum over
# their number, and the product stays bounded in any dimension.
_TOTAL_STRENGTH, _MAX_STRENGTH = 0.25, 0.1
_TRIAL_POINTS = 256  # The two forms differ by a large factor wherever the choice matters.
_DOOMED_SIZE = 2**12  # Where the tolerance cannot be met, a small sample gives a value to report.


@final
@frozen(init=False)
class DoubleExponential(Estimator):
    """Remove singular ends and heavy tails by a change of variable, and run another method.

    The function is evaluated towards both ends of each coordinate. Where it grows like a power, the
    coordinate is transformed so that the new function is bounded and vanishes smoothly. Its
    variance is then finite, so the error bar of `method` holds. ``details["singular_ends"]`` lists
    those ends, as pairs of an axis and "lower" or "upper".

    Parameters
    ----------
    method : Estimator, Sampler, Quadrature or str, default "sobol"
        Estimates the transformed problem.
    required : bool, default False
        Whether to raise `Unsupported` if no end is singular. Otherwise `method` then gets the
        problem unchanged.

    Notes
    -----
    A coordinate's cumulative probability u is replaced by v, where
    ``logit(u) = logit(v) - c / v + c / (1 - v)``. The second term is present only if the lower end
    is singular, and the third only if the upper end is. This is the tanh-sinh substitution plus the
    identity. The constant c is smaller if many ends are singular, so that the Jacobian keeps a
    small variance.

    If a trial sample shows that it gives more even values, as it does for a product, each end also
    gets the power of v that cancels its singularity. Beyond the reach of double precision, the
    function is extrapolated by a power law, whose error is added to the estimate's ``bias``.

    References
    ----------
    Takahasi and Mori (1974), *Double exponential formulas for numerical integration*.

    Examples
    --------
    >>> from scipy import stats
    >>> import estimand as es
    >>> from estimand_subdivision import DoubleExponential
    >>> losses = es.Expectation(lambda x: x.sum(axis=1), 10 * [stats.pareto(1.5)])
    >>> print(f"{es.estimate(losses, DoubleExponential(), rtol=1e-3, seed=1).value:.0f}")
    30
    """

    method: Estimator
    required: bool

    def __init__(self, method: MethodLike = "sobol", *, required: bool = False) -> None:
        self.__attrs_init__(as_estimator(method), checks.flag("required", required))

    @property
    def ordered(self) -> bool:
        return self.method.ordered

    @property
    def convergence(self) -> Convergence:
        """That of the method."""
        return convergence_of(self.method)

    def estimate(self, problem: Problem, run: Run) -> es.Estimate:
        if isinstance(problem, Recorded):
            raise problem.refusal("DoubleExponential")
        if problem.noise.dim > MAX_DIM:
            raise es.Unsupported(
                f"DoubleExponential takes up to {MAX_DIM:,} dimensions, and this problem has "
                f"{problem.noise.dim:,}. Use its method alone."
            )
        survey, budget = Survey(problem, _SCREEN), run.budget
        ranges = survey.probe({})
        if survey.tails:
            problem = run.kept((self, problem), lambda: _most_even(survey, ranges, run))
        elif self.required:
            raise es.Unsupported("No end of any coordinate is singular. Use the method alone.")
        doomed = any(np.isinf(tail.error).all() for tail in survey.tails.values())
        own = run.child(budget=es.Budget(min(budget.cap, _DOOMED_SIZE))) if doomed else run
        inner = own.estimate(problem, self.method, same_mean=True)
        value, evaluations = np.ravel(inner.value), survey.evaluations + inner.evaluations
        beyond = survey.error(value)
        allowed = budget.tolerance(value) / 2 if budget.has_tolerance else np.ravel(inner.error)
        warning = survey.warning(value, allowed)
        if inner.converged and not warning and np.any(np.ravel(inner.error) + beyond > 2 * allowed):
            inner = run.child(budget=budget.scaled(1 / 2)).estimate(problem, self.method)
            evaluations += inner.evaluations
        estimate = evolve(
            inner,
            bias=inner.bias + beyond.reshape(np.shape(inner.value)),
            evaluations=evaluations,
            details={**inner.details, **survey.details()},
            method=evolve(self, method=inner.method or self.method),
        )
        if warning is None or (budget.has_tolerance and budget.met_by(estimate)):
            return estimate
        estimate = evolve(estimate, warnings=(warning,))
        if budget.has_tolerance:
            return missed(budget, estimate, "More points would not help.")
        return estimate


def _most_even(survey: Survey, ranges: list[tuple[Face, Face]], run: Run) -> Stretched:
    """The change of variable, with or without powers, that has the larger effective sample size.

    Sample variances would not do: weights that have collapsed to nearly 0 have a small one.
    """
    strength = min(_TOTAL_STRENGTH / len(survey.tails), _MAX_STRENGTH)
    forms = [survey.stretched(ranges, strength, flatten) for flatten in (False, True)]
    uniforms = run.seed.child("trial").generator().random((_TRIAL_POINTS, forms[0].noise.dim))
    noise = forms[0].noise.from_unit_cube(uniforms)

    def effective_size(form: Stretched) -> float:
        survey.evaluations += _TRIAL_POINTS
        with counting(_TRIAL_POINTS):
            sizes = np.abs(survey.as_table(form.evaluate(noise)))
        if not (sizes := sizes[:, sizes.any(axis=0)]).size:
            return 0.0
        sizes = sizes / sizes.max(axis=0)
        return float(np.min(sizes.sum(axis=0) ** 2 / np.square(sizes).sum(axis=0)))

    return max(forms, key=effective_size)
