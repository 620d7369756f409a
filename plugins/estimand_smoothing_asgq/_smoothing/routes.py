"""Choosing, for each of a problem's outputs, the direction and the way to integrate along it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import field, frozen

import estimand as es
from estimand.plugin import (
    AffineFactors,
    Array,
    Kink,
    KinkedProblem,
    LinearForm,
    Problem,
    StrikePayoff,
)
from estimand_smoothing_asgq._smoothing import closed_forms
from estimand_smoothing_asgq._smoothing.controls import Controlled, Controls, fit_controls
from estimand_smoothing_asgq._smoothing.direction import (
    along_end_points,
    along_inputs,
    gradient,
)
from estimand_smoothing_asgq._smoothing.numerical import Accuracy, Laguerre, Numerical
from estimand_smoothing_asgq._smoothing.part import Part

_MOST_LOADINGS = 2**22  # Up to here their matrix, with its controls, beats simulating paths.
_LEAST_SHARE = 1e-4  # Of the gradient's squared length. Less would hardly smooth at all.
_WORTHWHILE_SHARE = 0.5
_WORTHWHILE_WIDTH = 1.0
_ROUNDING = 1e-12


@frozen(eq=False)
class Family:
    """What one problem's smoothings on several time grids have in common.

    Attributes
    ----------
    direction, laguerre, newton_tol
        As in `Smoothed`.
    accuracy : Accuracy
        What the budget asks of a numerical rule.
    controls : dict or None
        For an output, its control variates if they help. None unless the steps are open, since
        their means hold only in continuous time.
    along_gradient : dict
        For an output, whether the gradient was preferred to a closed form.
    errors : list of float
        The allowance for the one-dimensional rule, on each grid so far.
    """

    direction: str | tuple[float, ...]
    laguerre: int | None
    newton_tol: float
    accuracy: Accuracy
    controls: dict[int, Controls | None] | None
    along_gradient: dict[int, bool] = field(factory=dict)
    errors: list[float] = field(factory=list)

    def serves(self, other: "Family", *, closed_form: bool) -> bool:
        """Whether a problem smoothed in this family is what the other would make of it."""
        settings = [
            (each.direction, each.laguerre, each.newton_tol, each.controls is None)
            for each in (self, other)
        ]
        return settings[0] == settings[1] and (closed_form or self.accuracy == other.accuracy)


def declared_kinks(problem: Problem) -> list[Kink]:
    """One kink for each output, or `Unsupported`. Nothing is evaluated."""
    functions: Sequence[object]
    if isinstance(problem, es.Option):
        functions = problem.payoffs
    elif isinstance(problem, KinkedProblem) and problem.kink and any(problem.noise.normal):
        functions = [problem.kink]
    else:
        raise es.Unsupported(
            f"This {type(problem).__name__} declares no kink in normal inputs. Smoothed takes an "
            "Option, or an Expectation of PositivePart(phi) or Indicator(phi) with a normal law "
            "among its laws. Otherwise use the inner method alone."
        )
    if problem.constant:
        raise es.Unsupported("The problem is constant, so it has no kink. Any method serves it.")
    kinks = []
    for function in functions:
        if not (isinstance(function, StrikePayoff | Kink) and function.smooth):
            raise es.Unsupported(
                f"{function!r} is not the positive part or the indicator of one smooth function. "
                "Smoothed takes calls, puts and digitals on a price, an average or a basket, and "
                "PositivePart(phi) or Indicator(phi). Otherwise use the inner method alone."
            )
        kinks.append(function)
    return kinks


def parts_of(problem: Problem, family: Family) -> list[tuple[list[int], Part]]:
    """Each part, with the positions of the outputs that it gives."""
    kinks = declared_kinks(problem)
    forms = [_form(problem, kink) if family.laguerre is None else None for kink in kinks]
    groups: dict[object, list[int]] = {}
    for place, form in enumerate(forms):
        key = place if form is None else (form.weights.tobytes(), form.geometric)
        groups.setdefault(key, []).append(place)
    parts: list[tuple[list[int], Part]] = []
    for places in groups.values():
        found = _Route(problem, [kinks[k] for k in places], places[0], family).parts(
            forms[places[0]]
        )
        if len(found) == 1:
            parts.append((places, found[0]))
        else:
            parts += [([place], part) for place, part in zip(places, found, strict=True)]
    return parts


def _form(problem: Problem, kink: Kink) -> LinearForm | None:
    if not (isinstance(problem, es.Option) and isinstance(kink, StrikePayoff)):
        return None
    form = kink.underlying_form(len(problem.times), problem.model.assets)
    return form if form is not None and closed_forms.has_terms(problem, form) else None


class _Route:
    """The choices for outputs that share an underlying, and so a direction."""

    def __init__(self, problem: Problem, kinks: list[Kink], place: int, family: Family) -> None:
        self._problem, self._kinks, self._place, self._family = problem, kinks, place, family
        self._automatic = family.direction == "auto"

    @cached_property
    def _direction(self) -> Array:
        problem, weights = self._problem, self._family.direction
        if isinstance(weights, str):
            return gradient(problem, self._kinks[0].moneyness)
        if isinstance(problem, es.Option):
            return along_end_points(problem, weights)
        return along_inputs(problem, weights)

    def parts(self, form: LinearForm | None) -> Sequence[Part]:
        """One closed form for all the outputs, or a numerical rule for each."""
        option = self._problem
        if form is None or not isinstance(option, es.Option):
            return self._numerical()
        model = option.model
        payoffs = [kink for kink in self._kinks if isinstance(kink, StrikePayoff)]
        one_term = form.geometric or np.count_nonzero(form.weights) == 1
        if self._automatic and one_term and getattr(model, "conditionally_lognormal", False):
            part = closed_forms.GivenVariance(option, form, payoffs)
            if part.central_variance > 0:
                return [self._controlled(part, form)]
        affine: AffineFactors | None = getattr(model, "affine_factors", None)
        if affine is None or (form.geometric and not affine.logarithmic):
            return self._numerical()
        line = closed_forms.ExponentialLine if affine.logarithmic else closed_forms.PolynomialLine
        if len(affine.factors) == model.factors:
            loadings = option.noise.dim * max(option.noise.dim, form.weights.size)
            if not affine.logarithmic or loadings > _MOST_LOADINGS:
                return [line(option, form, payoffs, self._direction)]
            given = None if isinstance(self._family.direction, str) else self._direction
            return [closed_forms.JointlyLogNormal(option, form, payoffs, given)]
        inside = _within(option, self._direction, affine.factors)
        share = float(np.square(inside).sum() / np.square(self._direction).sum())
        if share < (_LEAST_SHARE if self._automatic else 1 - _ROUNDING):
            return self._numerical()
        if self._automatic and (rules := self._if_worthwhile(share)):
            return rules
        return [line(option, form, payoffs, inside)]

    def _controlled(self, part: closed_forms.GivenVariance, form: LinearForm) -> Part:
        """The part less its controls, where they apply. Every time grid takes the same ones."""
        fitted, (dates, _) = self._family.controls, np.nonzero(form.weights)
        if fitted is None or len(dates) > 1 or (form.geometric and form.weights.sum() != 1):
            return part
        if self._place not in fitted:
            time = part.option.times[dates[0]]
            fitted[self._place] = fit_controls(part, time, self._family.accuracy)
        controls = fitted[self._place]
        return part if controls is None else Controlled(part, controls)

    def _if_worthwhile(self, share: float) -> Sequence[Part]:
        """Numerical rules along the gradient, unless a closed form in `share` of it serves better.

        That is so when the share is large, or when the scheme puts wrinkles in phi that only a
        long table follows. The first time grid decides for the rest, to keep them coupled.
        """
        chosen = self._family.along_gradient
        if self._place in chosen:
            return self._numerical() if chosen[self._place] else []
        rules = []
        if share < _WORTHWHILE_SHARE:
            accuracy = self._family.accuracy
            rules = [
                Numerical(self._problem, kink, self._direction, accuracy, _WORTHWHILE_WIDTH)
                for kink in self._kinks
            ]
        chosen[self._place] = bool(rules) and all(rule.accurate for rule in rules)
        return rules if chosen[self._place] else []

    def _numerical(self) -> Sequence[Part]:
        problem, family, direction = self._problem, self._family, self._direction
        if family.laguerre is None:
            return [Numerical(problem, kink, direction, family.accuracy) for kink in self._kinks]
        return [
            Laguerre(problem, kink, direction, family.laguerre, family.newton_tol)
            for kink in self._kinks
        ]


def _within(option: es.Option, direction: Array, factors: tuple[int, ...]) -> Array:
    """The part of a direction that moves these factors alone."""
    # Under every construction, a coordinate of the noise drives one factor only.
    used = np.flatnonzero(direction)
    axes = np.zeros((len(used), len(direction)))
    axes[np.arange(len(used)), used] = 1.0
    kept = np.zeros(len(direction))
    kept[used] = option.normals(axes)[:, :, factors].any(axis=(1, 2))
    return np.asarray(direction * kept)
