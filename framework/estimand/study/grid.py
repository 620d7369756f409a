"""The axes of a study: names, sweeps, budgets, and methods that run in only some cells."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sized
from typing import Any, NamedTuple, TypeGuard, TypeVar, final

from attrs import frozen

from estimand.core.budget import Budget
from estimand.methods.estimate import MethodLike, as_estimator
from estimand.study.text import Math
from estimand.support import checks
from estimand.support.component import Component
from estimand.support.errors import InvalidInput
from estimand.support.registry import registry

T = TypeVar("T")

# A run holds every row in memory, which at this size takes gigabytes. More is probably a mistake.
MAX_CELLS = 10**7

CellFunction = Callable[[Any, Budget, int], object]
Method = MethodLike | CellFunction | None


class SweptName(str):
    """A name from `sweep`, with the parameters that it was made from.

    They are kept on the name, so that they survive when the user merges or filters the dicts.
    """

    parameters: Mapping[str, Any]


class _SweptMath(SweptName, Math):
    """A name from `sweep` that holds formulas."""


def swept_parameters(name: str) -> Mapping[str, Any]:
    """The parameters that `sweep` made a name from; none for any other name."""
    return name.parameters if isinstance(name, SweptName) else {}


def sweep(name: str, build: Callable[..., T], /, **values: Iterable[Any]) -> dict[str, T]:
    """Build a problem or a method for every combination of some parameters.

    Parameters
    ----------
    name : str
        A format string that shows each parameter, such as ``"degree {degree}"``.
    build : callable
        A function that takes the parameters by keyword, and returns the problem or the method.
    **values : iterable
        The values of each parameter. `Results` can later select rows by these keywords.

    Returns
    -------
    dict
        The problems or methods by name, as `Study` takes them. Merge several such dicts with ``|``.

    Examples
    --------
    >>> import estimand as es
    >>> problems = es.sweep("x^{p}", lambda p: es.Integral(lambda x: x[:, 0] ** p, 1), p=[1, 2, 3])
    >>> list(problems)
    ['x^1', 'x^2', 'x^3']
    >>> results = es.Study("Powers", problems, {"Gauss": es.TensorGauss(4)}).run()
    >>> round(results.mean("value", p=3), 6)
    0.25
    """
    checks.function("build", build)
    if not values:
        raise InvalidInput("Give sweep the values of a parameter, such as degree=[1, 3, 5].")
    axes = [listed(parameter, given) for parameter, given in values.items()]
    if math.prod(map(len, axes)) > MAX_CELLS:
        raise InvalidInput(_too_many(f"The combinations of {', '.join(values)}"))
    built: dict[str, T] = {}
    for combination in itertools.product(*axes):
        parameters = dict(zip(values, combination, strict=True))
        try:
            label = (_SweptMath if isinstance(name, Math) else SweptName)(name.format(**parameters))
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InvalidInput(
                f"name must be a format string in {', '.join(values)}, such as "
                f"'{{{next(iter(values))}}}'; {name!r} gave {type(error).__name__}: {error}."
            ) from None
        if label in built:
            raise InvalidInput(
                f"The sweep gives the name {label!r} twice. Show every parameter in name, and "
                "list no value twice."
            )
        label.parameters = parameters
        built[label] = build(**parameters)
    return built


def _too_many(what: str) -> str:
    return f"{what} are past a study's limit of {MAX_CELLS:,} cells. Give fewer."


def listed(argument: str, given: Any) -> list[Any]:
    """One value or several, as a list that is not empty."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    if not several or getattr(given, "ndim", None) == 0:
        return [given]
    # One without a length may have no end, so it is read only as far as the limit.
    too_many = isinstance(given, Sized) and len(given) > MAX_CELLS
    if too_many or len(values := list(itertools.islice(given, MAX_CELLS + 1))) > MAX_CELLS:
        raise InvalidInput(_too_many(f"The values of {argument}"))
    if not values:
        raise InvalidInput(f"{argument} is empty. Give at least one value.")
    return values


def named(argument: str, given: object) -> dict[str, Any]:
    """Return a mapping as a dict whose keys are text, or raise `InvalidInput`."""
    if not isinstance(given, Mapping):
        raise InvalidInput(f"{argument} must be a dict with names as keys; got {given!r:.80}.")
    result = {key if isinstance(key, str) else str(key): value for key, value in given.items()}
    if len(result) < len(given) or not all(key.strip() for key in result):
        raise InvalidInput(f"The names in {argument} must be distinct and not blank.")
    return result


def as_budget(given: Any) -> Budget:
    """Read a sample size as the budget that it stands for."""
    return given if isinstance(given, Budget) else Budget(given)


def as_budgets(given: object) -> tuple[Budget, ...]:
    """Distinct budgets, from one or several sizes or budgets."""
    values = listed("budgets", given)
    try:
        return tuple(dict.fromkeys(map(as_budget, values)))
    except InvalidInput as error:
        raise InvalidInput(f"budgets must list sample sizes or Budgets: {error}") from None


def budget_label(budget: Budget) -> str:
    """A budget as tables show it. Seeds derive from it, so it must never change."""
    if not budget.has_tolerance:
        return str(budget.n or "default")
    settings = {"atol": budget.atol, "rtol": budget.rtol, "n": budget.n}
    return " ".join(f"{name}={value!r}" for name, value in settings.items() if value is not None)


def is_function(method: object) -> TypeGuard[CellFunction]:
    """Whether a study's method is a function ``f(problem, budget, seed)``, not a component."""
    return callable(method) and not isinstance(method, Component | type)


def checked_function(
    argument: str, function: Callable[..., T], *parameters: str
) -> Callable[..., T]:
    """Return `function` if it can be called with these parameters, or raise `InvalidInput`."""
    try:
        inspect.signature(checks.function(argument, function)).bind(*parameters)
    except InvalidInput:
        raise
    except ValueError:  # Some built-in functions have no signature.
        pass
    except TypeError:
        wanted = ", ".join(parameters)
        raise InvalidInput(f"{argument} must be a function f({wanted}).") from None
    return function


def as_method(argument: str, method: Method) -> Method:
    """An estimator, a function that computes a cell, or None for the automatic choice."""
    if method is None:
        return None
    # Another library's object may be callable and yet be meant as a component, through a plugin.
    if is_function(method) and registry.hooks.estimand_adapt(value=method) is None:
        return checked_function(argument, method, "problem", "budget", "seed")
    try:
        return as_estimator(method)  # type: ignore[arg-type]
    except InvalidInput as error:
        raise InvalidInput(f"{argument}: {error}") from None


@final
@frozen(init=False)
class Only:
    """Restrict a study's method to some problems, or give it its own budgets or repeats.

    Parameters
    ----------
    method : method, function or None
        Anything that `estimate` takes as a method, or a function ``f(problem, budget, seed)``.
    problems : str or list of str, optional
        The names of the problems that it runs on. By default all.
    budgets : list of int or Budget, optional
        The sample sizes or tolerances at which it runs, in place of the study's.
    repeats : int, optional
        How many times it runs at each budget, in place of the study's number. A deterministic
        method needs only 1.

    Examples
    --------
    >>> import estimand as es
    >>> problems = es.sweep("{d}-d", lambda d: es.Integral(lambda x: x[:, 0], d), d=[2, 50])
    >>> gauss = es.Only(es.TensorGauss(4), problems="2-d", repeats=1)
    >>> es.Study("Grids", problems, {"plain": "random", "Gauss": gauss}, repeats=10)
    <Study 'Grids': 21 cells>
    """

    method: Method
    problems: tuple[str, ...] | None
    budgets: tuple[Budget, ...] | None
    repeats: int | None

    def __init__(
        self,
        method: Method,
        *,
        problems: str | Iterable[str] | None = None,
        budgets: Iterable[float | Budget] | float | Budget | None = None,
        repeats: int | None = None,
    ) -> None:
        self.__attrs_init__(
            as_method("Only", method),
            None if problems is None else tuple(map(str, listed("problems", problems))),
            None if budgets is None else as_budgets(budgets),
            None if repeats is None else checks.whole("repeats", repeats, minimum=1),
        )


class Pair(NamedTuple):
    """One method on one problem, with the sizes at which it runs there."""

    problem_name: str
    method_name: str
    method: Method
    budgets: tuple[Budget, ...]
    repeats: int


def unwrapped(given: Method | Only) -> Method:
    """The method itself, whether or not an `Only` wraps it."""
    return given.method if isinstance(given, Only) else given
