"""Backward induction: a policy from one sample of paths."""

import math

import numpy as np
from attrs import evolve, frozen

import estimand as es
from estimand.plugin import Array, Indices, Seed, kernel
from estimand_lsm._boundary import BoundaryRule
from estimand_lsm._floor import Floor
from estimand_lsm._lognormal import European
from estimand_lsm._martingale import MartingaleIncrements
from estimand_lsm._paths import Backwards
from estimand_lsm._powers import Powers
from estimand_lsm._rare.tilt import Tilt, drifting, follow, random_legs
from estimand_lsm._regression import Fit, Regression, deviation_of, unit_of
from estimand_lsm._rule import RegressionRule, Rule, Stage, complement, exercise_after_start, taken

_SUMMARY_POINTS = 4096  # Enough for a range or a standard deviation to two digits.


@frozen(eq=False)
class Training:
    """A rule, and what it did on the paths that it was fitted to, waiting at time 0.

    Attributes
    ----------
    rule : Rule
    in_sample : float
        The regression's in-sample estimate of the value of waiting at time 0.
    mean, stderr : float
        The mean of the cash flows, and its standard error.
    deviation : float
        The standard deviation of the cash flows less the rule's control variate.
    exercised : ndarray, shape (dates,)
        How many paths were exercised on each date.
    paths : int
    probabilities : ndarray, shape (dates,)
        The probability of exercise on each date.
    tilt : Tilt or None
        The drifts under which to price the rule, if the option seldom pays.
    """

    rule: Rule
    in_sample: float
    mean: float
    stderr: float
    deviation: float
    exercised: Indices
    paths: int
    probabilities: Array
    tilt: Tilt | None = None

    def under(self, tilt: Tilt, european: European | None, seed: Seed, count: int) -> "Training":
        """The same rule, fitted on paths from other states, as `count` tilted paths value it."""
        option = self.rule.option
        walk = drifting(option, tilt.drawn(seed, count), random_legs(option, seed, count))
        values, probabilities = follow(self.rule, option, tilt, european, walk, count)
        mean, deviation = float(values.mean()), deviation_of(values)
        stderr = deviation / math.sqrt(min(count, self.paths))
        return Training(
            self.rule,
            mean,
            mean,
            stderr,
            deviation,
            self.exercised,
            self.paths,
            probabilities,
            tilt,
        )


def train(
    option: es.Bermudan,
    walk: Backwards,
    regression: Regression,
    control: European | MartingaleIncrements,
    *,
    on_values: bool,
) -> Training:
    """Fit the value of waiting at each date, from the last to the first.

    Longstaff and Schwartz (2001) regress the cash flows that the later decisions realise, on the
    paths where exercise could pay. With `on_values`, Tsitsiklis and Van Roy (2001) regress the next
    date's estimated value, on all paths: Algorithm 2.40 of the lecture notes.

    Below, `flows` holds each path's cash flow under the later decisions, less its control variate,
    and `values` holds that algorithm's V_(i+1,j).
    """
    european = control if isinstance(control, European) else None
    increments = control if isinstance(control, MartingaleIncrements) else None
    last, floor = len(option.times) - 1, Floor.of(option)
    states, shocks = next(walk)
    values = option.exercise_value(last, states)
    count, stops = len(values), np.where(values > 0, last, last + 1)
    flows = values.copy() if european is None else np.zeros(count)
    powers, ends = None if european is None else Powers.of(european), states[:, 0].copy()
    stages, scaled = [Stage(span=_span(states))], False
    start = np.tile(option.model.initial_state[:, np.newaxis], count).T
    for date in range(last - 1, -2, -1):
        later_shocks, (states, shocks) = shocks, next(walk, (start, shocks))
        terms = None if increments is None else increments(states, later_shocks)
        paid = exercise_after_start(option, date, states, floor)
        inside, gain = _candidates(paid, european, date, states)
        if not scaled and (scaled := bool(paid.any() or values.any())):
            regression = evolve(regression, unit=unit_of(np.maximum(paid, values)))
        if inside.size:
            if powers is None:
                fit, fitted = _fit_part(regression, date, states, flows, terms, inside)
            else:
                near, stopped_on = taken(states, inside), np.minimum(stops[inside], last)
                hedged = powers.hedged(flows[inside], date, near[:, 0], stopped_on, ends[inside])
                fit, fitted, _ = regression.fit(date, near, hedged)
            deviation = _residual_deviation(flows, inside, fitted, regression.unit)
            stage, advantage = Stage(fit, deviation=deviation, span=_span(states)), gain - fitted
        else:
            stage, advantage = Stage(span=_span(states)), gain
        if terms is not None and inside.size < count and option.legs[date + 1].steps:
            outside = complement(inside, count)
            stage = evolve(
                stage, outside=_fit_part(regression, date, states, flows, terms, outside)[0]
            )
        if date >= 0 and option.times[date] > 0:
            if on_values:
                fit, fitted, _ = regression.fit(date, states, values)  # Steps (i) and (ii).
                stage, advantage = evolve(stage, whole=fit), (paid - fitted)[inside]
                values = np.maximum(paid, fitted)  # Step (iii): equation (2.24).
            stopping = (advantage >= 0).nonzero()[0]
            stopped = inside[stopping]
            flows[stopped], stops[stopped] = gain[stopping], date
            if powers is not None:
                ends[stopped] = states[stopped, 0]
        stages.append(stage)
    ordered, mean, deviation = (
        (*stages[-2::-1], stages[-1]),
        float(flows.mean()),
        deviation_of(flows),
    )
    stderr = deviation / count**0.5
    if isinstance(control, European):
        boundary = BoundaryRule.of(option, ordered, control, regression.run.seed.child("controls"))
        rule: Rule = boundary
        mean, deviation = mean + float(control.value(-1, start[:1, 0])[0]), boundary.deviation
    else:
        rule = RegressionRule(option, ordered, control, floor)
    in_sample = float(values.mean()) if on_values else mean
    exercised = np.bincount(stops, minlength=last + 2)[:-1]
    return Training(rule, in_sample, mean, stderr, deviation, exercised, count, exercised / count)


def _candidates(
    paid: Array, european: European | None, date: int, states: Array
) -> tuple[Indices, Array]:
    """The paths on which exercise beats a sure lower bound on waiting, and by how much."""
    inside = (paid > 0).nonzero()[0]
    if european is None:
        return inside, paid[inside]
    return _above(paid, inside, european.value(date, states[:, 0].take(inside)))


@kernel
def _above(paid: Array, paths: Indices, bounds: Array) -> tuple[Indices, Array]:
    """Those `paths` that pay more than their `bounds`, and by how much; both are overwritten."""
    kept = 0
    for i in range(paths.size):  # Without a branch, which would often be mispredicted.
        excess = paid[paths[i]] - bounds[i]
        paths[kept], bounds[kept] = paths[i], excess
        kept += excess > 0
    return paths[:kept], bounds[:kept]


def _span(states: Array) -> tuple[float, float]:
    return _extremes(np.ascontiguousarray(states[:_SUMMARY_POINTS, 0]))


# On a small sample, the overhead of NumPy's reductions would be most of a date's cost.
@kernel
def _extremes(prices: Array) -> tuple[float, float]:
    low = high = prices[0]
    for price in prices:
        low, high = min(low, price), max(high, price)
    return low, high


@kernel
def _residual_deviation(flows: Array, inside: Indices, fitted: Array, unit: float) -> float:
    """The root mean square distance of the flows inside from their fit."""
    count, squares = min(inside.size, _SUMMARY_POINTS), 0.0
    for i in range(count):
        squares += ((flows[inside[i]] - fitted[i]) / unit) ** 2
    return unit * math.sqrt(squares / count)


def _fit_part(
    regression: Regression,
    date: int,
    states: Array,
    flows: Array,
    terms: Array | None,
    part: Indices,
) -> tuple[Fit, Array]:
    """Fit the flows of some of the paths, and subtract their control variate, in place."""
    if terms is None:
        return regression.fit(date, taken(states, part), flows[part])[:2]
    fit, fitted, flows[part] = regression.fit(
        date, taken(states, part), flows[part], terms.take(part, axis=1)
    )
    return fit, fitted
