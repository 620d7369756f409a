"""The numbers that a strike is compared with."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, final, runtime_checkable

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from estimand.kernels.jit import Array
from estimand.support import checks
from estimand.support.errors import EvaluationError, InvalidInput
from estimand.support.labels import (
    Labels,
    aligned,
    common_labels,
    labelled,
    labelled_reals,
    labels_of,
)
from estimand.support.protocols import Capability
from estimand.support.user_functions import call_on_points

PathFunction = Callable[[Array], ArrayLike]


class LinearForm(NamedTuple):
    """A weighted sum of a path's prices, or the exponential of such a sum of their logarithms.

    Attributes
    ----------
    weights : ndarray, shape (dates, assets)
        The factor on each price, or on its logarithm.
    geometric : bool
        Whether the form is ``exp(sum(weights * log(prices)))``, and not ``sum(weights * prices)``.
    """

    weights: Array
    geometric: bool = False


@runtime_checkable
class LinearUnderlying(Capability, Protocol):
    """A function of paths that may be a weighted sum of the prices."""

    def linear_form(self, dates: int, assets: int) -> LinearForm | None:
        """The function as a weighted sum over paths of this shape; None if it is not one."""


class PathRule(ABC):
    """A built-in function of paths, which knows the assets that it fits."""

    __slots__ = ()

    @abstractmethod
    def __call__(self, paths: Array) -> Array:
        """Map paths, shape (n, dates, assets), to shape (n,)."""

    def check(self, assets: int) -> None:  # noqa: B027 - most rules fit any number.
        """Raise `InvalidInput` if the rule does not fit this many assets."""

    def _in_order(self, labels: Labels) -> "PathRule":
        """The rule with any labelled inputs in the order of these assets."""
        return self

    def _needs_dates(self, assets: int) -> bool:
        """Whether the rule is known to have little point on a single date."""
        return not self.last_date_only

    @property
    def last_date_only(self) -> bool:
        """Whether the rule reads nothing but the last date."""
        return True

    @property
    def smooth(self) -> bool:
        """Whether the rule, or the phi of a `Kink`, is known to have no kink or jump."""
        return False

    def linear_form(self, dates: int, assets: int) -> LinearForm | None:
        """The rule as a weighted sum over paths of this shape, if it is one."""
        return None


class _LinearRule(PathRule):
    __slots__ = ()

    @property
    def smooth(self) -> bool:
        return True


class _Mean(_LinearRule):
    __slots__ = ()

    @property
    def last_date_only(self) -> bool:
        return False

    def _needs_dates(self, assets: int) -> bool:
        return assets == 1  # With several, it is a basket of equal weights.


def in_order(function: PathFunction, labels: Labels) -> PathFunction:
    """A rule with its labelled inputs in the order of the assets; a user's function as it is."""
    return function._in_order(labels) if isinstance(function, PathRule) else function


def needs_dates(function: PathFunction | None, assets: int) -> bool:
    """Whether a function of paths is known to have little point on a single date."""
    return isinstance(function, PathRule) and function._needs_dates(assets)


def path_function(name: str, value: PathFunction) -> PathFunction:
    """Return a rule or a user's function of paths, or raise `InvalidInput`."""
    if isinstance(value, type):
        raise InvalidInput(f"{name} must be an instance: call {value.__name__}(...).")
    return checks.function(name, value)


def apply(name: str, function: PathFunction, paths: Array) -> Array:
    """Evaluate a rule, or a user's function under guard, on paths."""
    if isinstance(function, PathRule):
        return function(paths)
    return call_on_points(name, function, paths)


def apply_single(name: str, function: PathFunction, paths: Array) -> Array:
    """As `apply`, where only one output makes sense."""
    values = apply(name, function, paths)
    if values.ndim != 1:
        raise EvaluationError(
            f"{name} gave shape {values.shape} for paths of shape {paths.shape}. It must give one "
            f"number a path, shape ({len(paths)},)."
        )
    return values


@final
@frozen
class Average(_Mean):
    """The arithmetic mean of the prices, over the dates and the assets.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[100.0], [121.0]]])  # One path of two dates and one asset.
    >>> es.Average()(paths)
    array([110.5])
    """

    def __call__(self, paths: Array) -> Array:
        return np.asarray(paths.sum(axis=(1, 2)) / paths[0].size)

    def linear_form(self, dates: int, assets: int) -> LinearForm:
        return LinearForm(np.full((dates, assets), 1 / (dates * assets)))


@final
@frozen
class GeometricAverage(_Mean):
    """The geometric mean of the prices, over the dates and the assets.

    A price that Euler's rule has taken below zero counts as zero.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[100.0], [121.0]]])  # One path of two dates and one asset.
    >>> es.GeometricAverage()(paths)
    array([110.])
    """

    def __call__(self, paths: Array) -> Array:
        # Measured from the first price, so that equal prices give that price exactly.
        prices = np.maximum(paths, np.finfo(float).tiny)
        logs = np.log(prices)
        mean = (logs - logs[:, :1, :1]).mean(axis=(1, 2))
        return np.where(paths.min(axis=(1, 2)) > 0, prices[:, 0, 0] * np.exp(mean), 0.0)

    def linear_form(self, dates: int, assets: int) -> LinearForm:
        return LinearForm(np.full((dates, assets), 1 / (dates * assets)), geometric=True)


@final
@frozen(init=False)
class Basket(_LinearRule):
    """A weighted sum of the final prices.

    Parameters
    ----------
    weights : array_like, shape (assets,)
        Any real numbers: ``[1, -1]`` is a spread. A Series or a dict is matched to the model's
        assets by label, if they have labels.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[90.0, 120.0]]])  # One path of one date and two assets.
    >>> es.Basket([-1, 1])(paths)
    array([30.])
    """

    weights: tuple[float, ...]

    def __init__(self, weights: ArrayLike | Mapping[Any, float]) -> None:
        self.__attrs_init__(labelled_reals("weights", weights))

    def _in_order(self, labels: Labels) -> "Basket":
        own = labels_of(self.weights)
        order = common_labels(labels, own)
        if own is None or own == order:
            return self
        weights = aligned("weights", self.weights, order, "the model's assets")
        return Basket(labelled(tuple(weights), order))

    def __call__(self, paths: Array) -> Array:
        return np.asarray(paths[:, -1] @ np.array(self.weights))

    def linear_form(self, dates: int, assets: int) -> LinearForm:
        weights = np.zeros((dates, assets))
        weights[-1] = self.weights
        return LinearForm(weights)

    def check(self, assets: int) -> None:
        if len(self.weights) != assets:
            raise InvalidInput(
                f"weights has {len(self.weights)} entries, but the model has {assets} assets. "
                "Give one weight for each."
            )


@final
@frozen
class Best(PathRule):
    """The highest of the final prices.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[90.0, 120.0]]])  # One path of one date and two assets.
    >>> es.Best()(paths)
    array([120.])
    """

    def __call__(self, paths: Array) -> Array:
        return np.asarray(paths[:, -1].max(axis=1))


@final
@frozen
class Worst(PathRule):
    """The lowest of the final prices.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[90.0, 120.0]]])  # One path of one date and two assets.
    >>> es.Worst()(paths)
    array([90.])
    """

    def __call__(self, paths: Array) -> Array:
        return np.asarray(paths[:, -1].min(axis=1))
