"""Derivatives under early exercise: differences of the values of fitted policies."""

import math

import numpy as np
from attrs import evolve
from numpy.typing import NDArray

from estimand.core.estimator import Estimator, Run
from estimand.core.proposal import proposals
from estimand.core.result import Estimate
from estimand.derivatives.differences import Differences
from estimand.derivatives.policies import FitsPolicies, FittedPolicies
from estimand.derivatives.stencils import Stencils, order_of
from estimand.kernels.jit import Array
from estimand.methods.automatic import Automatic
from estimand.methods.finite_differences.rough import Finished, RoughSearch
from estimand.methods.finite_differences.search import NEARLY_ZERO, NOISE_MARGIN
from estimand.options.american import American
from estimand.options.bermudan import Bermudan
from estimand.sampling.stopping import missed
from estimand.support.protocols import offers

# What the policy's shortfall and the exercise dates may each take of the tolerance.
_POLICY_SHARE, _DATES_SHARE = 0.35, 0.3
_HOPELESS_SHARE = 0.9  # If they take more of it together, sampling cannot fit into the rest.
# For each order of a derivative. The shortfall gathers near the exercise boundary, and so varies
# somewhat faster than the value.
_SHORTFALL_GROWTH = 1.5
# A Greek far below its natural size shows that the scale understates how slowly things vary, as a
# theta's does. The allowance then shrinks with it, keeping this margin, down to this share.
_SMALL_GREEK_MARGIN, _LEAST_SHARE = 3.0, 0.1
# The value is barely smooth where early exercise begins to pay, as at a rate of 0, and Richardson's
# rule was seen to find only half of the truncation error across such a place.
_TRUNCATION_MARGIN = 1.5

_POLICY_TOO_ROUGH = (
    "The error of the exercise policy or of its dates is too large, and more paths do not shrink "
    "it. Loosen the tolerance, give atol for a Greek that is nearly 0, or give a richer basis."
)


class ExerciseSearch(RoughSearch):
    """The rough search on fitted policies, with allowances for their shortfall and their dates.

    A policy falls short of the best one by an amount that is second-order in its own errors, and
    smooth in the parameters. A derivative of that shortfall cannot be bounded, so it is taken to
    vary on the same scale as the value does.
    """

    def __init__(
        self, stencils: Stencils, policies: FittedPolicies, method: Estimator, run: Run
    ) -> None:
        self._policies, self._fitter = policies, method
        self._dates_error: Array | float = 0.0
        self._dates_seen: Array | float = 0.0  # The part of it that is not noise.
        super().__init__(stencils, policies.method, run)

    @classmethod
    def if_possible(
        cls, stencils: Stencils, method: Estimator, run: Run
    ) -> "ExerciseSearch | None":
        """The search, with policies good enough for the budget; None if no policy is needed."""
        contract = stencils.family.moved(())
        if not isinstance(contract, Bermudan | American):
            return None
        bumped = stencils.truncations(stencils.wide())
        if isinstance(method, Automatic):
            offered = (each.method for each in proposals(contract, run.budget))
            method = next((each for each in offered if offers(each, FitsPolicies)), method)
        if bumped.constant or not offers(method, FitsPolicies):
            return None
        if (policies := method.policies(contract, bumped.terms, run.child("policies"))) is None:
            return None
        return cls(stencils, policies, method, run)

    def _sample(self, size: int) -> None:
        super()._sample(size)
        # A larger sample may show an error of the dates that noise had hidden.
        while self._policies.add_dates(self._excess_of_dates()):
            super()._sample(size)
        if self._policies.improve(self._allowed_shortfall()):
            super()._sample(size)

    def _posed(self, differences: Differences) -> Differences:
        return evolve(differences, terms=map(self._policies.followed, differences.terms))

    def _measure(self, size: int) -> Estimate:
        estimate = super()._measure(size)
        self.check = self.check._replace(
            truncation=_TRUNCATION_MARGIN * self.check.truncation,
            noise=_TRUNCATION_MARGIN * self.check.noise,
            stderr=_TRUNCATION_MARGIN * self.check.stderr,
        )
        derivatives, self._dates_error = self._stencils.derivatives(self._steps), 0.0
        terms = [each for each in map(self._policies.dates_error, derivatives.terms) if each]
        if terms:
            errors = evolve(derivatives, terms=terms)
            found = self._at_least(errors, self._method, "dates", self._check_size(size))
            sizes = np.abs(np.ravel(found.value))
            noise = np.nan_to_num(np.ravel(found.error), posinf=0.0)
            self._dates_error, self._dates_seen = sizes + NOISE_MARGIN * noise, sizes - noise
        return estimate

    def _certain(self, derivatives: Differences) -> NDArray[np.bool_]:
        return np.asarray(
            np.logical_or.outer(self._policies.exercised, super()._certain(derivatives))
        )

    def _tolerances(self) -> Array:
        """The error that each output is likely to be allowed, shape (outputs,)."""
        budget, natural = self._run.budget, self.check.natural
        if not budget.has_tolerance:
            return np.full(natural.shape, math.inf)
        sizes = np.maximum(np.abs(np.ravel(self._sampled.value)), NEARLY_ZERO * natural)
        return np.asarray(np.maximum(budget.tolerance(sizes), np.finfo(float).tiny))

    def _excess_of_dates(self) -> Array:
        with np.errstate(over="ignore"):
            excess = self._dates_seen / (_DATES_SHARE * self._tolerances())
        return np.asarray(excess.reshape(-1, len(self._rows)).max(axis=1))

    def _per_shortfall(self) -> Array:
        """Each derivative's error for a shortfall of 1, shape (payoffs, rows)."""
        sizes, natural = np.abs(np.ravel(self._sampled.value)), self.check.natural
        shares = np.divide(sizes, natural, out=np.ones_like(sizes), where=natural > 0)
        shares = np.clip(_SMALL_GREEK_MARGIN * shares, _LEAST_SHARE, 1.0)
        growth = [_SHORTFALL_GROWTH ** order_of(row) for row in self._rows]
        return np.asarray(shares.reshape(-1, len(self._rows)) * self._stencils.units() * growth)

    def _allowed_shortfall(self) -> Array:
        tolerances = self._tolerances().reshape(-1, len(self._rows))
        return np.asarray(_POLICY_SHARE * (tolerances / self._per_shortfall()).min(axis=1))

    def _allowances(self) -> dict[str, Array]:
        """The errors that more paths do not shrink, each of shape (outputs,)."""
        policy = (self._policies.shortfall[:, np.newaxis] * self._per_shortfall()).ravel()
        return {"policy_error": policy, "dates_error": self._dates_error + 0 * policy}

    def _reported(self) -> Estimate:
        estimate, policies = super()._reported(), self._policies
        shape = np.shape(estimate.value)
        found = {name: each.reshape(shape)[()] for name, each in self._allowances().items()}
        return evolve(
            estimate,
            bias=estimate.bias + sum(found.values()),
            details={**estimate.details, **found},
            evaluations=estimate.evaluations + policies.evaluations,
            method=self._fitter,
            notes=(*policies.notes, *estimate.notes),
            warnings=(*estimate.warnings, *policies.warnings),
        )

    def _unless_finished(self, estimate: Estimate) -> Estimate:
        budget = self._budget
        if budget.has_tolerance:
            value, error = np.ravel(estimate.value), np.ravel(estimate.error)
            fixed, allowed = sum(self._allowances().values()), budget.tolerance(value)
            hopeless = (fixed > _HOPELESS_SHARE * allowed) & (error > allowed)
            # The others are still worth their paths, and these until sampling is the lesser part.
            done = np.all((error <= allowed) | (hopeless & (error <= 2 * fixed)))
            if done and hopeless.any():
                raise Finished(missed(budget, estimate, _POLICY_TOO_ROUGH))
            if done and self._policies.warnings:
                raise Finished(missed(budget, estimate, "More paths would not help."))
        return super()._unless_finished(estimate)
