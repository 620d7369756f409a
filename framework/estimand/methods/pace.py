"""How long a call of a problem takes, by which a run with a timeout is planned."""

import contextlib
import math
import time

from estimand.core.budget import DEFAULT_SIZE, Budget
from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.options.american import American
from estimand.options.bermudan import Bermudan
from estimand.sampling.blocks import block_size
from estimand.support.calls.counts import counting, present_count
from estimand.support.calls.mapping import LEAST_PIECE, SLOW_SECONDS
from estimand.support.calls.supervisor import OutOfCalls
from estimand.support.errors import EstimandError
from estimand.support.seeds import Seed
from estimand.support.workers import size_of

_GROWTH, _MAX_POINTS = 8, 1024  # So many points hide the fixed cost of a call.
_SHARE_OF_TIME = 1 / 16  # The most that a further probe may be expected to take.
_AMPLE = 128  # With time for so many times the first round, a better figure would change nothing.


def seconds_per_call(problem: Problem, budget: Budget) -> float:
    """The wall-clock time of a call, from probes that grow while they are quick; 0 if unknown."""
    supervisor, generator = present_count().supervisor, Seed(("pace",)).generator()
    executor, timeout, best = supervisor.executor, supervisor.seconds_left, math.inf
    workers = supervisor.threads if executor is None else size_of(executor)
    first_round = DEFAULT_SIZE if budget.has_tolerance else max(budget.cap, DEFAULT_SIZE)
    dates = 1
    if isinstance(problem, American):
        problem = problem.bermudan()
    if isinstance(problem, Bermudan):  # Its payoff runs at every date of a path.
        problem, dates = problem.european, len(problem.times)
    size, repeated = (1, True) if problem._pointwise else (LEAST_PIECE, False)
    with contextlib.suppress(EstimandError, OutOfCalls):  # The method will meet it too, and say so.
        noise, most = problem.noise, min(_MAX_POINTS, block_size(problem.width))
        while True:
            took = _timed(problem, noise.from_unit_cube(generator.random((size, noise.dim))))
            used = min(size, workers) if problem._pointwise else 1
            # The points of a slow function will be spread over all the workers.
            spread = workers / used if took * used / size > SLOW_SECONDS else 1.0
            best = min(best, took / size / spread)
            if timeout > _AMPLE * first_round * dates * best or size >= most:
                break
            if took * _GROWTH / (spread if problem._pointwise else 1) < _SHARE_OF_TIME * timeout:
                size = min(size * _GROWTH, most)
            elif repeated:
                break
            else:  # The first call may have loaded or compiled something.
                repeated = True
    return dates * best if best < math.inf else 0.0


def _timed(problem: Problem, points: Array) -> float:
    """The seconds that these points take, over the calls that each of them makes."""
    outer, began = present_count(), time.perf_counter()
    count = outer.nested(expects_open_steps=True)  # What a probe meets is no finding.
    with outer.supervisor.without_deadline(), counting(len(points)):
        count.run(problem.evaluate, points)
        outer.calls += count.calls
    return max(time.perf_counter() - began, 1e-9) * len(points) / max(count.calls, len(points))
