"""Which policies one run fits: on how many paths, from where, and by which regression."""

import math
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

import estimand as es
from estimand.plugin import Array, Run, Sample, date_to_date, until_accurate
from estimand_lsm import _bounds as bounds
from estimand_lsm import _paths as paths
from estimand_lsm._dual import Gap
from estimand_lsm._fitting.features import DefaultBasis
from estimand_lsm._fitting.martingale import MartingaleIncrements
from estimand_lsm._fitting.regression import Regression
from estimand_lsm._fitting.training import Training, train
from estimand_lsm._notes import algorithm_2_40
from estimand_lsm._rare.search import Found, Search
from estimand_lsm._shortcuts.floor import Floor
from estimand_lsm._shortcuts.lognormal import European
from estimand_lsm._shortcuts.premium import train_on_premium

if TYPE_CHECKING:
    from estimand_lsm._lsm import LSM

MAX_TRAINING_NUMBERS = 2**28  # 2 GiB: the training paths are held in memory together.
_DEFAULT_TRAINING_NUMBERS = 2**25  # 256 MiB, unless the user sets `training`.
# Below this range a policy is mostly noise; above it, the basis limits the policy more than noise.
LEAST_TRAINING, MOST_TRAINING = 2**12, 2**17
# The training and inner paths of each level that a tolerance tries. The duality gap falls about
# as the inverse of each, so a level is four times the last.
SAMPLE_SIZES = ((2**13, 2**7), (2**15, 2**9), (2**17, 2**11), (2**19, 2**12))
_MOST_OUTER = 2**15  # A gap that so many paths cannot resolve is lost in the inner paths' noise.
# Of limited calls, training takes one in so many; but fewer paths than these fit no policy.
_CALLS_OVER_TRAINING, _LEAST_LIMITED = 3, 128
_LEAST_CALLS_FOR_SHORTCUTS = 2**14  # They have pilots of some thousands of paths.
_OPEN_STEPS = 16  # The least on the training grid, when the steps are ours to choose.
FEW_PAYING = 16  # Fewer paths that pay anything cannot fit even a small basis.
# If a smaller share of the paths pays, importance sampling was measured to beat the martingale
# control, and the European one. Its search is repaid in a run of this many plain paths.
_RARE_SHARE, _RARE_SHARE_WITH_EUROPEAN, _LONG_RUN = 0.05, 0.02, 2**18
_TILTED_PILOT = 2**12  # It values a policy to a few per cent, which is enough to plan by.


class Trainer:
    """Fits the policies of one option with one payoff, and counts the paths that this takes."""

    def __init__(self, method: "LSM", option: es.Bermudan, run: Run) -> None:
        self.method, self.option, self.run, self.budget = method, option, run, run.budget
        # The shortcuts for a call or put change the policy. Whoever names a basis, or Algorithm
        # 2.40, asks for that regression's own policy, however the payoff is written.
        self._shortcuts = method.basis is None and method.rule == "longstaff-schwartz"
        self._shortcuts &= run.calls_left >= _LEAST_CALLS_FOR_SHORTCUTS
        self.european = European.of(option) if self._shortcuts else None
        self.default = DefaultBasis.of(option)
        self.immediate, self.spent = bounds.immediate_value(option), 0
        self.searched = False
        self.found: Found | None = None
        self.origins: Array | None = None  # Where the training paths start, if not at the model's.
        # The sampler and the basis refuse now, if they are going to.
        Sample(self._gridded(0).european, method.sampler, run.seed)
        state = option.model.initial_state
        self.size = 0
        if method.basis is not None:
            self.size = method.basis.on_states(np.outer(np.linspace(0.5, 1.5, 64), state)).size

    def policy(self, level: int) -> Training:
        """The policy of one of the levels that a tolerance tries, or the one that a size gets."""
        tolerance = self.budget.has_tolerance
        return self.trained(
            SAMPLE_SIZES[level][0] if tolerance else _training_for(self.budget.cap), level
        )

    def best_policy(self, first: Training, allowed: float) -> tuple[Training, int, float | None]:
        """One that falls short by at most `allowed` if possible; its level, and any bound."""
        training, level, before = first, 0, math.inf
        sizes = [each for each in SAMPLE_SIZES if each[0] <= self.budget.cap] or SAMPLE_SIZES[:1]
        while True:
            left, bound = len(sizes) - 1 - level if math.isfinite(allowed) else 0, None
            if self.method.upper:
                gap = self.gap(training, self.method.inner or sizes[level][1], allowed, level)
                bound = max(gap.value + gap.error, 0.0)
                done = bound <= allowed or hopeless(gap, allowed, left, before)
                before = gap.value + gap.error / 2
            else:
                done = training.paths >= training_needed(training, allowed)
            if done or not left:
                return training, level, bound
            level += 1
            training = self.policy(level)

    def gap(self, training: Training, inner: int, allowed: float, level: int) -> es.Estimate:
        """The policy's duality gap, well enough to tell whether it is within `allowed`."""
        sample = Gap(training, inner, self.run.child("upper", level))
        if self.method.outer:
            gap = sample.advance(self.method.outer).at(self.run.confidence)
        else:
            atol = allowed / 4 if math.isfinite(allowed) else None
            budget = es.Budget(_MOST_OUTER if atol else _MOST_OUTER // 16, atol=atol, rtol=0.4)
            gap = until_accurate(self.run.child("gap", budget=budget), sample.advance, first=256)
        self.spent += gap.evaluations
        return gap

    def _exercise_margin(self, training: Training) -> float:
        """How far waiting surely falls below exercise at time 0: an error that does not show."""
        return max(self.immediate - training.mean - 6 * training.stderr, 0.0)

    def allowed(self, training: Training) -> float:
        """The error that the tolerance allows in the value of waiting at time 0."""
        tolerance = float(self.budget.tolerance(max(training.mean, self.immediate)))
        return tolerance + self._exercise_margin(training) / 2

    def _gridded(self, level: int) -> es.Bermudan:
        """The option on the time grid of a level's training, if its steps are open."""
        stepping = self.option.european.stepping
        if stepping is None or not stepping.open:
            return self.option
        wanted = math.ceil(math.log2((_OPEN_STEPS << level) / sum(stepping.counts)))
        halvings = clipped(wanted, 0, stepping.most_halvings)
        pair, counts = date_to_date(self.option.european), (n << halvings for n in stepping.counts)
        stepped = pair.cheap if pair else self.option.european.on_grid(tuple(counts))
        assert isinstance(stepped, es.Option)
        return evolve(self.option, model=stepped.model, steps=stepped.steps)

    def _numbers(self, count: int) -> int:
        """The numbers that training holds for each of `count` paths."""
        return paths.held_numbers(self._gridded(0)) + (self.size or self.default.size(count)) + 8

    def affordable(self, wanted: int) -> int:
        """The user's number of training paths, or as many of those wanted as the limits allow."""
        most = max(_DEFAULT_TRAINING_NUMBERS // self._numbers(wanted), LEAST_TRAINING)
        most = int(min(most, max(self.run.calls_left / _CALLS_OVER_TRAINING, _LEAST_LIMITED)))
        count = self.method.training or min(wanted, most)
        if count > (limit := MAX_TRAINING_NUMBERS // self._numbers(count)):
            raise es.InvalidInput(
                f"{count:,} training paths would hold more than {MAX_TRAINING_NUMBERS:,} numbers. "
                f"Give training={limit:_} or less, fewer dates, or a smaller basis."
            )
        return count

    def trained(self, wanted: int, level: int = 0) -> Training:
        """Fit a policy; and if too few paths pay, look once for where they do, and fit it there."""
        training = self.fitted(wanted, level)
        if not self.searched and self._seldom_pays(training):
            search = Search(self._gridded(0), self.run.seed.child("tilt"))
            self.searched, self.found = True, search.run()
            self.spent += search.spent
            if self.found is not None:
                training = self.fitted(wanted, level)
        if self.found is None:
            return training
        self.spent += _TILTED_PILOT
        seed = self.run.seed.child("tilted pilot", training.paths)
        return training.under(self.found.tilt, European.of(self.option), seed, _TILTED_PILOT)

    def _seldom_pays(self, training: Training) -> bool:
        """Whether importance sampling is needed, or would repay the search for its drifts."""
        if (paying := int(training.exercised.sum())) < FEW_PAYING:
            return True
        share = paying / training.paths
        if share >= (_RARE_SHARE if self.european is None else _RARE_SHARE_WITH_EUROPEAN):
            return False
        # A payoff that is exponential on a share p of the paths has a relative variance of 2 / p.
        error = 2 * training.mean * math.sqrt(2 / share / _LONG_RUN)
        return self.budget.cap >= _LONG_RUN and (
            not self.budget.has_tolerance or error > self.allowed(training)
        )

    def fitted(self, wanted: int, level: int) -> Training:
        """A policy from about so many paths, on the time grid of a level."""
        method, count = self.method, self.affordable(wanted)
        option, run = self._gridded(level), self.run.child("training", count)
        regression = Regression((method.basis or self.default).on_states, method.solver, run)

        def walk() -> paths.Backwards:
            self.spent += count
            # A policy does not depend on where its paths start.
            origins = self.found.states if self.found else self.origins
            return paths.backwards(option, run, count, origins)

        if self.european is not None:
            return train_on_premium(option, walk(), regression, self.european)
        increments = MartingaleIncrements.of(option, ranked=method.basis is None)
        if method.rule == "longstaff-schwartz":
            floor = Floor.of(option) if self._shortcuts else None
            return train(option, walk(), regression, increments, floor=floor)
        value, continuations = algorithm_2_40(
            len(option.times),
            (states for states, _ in walk()),
            lambda i, states: option.exercise_value(i - 1, states),
            regression.features,
            None if method.solver is None else regression.solved,
        )
        # A second walk over the same paths fits a control variate to that algorithm's policy.
        training = train(option, walk(), regression, increments, continuations=continuations)
        return evolve(training, in_sample=value)


def hopeless(gap: es.Estimate, allowed: float, levels_left: int, before: float) -> bool:
    """Each level cuts the gap fourfold at best, and by little once the basis binds."""
    return bool(gap.value - gap.error > allowed * 4**levels_left or gap.value > 0.75 * before)


def training_needed(training: Training, allowed: float) -> int:
    """The policy falls short by some tens of standard deviations over the training size."""
    return int(min(200 * training.stderr * training.paths**0.5 / allowed, MOST_TRAINING))


def _training_for(size: int) -> int:
    return clipped(size // 4, LEAST_TRAINING, MOST_TRAINING)


def clipped(value: int, least: int, most: int) -> int:
    """The nearest number to `value` from `least` to `most`."""
    return max(least, min(value, most))
