"""Continuous exercise, as the limit of Bermudan options on finer and finer dates.

With periods of length h, the value of waiting falls short of its limit by about c h^p. The order p
is 1 where the holder stops smoothly (Howison 2007, "A matched asymptotic expansions approach to
continuity corrections for discretely sampled options. Part 2"), and 1/2 where exercise is at a
jump or a peak of the payoff, as for a barrier (Broadie, Glasserman and Kou 1997). If the value
rises by D when the periods are cut to a quarter, D / (4^p - 1) is still missing.

A third set of dates shows the order. Every order between the expected and the observed one, and
some way beyond, is taken as possible: the value is in the middle of what they give, and the
interval holds them all.
"""

import math
from typing import NamedTuple

import numpy as np
from attrs import evolve

import estimand as es
from estimand.plugin import Estimator, Kink, Run, missed, offers
from estimand_lsm import _bounds as bounds

_SPAN = 2  # The halvings between the two Bermudans that are extrapolated. One would double noise.
_MAX_DATES = 1100  # The upper bound costs about their square.
_PILOT_PATHS = 2**13  # They give the value to a per cent, and a first guess at the dates' bias.
# The observed order is held within these. Below, the values have not begun to settle; above, the
# little that is missing no longer depends on the order.
_LEAST_ORDER, _MOST_ORDER = 0.35, 2.0
# A slower term hides at first behind a faster one, so the order may end up this much farther from
# the expected one than it now seems. The margins were set on exact values of random options.
_OVERSHOOT, _MARGIN_BELOW, _MARGIN_ABOVE = 1.5, 0.05, 0.15
_CLEAR = 1.5  # Times their error bars. Noise seldom moves three values so far from every order.
_LEAST_CONVEX_ORDER = 0.85  # A convex payoff has the order 1, but may seem so slow on few dates.
_TYPICAL_SPREAD = 0.1  # Of the rise D: the half-width that those margins usually give.
# The shares of a tolerance for the dates' bias, and for the fine and the coarse Bermudan. The last
# two weigh about 4/3 and 1/3 in the result, and each usually ends well within its share.
_BIAS_SHARE, _FINE_SHARE, _COARSE_SHARE = 0.5, 0.55, 0.7
# If those shares prove too large, they are cut to this part of what seems to fit, down to a limit.
_TIGHTER, _LEAST_TIGHTENING = 0.7, 0.2

_EXTRAPOLATED = "extrapolated from {:,} exercise dates"
_BOUNDS_APART = (
    "The bounds on the exercise policy could not be brought closer. Raise n or the tolerance, or "
    "give LSM a richer basis."
)
_TOO_FEW_DATES = (
    f"It takes at most sqrt(n) exercise dates, and {_MAX_DATES:,}. Raise n or the tolerance."
)
_SHARES_OF_CALLS = 4  # A limit on calls must serve three Bermudans, and their training.


class _Limit(NamedTuple):
    """The value of waiting under continuous exercise, and the dates' part in its error."""

    estimate: es.Estimate
    spread: float
    settled: bool


class DateExtrapolation:
    """One American option with one payoff, in one run.

    `method` prices each Bermudan, and `lower_only`, which has no upper bound, helps to plan.
    """

    def __init__(
        self, method: Estimator, lower_only: Estimator, option: es.American, run: Run
    ) -> None:
        self._method, self._lower_only, self._option, self._run = method, lower_only, option, run
        self._immediate, self._spent = float(option.immediate_value), 0
        self._order = 0.5 if offers(option.payoff, Kink) and option.payoff.digital else 1.0
        self._first_dates = len(option.bermudan().times)
        # The bias falls like 1 / dates and the noise like 1 / sqrt(n), so few paths need few dates.
        self._last_level = self._level_of(min(math.sqrt(run.budget.cap), _MAX_DATES))
        self._known: dict[int, es.Estimate] = {}

    def estimate(self) -> es.Estimate:
        budget = self._run.budget
        if not budget.has_tolerance:
            level = max(self._last_level - _SPAN, _SPAN)
            return self._finished(self._limit(level, None))
        level, allowed = self._plan()
        best, tightening = None, 1.0
        while True:
            limit = self._limit(level, tightening * allowed)
            result = self._finished(limit)
            if budget.met_by(result) and limit.settled:
                return evolve(result, converged=not result.warnings)
            best = result if best is None or result.error < best.error else best
            self._run.report(best)
            allowed = float(budget.tolerance(result.value)) or allowed
            own, room = float(limit.estimate.error) - limit.spread, allowed - limit.spread
            if limit.settled and room > (1 - _BIAS_SHARE) * allowed / 2:
                # The dates will do, and the Bermudans need to be more accurate.
                why = _BOUNDS_APART
                if not self._known[level].converged or tightening < _LEAST_TIGHTENING:
                    break
                tightening *= min(room / own, 1.0) * _TIGHTER
                del self._known[level], self._known[level - _SPAN]
            elif own > max(allowed, limit.spread) and not self._known[level].converged:
                why = _BOUNDS_APART  # More dates would only widen a Bermudan's own interval.
                break
            elif level == self._last_level:
                why = _TOO_FEW_DATES
                break
            else:
                more = max(self._halvings_for(limit.spread, allowed), 1)
                level = min(level + more, self._last_level)
        best = evolve(best, evaluations=self._spent)
        return evolve(best, converged=False) if budget.met_by(best) else missed(budget, best, why)

    def _level_of(self, dates: float) -> int:
        """The last level with at most so many dates, if it is far enough up to extrapolate."""
        return max(int(math.log2(dates / self._first_dates)), _SPAN)

    def _plan(self) -> tuple[int, float]:
        """The first level to try, and the error that the tolerance allows, from small runs."""
        budget = es.Budget(min(_PILOT_PATHS, self._run.budget.cap))
        coarse, fine = (self._priced(k, self._lower_only, budget, "pilot") for k in (0, _SPAN))
        allowed = float(self._run.budget.tolerance(max(fine.value, self._immediate)))
        rise = fine.value - coarse.value - math.hypot(fine.stderr or 0.0, coarse.stderr or 0.0)
        spread = _TYPICAL_SPREAD * rise / self._order
        return min(_SPAN + self._halvings_for(spread, allowed), self._last_level), allowed

    def _halvings_for(self, spread: float, allowed: float) -> int:
        """How often the periods must be halved for the dates' bias to fit its share."""
        if not 0 < _BIAS_SHARE * allowed < spread:
            return 0
        return math.ceil(math.log2(spread / (_BIAS_SHARE * allowed)) / self._order)

    def _priced(self, level: int, method: Estimator, budget: es.Budget, label: str) -> es.Estimate:
        if (share := self._run.calls_left / _SHARES_OF_CALLS) < budget.cap:
            budget = budget.scaled(n=max(int(share), 1))
        run = self._run.child(label, level, budget=budget)
        result = run.estimate(self._option.bermudan(level), method)
        self._spent += result.evaluations
        return result

    def _budget(self, allowed: float | None, share: float) -> es.Budget:
        budget = self._run.budget
        # At the order 1/2 the Bermudans weigh about twice as much.
        return es.Budget(budget.n, atol=share * self._order * allowed) if allowed else budget

    def _value(self, level: int, budget: es.Budget) -> es.Estimate:
        """A level's Bermudan, to this budget unless it was priced before."""
        if level not in self._known:
            self._known[level] = self._priced(level, self._method, budget, "dates")
        return self._known[level]

    def _limit(self, level: int, allowed: float | None) -> _Limit:
        coarse = self._value(level - _SPAN, self._budget(allowed, _COARSE_SHARE))
        fine = self._value(level, self._budget(allowed, _FINE_SHARE))
        # The third only shows the order, so it needs no upper bound.
        third = 1 if level == _SPAN else max(level - 2 * _SPAN, 0)
        other = self._known.get(third) or self._priced(
            third, self._lower_only, self._budget(allowed, _FINE_SHARE), "order"
        )
        observed = _observed_orders({level: fine, level - _SPAN: coarse, third: other})
        slowest, fastest = _possible_orders(self._order, observed, _is_convex(self._option.payoff))
        most, least = (1 / (2 ** (_SPAN * p) - 1) for p in (slowest, fastest))
        return _extrapolated(fine, coarse, least, most, observed.settled)

    def _finished(self, limit: _Limit) -> es.Estimate:
        lower, confidence = limit.estimate, self._run.confidence
        warnings = [
            warning
            for each in self._known.values()
            for warning in each.warnings
            if es.Diagnostic.of(warning) is not es.Diagnostic.TOLERANCE_MISSED
        ]
        if not limit.settled:
            warnings.append(
                es.Diagnostic.TIME_STEP_BIAS.warning(
                    "The value still rises steadily as exercise dates are added, so the error may "
                    "not cover continuous exercise. Give a tighter tolerance, or a larger n."
                )
            )
        floored = bounds.at_least(lower.at(confidence), self._immediate)
        upper = lower.upper and bounds.at_least(lower.upper.at(confidence), self._immediate)
        dates = len(self._option.bermudan(max(self._known)).times)
        details = {**lower.details, "dates": dates, "dates_error": limit.spread}
        details["lower"] = max(self._known[max(self._known)].value, self._immediate)
        if upper is not None:
            details["upper"] = upper.value + upper.bias
        return evolve(
            floored,
            upper=upper,
            details=details,
            evaluations=self._spent,
            notes=(_EXTRAPOLATED.format(dates), *lower.notes),
            warnings=tuple(dict.fromkeys(warnings)),
        )


def _is_convex(payoff: object) -> bool:
    """Whether the payoff is known to be convex in the prices, so that the order is 1."""
    if not isinstance(payoff, es.Call | es.Put) or callable(payoff.strike):
        return False
    extreme = es.Best if payoff.sign > 0 else es.Worst
    return payoff.on is None or isinstance(payoff.on, es.Basket | extreme)


class _Observed(NamedTuple):
    """The orders p for which c h^p fits three levels, to within their standard errors."""

    lowest: float
    highest: float
    settled: bool  # False if even the whole error bars allow no order from the least up.


def _observed_orders(levels: dict[int, es.Estimate]) -> _Observed:
    low, middle, high = (levels[k] for k in sorted(levels))
    orders = np.linspace(_MOST_ORDER, _LEAST_ORDER, 64)
    first, second, third = 2.0 ** -np.outer(sorted(levels), orders)
    ratios = (second - third) / (first - second)  # Of the later rise to the earlier.
    misfits = high.value - middle.value - ratios * (middle.value - low.value)
    weights = np.array([ratios, 1 + ratios, np.ones(ratios.size)]).T
    noise = np.hypot.reduce(weights * [each.stderr or 0.0 for each in (low, middle, high)], axis=1)
    fitting = orders[np.abs(misfits) <= np.maximum(noise, np.abs(misfits).min())]
    settled = misfits[-1] <= _CLEAR * weights[-1] @ [each.error for each in (low, middle, high)]
    return _Observed(float(fitting.min()), float(fitting.max()), bool(settled))


def _possible_orders(expected: float, observed: _Observed, convex: bool) -> tuple[float, float]:
    """The slowest and the fastest order that the interval allows for."""
    nearest = min(max(expected, observed.lowest), observed.highest)
    feared = max(expected - _OVERSHOOT * (expected - nearest), min(nearest, 0.5))
    # Noise may hide a slower order, but not one that the payoff rules out.
    hidden = max(observed.lowest, _LEAST_CONVEX_ORDER if convex else 0.5)
    slowest, fastest = min(expected, feared, hidden), max(expected, nearest)
    return slowest - _MARGIN_BELOW * expected, fastest + _MARGIN_ABOVE * expected


def _extrapolated(
    fine: es.Estimate, coarse: es.Estimate, least: float, most: float, settled: bool
) -> _Limit:
    """``fine + k (fine - coarse)``, with an interval for every k from `least` to `most`."""
    weight, rise = (least + most) / 2, fine.value - coarse.value
    spread = (most - least) / 2 * abs(rise)

    def combined(top: es.Estimate, bottom: es.Estimate, bias: float) -> es.Estimate:
        parts = (1 + weight) * (top.stderr or 0.0), weight * (bottom.stderr or 0.0)
        return es.Estimate(
            value=top.value + weight * (top.value - coarse.value),
            stderr=math.hypot(*parts),
            dof=min(top.dof, bottom.dof),
            bias=spread + (1 + weight) * top.bias + weight * bottom.bias + bias,
            confidence=fine.confidence,
        )

    # The coarse policy's shortfall would be taken for part of the rise.
    above = coarse.upper or coarse
    lower = combined(fine, above, weight * max(above.value - coarse.value, 0.0))
    upper = fine.upper and combined(fine.upper, coarse, 0.0)
    notes = tuple(note for note in fine.notes if note != bounds.BRACKET)
    return _Limit(evolve(lower, upper=upper, details=fine.details, notes=notes), spread, settled)
