"""The function that a proposal is fitted to, and the samples that teach it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

import estimand as es
from estimand.plugin import (
    Array,
    Kink,
    KinkedProblem,
    Noise,
    OnPaths,
    Problem,
    Sampler,
    Seed,
    Span,
    block_size,
    counting,
    hidden_peak,
    offers,
    resolve,
)

# A proposal moves this many leading coordinates. On paths the construction has put the important
# ones first. An event's gradient is cheap enough to be taken in many more.
_MAX_DIM, _MAX_EVENT_DIM = 64, 1024
_ROUNDING = 8 * float(np.finfo(float).eps)  # A value this near the baseline, relatively, is on it.


@runtime_checkable
class _PaysOnPaths(Protocol):
    @property
    def path_payoff(self) -> Any: ...


def kinks_of(problem: Problem) -> tuple[Kink, ...]:
    """For each output, the phi that is positive where it is not 0; none unless all declare one."""
    functions: Any = None
    if offers(problem, KinkedProblem):
        functions = problem.kink
    elif offers(problem, _PaysOnPaths):
        functions = problem.path_payoff
    elif isinstance(problem, es.Integral) and problem.vectorized:
        functions = problem.f
    functions = functions if isinstance(functions, tuple) else (functions,)
    return functions if all(offers(each, Kink) for each in functions) else ()


class Target:
    """A problem as a function of its leading coordinates, less a baseline.

    Attributes
    ----------
    problem : Problem
    kinks : tuple of Kink
    noise : Noise
        The laws of the leading coordinates, which a proposal moves.
    baseline : ndarray, shape (outputs,) or (1,)
        The value that each output has nearly everywhere, or else 0. Only the rest is reweighted.
    units : ndarray, shape (outputs,) or (1,)
        The size of each output's mean, so that all count alike.
    evaluations : int
        Those made so far.
    singular : bool
        Whether a climb has ended on a pole, so that no weight can be taken to be bounded.
    """

    def __init__(self, problem: Problem, seed: Seed) -> None:
        self.problem, self.kinks, self._seed = problem, kinks_of(problem), seed
        most = _MAX_EVENT_DIM if self.kinks and not offers(problem, OnPaths) else _MAX_DIM
        self.noise, self._rest = (
            Noise(problem.noise.normal[:most]),
            Noise(problem.noise.normal[most:]),
        )
        self.baseline, self.units, self.evaluations = np.zeros(1), np.ones(1), 0
        self.singular = False
        self._sampler, self._draws = resolve("sampler", "sobol", Sampler), 0

    def _next_seed(self) -> Seed:
        self._draws += 1
        return self._seed.child(self._draws)

    def points(self, noise: Noise, size: int) -> Array:
        """Fresh scrambled Sobol' points with these laws, shape (size, dim)."""
        return self._sampler.bind(noise, self._next_seed(), None)(Span(0, 0, size)).points

    def _run(self, function: Callable[[Array], Array], leading: Array, *, random: bool) -> Array:
        """A function of the whole noise. Past `leading`, that is random or else central."""
        block, rest, found = block_size(self.problem.width), self._rest, []
        for start in range(0, len(leading), block):
            noise = leading[start : start + block]
            if rest.dim:
                others = np.tile(rest.centre[:, np.newaxis], len(noise)).T
                if random:
                    cube = self._next_seed().generator().random((rest.dim, len(noise)))
                    others = rest.from_unit_cube(cube.T)
                noise = np.vstack([noise.T, others.T]).T
            self.evaluations += len(noise)
            with counting(len(noise)):
                found.append(function(noise))
        return found[0] if len(found) == 1 else np.concatenate(found)

    def values(self, noise: Array, *, random: bool = False) -> Array:
        """The problem's values, shape (n, outputs), at leading noise, shape (n, dim)."""
        return self._run(self.problem.evaluate, noise, random=random).reshape(len(noise), -1)

    def hidden_peak(self, noise: Array, values: Array) -> Array | None:
        """A point high on a peak whose fringe these points show on a floor that is not level."""
        if self._rest.dim:
            return None
        return hidden_peak(self.problem, self._next_seed(), noise, values)

    def phi(self, kink: Kink, scores: Array, *, random: bool = False) -> Array:
        """One output's phi, shape (n,), at normal scores, shape (n, dim)."""
        noise = self.noise.from_scores(scores)
        return self._run(lambda x: kink.moneyness(self.problem.inputs(x)), noise, random=random)

    def excess(self, values: Array) -> Array:
        """The distances of values from the baseline, both shape (n, outputs)."""
        if not self.baseline.any():
            return np.abs(values)
        distances = np.abs(values - self.baseline)
        return np.where(distances > _ROUNDING * np.abs(self.baseline), distances, 0.0)

    def log_heights(self, values: Array, scores: Array) -> Array:
        """The logarithm of the excess times the normal density of `scores`, shape (n, any)."""
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.log((self.excess(values) / self.units).sum(axis=1))
        return np.asarray(logs - np.einsum("ij,ij->i", scores, scores) / 2)

    def weigh(self, values: Array, ratios: Array) -> "Weights":
        """Summarise values, shape (n, outputs), at points with likelihood ratios, shape (n,)."""
        terms = self.excess(values) * ratios[:, np.newaxis]
        means = terms.mean(axis=0)
        if not means.any():
            return Weights(terms[:, 0], means, means, np.inf)
        self.units = np.where(means > 0, means, means.max())
        relative = terms / self.units
        weights = relative.sum(axis=1) / np.count_nonzero(means)
        variance = float(np.einsum("ij,ij->j", relative, relative).max()) / len(terms) - 1
        return Weights(weights, means, terms.max(axis=0), max(variance, 0.0))


class Weights(NamedTuple):
    """What one sample says of a proposal.

    Attributes
    ----------
    weights : ndarray, shape (n,)
        Each point's excess times its likelihood ratio, over their mean; or all 0.
    means, largest : ndarray, shape (outputs,)
        The mean and the largest of those products.
    variance : float
        The largest relative variance of an output. The effective sample size is n / (1 + this).
    """

    weights: Array
    means: Array
    largest: Array
    variance: float

    @property
    def effective(self) -> float:
        """Kish's effective sample size."""
        return len(self.weights) / (1 + self.variance)


def tempered(weights: Array, least: float) -> Array:
    """Weights raised to a power that leaves an effective size of `least`, or of half their hits."""
    weights, least = weights / weights.max(), min(least, np.count_nonzero(weights) / 2)
    while weights.sum() ** 2 < least * (weights @ weights):
        weights = weights**0.7  # Short steps, so that the weights stay as sharp as they may.
    return np.asarray(weights)
