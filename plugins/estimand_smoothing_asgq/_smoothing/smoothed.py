"""The estimator that smooths a problem and hands it on."""

import math
from typing import Any, final

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike

import estimand as es
from estimand.plugin import (
    Convergence,
    Estimator,
    MethodLike,
    Problem,
    Run,
    as_estimator,
    checks,
    convergence_of,
    missed,
    termwise,
)
from estimand_smoothing_asgq._rules.any_phi import AnyPhiRule
from estimand_smoothing_asgq._smoothing.choice import Chooser, rules_for
from estimand_smoothing_asgq._smoothing.declarations import on_normal_noise
from estimand_smoothing_asgq._smoothing.problem import (
    SmoothedProblem,
    added_up,
    smoothed_terms,
    terms_of,
)
from estimand_smoothing_asgq._smoothing.remainder import estimate_remainder, rounding_error
from estimand_smoothing_asgq._smoothing.rule import Accuracy

MAX_LAGUERRE = 180  # Beyond it the weights times exp(node) overflow.
_PAPER_LAGUERRE = 128  # The paper's M_Lag when it varies Newton's tolerance: Figures 4.5 and 4.6.

# A rule that is not exact gets this share of the tolerance on each time grid, and the inner method
# the second share. That leaves room for three grids at the largest weight.
_RULE_SHARE, _INNER_SHARE = 0.01, 0.9
_MAX_GRID_WEIGHT = 3.0  # The largest that a usual extrapolation gives to one grid.
# Without a tolerance, the inner method's relative error is taken to fall no faster than 1 / n, and
# the rule gets a tenth of that. It gets no less than an accuracy that asks for control variates.
_RULE_ERROR_TIMES_SIZE, _LOOSEST_RULE_ERROR = 0.1, 4e-6
# A setting is named as the cause of a miss if the rule's error is this many times what it would be
# with exact roots.
_BLAME_RATIO = 2.0
_WITNESS_SIZE = 1024  # Lines towards every mode give a few percent from this many points.
_CONTRADICTION = 2.5  # Error bars at 95%, so five standard errors: not a gap that chance makes.
_TOLERANCE_MISSED, _NOT_SMOOTH = es.Diagnostic.TOLERANCE_MISSED, es.Diagnostic.NOT_SMOOTH
_INEXACT_ROOTS = _NOT_SMOOTH.warning("Inexact roots leave small jumps in the smoothed function.")
_MISSED_MODE = es.Diagnostic.UNRELIABLE_ERROR.warning(
    "The event has a mode that lines along this direction do not reach. Leave direction, laguerre "
    "and newton_tol at their defaults, which follow every mode."
)


@final
@frozen(init=False)
class Smoothed(Estimator):
    """Integrate out a kink or a jump along one direction, and pass the rest to another method.

    The function that remains is smooth, and has fewer dimensions. If it has none, one evaluation
    gives the answer. ``details["smoothing"]`` holds the ``rules`` that were used, the dimension
    ``dim`` that remained, and the rules' own ``error``, which is included in the error bar.

    Parameters
    ----------
    method : Estimator, Sampler, Quadrature or str, default "monte-carlo"
        Estimates the mean of the smooth function. "sobol" and "asgq" gain most from smoothing.
    direction : {"auto", "gradient"} or array_like, default "auto"
        "gradient" is the direction in which phi, defined below, rises fastest. "auto" is usually
        the same. But if the price has a noise of its own, as under Heston, "auto" integrates over
        that noise in closed form wherever that does nearly as well. For an option, an array of
        shape (factors,) weights the final values of the Brownian motions. For any other problem, an
        array of shape (inputs,) is a displacement of its normal inputs.
    laguerre : int, optional
        Selects the paper's rule, with this many nodes, at most 180. It uses Gauss-Laguerre
        quadrature beyond the outermost roots of phi, and Gauss-Legendre quadrature between roots.
        By default a closed form is used if there is one, and otherwise a rule that adapts to the
        problem and the tolerance.
    newton_tol : float, optional
        Also selects the paper's rule, with 128 nodes unless `laguerre` is given. Newton's method
        stops once ``abs(phi) <= newton_tol``. By default roots are exact up to rounding.
    controls : bool, default True
        Whether to use control variates whose means come from the model's characteristic function.
        They apply if the price is log-normal given the path of the variance, as under Heston, and
        the option leaves its time steps open or is simulated exactly.

    Notes
    -----
    The payoff G is ``max(phi, 0)`` or the indicator of ``phi > 0``, for a smooth function phi.
    Rotate the normal noise so that y lies along the direction and z holds the rest. Then `method`
    gets ``I(z) = integral of G(y, z) * density(y) dy``. This integral is split at the roots of phi.
    I has the same mean as G, but is smooth.

    The first rule that applies computes I. Rules that plugins have registered come first (see
    `Rule`), then the closed forms that the model and the payoff allow, and then interpolation of
    phi along y.

    References
    ----------
    Bayer, Ben Hammouda and Tempone (2022), *Numerical smoothing with hierarchical adaptive sparse
    grids and quasi-Monte Carlo methods for efficient option pricing*, arXiv:2111.01874, section
    2.2.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand_smoothing_asgq import Smoothed
    >>> model = es.BlackScholes([100] * 4, vol=0.4, corr=0.3)
    >>> basket = es.Option(model, es.Call(100, es.Basket([0.25] * 4)), maturity=1.0)
    >>> result = es.estimate(basket, Smoothed("asgq"), atol=1e-6)
    >>> print(f"{result:.4f}", result.details["smoothing"]["rules"])
    11.0460 ('exponential sum',)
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

    @property
    def convergence(self) -> Convergence:
        """That of the inner method."""
        return convergence_of(self.method)

    @property
    def consults_plugins(self) -> bool:
        """Whether the settings admit the rules that plugins register."""
        return self.direction == "auto" and self.laguerre is None and self.newton_tol is None

    def transform(self, problem: Problem, budget: es.Budget | None = None) -> SmoothedProblem:
        """Return the smooth problem that the inner method would get, without estimating it.

        Parameters
        ----------
        problem : Problem
            One that declares its kink. For a `Combination`, apply this to each term with
            `termwise`.
        budget : Budget, optional
            Its tolerance, or else its size, sets the accuracy of a numerical rule.

        Returns
        -------
        Problem
            Its ``rules`` name the rules in use, and ``closed_form`` says whether they are exact.
            ``noise.dim`` is the dimension that remains, and ``cost`` is roughly how many
            evaluations of the original problem one point takes. If the time steps are open, these
            describe the coarsest grid.

        Raises
        ------
        Unsupported
            If the problem cannot be smoothed. Nothing has been evaluated then.
        """
        return SmoothedProblem(self._restated(problem), self._chooser(budget or es.Budget()))

    def _restated(self, problem: Problem) -> Problem:
        """On normal noise, unless a given direction already moves its normal inputs."""
        given = not isinstance(self.direction, str) and any(problem.noise.normal)
        return problem if given else on_normal_noise(problem)

    def without_kinks(self, problem: Problem, budget: es.Budget) -> Problem | None:
        """The problem with each term smoothed, if closed forms serve for them all; else None."""
        made = [term.chooser for term in terms_of(problem) if isinstance(term, SmoothedProblem)]
        chooser = made[0] if made else self._chooser(budget, problem)

        def smooth(term: Problem) -> Problem:
            if isinstance(term, SmoothedProblem):
                return term
            return SmoothedProblem(term.arranged(ordered=True), chooser)

        try:
            result = termwise(smooth, problem)
            return result if all(term.differentiable for term in smoothed_terms(result)) else None
        except (es.Unsupported, es.EvaluationError):
            return None

    def _chooser(self, budget: es.Budget, problem: Problem | None = None) -> Chooser:
        wanted = [0.0, min(_RULE_ERROR_TIMES_SIZE / budget.cap, _LOOSEST_RULE_ERROR)]
        if budget.has_tolerance:
            wanted = [_RULE_SHARE * (each or 0.0) for each in (budget.atol, budget.rtol)]
        # Rounded down to a power of 4, so that a run resumed on a similar budget keeps its rule.
        accuracy = Accuracy(*(each and 4.0 ** math.floor(math.log(each, 4)) for each in wanted))
        points = self.laguerre or (None if self.newton_tol is None else _PAPER_LAGUERRE)
        rules = rules_for(self.direction, points, self.newton_tol or 0.0)
        summed = problem is not None and len(terms_of(problem)) > 1
        return Chooser(rules, self.direction, self.controls, accuracy, summed, budget)

    def _transform_terms(
        self, problem: Problem, budget: es.Budget, *, draft: bool = False
    ) -> Problem:
        """As `transform`, for each term of a combination too. One smoothed before is redone.

        A `draft` takes a user's phi on trust. It shows the cost, and `estimate` would redo it.
        """
        chooser = self._chooser(budget, problem)
        if draft:
            rules = tuple(rule for rule in chooser.rules if not isinstance(rule, AnyPhiRule))
            chooser = evolve(chooser, rules=rules)

        def smooth(term: Problem) -> SmoothedProblem:
            original = term.inner if isinstance(term, SmoothedProblem) else term
            return SmoothedProblem(self._restated(original), chooser)

        return termwise(smooth, problem)

    def _smoothed(self, problem: Problem, run: Run) -> Problem:
        """The smooth problem; in a resumed run the same one, unless its rule no longer suits."""
        wanted = self._chooser(run.budget)

        def suits(term: SmoothedProblem) -> bool:
            if term.chooser == wanted:
                return True
            return evolve(term.chooser, accuracy=wanted.accuracy) == wanted and term.closed_form

        def build() -> Problem:
            return self._transform_terms(problem, run.budget)

        if (prepared := smoothed_terms(problem)) and all(map(suits, prepared)):
            return problem
        smooth = run.kept((self, problem), build)
        if all(map(suits, smoothed_terms(smooth))):
            return smooth
        return run.kept((self, problem, wanted.accuracy), build)

    def estimate(self, problem: Problem, run: Run) -> es.Estimate:
        budget, smooth = run.budget, self._smoothed(problem, run)
        terms = smoothed_terms(smooth)
        # The finest grid goes first, so that its choice of rule holds for the others.
        exact_rules = all(term.closed_form for term in reversed(terms))
        inner = run if exact_rules else run.child(budget=budget.scaled(_INNER_SHARE))
        result = estimate_remainder(smooth, self.method, inner)
        if (
            not self.consults_plugins
            and terms[-1].stepping is None
            and any(t.own_phi for t in terms)
        ):
            result = _checked_for_modes(smooth, result, run)
        dim, rule_error = smooth.noise.dim, _rule_error(smooth, terms)
        rounding = 0.0 if dim else rounding_error(smooth, result.value)
        rules = tuple(dict.fromkeys(rule for term in terms for rule in term.rules))
        smoothing = {"rules": rules, "dim": dim, "error": rule_error}
        result = evolve(
            result,
            bias=result.bias + rule_error + rounding,
            method=evolve(self, method=result.method or self.method),
            details={**result.details, "smoothing": smoothing},
        )
        if not budget.has_tolerance or budget.met_by(result):
            return result
        if result.converged and _MISSED_MODE in result.warnings:
            return missed(budget, result, "More points on the same lines would not meet it.")
        why = f"The rule along the direction may err by {np.max(rule_error + rounding):.2g}."
        # Inexact roots also make the smoothed function jump, on which a sparse grid stalls.
        stalled = es.Diagnostic.NOT_SMOOTH in result.diagnostics
        too_coarse = result.converged or bool(np.any(rule_error > budget.tolerance(result.value)))
        if (too_coarse or stalled) and self._roots_are_loose(problem, terms, budget):
            why += f" Most of that is due to newton_tol={self.newton_tol:g}; lower it, or omit it."
            result = _without(result, _TOLERANCE_MISSED, _NOT_SMOOTH)
            if stalled:
                result = evolve(result, warnings=(*result.warnings, _INEXACT_ROOTS))
            return missed(budget, result, why)
        if too_coarse and (self.laguerre or self.newton_tol is not None):
            why += (
                f" Raise laguerre (up to {MAX_LAGUERRE}), or omit laguerre and newton_tol to get a "
                "rule that adapts to the tolerance."
            )
            return missed(budget, _without(result, _TOLERANCE_MISSED), why)
        if result.converged:
            why += " Loosen the tolerance, or check that phi is smooth."
            return missed(budget, result, why)
        return result

    def _roots_are_loose(
        self, problem: Problem, terms: list[SmoothedProblem], budget: es.Budget
    ) -> bool:
        """Whether most of the rule's error would go if Newton's method found exact roots."""
        if not self.newton_tol:
            return False
        exact = smoothed_terms(evolve(self, newton_tol=0.0)._transform_terms(problem, budget))
        loose_error, exact_error = (sum(t.rule_error for t in each) for each in (terms, exact))
        return loose_error > _BLAME_RATIO * exact_error


def _without(result: es.Estimate, *kinds: es.Diagnostic) -> es.Estimate:
    """The result less its warnings of these kinds, whose cause is about to be named."""
    kept = (each for each in result.warnings if es.Diagnostic.of(each) not in kinds)
    return evolve(result, warnings=tuple(kept))


def _rule_error(smooth: Problem, terms: list[SmoothedProblem]) -> Any:
    """A bound on the rules' error in the result: that of every grid, at the largest weight."""
    choosers = {id(term.chooser): term.chooser for term in terms}
    errors = [error for chooser in choosers.values() for error in chooser.errors]
    if not any(errors):
        return 0.0
    # The inner method may have restated the terms on other grids, whose errors are not told apart.
    shared = _MAX_GRID_WEIGHT * sum(errors) / len(terms) if len(errors) > len(terms) else 0.0
    return added_up(smooth, lambda term: np.full_like(term.unsolved, shared or term.rule_error))


def _checked_for_modes(problem: Problem, result: es.Estimate, run: Run) -> es.Estimate:
    """The result along a direction that the settings chose, with a warning if it lacks a mode."""
    try:
        every_mode = Smoothed()._transform_terms(problem, run.budget)
        if not any(term.hidden_mass for term in smoothed_terms(every_mode)):
            return result
        witness = run.child("witness", budget=es.Budget(_WITNESS_SIZE))
        check = estimate_remainder(every_mode, es.MonteCarlo(), witness)
    except es.EvaluationError:
        return result
    gap = np.abs(result.value - check.value)
    error = check.error + _rule_error(every_mode, smoothed_terms(every_mode))
    if np.all(gap <= result.error + _CONTRADICTION * error):
        return result
    return evolve(result, bias=gap + error, warnings=(*result.warnings, _MISSED_MODE))
