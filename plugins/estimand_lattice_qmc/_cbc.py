"""Fast component-by-component construction of rank-1 lattice rules.

Appending the component z, of weight gamma, raises the squared worst-case error by

    gamma * (1 / (6 n^2) + mean_k B2({k z / n}) q(k)),

where q(k) sums the weighted products of B2 over the nonempty sets of earlier components. The first
term is that of the new coordinate by itself, and the second holds its interactions with the others.

Trying every z directly would take n^2 operations. But B2({x}) ignores the sign of x, and up to sign
the candidates are the powers of one generator g modulo n. The points k / n fall into orbits under
multiplication by g, and the candidate g^c rotates each orbit by c places. So one circular
correlation for each orbit, by FFT, gives the interactions of every candidate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import estimand as es
from estimand.plugin import Array, Indices, checks
from estimand_lattice_qmc._primes import is_prime, powers, primitive_root

MAX_POINTS = 2**26  # The search holds several arrays of about n numbers: a few GB at this size.
_MAX_DIM = 2**20  # No problem's noise has more coordinates.
_MAX_STORED_SUMS = 2**28  # Order weights store a sum for each order and point: at most 1 GB.
# Symmetric candidates have equal errors but for the FFT's rounding. Taking those this close as
# tied makes the vector the same on every machine.
_TIE_TOLERANCE = 16 * float(np.finfo(float).eps)


class LatticeRule(NamedTuple):
    """A generating vector, shape (dim,), and its worst-case error.

    Attributes
    ----------
    vector : ndarray of int, shape (dim,)
        The components z. Give it to `Lattice`, with the n that it was made for as ``size``.
    error : float
        The shift-averaged worst-case error with n points, as `cbc` defines it.
    """

    vector: Indices
    error: float


def cbc(
    n: int,
    dim: int,
    *,
    weights: ArrayLike | None = None,
    order_weights: ArrayLike | None = None,
    embedded_from: int | None = None,
    prefix: Sequence[int] | Indices = (),
) -> LatticeRule:
    """Build the generating vector of a rank-1 lattice rule, one component at a time.

    It takes O(dim n log n) operations.

    Parameters
    ----------
    n : int
        The number of points: a prime or a power of 2, at most 2^26.
    dim : int
        The number of components.
    weights : float or array_like, shape (dim,), optional
        A weight for each coordinate. The weight ``gamma_u`` of a set u of coordinates is the
        product of theirs. By default coordinate j has ``1 / j^2``, or 1 if `order_weights` is
        given.
    order_weights : array_like, shape (orders,), optional
        Further factors in ``gamma_u``, for the sets of 1, 2, ... coordinates. Larger sets get the
        weight 0.
    embedded_from : int, optional
        A power of 2. The rule is then good at every power of 2 from this to `n`. Each component
        minimises the sum, over those sizes, of the squared error relative to the least attainable.
    prefix : sequence of int, optional
        Leading components to keep. With all `dim` of them, the call computes that vector's error.

    Returns
    -------
    LatticeRule
        The ``vector``, shape (dim,), and its worst-case ``error`` e with `n` points.

    Notes
    -----
    Each component z_j minimises the shift-averaged worst-case error e in the weighted unanchored
    Sobolev space, ``e^2 = sum_u gamma_u mean_k prod_{j in u} B2((k z_j / n) mod 1)``. The sum is
    over the nonempty sets u of coordinates, k runs from 0 to n - 1, and ``B2(x) = x^2 - x + 1/6``.

    References
    ----------
    Nuyens and Cools (2006), for the fast construction.

    Cools, Kuo and Nuyens (2006), for embedded rules.

    Examples
    --------
    In two dimensions, a Fibonacci number of points gives the Fibonacci lattice:

    >>> from estimand_lattice_qmc import cbc
    >>> cbc(89, 2).vector.tolist()
    [1, 34]
    """
    n = checks.whole("n", n, minimum=2, maximum=MAX_POINTS)
    dim = checks.whole("dim", dim, minimum=1, maximum=_MAX_DIM)
    if n & (n - 1) and not is_prime(n):
        raise es.InvalidInput(
            f"n must be a prime or a power of 2, such as {1 << n.bit_length():,}; got {n:,}."
        )
    products, orders = _checked_weights(n, dim, weights, order_weights)
    # Every candidate for the first component gives the same points, so it is taken as 1.
    fixed = components("prefix", prefix, n) if np.size(prefix) else (1,)
    if len(fixed) > dim:
        raise es.InvalidInput(f"prefix has {len(fixed):,} components, more than dim = {dim:,}.")
    search = _Search(n, _checked_smallest(n, embedded_from), orders)
    vector = np.empty(dim, dtype=np.int64)
    with np.errstate(over="ignore", invalid="ignore"):
        for j, weight in enumerate(products.tolist()):
            given = fixed[j] if j < len(fixed) else None
            choice = search.best(weight) if given is None else search.locate(given)
            search.append(choice, weight)
            vector[j] = search.candidates[choice] if given is None else given
    return LatticeRule(vector, math.sqrt(search.squared_errors[-1]))


def components(name: str, values: object, n: int) -> tuple[int, ...]:
    """Return a generating vector for `n` points as a tuple, or raise `InvalidInput`."""
    vector = tuple(
        checks.whole(f"Each component of {name}", value, minimum=1, maximum=2**53 - 1)
        for value in checks.reals(name, values)
    )
    for j, value in enumerate(vector):
        if math.gcd(value, n) > 1:
            raise es.InvalidInput(
                f"{name}[{j}] = {value} shares a factor with the number of points, so that "
                "coordinate would repeat its values. Use odd components for powers of 2, or give "
                "the size that the vector was made for."
            )
    return vector


def _checked_weights(
    n: int, dim: int, weights: ArrayLike | None, order_weights: ArrayLike | None
) -> tuple[Array, Array | None]:
    if weights is None:
        weights = np.arange(1.0, dim + 1) ** -2 if order_weights is None else 1.0
    products = checks.real_array("weights", weights, minimum=0)
    if products.shape not in ((), (dim,)):
        raise es.InvalidInput(
            f"weights must be one number, or one for each of {dim:,} coordinates; got shape "
            f"{products.shape}."
        )
    orders = None
    if order_weights is not None:
        orders = np.array(checks.reals("order_weights", order_weights, minimum=0))[:dim]
        if orders.size * n > _MAX_STORED_SUMS:
            raise es.InvalidInput(
                f"order_weights may have at most {_MAX_STORED_SUMS // n:,} entries when n = "
                f"{n:,}. Drop the highest orders, or lower n."
            )
    return np.broadcast_to(products, dim), orders


def _checked_smallest(n: int, embedded_from: int | None) -> int:
    if embedded_from is None:
        return n
    smallest = checks.whole("embedded_from", embedded_from, minimum=2, maximum=n)
    if n & (n - 1) or smallest & (smallest - 1):
        raise es.InvalidInput(
            f"Embedded rules need powers of 2 for n and embedded_from; got {n:,} and {smallest:,}."
        )
    return smallest


class _Orbit:
    """The points whose fraction k / n has this denominator in lowest terms, up to sign."""

    def __init__(self, denominator: int, candidates: Indices, orders: Array | None) -> None:
        self.denominator, self._orders = denominator, orders
        length = max((denominator - 1) // 2 if denominator % 2 else denominator // 4, 1)
        self._multiplicity = 2 if denominator > 2 else 1  # Each entry stands for x and for -x.
        x = candidates[:length] % denominator / denominator
        self._kernel = x * (x - 1) + 1 / 6
        self._spectrum = self._multiplicity * np.fft.rfft(self._kernel)
        # Row l sums the products over the sets of l + 1 chosen coordinates. Under product weights
        # one row sums them all.
        self._sums = np.zeros((1 if orders is None else orders.size - 1, length))

    def _q(self) -> Array:
        """The function q at the orbit's points."""
        return self._sums[0] if self._orders is None else self._orders[1:] @ self._sums

    def interaction_sums(self) -> Array:
        """The orbit's part of ``sum_k B2({k z / n}) q(k)``, for each rotation."""
        from scipy import fft

        spectrum = fft.rfft(self._q())
        np.conjugate(spectrum, out=spectrum)
        spectrum *= self._spectrum
        return fft.irfft(spectrum, self._kernel.size, overwrite_x=True)

    def append(self, rotation: int, weight: float) -> float:
        """Update q for a new component, and return the orbit's part of its interactions."""
        term = np.roll(self._kernel, -rotation)
        term *= weight
        products = self._q() * term
        if self._orders is None:
            self._sums[0] += products
        else:
            self._sums[1:] += self._sums[:-1] * term
        self._sums[:1] += term
        return self._multiplicity * float(products.sum())


class _Search:
    """The state of the construction. The orbits up to a denominator form the rule of that size."""

    def __init__(self, n: int, smallest: int, orders: Array | None) -> None:
        if n & (n - 1):
            residues, sizes = powers(primitive_root(n), n // 2, n), [1, n]
        else:  # Modulo a power of 2, every odd number is plus or minus a power of 5.
            residues, sizes = powers(5, max(n // 4, 1), n), [1 << m for m in range(n.bit_length())]
        self.candidates = np.minimum(residues, n - residues)
        self._n, self._smallest_size = n, smallest
        self._orbits = [_Orbit(size, self.candidates, orders) for size in sizes]
        self._sizes = np.array(sizes, dtype=np.float64)
        # A coordinate's term by itself is 1 / (6 n^2) for every candidate. Summing B2 would lose
        # digits to cancellation.
        self._single_terms = (1.0 if orders is None else orders[0]) / (6 * self._sizes**2)
        self.squared_errors = np.zeros(len(sizes))

    def locate(self, component: int) -> int:
        """The position of a component among the candidates."""
        return int(np.argmax(self.candidates == min(component % self._n, -component % self._n)))

    def best(self, weight: float) -> int:
        """The position of the best next component; of several that tie, the smallest."""
        interactions, criterion = np.zeros(1), np.zeros(1)
        rules = zip(self._orbits, self.squared_errors, self._single_terms, strict=True)
        for orbit, so_far, single in rules:
            interactions = _add_periodic(orbit.interaction_sums(), interactions)
            if orbit.denominator >= self._smallest_size:
                # Each size's squared error counts relative to the least that it could attain.
                attainable = so_far + weight * (single + interactions.min() / orbit.denominator)
                scale = orbit.denominator * (attainable if attainable > 0 else 1.0)
                criterion = _add_periodic(interactions / scale, criterion)
        low, high = criterion.min(), criterion.max()
        _require_finite(high - low)
        ties = np.flatnonzero(criterion <= low + _TIE_TOLERANCE * max(high, -low))
        return int(ties[np.argmin(self.candidates[ties])])

    def append(self, choice: int, weight: float) -> None:
        """Fix the next component."""
        sums = np.cumsum([orbit.append(choice, weight) for orbit in self._orbits])
        self.squared_errors += weight * self._single_terms + sums / self._sizes
        _require_finite(self.squared_errors[-1])


def _add_periodic(values: Array, period: Array) -> Array:
    """Add repeats of `period` to `values`, in place."""
    values.reshape(-1, period.size)[:] += period
    return values


def _require_finite(value: float) -> None:
    if not math.isfinite(value):
        raise es.InvalidInput("The worst-case error overflows. Use smaller or decaying weights.")
