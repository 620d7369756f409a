"""Functions of paths: what the built-in ones declare, and how any of them is evaluated."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import attrs
from numpy.typing import ArrayLike

from estimand.kernels.jit import Array
from estimand.options.paths import Paths, Watch
from estimand.support import checks
from estimand.support.calls.user_functions import call_on_points
from estimand.support.errors import EvaluationError, InvalidInput, Unsupported
from estimand.support.labels import Labels, aligned, common_labels, labelled, labels_of
from estimand.support.protocols import Capability, offers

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

    @property
    def factor(self) -> float:
        """What a geometric form is multiplied by: 1, unless some prices are already fixed."""
        return 1.0


class ScaledForm(LinearForm):
    """A geometric form with a `factor`. `LinearForm` itself is a pair, which programs unpack."""

    factor = 1.0


class AffineForm(NamedTuple):
    """An underlying as ``form + constant``."""

    form: LinearForm
    constant: float = 0.0


class Start(NamedTuple):
    """What a rule is bound to."""

    times: tuple[float, ...]  # The option's dates.
    spots: Array  # Today's prices, shape (assets,).
    never_negative: bool  # Whether the model's prices are known not to fall below 0.


@runtime_checkable
class LinearUnderlying(Capability, Protocol):
    """A function of paths that may be a weighted sum of the prices."""

    def linear_form(self, dates: int, assets: int) -> LinearForm | None:
        """The function as a weighted sum over paths of this shape; None if it is not one."""


class PathRule(ABC):
    """A built-in function of paths, which knows the assets that it fits."""

    __slots__ = ()
    _part_names: ClassVar[tuple[str, ...]] = ()  # The fields that may hold other rules.

    @abstractmethod
    def __call__(self, paths: Array) -> Array:
        """Map paths, shape (n, dates, assets), to shape (n,)."""

    def check(self, assets: int) -> None:
        """Raise `InvalidInput` if the rule does not fit this many assets."""
        for part in self._subrules():
            part.check(assets)

    def _subrules(self) -> list["PathRule"]:
        held = (getattr(self, name) for name in self._part_names)
        return [each for each in held if isinstance(each, PathRule)]

    def _with_parts(self, change: Callable[["PathRule"], PathFunction]) -> "PathRule":
        """The rule with `change` made to each rule that it holds."""
        changed: dict[str, Any] = {}
        for name in self._part_names:
            part = getattr(self, name)
            if isinstance(part, PathRule) and (new := change(part)) is not part:
                changed[name] = new
        return attrs.evolve(self, **changed) if changed else self  # type: ignore[misc]

    def _in_order(self, labels: Labels) -> "PathRule":
        """The rule with any labelled inputs in the order of these assets."""
        return self._with_parts(lambda part: part._in_order(labels))

    def _bound_to(self, start: Start) -> PathFunction:
        """The rule with what these dates and spots settle filled in, or `InvalidInput`."""
        return self._with_parts(lambda part: part._bound_to(start))

    def _limits(self, start: Start) -> tuple[float, float] | None:
        """The least and the greatest value that prices already fixed leave possible, if any are."""
        return None

    def _needs_dates(self, assets: int) -> bool:
        """Whether the rule is known to have little point on a single date."""
        return not self.last_date_only

    @property
    def _own_watches(self) -> tuple[Watch, ...]:
        """What the rule reads between the dates, apart from the rules that it holds."""
        return ()

    @property
    def _needs_times(self) -> bool:
        """Whether the prices on the dates are not enough, so that `_seeing` must be used."""
        return bool(self._own_watches) or any(part._needs_times for part in self._subrules())

    def _seeing(self, paths: Paths) -> Array:
        """As a call, for a rule that may need more than the prices."""
        return self(paths.prices)

    def _value(self, paths: Paths, owed: Array | None) -> Array:
        """Today's value of the rule as a payoff; see `present_value`."""
        return _paid_at_maturity(apply("payoff", self, paths), paths, owed)

    def _affine_form(self, dates: int, assets: int) -> AffineForm | None:
        """As `linear_form`, with room for prices that are already fixed."""
        form = self.linear_form(dates, assets)
        return None if form is None else AffineForm(form)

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


def in_order(function: PathFunction, labels: Labels) -> PathFunction:
    """A rule with its labelled inputs in the order of the assets; a user's function as it is."""
    return function._in_order(labels) if isinstance(function, PathRule) else function


def in_asset_order(name: str, values: tuple[float, ...], labels: Labels) -> tuple[float, ...]:
    """Labelled numbers in the order of the assets; the same object if nothing moves."""
    own = labels_of(values)
    order = common_labels(labels, own)
    if own is None or own == order:
        return values
    moved: tuple[float, ...] = tuple(aligned(name, values, order, "the model's assets"))
    return labelled(moved, order)  # type: ignore[no-any-return]


def needs_dates(function: PathFunction | None, assets: int) -> bool:
    """Whether a function of paths is known to have little point on a single date."""
    return isinstance(function, PathRule) and function._needs_dates(assets)


def path_function(name: str, value: PathFunction) -> PathFunction:
    """Return a rule or a user's function of paths, or raise `InvalidInput`."""
    if isinstance(value, type):
        raise InvalidInput(f"{name} must be an instance: call {value.__name__}(...).")
    return checks.function(name, value)


def rules_in(function: object) -> Iterator[PathRule]:
    """A rule and all that it holds, to any depth; nothing for a user's function."""
    if isinstance(function, PathRule):
        yield function
        for part in function._subrules():
            yield from rules_in(part)


def affine_form(function: object, dates: int, assets: int) -> AffineForm | None:
    """A function of paths of this shape as a weighted sum plus a constant, if it declares one."""
    if isinstance(function, PathRule):
        return function._affine_form(dates, assets)
    form = function.linear_form(dates, assets) if offers(function, LinearUnderlying) else None
    return None if form is None else AffineForm(form)


def outside_an_option(rule: PathRule) -> Unsupported:
    """The error for a rule that was called on prices alone, and needs more."""
    return Unsupported(
        f"{rule!r:.120} needs more than the prices on the dates, so it cannot be called on an "
        "array. Give it to an Option as the payoff, or as a strike or the `on` of one."
    )


def brief_repr(rule: Any, *optional: str) -> str:
    """The repr of attrs, without those `optional` fields that are empty, 0 or False."""
    fields = ((each.name, getattr(rule, each.name)) for each in attrs.fields(type(rule)))
    shown = (f"{name}={value!r}" for name, value in fields if value or name not in optional)
    return f"{type(rule).__name__}({', '.join(shown)})"


def apply(name: str, function: PathFunction, paths: Array | Paths) -> Array:
    """Evaluate a rule, or a user's function under guard, on paths."""
    if isinstance(paths, Paths):
        if isinstance(function, PathRule) and function._needs_times:
            return function._seeing(paths)
        paths = paths.prices
    if isinstance(function, PathRule):
        return function(paths)
    return call_on_points(name, function, paths)


def present_value(name: str, payoff: PathFunction, paths: Paths, owed: Array | None) -> Array:
    """What a payoff pays on each path, discounted to today.

    Under a barrier, `owed` is the probability that a payment at each point in time is made, with
    the shape (points, n).
    """
    if isinstance(payoff, PathRule):
        return payoff._value(paths, owed)
    return _paid_at_maturity(apply(name, payoff, paths), paths, owed)


def _paid_at_maturity(amounts: Array, paths: Paths, owed: Array | None) -> Array:
    return (amounts.T * (paths.discount if owed is None else paths.discount * owed[-1])).T


def apply_single(name: str, function: PathFunction, paths: Array | Paths) -> Array:
    """As `apply`, where only one output makes sense."""
    values = apply(name, function, paths)
    if values.ndim != 1:
        shape = (paths.prices if isinstance(paths, Paths) else paths).shape
        raise EvaluationError(
            f"{name} gave shape {values.shape} for paths of shape {shape}. It must give one "
            f"number a path, shape ({shape[0]},)."
        )
    return values
