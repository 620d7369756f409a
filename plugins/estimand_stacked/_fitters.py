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
from estimand_stacked._sums import leverage_ratio, means_p_value, normal_sums, solve

# The limits past which a fit is said to extrapolate. The first is for an orthonormal basis: a fresh
# point's fitted value then has twice the variance that the sample's own points suggest. The second
# is for any other, and is the share of sound runs that may get the warning by chance.
_MAX_LEVERAGE_RATIO = 2.0
_MIN_P_VALUE = 1e-3
_MAX_DENSE_OUTPUTS = 1024  # An identity matrix for more would take over 8 MB.


@runtime_checkable
class Fitter(Protocol):
    """The protocol for a fitter of your own, which `Stacked` uses as a control variate.

    Any object with the methods `fit` and `mean` will do. It receives what the problem's function
    receives: points, or an option's paths. If it has the attribute ``on_noise = True``, it receives
    the problem's noise instead, which is the independent variables that those are made from.

    Examples
    --------
    A line on (0, 1), whose mean is its value at 1/2:

    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand_stacked import Stacked
    >>> class Line:
    ...     def fit(self, x, y, weights):
    ...         slope, intercept = np.polyfit(x[:, 0], y, 1)
    ...         return lambda x: intercept + slope * x[:, 0]
    ...     def mean(self, fit):
    ...         return fit(np.array([[0.5]]))[0]
    >>> problem = es.Integral(lambda x: np.exp(x[:, 0]), 1)
    >>> round(es.estimate(problem, Stacked(Line()), n=10_000, seed=1).value, 2)
    1.72
    """

    def fit(self, x: Array, y: Array, weights: Array | None) -> Callable[[Array], ArrayLike]:
        """Return a new function, from shape (m, ...) to (m,), that approximates one output.

        Parameters
        ----------
        x : ndarray, shape (n, ...)
            The training points.
        y : ndarray, shape (n,)
            The output there, as it is averaged: discounted, or times an integral's volume.
        weights : ndarray, shape (n,), or None
            Likelihood ratios. A fit that ignores them is still a valid control.
        """

    def mean(self, fit: Any) -> float:
        """The exact mean of a fitted function under the problem's law.

        Parameters
        ----------
        fit : callable
            A function that the method `fit` returned.
        """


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

    def extrapolates(self, summaries: Sequence[Any]) -> bool:
        """Whether the fit can be large where these folds of unweighted points have not been."""
        return False


class PlaneFitter(Component):
    """A fit that is zero on one side of a plane, and so is not linear in its parameters."""

    __slots__ = ()
    kind = "fitter"

    @abstractmethod
    def bind(self, problem: Problem) -> Learner:
        """Prepare to fit a problem.

        Parameters
        ----------
        problem : Problem
            The problem of whose noise the fit is a function.
        """


def bind(fitter: Basis | PlaneFitter | Fitter, problem: Problem) -> Learner:
    """Prepare any kind of fitter for a problem, or raise `Unsupported`."""
    if isinstance(fitter, Basis):
        features = fitter.bind(problem)
        return _LeastSquares(features, features.means)
    if isinstance(fitter, PlaneFitter):
        return fitter.bind(problem)
    return _UserFitter(
        fitter, _ConstantOnly(offers(fitter, _ChoosesArguments) and bool(fitter.on_noise))
    )


@frozen(eq=False)
class _LeastSquares(Learner):
    """A linear fit on a basis, as in equations (10) and (11). A summary is its `normal_sums`."""

    features: Features
    means: Array

    def summarise(self, arguments: Array, values: Array, weights: Array | None) -> Array:
        return normal_sums(self.features.matrix(arguments), values, weights)

    def fit(self, summary: Array) -> Control:
        coefficients = solve(summary)
        return Control(functools.partial(self._predict, coefficients), self.means @ coefficients)

    def _predict(self, coefficients: Array, arguments: Array) -> Array:
        return self.features.combine(arguments, coefficients)

    def extrapolates(self, summaries: Sequence[Array]) -> bool:
        if self.features.orthonormal:
            return leverage_ratio(np.asarray(sum(summaries))) > _MAX_LEVERAGE_RATIO
        if self.features.stated_means:  # A gap in those has a warning of its own.
            return False
        p_values = (means_p_value(sums, self.means) for sums in summaries)
        return min(p_values) * len(summaries) < _MIN_P_VALUE  # Bonferroni's correction.


@frozen(eq=False)
class _ConstantOnly(Features):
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
class _UserFitter(Learner):
    """A `Fitter`, called once for each output. A summary is a list of the blocks themselves."""

    fitter: Fitter
    features: Features

    def summarise(self, arguments: Array, values: Array, weights: Array | None) -> list[Any]:
        return [(arguments, values, weights)]

    def fit(self, summary: list[Any]) -> Control:
        arguments, values, weights = zip(*summary, strict=True)
        fits, means = [], []
        for column in np.concatenate(values).T:
            likelihood_ratios = None if weights[0] is None else np.concatenate(weights)
            try:
                fit = self.fitter.fit(np.concatenate(arguments), column.copy(), likelihood_ratios)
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

    def selection(self, shape: tuple[int, ...]) -> Any:
        """The coefficients, shape (size, *shape), that give each output its own fit."""
        if self.size <= _MAX_DENSE_OUTPUTS:
            return np.eye(self.size)[:, 1:].reshape(-1, *shape)
        from scipy import sparse

        return sparse.csr_array(sparse.eye(self.size, self.size - 1, k=-1))

    def select(self, inputs: Array) -> Array:
        return self.source.select(inputs)

    def matrix(self, arguments: Array) -> Array:
        fitted = np.mean([control.predict(arguments) for control in self.controls], axis=0)
        return np.column_stack([np.ones(len(arguments)), fitted])

    @property
    def means(self) -> Array:
        return np.append(1.0, np.mean([control.mean for control in self.controls], axis=0))
