"""The entry point."""

import time
import warnings
from concurrent.futures import Executor

import numpy as np
from attrs import evolve

from estimand.core.budget import Budget, ToleranceLike
from estimand.core.diagnostics import Diagnostic
from estimand.core.estimator import Estimator, Quadrature, Run
from estimand.core.problem import Problem, Recorded
from estimand.core.result import Estimate, confidence_level
from estimand.core.sampler import Sampler
from estimand.core.stepping import stepping_of
from estimand.derivatives.derivative import Sensitivities
from estimand.methods.automatic import Automatic
from estimand.methods.cubature import Cubature
from estimand.methods.limits import Limits, with_estimate, within_limits
from estimand.methods.monte_carlo import MonteCarlo
from estimand.problems.names import names_after
from estimand.problems.tolerances import is_by_name
from estimand.problems.transformed import checked_problem
from estimand.sampling.stopping import missed, missed_as_asked
from estimand.support import checks
from estimand.support.calls.counts import CallCount
from estimand.support.calls.supervisor import Supervisor
from estimand.support.errors import AccuracyWarning, InvalidInput, Unsupported
from estimand.support.progress import Progress
from estimand.support.registry import resolve
from estimand.support.seeds import Seed, SeedLike, seed_number
from estimand.support.workers import MAX_THREADS, default_threads, serial_blas

MethodLike = Estimator | Sampler | Quadrature | str

_HIDDEN_STEPS = Diagnostic.TIME_STEP_BIAS.warning(
    "This problem evaluates an option whose time steps are open, but declares no steps itself. The "
    "option ran on a provisional grid, often one Euler step, and the error leaves out that bias. "
    "Derive the problem from estimand.plugin.Transformed, use estimand.plugin.Combination for a "
    "sum of options, or give the option its steps."
)
_HIDDEN_DIFFERENCES = Diagnostic.UNRELIABLE_ERROR.warning(
    "This problem wraps a derivative, which then ran at a wide step whose truncation error is left "
    "out. Put the derivative outermost, as in Derivative(lambda x: Combination(...), at)."
)
_UNFOUND_MASS = Diagnostic.UNRELIABLE_ERROR.warning(
    "There were too few calls to search the infinite range for the integrand's mass, so it may "
    "have been missed. Give finite bounds, or use an Expectation over a law that covers it."
)
_HIDDEN_FIXED_STEPS = "the error leaves out the time-step bias of the option that is evaluated"


def as_estimator(method: MethodLike, argument: str = "method") -> Estimator:
    """Read a name, a sampler or a quadrature as the estimator that it stands for.

    Parameters
    ----------
    method : Estimator, Sampler, Quadrature or str
        A sampler stands for ``MonteCarlo(it)``, and a quadrature for ``Cubature(it)``.
    argument : str, optional
        The name of the user's argument, for the message of `InvalidInput`.

    Examples
    --------
    >>> from estimand.plugin import as_estimator
    >>> as_estimator("random")
    MonteCarlo(sampler=Random(), antithetic=False)
    """
    component = resolve(argument, method, Estimator, Sampler, Quadrature)
    if isinstance(component, Sampler):
        return MonteCarlo(component)
    return Cubature(component) if isinstance(component, Quadrature) else component


def estimate(
    problem: Problem,
    method: MethodLike | None = None,
    *,
    n: float | None = None,
    atol: ToleranceLike = None,
    rtol: ToleranceLike = None,
    confidence: float = 0.95,
    seed: SeedLike | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    timeout: float | None = None,
    max_calls: float | None = None,
) -> Estimate:
    """Estimate a problem's mean, with an error bar.

    Parameters
    ----------
    problem : Problem
        An `Integral`, an `Expectation`, an `Option` or any other problem.
    method : Estimator, Sampler, Quadrature or str, optional
        A sampler stands for ``MonteCarlo(it)``, and a quadrature for ``Cubature(it)``. By default
        `Automatic` chooses.
    n : int, optional
        Alone, the evaluations behind the mean (2^16 if nothing is given). With a tolerance, their
        cap (2^32 if not given). Training comes on top.
    atol, rtol : float or dict, optional
        The run goes on until ``error <= max(atol, rtol * abs(value))``. A dict gives them by the
        outputs' names, and an output that neither of them covers may have any error.
    confidence : float, optional
        The probability with which the interval is meant to hold the truth.
    seed : int, SeedSequence or Generator, optional
        By default one is drawn and reported. One seed gives the same bits on any workers.
    threads : int, optional
        By default every core. With more than one, your function is called concurrently. The points
        of a single block are spread over them only if `threads` is given.
    executor : concurrent.futures.Executor, optional
        Runs the blocks, or the points of an expensive function, in place of the threads.
    progress : bool, optional
        By default a bar with the present value, its error and the target appears after two seconds,
        on a terminal or in a notebook.
    timeout : float, optional
        Seconds, after which the run ends with its best estimate. Calls under way are finished.
    max_calls : int, optional
        The most points at which your function or the model may run, with every pilot, probe and
        check. The automatic method chooses what makes the most of them.

    Returns
    -------
    Estimate
        The value and its error bar, with the method and the seed that repeat it.

    Raises
    ------
    InvalidInput
        If an argument is wrong, or past a limit.
    Unsupported
        If the method cannot take this problem.
    EvaluationError
        If your function raises, or gives NaN, infinity or the wrong shape.
    KeyboardInterrupt
        On Ctrl-C. Its attribute ``estimate`` holds the best estimate so far, or None.

    Warns
    -----
    AccuracyWarning
        If the tolerance is missed or the error bar cannot be trusted.

    Examples
    --------
    >>> import estimand as es
    >>> model = es.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> asian = es.Option(model, es.Call(100, on=es.Average()), maturity=1.0, dates=50)
    >>> result = es.estimate(asian, atol=1e-4, seed=1)
    >>> print(f"{result.value:.2f}", result.converged)
    5.86 True
    """
    began = time.perf_counter()
    checked_problem("problem", problem)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InvalidInput(f"executor must be a concurrent.futures.Executor; got {executor!r}.")
    estimator = Automatic() if method is None else as_estimator(method)
    budget, confidence = Budget(n, atol=atol, rtol=rtol), confidence_level(confidence)
    # A simulator that keeps state is often not safe on threads, so they are not forced on it.
    for_points = 1
    if threads is None:
        threads = default_threads()
    else:
        threads = for_points = checks.whole("threads", threads, minimum=1, maximum=MAX_THREADS)
    bar = Progress(None if progress is None else checks.flag("progress", progress))
    number = seed_number(seed)
    limits = Limits(max_calls, timeout, began)
    supervisor = Supervisor(for_points, executor, progress=bar)
    count = CallCount(limit=limits.max_calls, supervisor=supervisor, leads=True)
    run = Run(budget, Seed((number,)), confidence=confidence, threads=threads, executor=executor)
    by_name = is_by_name(budget)
    try:
        with serial_blas():
            budget, result, history = count.run(within_limits, problem, estimator, run, limits)
    except Unsupported as refusal:
        if not problem.advice:
            raise
        raise Unsupported(f"{refusal} {problem.advice}") from None
    finally:
        bar.close()
    result = missed_as_asked(budget, result)
    unmet = budget.has_tolerance and not (result.converged or result.warnings)
    if unmet and isinstance(problem, Recorded):  # No stopping rule has run, to say so.
        result = missed(budget, result, "Collect more observations.")
    if by_name and result.converged and not budget.met_by(result):
        result = missed(budget, result, "This method cannot tell the outputs' tolerances apart.")
    for met, warning in (
        (count.met_hidden_steps, _HIDDEN_STEPS),
        (count.met_hidden_differences, _HIDDEN_DIFFERENCES),
        (count.met_unfound_mass, _UNFOUND_MASS),
    ):
        if met:
            converged = False if budget.has_tolerance else result.converged
            result = evolve(result, converged=converged, warnings=(*result.warnings, warning))
    notes = tuple(dict.fromkeys((*problem.notes, *result.notes)))
    stepped = problem._family.moved(()) if isinstance(problem, Sensitivities) else problem
    if count.met_fixed_steps and not notes and stepping_of(stepped) is None:
        notes = (_HIDDEN_FIXED_STEPS,)  # A wrapper has not passed on the option's own note.
    result = evolve(
        result,
        seed=number,
        notes=notes,
        names=names_after(problem, count, np.size(result.value)),
        calls=max(result.calls, count.calls),
        seconds=time.perf_counter() - began,
    )
    result = evolve(result, history=history.ending_with(result), _budget=budget)
    if isinstance(supervisor.ending, KeyboardInterrupt):
        raise with_estimate(supervisor.ending, result)
    if result.warnings:
        warnings.warn(" ".join(dict.fromkeys(result.warnings)), AccuracyWarning, stacklevel=2)
    return result
