"""Chooses a component's checks, and runs them or hands them to pytest."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from attrs import frozen

from estimand.core.basis import Basis
from estimand.core.estimator import Estimator, Quadrature
from estimand.core.model import Model
from estimand.core.problem import Problem
from estimand.core.result import Value
from estimand.core.sampler import Sampler
from estimand.core.solver import Solver
from estimand.support.component import Component
from estimand.support.errors import InvalidInput
from estimand.testing import _basis, _component, _estimator, _model, _problem, _sampler, _solver
from estimand.testing._cases import Case, cases_from
from estimand.testing._verdicts import Trial

_Chooser = Callable[[Any, tuple[Case, ...]], Iterable[Trial]]
_CHOOSERS: dict[type, _Chooser] = {
    Component: _component.trials,
    Model: _model.trials,
    Sampler: _sampler.trials,
    Basis: _basis.trials,
    Solver: _solver.trials,
    Quadrature: _estimator.trials,
    Estimator: _estimator.trials,
    Problem: _problem.trials,
}


@frozen
class _Check:
    """One named check of one component. Calling it raises `AssertionError` if it fails."""

    name: str
    component: Component | Problem
    trial: Trial

    def __call__(self) -> None:
        try:
            self.trial()
        except AssertionError as error:
            raise AssertionError(f"{self.name}: {error}") from error
        except Exception as error:
            raise AssertionError(f"{self.name}: {type(error).__name__}: {error}") from error


def _checks(
    components: Iterable[object], cases: Iterable[tuple[Problem, Value]] | None
) -> Iterator[_Check]:
    known = cases_from(cases)
    for component in components:
        if not isinstance(component, Component | Problem):
            cure = f" Call it: {component.__name__}(...)." if isinstance(component, type) else ""
            raise InvalidInput(
                "A component must be an instance of an interface in estimand.plugin, or a problem; "
                f"got {component!r}.{cure}"
            )
        for interface, choose in _CHOOSERS.items():
            if isinstance(component, interface):
                for trial in choose(component, known):
                    yield _Check(trial.func.__name__, component, trial)


def check(
    component: Component | Problem, *, cases: Iterable[tuple[Problem, Value]] | None = None
) -> None:
    """Check that a component keeps the contract of its interface.

    The checks are chosen from the component's interface and from the capabilities that it declares.
    They are seeded, so the verdict is the same on every run. The chance that a correct component
    fails one of the statistical checks is about 1 in 100,000, provided that its settings, such as a
    degree or a volatility, are moderate.

    Parameters
    ----------
    component : Component or Problem
        An instance of a model, a sampler, a basis, a solver, a quadrature rule, an estimator or a
        problem. If a problem wraps an option, it is also checked that the option's time steps can
        still be refined.
    cases : list of (Problem, float), optional
        The problems on which to try a basis, a quadrature rule or an estimator, each with its true
        value. Give them if the component supports none of the built-in test problems.

    Raises
    ------
    AssertionError
        If any check fails. The message has a line for each failure, starting with the check's name.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand import testing
    >>> testing.check(es.Random())
    """
    failures = []
    for each in _checks([component], cases):
        try:
            each()
        except AssertionError as failure:
            failures.append(failure)
    if failures:
        lines = "".join(f"\n{failure}" for failure in failures)
        raise AssertionError(f"{component!r} does not conform.{lines}") from failures[0]


def parametrize(
    *components: Component | Problem, cases: Iterable[tuple[Problem, Value]] | None = None
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """A pytest decorator that makes one test of each check of each component.

    The decorated test must take an argument named ``check``, and call it. The checks are those that
    the function `check` runs.

    Parameters
    ----------
    *components : Component or Problem
        Instances, as for `check`.
    cases : list of (Problem, float), optional
        Problems with their true values, as for `check`.

    Returns
    -------
    callable
        A ``pytest.mark.parametrize`` decorator.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand import testing
    >>> @testing.parametrize(es.Random(), es.QR())
    ... def test_conforms(check):
    ...     check()
    """
    import pytest

    if not components:
        raise InvalidInput("parametrize needs at least one component, such as Random().")
    found = list(_checks(components, cases))
    names = [f"{type(each.component).__name__}-{each.name}" for each in found]
    return pytest.mark.parametrize("check", found, ids=names)
