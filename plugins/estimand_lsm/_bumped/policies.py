"""What `LSM` hands to the finite differences of a Bermudan or an American.

An American is ``fine + (fine - coarse) / 3``, from two Bermudans whose periods differ fourfold, and
a share of the rise ``fine - coarse`` bounds the error of that, for each Greek as for the price.

That fails within a few steps of the exercise boundary, where an American's gamma jumps and a
Bermudan's does not. The chance of exercise on the first date tells where today's state lies: it is
72% on the boundary, whatever the period (Broadie, Glasserman and Kou 1997, "A continuity correction
for discrete barrier options": the two boundaries are 0.58 standard deviations of a step apart).
"""

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
from attrs import frozen

import estimand as es
from estimand.plugin import Array, Combination, Estimator, Kink, Noise, Problem, Run, offers
from estimand_lsm import _bounds as bounds
from estimand_lsm._bumped.bermudan import BermudanPolicies, NewTrainer

Contract = es.Bermudan | es.American

_SPAN = 2  # The halvings between the two Bermudans. One would double their noise.
_FIRST_LEVEL = 3  # Usually 32 dates and 8. On fewer, a Greek's rise does not show its limit.
_MAX_DATES = 1100  # As for the price.
# The upper bound costs about the square of the dates, so past this level the policy's shortfall is
# taken to grow like their root. Upper bounds on 32 to 512 dates grew so, and they overstate it.
_LAST_BOUNDED_LEVEL = 4
# For a payoff that is stopped smoothly, the order is 1 and a third of the rise is missing. The
# error allowed covers the orders from 0.75 on. At a jump the order is 1/2, and all of it is.
_SMOOTH_WEIGHTS, _JUMP_WEIGHTS = (1 / 3, 0.22), (1.0, 0.5)
# Chances of exercise on the first date. Between these, today's state is too near the boundary.
_SURELY_WAITS, _SURELY_EXERCISED = 0.05, 0.97
# If it is so for the coarse Bermudan alone, its Greeks swing, and this much more is error.
_NEAR_BOUNDARY = 0.4
_FEW_PAYING = 16  # Fewer paths that pay anything cannot fit even a small basis.

_ALLOWED_FOR = "a Greek's error allows for the exercise policy's shortfall, but cannot bound it"
_LEFT_OUT = "the error leaves out the exercise policy's shortfall, which upper=True allows for"
_ON_THE_BOUNDARY = es.Diagnostic.UNRELIABLE_ERROR.warning(
    "Today's state is too near the exercise boundary to tell on which side it lies, and the Greeks "
    "differ between the sides. Move the spot a little either way."
)
_POOR_FIT = es.Diagnostic.POOR_FIT.warning(
    "Almost no training path paid anything, so the exercise policy is unreliable. Raise training, "
    "unless the option is worthless."
)


@frozen
class _Known(Problem):
    """A value that needs no noise."""

    value: float

    @property
    def noise(self) -> Noise:
        return Noise.normals(0)

    @property
    def constant(self) -> bool:
        return True

    def evaluate(self, noise: Array) -> Array:
        return np.full(len(noise), self.value)


class _SideBySide(Combination):
    """The terms as separate outputs, on shared noise and time grids."""

    __slots__ = ()

    def evaluate(self, noise: Array) -> Array:
        leading = self.noise.leading
        return np.array([term.evaluate(leading(noise, term.noise)) for term in self.terms]).T


def _immediate(contract: Contract) -> float:
    if isinstance(contract, es.American):
        return float(contract.immediate_value)
    return bounds.immediate_value(contract)


class _OnePayoff:
    """A contract with one payoff: exercised today, or a weighted sum of Bermudans that wait."""

    def __init__(
        self, new: NewTrainer, contract: Contract, bumped: Sequence[Contract], run: Run
    ) -> None:
        self._new, self._contract, self._bumped, self._run = new, contract, bumped, run
        self._fitted: dict[int, BermudanPolicies] = {}
        self.levels, self._last_level = [0], 0
        jumps = offers(contract.payoff, Kink) and contract.payoff.digital
        self._order, self._weights = (0.5, _JUMP_WEIGHTS) if jumps else (1.0, _SMOOTH_WEIGHTS)
        self.shortfall: float | None = 0.0
        if isinstance(contract, es.Bermudan):
            self._decide_on_dates()
            return
        budget = run.budget
        most = min(math.sqrt(budget.cap), _MAX_DATES) / len(contract.bermudan().times)
        self._last_level = max(int(math.log2(most)), _FIRST_LEVEL)
        self._settle(_FIRST_LEVEL if budget.has_tolerance else self._last_level - _SPAN)

    def _on_dates(self, contract: Contract, level: int) -> es.Bermudan:
        if isinstance(contract, es.Bermudan):
            return contract
        like = self._contract if isinstance(self._contract, es.American) else None
        return contract.bermudan(level, like=like)

    def _policies(self, level: int) -> BermudanPolicies:
        if level not in self._fitted:
            option, *bumped = (self._on_dates(c, level) for c in (self._contract, *self._bumped))
            run = self._run.child(level)
            self._fitted[level] = BermudanPolicies(self._new, option, bumped, run)
        return self._fitted[level]

    def _decide_on_dates(self) -> None:
        """Whether a Bermudan is exercised at time 0. Its value has a kink where that changes."""
        self.now = self.doubtful = False
        if immediate := _immediate(self._contract):
            pilot = self._policies(0).pilot()
            self.now = pilot.value < immediate
            self.doubtful = abs(pilot.value - immediate) < 2 * pilot.error

    def _settle(self, least: int) -> None:
        """Take an American's dates from this level on, until today is clear of the boundary."""
        immediate = _immediate(self._contract)
        for level in range(max(least, _FIRST_LEVEL), self._last_level + 1):
            self.levels = [level, level - _SPAN]
            fine = self._policies(level)
            self.now = fine.first_exercise() > _SURELY_EXERCISED
            if self.now:  # Exercise may be sure only because of what happens on that date.
                pilot = fine.pilot()
                self.now = pilot.value - pilot.error < immediate
            self.doubtful = not self.now and fine.first_exercise() > _SURELY_WAITS
            if not self.doubtful:
                break
        coarse = self._policies(self.levels[1])
        self._coarse_is_near = coarse.first_exercise() > _SURELY_WAITS

    @property
    def spent(self) -> int:
        return sum(each.spent for each in self._fitted.values())

    @property
    def poorly_fitted(self) -> bool:
        return (
            not self.now and self._policies(self.levels[0]).training.exercised.sum() < _FEW_PAYING
        )

    def problems(self, contract: Contract) -> tuple[Problem, Problem]:
        """A bumped contract's value, and the error of its dates."""
        if self.now:
            return _Known(_immediate(contract)), _Known(0.0)
        parts = [self._policies(k).waiting(self._on_dates(contract, k)) for k in self.levels]
        if len(parts) == 1:
            return parts[0], _Known(0.0)
        missing, error = self._weights
        error += _NEAR_BOUNDARY * self._coarse_is_near
        return Combination(parts, [1 + missing, -missing]), Combination(parts, [error, -error])

    def add_dates(self, excess: float) -> bool:
        if self.now or excess <= 1 or self.levels[0] >= self._last_level:
            return False
        more = math.ceil(min(math.log2(excess) / self._order, self._last_level))
        self._settle(min(self.levels[0] + more, self._last_level))
        return True

    def improve(self, allowed: float) -> bool:
        if self.now:
            return False
        before = [self._policies(level).training for level in self.levels]
        # The two shortfalls enter with opposite signs, so the larger part bounds their sum.
        weights = [1 + self._weights[0], self._weights[0]] if len(before) > 1 else [1.0]
        found = []
        for level, weight in zip(self.levels, weights, strict=True):
            bounded = self._policies(min(level, _LAST_BOUNDED_LEVEL))
            factor = weight * 2 ** (max(level - _LAST_BOUNDED_LEVEL, 0) / 2)
            if (bound := bounded.improve(allowed / factor)) is not None:
                found.append(factor * bound)
            self._policies(level).train_like(bounded)
        self.shortfall = max(found, default=None)
        after = [self._policies(level).training for level in self.levels]
        return any(map(operator.is_not, before, after))


class Policies:
    """The policies of each payoff of a contract; see `FittedPolicies`."""

    def __init__(
        self,
        new: NewTrainer,
        method: Estimator,
        contract: Contract,
        bumped: Sequence[Problem],
        run: Run,
    ) -> None:
        self.method, self._contract = method, contract
        own, *others = map(self._singly, (contract, *bumped))
        self._payoffs = [
            _OnePayoff(new, one, [each[k] for each in others], run) for k, one in enumerate(own)
        ]
        # Each entry holds its contract, whose id is then not used again.
        self._known: dict[int, tuple[Problem, list[tuple[Problem, Problem]]]] = {}

    def _singly(self, problem: Problem) -> Sequence[Contract]:
        own = self._contract
        if isinstance(problem, es.Bermudan | es.American) and type(problem) is type(own):
            if not isinstance(own.payoff, tuple) and not isinstance(problem.payoff, tuple):
                return [problem]
            if len(parts := problem.singly()) == len(own.singly()):
                return parts
        raise es.InvalidInput(
            f"build must give a {type(own).__name__} with as many payoffs for every x; got "
            f"{problem!r:.120}."
        )

    def _problem(self, contract: Problem, which: int) -> Problem:
        if id(contract) not in self._known:
            pairs = zip(self._payoffs, self._singly(contract), strict=True)
            self._known[id(contract)] = contract, [each.problems(one) for each, one in pairs]
        parts = [each[which] for each in self._known[id(contract)][1]]
        listed = isinstance(self._contract.payoff, tuple)
        return _SideBySide(parts, [1.0] * len(parts)) if listed else parts[0]

    def followed(self, contract: Problem) -> Problem:
        return self._problem(contract, 0)

    def dates_error(self, contract: Problem) -> Problem | None:
        return self._problem(contract, 1) if isinstance(contract, es.American) else None

    def _changed(self, change: Callable[[int, _OnePayoff], bool]) -> bool:
        if changed := sum(change(k, each) for k, each in enumerate(self._payoffs)):
            self._known.clear()
        return bool(changed)

    def add_dates(self, excess: Array) -> bool:
        return self._changed(lambda k, each: each.add_dates(float(excess[k])))

    def improve(self, allowed: Array) -> bool:
        return self._changed(lambda k, each: each.improve(float(allowed[k])))

    @property
    def shortfall(self) -> Array:
        return np.array([each.shortfall or 0.0 for each in self._payoffs])

    @property
    def exercised(self) -> list[bool]:
        return [each.now for each in self._payoffs]

    @property
    def evaluations(self) -> int:
        return sum(each.spent for each in self._payoffs)

    @property
    def notes(self) -> tuple[str, ...]:
        if not (waiting := [each for each in self._payoffs if not each.now]):
            return ("exercised at once",)
        return (_LEFT_OUT if waiting[0].shortfall is None else _ALLOWED_FOR,)

    @property
    def warnings(self) -> tuple[str, ...]:
        doubtful = any(each.doubtful for each in self._payoffs)
        poor = any(each.poorly_fitted for each in self._payoffs)
        return (_ON_THE_BOUNDARY,) * doubtful + (_POOR_FIT,) * poor
