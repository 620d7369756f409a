"""How many functions and points each step takes, all counted before any work."""

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

import estimand as es
from estimand.plugin import Array, Factor, Features, IndexSet, Nested, checks, offers

Growth = str | tuple[int, ...]

MOST_STEPS = 10_000
MOST_PRODUCTS = 2**40  # Points times functions, over all the steps.
_MOST_EVALUATIONS = 2**32
_MOST_TERMS = 2**20
_MOST_DEGREE = 2**16
_DEFAULT_TERMS = 2**11
_USEFUL_REPEATS = 110  # Each step at least halves the inherited error: now it is below rounding.


class Size(NamedTuple):
    """The functions K and the fresh points M of one step."""

    terms: int
    samples: int


class _MultiIndexed(Protocol):
    """Features that are products of one factor for each variable, as `ProductFeatures` are."""

    @property
    def terms(self) -> IndexSet: ...

    @property
    def factors(self) -> tuple[Factor, ...]: ...


def checked_growth(growth: object) -> Growth:
    """Return a rule's name, or the user's sizes as a tuple."""
    if isinstance(growth, str):
        return checks.one_of("growth", growth, ("exponential", "polynomial"))
    sizes = tuple(
        checks.whole(f"growth[{step}]", size, minimum=1, maximum=_MOST_TERMS)
        for step, size in enumerate(checks.reals("growth", growth))
    )
    if len(sizes) > MOST_STEPS + 1 or any(b < a for a, b in itertools.pairwise(sizes)):
        raise es.InvalidInput(
            f"growth must list at most {MOST_STEPS + 1:,} numbers of functions, one for each step, "
            "that never decrease."
        )
    return sizes


def _exponential_terms(gamma: float, most: int) -> Iterator[int]:
    """K_0 = 1, K_1, ... up to `most`. The paper prints a floor, but its tables round."""
    terms = 1
    while terms < most:
        yield terms
        terms = max(terms + 1, round(terms * math.exp(gamma)))
    yield most


def degree_for(dim: int, growth: Growth, gamma: float, iterations: int | None) -> int:
    """The total degree of the default basis: enough for the steps, if they are known."""

    def size(degree: int) -> int:
        return math.comb(dim + degree, degree)

    if isinstance(growth, tuple):
        terms = growth[-1]
    elif iterations is None:
        return max(bisect.bisect_right(range(_DEFAULT_TERMS), _DEFAULT_TERMS, key=size) - 1, 1)
    elif growth == "polynomial":
        terms = size(iterations)
    else:
        terms = max(itertools.islice(_exponential_terms(gamma, _MOST_TERMS + 1), iterations + 1))
    for degree in range(_MOST_DEGREE + 1):
        if size(degree) > _MOST_TERMS:
            break
        if size(degree) >= terms:
            return degree
    raise es.InvalidInput(
        f"In {dim:,} variables these steps need a basis of more than {_MOST_TERMS:,} functions or "
        f"of a degree above {_MOST_DEGREE:,}. Lower iterations, or choose a slower growth."
    )


def term_counts(growth: Growth, gamma: float, features: Features) -> Iterable[int]:
    """The functions of each step, until they stop growing."""
    if isinstance(growth, tuple) and growth[-1] > features.size:
        raise es.InvalidInput(
            f"growth asks for {growth[-1]:,} functions, but basis has {features.size:,}. "
            "Raise its degree."
        )
    if not offers(features, Nested):
        return (features.size,)
    if isinstance(growth, tuple):
        return growth
    if growth == "exponential":
        return _exponential_terms(gamma, features.size)
    if not offers(features, _MultiIndexed):
        return range(1, features.size + 1)
    # In graded order, step j ends just before the first factor of a degree above j.
    ends = np.bincount(np.maximum.accumulate(features.terms.degrees)).cumsum()
    return map(int, ends)


def step_sizes(counts: Iterable[int], bounds: Array, iterations: int | None) -> list[Size]:
    """Pair each count with ``M = ceil(2 sum c_k^2)`` of Corollary 2.2. The last count repeats."""
    terms = list(itertools.islice(counts, MOST_STEPS + 1))
    steps = len(terms) + _USEFUL_REPEATS if iterations is None else iterations + 1
    terms = (terms + terms[-1:] * steps)[:steps]
    with np.errstate(over="ignore"):
        wanted = np.minimum(2 * np.cumsum(bounds**2)[np.array(terms) - 1], 1e300)
    # A sum that is whole must not be rounded up by its last bits.
    return [Size(k, math.ceil(m * (1 - 1e-10))) for k, m in zip(terms, wanted, strict=True)]


def affordable(
    sizes: list[Size], evaluations: int = _MOST_EVALUATIONS, products: int = MOST_PRODUCTS
) -> list[Size]:
    """The first steps, as many as fit both limits."""
    for count, (terms, samples) in enumerate(sizes):
        evaluations, products = evaluations - samples, products - terms * samples
        if evaluations < 0 or products < 0:
            return sizes[:count]
    return sizes


def require_finishable(sizes: list[Size]) -> None:
    """Refuse steps that cannot finish, saying how many would."""
    possible = len(affordable(sizes))
    if possible < len(sizes):
        raise es.InvalidInput(
            f"Steps 0 to {len(sizes) - 1} take {sum(size.samples for size in sizes):.3g} "
            f"evaluations and up to {sizes[-1].terms:,} functions, and cannot finish: the limits "
            f"are 2^32 points, and 2^40 for points times functions. Only {possible} steps fit. "
            "Lower iterations, or use a total-degree basis with its own bounds."
        )
