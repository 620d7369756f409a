"""Checks of a `Problem`, above all of one that wraps another."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from estimand.core.problem import Problem
from estimand.core.sampler import Span
from estimand.core.stepping import stepping_of
from estimand.kernels.jit import Array
from estimand.methods.pseudorandom import Random
from estimand.problems.transformed import restated
from estimand.support.calls.counts import CallCount
from estimand.support.seeds import Seed
from estimand.testing._verdicts import Trial, require, require_array, require_close, require_means

_POINTS = 2**13  # Six standard errors of a difference are then a tenth of a standard deviation.
_FEW_POINTS = 50


def trials(problem: Problem, cases: object) -> Iterator[Trial]:
    """The checks that suit a problem."""
    suits = {
        value_shapes: True,
        evaluation_is_pure: True,
        points_stand_alone: True,
        declares_open_steps: True,
        arranging_keeps_the_mean: True,
        grids_keep_the_problem: stepping_of(problem) is not None,
    }
    return (partial(each, problem) for each, suited in suits.items() if suited)


def _gridded(problem: Problem) -> Problem:
    """The problem as a method would get it: with open steps, on its first grid."""
    stepping = stepping_of(problem)
    return restated(problem, stepping.counts, 0) if stepping and stepping.open else problem


def _noise(problem: Problem, count: int, label: str = "") -> Array:
    return Random().bind(problem.noise, Seed(("problem", label)))(Span(0, 0, count)).points


def value_shapes(problem: Problem) -> None:
    """Each point gets one finite value, or the same number of them."""
    problem = _gridded(problem)
    outputs = np.shape(problem.evaluate(_noise(problem, _FEW_POINTS)))[1:2]
    for count in (1, _FEW_POINTS):
        values = problem.evaluate(_noise(problem, count))
        require_array("What evaluate gives", values, (count, *outputs))


def evaluation_is_pure(problem: Problem) -> None:
    """The same noise gives the same values, and is left as it was."""
    problem = _gridded(problem)
    noise = _noise(problem, _FEW_POINTS)
    kept = noise.copy(order="K")
    values = problem.evaluate(noise).copy()
    require(np.array_equal(noise, kept), "evaluate changed its noise. Work on a copy.")
    require(
        np.array_equal(values, problem.evaluate(kept)),
        "The same noise gave other values. Take all randomness from the noise.",
    )


def points_stand_alone(problem: Problem) -> None:
    """A value depends on its own point alone, not on the block that holds it."""
    problem = _gridded(problem)
    noise = _noise(problem, _FEW_POINTS)
    parts = [problem.evaluate(part.copy()) for part in (noise[:7], noise[7:])]
    whole = problem.evaluate(noise)
    require_close(np.concatenate(parts), whole, "Values change with the block that they are in.")


def declares_open_steps(problem: Problem) -> None:
    """It evaluates no option whose open time steps a method cannot reach."""
    problem, count = _gridded(problem), CallCount()
    count.run(problem.evaluate, _noise(problem, _FEW_POINTS))
    require(
        not count.met_hidden_steps,
        "It evaluates an option whose steps stay open. Derive it from Transformed, or give steps.",
    )


def arranging_keeps_the_mean(problem: Problem) -> None:
    """Putting the most important coordinates first changes no expectation."""
    one, other = _gridded(problem), _gridded(problem.arranged(ordered=True))
    gaps = one.evaluate(_noise(one, _POINTS)) - other.evaluate(_noise(other, _POINTS, "arranged"))
    gaps = gaps.reshape(_POINTS, -1)
    require_means("The change in the mean", gaps, np.zeros(gaps.shape[1]))


def grids_keep_the_problem(problem: Problem) -> None:
    """`on_grid` gives a problem of the same class, on the steps that were asked for."""
    stepping = stepping_of(problem)
    counts = stepping.counts if stepping else ()
    finer = restated(problem, counts, 1)
    require(
        isinstance(finer, type(problem)),
        f"on_grid gives a {type(finer).__name__}. Wrap it again, as Transformed does.",
    )
    found = stepping_of(finer)
    require(
        found is None or (not found.open and found.counts == tuple(2 * n for n in counts)),
        f"on_grid({counts}, 1) must double those counts and fix them; it gives {found}.",
    )
