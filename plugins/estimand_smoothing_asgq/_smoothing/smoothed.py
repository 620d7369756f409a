"""The estimator that smooths a problem and hands it on."""

import math
from typing import Any, final

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike

import estimand as es
from estimand.plugin import (
    Array,
    Combination,
    Estimator,
    Indices,
    MethodLike,
    Noise,
    Problem,
    Run,
    as_estimator,
    checks,
    missed,
    stepping_of,
    termwise,
)
from estimand_smoothing_asgq._smoothing.numerical import Accuracy
from estimand_smoothing_asgq._smoothing.problem import SmoothedProblem
from estimand_smoothing_asgq._smoothing.routes import Family

MAX_LAGUERRE = 180  # Beyond it the weights times exp(node) overflow.
_PAPER_LAGUERRE = 128
_RULE_SHARE = 0.01  # Of the tolerance, for the rule on each time grid.
_RULE_TIMES_SIZE = 0.1  # Without one, the relative error is taken to fall no faster than 1 / n.
_LOOSEST_RULE = 4e-6  # Small samples too should get control variates, which this accuracy asks for.
_INNER_SHARE = 0.9
_EXTRAPOLATION = 3.0  # The largest weight that a usual extrapolation gives to one grid.
_ROUNDING = 1e-12


@final
@frozen(init=False)
class Smoothed(Estimator):
    """Integrates across a kink or a jump along one direction, and hands on what remains.

    Bayer, Ben Hammouda and Tempone (2022), section 2.2. What remains is smooth and has fewer
    dimensions; if it has none, the problem is solved outright.

    Parameters
    ----------
    method : Estimator, Sampler, Quadrature or str, optional
    direction : {"auto", "gradient"} or array_like, optional
        For an option, shape (factors,): the weights of the Brownian factors' final values. For
        any other problem, shape (inputs,): a move of its normal inputs. ``"gradient"`` is where
        phi rises fastest. ``"auto"`` is that too, unless the model's price has a noise of its own
        that a closed form serves nearly as well.
    laguerre : int, optional
        Selects the paper's rule, with this many Gauss-Laguerre nodes from the outermost roots and
        Gauss-Legendre nodes between roots. By default a closed form where there is one, and
        otherwise a rule that adapts to the problem and the tolerance.
    newton_tol : float, optional
        Selects the paper's rule too (with 128 nodes, unless `laguerre` is given), and stops
        Newton's method where ``abs(phi) <= newton_tol``. By default roots are exact to rounding.
    controls : bool, optional
        Whether, with open time steps, a conditionally log-normal price takes control variates
        whose means come from the model's characteristic function.
    """

    method: Estimator
    direction: str | tuple[float, ...]
    laguerre: int | None
    newton_tol: float | None
    controls: bool

    def __init__(
        self,
        method: MethodLike = "monte-carlo",
        *,
        direction: str | ArrayLike = "auto",
        laguerre: int | None = None,
        newton_tol: float | None = None,
        controls: bool = True,
    ) -> None:
        chosen: str | tuple[float, ...]
        if isinstance(direction, str):
            chosen = checks.one_of("direction", direction, ("auto", "gradient"))
        elif not any(chosen := checks.reals("direction", direction)):
            raise es.InvalidInput("direction is all zeros. Give some weight, or 'auto'.")
        if laguerre is not None:
            laguerre = checks.whole("laguerre", laguerre, minimum=1, maximum=MAX_LAGUERRE)
        if newton_tol is not None:
            newton_tol = checks.real("newton_tol", newton_tol, minimum=0)
        self.__attrs_init__(
            as_estimator(method), chosen, laguerre, newton_tol, checks.flag("controls", controls)
        )

    @property
    def ordered(self) -> bool:
        return True

    @property
    def chooses_steps(self) -> bool:
        return True  # The smooth problem's steps are open if the original's are.

    def transform(self, problem: Problem, budget: es.Budget | None = None) -> SmoothedProblem:
        """The smooth problem that the inner method would get, or `Unsupported`.

        The refusal evaluates nothing. The result's ``noise.dim``, ``closed_form`` and ``cost`` say
        what smoothing leaves and what it takes; with open time steps, on the coarsest grid.

        Parameters
        ----------
        problem : Problem
        budget : Budget, optional
            Its tolerance, or else its size, sets the accuracy of a numerical rule.
        """
        return SmoothedProblem(problem, self._family(problem, budget or es.Budget()))

    def _family(self, problem: Problem, budget: es.Budget) -> Family:
        wanted = [0.0, min(_RULE_TIMES_SIZE / budget.cap, _LOOSEST_RULE)]
        if budget.has_tolerance:
            wanted = [_RULE_SHARE * (each or 0.0) for each in (budget.atol, budget.rtol)]
        # Rounded, so that a run which resumes on a similar budget keeps its rule.
        accuracy = Accuracy(*(each and 4.0 ** math.floor(math.log(each, 4)) for each in wanted))
        points = self.laguerre or (None if self.newton_tol is None else _PAPER_LAGUERRE)
        stepping = stepping_of(problem)
        controlled = self.controls and stepping is not None and stepping.open
        return Family(
            self.direction, points, self.newton_tol or 0.0, accuracy, {} if controlled else None
        )

    def _smoothed(self, problem: Problem, run: Run) -> Problem:
        """The smooth problem; in a resumed run the same one, unless its rule no longer suits."""
        family = self._family(problem, run.budget)
        if isinstance(problem, SmoothedProblem):
            if problem.family.serves(family, closed_form=problem.closed_form):
                return problem
            problem = problem.original

        def build() -> Problem:
            return termwise(lambda term: SmoothedProblem(term, family), problem)

        smooth = run.kept((self, problem), build)
        finest = _terms(smooth)[-1][1]
        if finest.family.serves(family, closed_form=finest.closed_form):
            return smooth
        return run.kept((self, problem, family.accuracy), build)

    def estimate(self, problem: Problem, run: Run) -> es.Estimate:
        budget, smooth = run.budget, self._smoothed(problem, run)
        terms = _terms(smooth)
        finest = terms[-1][1]
        inner = run if finest.closed_form else run.child(budget=_tightened(budget))
        if smooth is finest and finest.solved and not smooth.constant:
            result = _around_solved(smooth, finest.solved, self.method, inner)
        elif self.method.chooses_steps and finest.stepping is not None and smooth.constant:
            result = self.method.estimate(smooth, inner)  # It may refuse a single step.
        else:
            result = inner.estimate(smooth, self.method)
        errors, weights = finest.family.errors, [abs(weight) for weight, _ in terms]
        allowance = sum(errors) * max(*weights, _EXTRAPOLATION if errors[len(terms) :] else 0)
        rounding = _ROUNDING * np.abs(result.value) if finest.noise.dim == 0 else 0.0
        found = {"rules": finest.rules, "dim": finest.noise.dim, "error": allowance}
        result = evolve(
            result,
            bias=result.bias + allowance + rounding,
            method=evolve(self, method=result.method or self.method),
            details={**result.details, "smoothing": found},
        )
        if result.converged and not budget.met_by(result):
            why = f"The rule along the direction may err by {np.max(allowance + rounding):.2g}."
            return missed(budget, result, f"{why} Is phi smooth, and are there enough nodes?")
        return result


def _terms(smooth: Problem, weight: float = 1.0) -> list[tuple[float, SmoothedProblem]]:
    if isinstance(smooth, Combination):
        pairs = zip(smooth.terms, smooth.weights, strict=True)
        return [each for term, share in pairs for each in _terms(term, weight * share)]
    return [(weight, smooth)] if isinstance(smooth, SmoothedProblem) else []


def _tightened(budget: es.Budget) -> es.Budget:
    """The budget, leaving some of its tolerance to a numerical rule."""
    atol, rtol = (each and _INNER_SHARE * each for each in (budget.atol, budget.rtol))
    return es.Budget(budget.n, atol=atol, rtol=rtol)


@frozen(eq=False)
class _Outputs(Problem):
    """Some of a problem's outputs."""

    whole: Problem
    places: Indices

    @property
    def noise(self) -> Noise:
        return self.whole.noise

    @property
    def width(self) -> int:
        return self.whole.width

    def evaluate(self, noise: Array) -> Array:
        return self.whole.evaluate(noise)[:, self.places]


def _around_solved(smooth: Problem, solved: list[int], method: Estimator, run: Run) -> es.Estimate:
    """Estimate the other outputs alone: a method would take a constant for a missed rare event."""
    exact = smooth.evaluate(smooth.noise.centre[np.newaxis])[0]
    places = np.delete(np.arange(len(exact)), solved)
    result = run.estimate(_Outputs(smooth, places), method)

    def merged(known: ArrayLike, estimated: Any) -> Array:
        figures = np.full(len(exact), known)
        figures[places] = estimated
        return figures

    return evolve(
        result,
        value=merged(exact, result.value),
        stderr=None if result.stderr is None else merged(0.0, result.stderr),
        dof=merged(math.inf, result.dof),
        bias=merged(_ROUNDING * np.abs(exact), result.bias),
    )
