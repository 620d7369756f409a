"""Checks of an `Estimator` or a `Quadrature`, on each problem that it takes."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from estimand.core.estimator import Estimator, Quadrature
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.core.stepping import stepping_of
from estimand.kernels.jit import Array
from estimand.methods.estimate import estimate
from estimand.problems.integral import Integral
from estimand.support.errors import AccuracyWarning, InvalidInput, Unsupported
from estimand.testing._cases import NONE_TAKEN, SMOOTH, Case, smooth
from estimand.testing._verdicts import FALSE_ALARM, Trial, require

_Method = Estimator | Quadrature

_SIZE = 2**12  # Enough for a small fit, and quick enough for some hundred runs.
_RUNS, _LEAST_COVERED = 40, 24  # A true coverage of 90% falls short once in a million.


class _Elsewhere(Executor):
    """Copies each task and its result as sending them to another process would."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        task = cloudpickle.loads(cloudpickle.dumps(partial(fn, *args, **kwargs)))
        future: Future[Any] = Future()
        future.set_result(cloudpickle.loads(cloudpickle.dumps(task())))
        return future


def trials(method: _Method, cases: tuple[Case, ...]) -> Iterator[Trial]:
    """The checks that suit an estimator or a quadrature."""
    own = (ignores_the_seed,) if isinstance(method, Quadrature) else (intervals_cover,)
    on_cases = (finds_the_value, *own, same_bits_anywhere, heeds_the_tolerance)
    yield from (partial(each, method, cases) for each in on_cases)
    yield from (partial(each, method) for each in (counts_evaluations, keeps_outputs_apart))


def _run(method: _Method, problem: Problem, **settings: Any) -> Estimate:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # The estimate carries them too.
        defaults: dict[str, Any] = {"n": _SIZE, "seed": 0, "threads": 1, "progress": False}
        return estimate(problem, method, **(defaults | settings))


def _taken(
    method: _Method, cases: Iterable[Case], **settings: Any
) -> Iterator[tuple[Case, Estimate]]:
    for case in cases:
        # Open steps share n among several grids, which may leave a method too few points on each.
        stepping = stepping_of(case.problem)
        too_few = InvalidInput if stepping and stepping.open else Unsupported
        with contextlib.suppress(Unsupported, too_few):
            yield case, _run(method, case.problem, **settings)


def _holds(result: Estimate, value: Any) -> bool:
    (low, high), rounding = result.interval, 1e-10 * np.abs(value)
    return bool(np.all((low - rounding <= value) & (value <= high + rounding)))


def _same(one: Estimate, other: Estimate) -> bool:
    return np.array_equal([one.value, one.error], [other.value, other.error])


def finds_the_value(method: _Method, cases: tuple[Case, ...]) -> None:
    """It takes some problem, and no true value lies far outside its error bar."""
    results = list(_taken(method, cases))
    require(results, NONE_TAKEN)
    for (problem, value), result in results:
        require(
            _holds(result.at(1 - FALSE_ALARM), value),
            f"It gives {result} for {problem!r}, whose value is {value}.",
        )


def intervals_cover(method: _Method, cases: tuple[Case, ...]) -> None:
    """On the first problem that it takes, most of its 95% intervals hold the true value."""
    for (problem, value), _ in _taken(method, cases):
        held = sum(_holds(_run(method, problem, seed=seed), value) for seed in range(_RUNS))
        require(held >= _LEAST_COVERED, f"{held} of {_RUNS} intervals at 95% hold the true value.")
        return


def ignores_the_seed(method: _Method, cases: tuple[Case, ...]) -> None:
    """A quadrature is deterministic, and gives its error as a bias."""
    for (problem, _), result in _taken(method, cases):
        require(result.stderr is None, "It gives a stderr. Give the rule's error as bias.")
        require(_same(result, _run(method, problem, seed=1)), "Another seed changes the result.")


def same_bits_anywhere(method: _Method, cases: tuple[Case, ...]) -> None:
    """One seed gives the same bits on threads, and in other processes."""
    for (problem, _), result in _taken(method, cases):
        require(
            _same(result, _run(method, problem, threads=2)),
            "One seed gave two results. Take all randomness from run.seed, and keep no state.",
        )
        require(
            _same(result, _run(method, problem, executor=_Elsewhere())),
            "An executor changes the result. A task of run.map must return all that it finds.",
        )


def heeds_the_tolerance(method: _Method, cases: tuple[Case, ...]) -> None:
    """It says that it converged only when its error is within the tolerance."""
    for rtol in (0.1, 1e-15):
        for _, result in _taken(method, cases, rtol=rtol):
            require(
                not result.converged or np.all(result.error <= rtol * np.abs(result.value)),
                f"It says converged at rtol={rtol:g}, with {result}.",
            )
            require(
                result.converged or result.warnings,
                f"It misses rtol={rtol:g} without a warning. Stop with until_accurate.",
            )
            break


def counts_evaluations(method: _Method) -> None:
    """It reports every evaluation of an integrand, and makes none before it refuses one."""
    sizes = []

    def counting(x: Array) -> Array:
        sizes.append(len(x))
        return smooth(x)

    try:
        reported = _run(method, Integral(counting, 2)).evaluations
    except Unsupported:
        require(not sizes, f"It made {sum(sizes):,} evaluations, and then raised Unsupported.")
    else:
        require(
            reported == sum(sizes), f"It reports {reported:,} evaluations, and made {sum(sizes):,}."
        )


def _two_outputs(x: Array) -> Array:
    return np.column_stack([smooth(x), 5 - 2 * smooth(x)])


def keeps_outputs_apart(method: _Method) -> None:
    """An integrand with two outputs gets two values, or is refused."""
    case = Case(Integral(_two_outputs, 2), np.array([SMOOTH, 5 - 2 * SMOOTH]))
    for _, result in _taken(method, [case]):
        shapes = np.shape(result.value), np.shape(result.error)
        require(shapes == ((2,), (2,)), f"value and error must have shape (2,); got {shapes}.")
        require(_holds(result.at(1 - FALSE_ALARM), case.value), f"{result} is not {case.value}.")
