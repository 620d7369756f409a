"""The integral of a function over a box."""

import copy
import math
import re
from collections.abc import Callable
from functools import cached_property
from typing import final

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from estimand.core.noise import MAX_DIM, Noise
from estimand.core.problem import Observation, Problem
from estimand.kernels.jit import Array
from estimand.problems.box import Box, Places, find_mass
from estimand.problems.capabilities import Kink, Marginal
from estimand.problems.distributions.continuous import Affine
from estimand.problems.laws import warn_if_renumbered
from estimand.support import checks, labels
from estimand.support.calls.counts import at_most, counting, present_count
from estimand.support.calls.supervisor import OutOfCalls
from estimand.support.calls.user_functions import (
    call_guarded,
    call_on_points,
    call_point_by_point,
    require_finite,
)
from estimand.support.errors import EvaluationError, InvalidInput, Unsupported
from estimand.support.protocols import offers

_SEARCH_SHARE = 1 / 2  # Of limited calls: what the search for the mass may take.
# The words by which a table names the two limits, as in "lower", "x_min" or "Upper bound".
_LOWER_WORDS = frozenset({"lower", "low", "lo", "lb", "min", "minimum", "left", "start", "from"})
_UPPER_WORDS = frozenset(
    {"upper", "high", "hi", "ub", "max", "maximum", "right", "end", "stop", "to"}
)


@final
@frozen(init=False)
class Integral(Problem):
    """The integral of `f` over the unit cube, or over a box that may be infinite.

    Parameters
    ----------
    f : callable
        Takes n points, shape (n, dim), and returns shape (n,), or (n, outputs) for several
        integrals at once. A dict of arrays or a DataFrame gives the outputs names.
    dim : int, optional
        The dimension of the unit cube. Give either this or `bounds`.
    bounds : array_like, shape (dim, 2), optional
        The lower and the upper limit of each coordinate, which may be infinite. Reversed limits
        change the sign. In a DataFrame, columns or rows with names such as "lower" and "upper", or
        "min" and "max", are recognised by name.
    vectorized : bool, optional
        By default True. If False, `f` takes one point at a time, shape (dim,).

    Notes
    -----
    The integral is computed as the mean of ``f(x(u)) * dx/du``, for u uniform on the unit cube.
    Each coordinate has its own change of variable:

    - ``x = a + (b - a) u`` for a finite range;
    - ``x = a + u / (1 - u)`` for a half-line;
    - ``x = (u - 1/2) / (u (1 - u))`` for the whole line.

    The last two suit an integrand whose mass has a width of about 1, and lies near the finite limit
    or near 0. That is tested on 64 points. If the test fails, the mass is searched for, and the
    maps are shifted and scaled to fit it.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> arch = es.Integral(lambda x: np.sin(x[:, 0]), bounds=[(0, np.pi)])
    >>> print(f"{es.estimate(arch, atol=1e-8, seed=1):.6f}")
    2.000000
    """

    f: Callable[[Array], ArrayLike]
    dim: int
    bounds: tuple[tuple[float, float], ...] | None
    vectorized: bool
    _places: Places | None = field(default=None, init=False, repr=False)  # None before the search.

    def __init__(
        self,
        f: Callable[[Array], ArrayLike],
        dim: int | None = None,
        *,
        bounds: ArrayLike | None = None,
        vectorized: bool = True,
    ) -> None:
        limits = None
        if bounds is not None:
            pairs = _pairs(bounds)
            if pairs.ndim != 2 or pairs.shape[1] != 2:
                raise InvalidInput(
                    f"bounds must be a list of (a, b) pairs; got shape {pairs.shape}."
                )
            if dim is not None and dim != len(pairs):
                raise InvalidInput(f"dim is {dim}, but bounds has {len(pairs)}. Give bounds alone.")
            dim, limits = len(pairs), tuple((a, b) for a, b in pairs.tolist())
        elif dim is None:
            raise InvalidInput("Give dim, for the unit cube, or bounds=[(a, b), ...].")
        self.__attrs_init__(
            checks.function("f", f),
            checks.whole("dim", dim, minimum=1, maximum=MAX_DIM),
            limits,
            checks.flag("vectorized", vectorized),
        )

    @cached_property
    def _box(self) -> Box | None:
        return None if self.bounds is None else Box(self.bounds, self._places or ())

    @cached_property
    def noise(self) -> Noise:
        return Noise.uniforms(self.dim)

    @property
    def width(self) -> int:
        return 2 * self.dim

    @property
    def constant(self) -> bool:
        return self._box is not None and self._box.empty

    @property
    def _pointwise(self) -> bool:
        return not self.vectorized

    @property
    def kinked(self) -> bool:
        return offers(self.f, Kink)

    def arranged(self, *, ordered: bool) -> "Integral":
        """The same integral, with any infinite ranges centred on its mass."""
        if self._places is not None or self._box is None or not self._box.unbounded:
            return self
        try:
            with np.errstate(all="ignore"), at_most(_SEARCH_SHARE * present_count().calls_left):
                places = find_mass(self._size_at, self._box)
        except EvaluationError:  # If a method's own points fail too, it will say so.
            places = ()
        except OutOfCalls:
            places, present_count().met_unfound_mass = (), True
        centred = copy.copy(self)
        object.__setattr__(centred, "_places", places)
        return centred

    def _size_at(self, points: Array) -> Array:
        """The largest absolute output, or 0 where `f` overflows, as it may far from its mass."""
        with counting(len(points)):
            if self.vectorized:
                values = np.atleast_1d(call_guarded("f", self.f, points))
            else:
                values = call_point_by_point("f", self._size_at_one, points)
        if len(values) != len(points) or values.size == 0:
            raise EvaluationError(f"f gave shape {values.shape} for {len(points)} points.")
        sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
        return np.asarray(sizes.reshape(len(points), -1).max(axis=1))

    def _size_at_one(self, point: Array) -> float:
        try:
            size = float(np.abs(self.f(point)).max())
        except ArithmeticError:  # Python's floats raise where NumPy's overflow.
            return 0.0
        return size if math.isfinite(size) else 0.0

    def inputs(self, noise: Array) -> Array:
        return noise if self._box is None else self._box.from_noise(noise)

    def observe(self, noise: Array) -> Observation:
        inputs = self.inputs(noise)
        call = call_on_points if self.vectorized else call_point_by_point
        with counting(len(noise)):
            values = call("f", self.f, inputs)
        if self._box is not None:
            with np.errstate(all="ignore"):
                scaled = (values.T * self._box.jacobian(noise)).T
            values = require_finite("f times the volume of bounds", scaled, inputs)
        return Observation(noise, inputs, values)

    def evaluate(self, noise: Array) -> Array:
        return self.observe(noise).values

    def marginals(self) -> tuple[Marginal, ...]:
        """The uniform law of each input."""
        if self._box is None:
            return (Affine(0.0, 1.0),) * self.dim
        if self._box.unbounded:
            raise Unsupported(
                "Polynomials in the inputs have no integral over infinite bounds. Use Legendre."
            )
        return tuple(Affine(a, b - a) for a, b in self.bounds or ())

    def locate(self, inputs: Array) -> tuple[Array, Array | float]:
        """The noise behind inputs, shape (n, dim), and the Jacobian there."""
        if self._box is None:
            return inputs, 1.0
        noise = self._box.to_noise(inputs)
        return noise, self._box.jacobian(noise)


def _lower_then_upper(names: labels.Labels | None) -> list[int] | None:
    """The positions of the lower and the upper limit, if two labels name them."""
    if names is None or len(names) != 2:
        return None
    words = [set(re.findall("[a-z]+", str(name).lower())) for name in names]
    orders = [[k, 1 - k] for k in (0, 1) if words[k] & _LOWER_WORDS and words[1 - k] & _UPPER_WORDS]
    return orders[0] if len(orders) == 1 else None


def _pairs(bounds: ArrayLike) -> Array:
    """The limits, with a row for each coordinate if they are well formed."""
    pairs = np.atleast_2d(checks.real_array("bounds", bounds, infinite=True))
    if order := _lower_then_upper(labels.labels_of(bounds)):
        pairs = pairs[:, order]
    elif order := _lower_then_upper(labels.row_labels_of(bounds)):
        return pairs[order].T  # As from ``table.agg(["min", "max"])``.
    if np.ndim(bounds) == 2:
        warn_if_renumbered("bounds", bounds)
    return pairs
