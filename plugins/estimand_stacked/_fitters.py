"""What a control variate is learnt with: any basis, or the user's own fitter."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from estimand import EvaluationError, InvalidInput
from estimand.plugin import (
    Array,
    Basis,
    Component,
    Features,
    Problem,
    call_on_points,
    checks,
    offers,
)
from estimand_stacked._normal_equations import chance_of_means, mean_leverage, normal_sums, solve

_MOST_LEVERAGE = 2.0
_LEAST_CHANCE = 1e-3


@runtime_checkable
class Fitter(Protocol):
    """A way of your own to fit a function whose mean is known. Any object with these two will do.

    It sees what the problem's function sees: points, or an option's paths. With an attribute
    ``on_noise = True`` it sees the problem's standard noise instead.
    """

    def fit(self, x: Array, y: Array, weights: Array | None) -> Callable[[Array], ArrayLike]:
        """Return a new function, from shape (m, ...) to (m,), that approximates one output.

        Parameters
        ----------
        x : ndarray, shape (n, ...)
        y : ndarray, shape (n,)
        weights : ndarray, shape (n,), or None
            Likelihood ratios. A fit that ignores them is still a valid control.
        """

    def mean(self, fit: Any) -> float:
        """The exact mean, under the problem's law, of a function that `fit` returned."""


class _ChoosesArguments(Protocol):
    """A `Fitter` that says whether it is a function of the noise."""

    @property
    def on_noise(self) -> bool: ...


@frozen(eq=False)
class Control:
    """A fitted function, from arguments (n, ...) to (n, outputs), and its mean, (outputs,)."""

    predict: Callable[[Array], Array]
    mean: Array


class Learner(ABC):
    """A fitter that is bound to a problem.

    Attributes
    ----------
    features : Features
        They say what the fit is a function of, and a weighted sampler adapts to them.
    """

    features: Features

    @abstractmethod
    def summarise(self, arguments: Array, values: Array, weights: Array | None) -> Any:
        """What `fit` needs of some points, with values (n, outputs). Summaries join by ``+``."""

    @abstractmethod
    def fit(self, summary: Any) -> Control:
        """The control that those points give."""

    def reaches_past(self, summaries: Sequence[Any]) -> bool:
        """Whether the fit can be large where these folds of unweighted points have not been."""
        return False


class PlaneFitter(Component):
    """A fit that is zero on one side of a plane, and so is not linear in its parameters."""

    __slots__ = ()
    kind = "fitter"

    @abstractmethod
    def bind(self, problem: Problem) -> Learner:
        """Prepare to fit this problem."""


def bind(fitter: Basis | PlaneFitter | Fitter, problem: Problem) -> Learner:
    """Prepare any kind of fitter for a problem, or raise `Unsupported`."""
    if isinstance(fitter, Basis):
        features = fitter.bind(problem)
        return _LeastSquares(features, features.means)
    if isinstance(fitter, PlaneFitter):
        return fitter.bind(problem)
    return _Own(fitter, _Arguments(offers(fitter, _ChoosesArguments) and bool(fitter.on_noise)))


@frozen(eq=False)
class _LeastSquares(Learner):
    features: Features
    means: Array

    def summarise(self, arguments: Array, values: Array, weights: Array | None) -> Array:
        return normal_sums(self.features.matrix(arguments), values, weights)

    def fit(self, summary: Array) -> Control:
        coefficients = solve(summary)
        return Control(functools.partial(self._predict, coefficients), self.means @ coefficients)

    def _predict(self, coefficients: Array, arguments: Array) -> Array:
        return self.features.combine(arguments, coefficients)

    def reaches_past(self, summaries: Sequence[Array]) -> bool:
        if self.features.orthonormal:
            return mean_leverage(np.asarray(sum(summaries))) > _MOST_LEVERAGE
        if self.features.stated_means:
            return False
        chances = (chance_of_means(sums, self.means) for sums in summaries)
        return min(chances) * len(summaries) < _LEAST_CHANCE


@frozen(eq=False)
class _Arguments(Features):
    """The constant alone, which stands for a fitter whose functions are not known."""

    on_noise: bool
    size: int = 1
    stated_means: bool = True

    def matrix(self, arguments: Array) -> Array:
        return np.ones((len(arguments), 1))

    @property
    def means(self) -> Array:
        return np.ones(1)


@frozen(eq=False)
class _Own(Learner):
    fitter: Fitter
    features: Features

    def summarise(self, arguments: Array, values: Array, weights: Array | None) -> list[Any]:
        return [(arguments, values, weights)]

    def fit(self, summary: list[Any]) -> Control:
        arguments, values, weights = zip(*summary, strict=True)
        fits, means = [], []
        for column in np.concatenate(values).T:
            ratios = None if weights[0] is None else np.concatenate(weights)
            try:
                fit = self.fitter.fit(np.concatenate(arguments), column.copy(), ratios)
                fits.append(checks.function("What fitter.fit returns", fit))
                means.append(checks.real("What fitter.mean returns", self.fitter.mean(fit)))
            except InvalidInput as error:
                raise EvaluationError(str(error)) from error
            except Exception as error:
                raise EvaluationError(f"fitter raised {type(error).__name__}: {error}.") from error
        return Control(functools.partial(_predict_each, fits), np.array(means))


def _predict_each(fits: Sequence[Callable[[Array], ArrayLike]], arguments: Array) -> Array:
    columns = [call_on_points("The fitted function", fit, arguments) for fit in fits]
    if any(column.ndim > 1 for column in columns):
        raise EvaluationError("The fitted function must give one number a point, shape (n,).")
    return np.array(columns).T


@frozen(eq=False)
class AveragedFit(Features):
    """The constant, then the mean of the folds' fits to each output."""

    source: Features
    controls: tuple[Control, ...]

    @property
    def size(self) -> int:
        return 1 + self.controls[0].mean.size

    @property
    def on_noise(self) -> bool:
        return self.source.on_noise

    def select(self, inputs: Array) -> Array:
        return self.source.select(inputs)

    def matrix(self, arguments: Array) -> Array:
        fitted = np.mean([control.predict(arguments) for control in self.controls], axis=0)
        return np.column_stack([np.ones(len(arguments)), fitted])

    @property
    def means(self) -> Array:
        return np.append(1.0, np.mean([control.mean for control in self.controls], axis=0))
