"""What a problem gives at fixed points, which shows the changes that reading its code cannot.

The values are compared within a tolerance, and not hashed after rounding: a value near the edge
between two roundings would hash differently on another processor.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np
from attrs import frozen
from scipy import special

from estimand.core.model import Model
from estimand.core.noise import EDGE, Noise
from estimand.core.problem import Problem, Recorded
from estimand.core.stepping import Refinable
from estimand.derivatives.derivative import Sensitivities
from estimand.kernels.jit import Array
from estimand.options.option import Option
from estimand.problems.combination import Combination
from estimand.study.store.provenance import processor_kind
from estimand.support.calls.counts import CallCount
from estimand.support.errors import Unsupported
from estimand.support.protocols import offers
from estimand.support.quiet import ignoring
from estimand.support.seeds import Seed
from estimand.support.workers import serial_blas

# Each stage has so many points, at so many times the noise's own spread. The first are small, for
# expensive functions. The later ones reach rare events, apart since a function may overflow there.
_STAGES = ((2, 1.0), (6, 1.0), (24, 1.0), (32, 2.0), (32, 4.0), (16, None), (16, math.inf))
_FARTHEST = 8.0  # Standard deviations. Beyond, a uniform coordinate rounds to 1.
_SECONDS = 0.25  # For one problem. No stage begins that is expected to end later.
_MAX_NUMBERS = 2**22  # Held by one stage: 32 MiB.
_BUMPED = 2  # Of a derivative's bumped problems. Two show how the parameter enters.
_MAX_OUTPUTS = 8  # More are added up in this many groups, to keep the record small.
_STEPS = 16  # Where they are open: enough to show coefficients that change in time.
# A jump is sought on 6 segments, each cut in 8 parts 8 times: to 6e-8 of its length.
_SEGMENTS, _SECTIONS, _ROUNDS = 6, 8, 8

# Relative differences that count as rounding. One kind of processor differs only through the
# alignment of arrays. Another has its own exp and fused operations, and paths amplify that.
_SAME_PROCESSOR, _OTHER_PROCESSOR, _SINGLE_PRECISION = 1e-11, 1e-7, 1e-4
# If this many values vary between calls, it is no chance that none did at another time.
_SURELY_RANDOM = 24

_Function = Callable[[Array], Array]


@frozen(eq=False)
class Behaviour:
    """A problem's values at fixed points.

    Attributes
    ----------
    stages : list of ndarray, shape (calls, points, outputs), or None
        The values at each stage's points: from two calls if those differed, and None if they
        raised. A last stage may hold the places of jumps.
    processor : str
        The kind of processor that computed them.
    """

    stages: list[Array | None]
    processor: str

    @property
    def varying(self) -> int:
        """How many values differed by more than rounding between two calls."""
        return sum(
            int(np.sum(np.ptp(each, axis=0) > _SAME_PROCESSOR * _scale(each)))
            for each in self.stages
            if each is not None
        )

    def agrees_with(self, other: "Behaviour") -> bool:
        """Whether the stages that both have show the same function, up to rounding and noise."""
        both = list(zip(self.stages, other.stages, strict=False))
        fewer, more = sorted(
            Behaviour(each.stages[: len(both)], "").varying for each in (self, other)
        )
        if more >= _SURELY_RANDOM and not fewer:
            return False
        compared = both[: len(_STAGES) if more else None]  # A random function has no fixed jumps.
        pairs = [(a, b) for a, b in compared if a is not None or b is not None]
        if any(a is None or b is None or a.shape[1:] != b.shape[1:] for a, b in pairs):
            return False
        arrays: list[Any] = pairs
        # A random function's values may lie apart by a multiple of its largest change between two
        # calls. From few points that is known only roughly.
        noise = max((np.ptp(x, axis=0).max() for pair in arrays for x in pair), default=0.0)
        allowance = noise * (1 + 100 / sum(a.shape[1] for a, _ in arrays)) if noise else 0.0
        for a, b in arrays:
            rounding = _SAME_PROCESSOR
            if self.processor != other.processor:
                rounding = _SINGLE_PRECISION if _single(a) and _single(b) else _OTHER_PROCESSOR
            gap = np.maximum(a.min(axis=0) - b.max(axis=0), b.min(axis=0) - a.max(axis=0))
            if np.any(gap > rounding * np.maximum(_scale(a), _scale(b)) + allowance):
                return False
        return True


def _scale(values: Array) -> Array:
    """What a value's rounding is relative to: a small one may be a difference of typical ones."""
    sizes = np.abs(values).max(axis=0)
    return np.asarray(np.maximum(sizes, np.median(sizes, axis=0)))


def _single(values: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.all(values.astype(np.float32) == values))


@runtime_checkable
class _Contract(Protocol):
    """A payoff on a model, which may be no function of noise until a method adds a policy."""

    model: Model
    payoff: Any
    maturity: float


def evaluable(problem: Problem) -> Problem | None:
    """A problem that can be evaluated and runs all the same functions, if there is one."""
    try:
        with ignoring(Warning):
            if isinstance(problem, Sensitivities):
                # The bumped problems run the same functions, and a difference would round badly.
                terms = [evaluable(each) for each in problem._provisional.terms[:_BUMPED]]
                return Combination(terms, range(1, len(terms) + 1))  # type: ignore[arg-type]
            try:
                _ = problem.noise
            except Unsupported:
                if not isinstance(problem, _Contract):
                    return None
                problem = Option(
                    problem.model, problem.payoff, problem.maturity, dates=1, steps=_STEPS
                )
            if offers(problem, Refinable) and (steps := problem.stepping) and steps.open:
                halvings = (_STEPS // max(sum(steps.counts), 1)).bit_length() - 1
                return problem.on_grid(steps.counts, max(0, min(halvings, steps.most_halvings)))
    except Exception:  # The cells will say what is wrong with it.
        return None
    return problem


def _normals(stage: int, dim: int) -> Array:
    """A stage's points in standard normal coordinates, shape (points, dim)."""
    count, spread = _STAGES[stage]
    normals = Seed(("behaviour", stage)).generator().standard_normal((count, dim))
    if spread is None or spread == math.inf:
        # Events on a sum lie along the diagonal, at a distance. Those on a corner lie farther out.
        along = np.linspace(-_FARTHEST, _FARTHEST, count)[:, np.newaxis]
        normals = normals / 4 + along / (math.sqrt(dim) if spread is None else 2)
    else:
        normals *= spread
    return np.asarray(_FARTHEST * np.tanh(normals / _FARTHEST))


def _as_noise(noise: Noise, normals: Array) -> Array:
    return np.asfortranarray(
        np.where(noise.mask, normals, special.ndtr(normals).clip(EDGE, 1 - EDGE))
    )


def _values(problem: Problem, normals: Array) -> Array:
    """The values at points in normal coordinates, shape (points, at most `_MAX_OUTPUTS`)."""
    if isinstance(problem, Recorded):
        count = min(len(normals), len(problem))
        start = int(special.ndtr(normals[0, 0]) * (len(problem) - count))
        given = problem.recorded(start, count).values
    else:
        given = problem.evaluate(_as_noise(problem.noise, normals))
    values = np.array(given, dtype=np.float64).reshape(len(given), -1)
    if values.shape[1] > _MAX_OUTPUTS:
        values *= np.linspace(1, 2, values.shape[1])  # So that their order counts.
        groups = np.array_split(values, _MAX_OUTPUTS, axis=1)
        values = np.column_stack([group.sum(axis=1) for group in groups])
    if not np.isfinite(values).all():
        raise FloatingPointError
    return values


def _jumps(function: _Function, points: Array, values: Array) -> Array:
    """Where a function that takes few values jumps, on segments between points that differ.

    Moving an event's threshold a little changes its value at no fixed point, but moves these.
    """
    others = np.flatnonzero((values != values[0]).any(axis=1))
    ends = others[np.linspace(0, len(others) - 1, _SEGMENTS).astype(int)]
    lows, width = np.zeros(_SEGMENTS), 1.0
    for _ in range(_ROUNDS):
        width /= _SECTIONS
        places = lows[:, np.newaxis] + width * np.arange(1, _SECTIONS)
        between = points[0] + places[..., np.newaxis] * (points[ends] - points[0])[:, np.newaxis]
        found = function(between.reshape(-1, points.shape[1])).reshape(*places.shape, -1)
        from_start = np.abs(found - values[0]).max(axis=2)
        before = from_start < np.abs(values[ends] - values[0]).max(axis=1, keepdims=True) / math.e
        lows += width * np.cumprod(before, axis=1).sum(axis=1)
    return (1 + lows).reshape(1, -1, 1)


def _stages(problem: Problem, at_least: int, at_most: float) -> Iterator[Array | None]:
    dim, width = problem.noise.dim, problem.width
    spent = pace = 0.0  # Seconds, and seconds a point.
    seen: list[tuple[Array, Array]] = []

    def affordable(stage: int, points: int, calls: int) -> bool:
        fits = points * width <= _MAX_NUMBERS and spent + calls * points * pace <= _SECONDS
        return stage < at_most and (stage < at_least or fits)

    for stage, (count, _) in enumerate(_STAGES):
        if not affordable(stage, count, 2):
            return
        points, calls, seconds = _normals(stage, dim), [], []
        try:
            for _ in range(2):  # The first call may compile, and the second shows randomness.
                began = time.perf_counter()
                calls.append(_values(problem, points))
                seconds.append(time.perf_counter() - began)
            values = np.array(calls[:1] if np.array_equal(calls[0], calls[1]) else calls)
        except (Exception, SystemExit):
            spent += time.perf_counter() - began
            yield None
            continue
        spent, pace = spent + 2 * min(seconds), min(seconds) / count
        seen.append((points, values[0]))
        yield values
    if isinstance(problem, Recorded) or not seen:
        return
    if affordable(len(_STAGES), _SEGMENTS * (_SECTIONS - 1), _ROUNDS):
        try:
            points, values = (np.concatenate(each) for each in zip(*seen, strict=True))
            if 1 < len(np.unique(values, axis=0)) <= len(values) // 2:
                yield _jumps(lambda at: _values(problem, at), points, values)
        except (Exception, SystemExit):
            yield None


def observe(problem: Problem, *, at_least: int = 1, at_most: float = math.inf) -> Behaviour:
    """Evaluate a problem from `evaluable` at as many stages as time allows, within these counts."""
    with ignoring(Warning), np.errstate(all="ignore"), serial_blas():
        stages: list[Array | None] = CallCount().run(list, _stages(problem, at_least, at_most))
    return Behaviour(stages, processor_kind())
