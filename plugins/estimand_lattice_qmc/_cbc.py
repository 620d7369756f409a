"""Fast component-by-component construction of rank-1 lattice rules.

The points k / n fall into orbits under multiplication by a generator g of the units modulo n (up
to sign, which the kernel ignores). Trying the component g^c rotates each orbit by c places, so one
circular correlation an orbit scores every candidate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import estimand as es
from estimand.plugin import Array, Indices, checks
from estimand_lattice_qmc._primes import is_prime, powers, primitive_root

MAX_POINTS = 2**26
_MAX_DIM = 2**20
_MAX_HELD = 2**28
_TIE = 16 * float(np.finfo(float).eps)


class LatticeRule(NamedTuple):
    """A generating vector, shape (dim,), and its worst-case error."""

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
    """Choose a generating vector one component at a time, in O(dim n log n) operations.

    Each component minimises the shift-averaged worst-case error in the weighted unanchored Sobolev
    space, ``e^2 = sum_u gamma_u mean_k prod_{j in u} B2({k z_j / n})`` over the nonempty sets u of
    coordinates, with ``B2(x) = x^2 - x + 1/6``. The method is that of Nuyens and Cools (2006), and
    for embedded rules follows Cools, Kuo and Nuyens (2006).

    Parameters
    ----------
    n : int
        A prime or a power of 2, at most 2^26.
    dim : int
    weights : float or array_like, shape (dim,), optional
        Product weights: ``gamma_u`` is their product over u. By default ``1 / j^2``, or all 1 when
        `order_weights` is given.
    order_weights : array_like, shape (orders,), optional
        Entry l - 1 multiplies ``gamma_u`` for the sets of l coordinates; larger sets weigh nothing.
    embedded_from : int, optional
        A power of 2. The rule is then good at every power of 2 from this to `n`: each component
        minimises the sum, over those sizes, of the squared error relative to the least attainable.
    prefix : sequence of int, optional
        Leading components to keep. With all `dim` of them, the call measures that vector's error.

    Returns
    -------
    vector : ndarray of int, shape (dim,)
    error : float
        The worst-case error e with `n` points.
    """
    n = checks.whole("n", n, minimum=2, maximum=MAX_POINTS)
    dim = checks.whole("dim", dim, minimum=1, maximum=_MAX_DIM)
    if n & (n - 1) and not is_prime(n):
        raise es.InvalidInput(
            f"n must be a prime or a power of 2, such as {1 << n.bit_length():,}; got {n:,}."
        )
    products, orders = _checked_weights(n, dim, weights, order_weights)
    kept = components("prefix", prefix, n) if np.size(prefix) else ()
    if len(kept) > dim:
        raise es.InvalidInput(f"prefix has {len(kept):,} components, more than dim = {dim:,}.")
    search = _Search(n, _checked_smallest(n, embedded_from), orders)
    vector = np.empty(dim, dtype=np.int64)
    with np.errstate(over="ignore", invalid="ignore"):
        for j, weight in enumerate(products.tolist()):
            given = kept[j] if j < len(kept) else None if j else 1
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
        if orders.size * n > _MAX_HELD:
            raise es.InvalidInput(
                f"order_weights may have at most {_MAX_HELD // n:,} entries when n = {n:,}. Drop "
                "the highest orders, or lower n."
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
        self._copies = 2 if denominator > 2 else 1
        x = candidates[:length] % denominator / denominator
        self._kernel = x * (x - 1) + 1 / 6
        self._spectrum = self._copies * np.fft.rfft(self._kernel)
        # Row l sums the products over the sets of l + 1 chosen coordinates. Under product weights
        # one row sums them all.
        self._sums = np.zeros((1 if orders is None else orders.size - 1, length))

    def _coupling(self) -> Array:
        """What a new coordinate's kernel is multiplied by, its own term left out."""
        return self._sums[0] if self._orders is None else self._orders[1:] @ self._sums

    def scores(self) -> Array:
        """The orbit's share of the new interactions, for each rotation."""
        from scipy import fft

        spectrum = fft.rfft(self._coupling())
        np.conjugate(spectrum, out=spectrum)
        spectrum *= self._spectrum
        return fft.irfft(spectrum, self._kernel.size, overwrite_x=True)

    def append(self, rotation: int, weight: float) -> float:
        """Take in a coordinate, and return the orbit's share of its interactions."""
        term = np.roll(self._kernel, -rotation)
        term *= weight
        products = self._coupling() * term
        if self._orders is None:
            self._sums[0] += products
        else:
            self._sums[1:] += self._sums[:-1] * term
        self._sums[:1] += term
        return self._copies * float(products.sum())


class _Search:
    """The state of the construction. The first orbits together are each embedded rule."""

    def __init__(self, n: int, smallest: int, orders: Array | None) -> None:
        if n & (n - 1):
            residues, sizes = powers(primitive_root(n), n // 2, n), [1, n]
        else:
            residues, sizes = powers(5, max(n // 4, 1), n), [1 << m for m in range(n.bit_length())]
        self.candidates = np.minimum(residues, n - residues)
        self._n, self._smallest = n, smallest
        self._orbits = [_Orbit(size, self.candidates, orders) for size in sizes]
        self._sizes = np.array(sizes, dtype=np.float64)
        # A coordinate's own term is the same for every candidate. Summing it would lose digits.
        self._alone = (1.0 if orders is None else orders[0]) / (6 * self._sizes**2)
        self.squared_errors = np.zeros(len(sizes))

    def locate(self, component: int) -> int:
        """The position of a component among the candidates."""
        return int(np.argmax(self.candidates == min(component % self._n, -component % self._n)))

    def best(self, weight: float) -> int:
        """The position of the best next component; the smallest, where rounding cannot tell."""
        interactions, merit = np.zeros(1), np.zeros(1)
        for orbit, held, alone in zip(self._orbits, self.squared_errors, self._alone, strict=True):
            interactions = _add_periodic(orbit.scores(), interactions)
            if orbit.denominator >= self._smallest:
                least = held + weight * (alone + interactions.min() / orbit.denominator)
                scale = orbit.denominator * (least if least > 0 else 1.0)
                merit = _add_periodic(interactions / scale, merit)
        low, high = merit.min(), merit.max()
        _require_finite(high - low)
        ties = np.flatnonzero(merit <= low + _TIE * max(high, -low))
        return int(ties[np.argmin(self.candidates[ties])])

    def append(self, choice: int, weight: float) -> None:
        """Fix the next component."""
        shares = np.cumsum([orbit.append(choice, weight) for orbit in self._orbits])
        self.squared_errors += weight * self._alone + shares / self._sizes
        _require_finite(self.squared_errors[-1])


def _add_periodic(values: Array, period: Array) -> Array:
    """Add repeats of `period` to `values`, in place."""
    values.reshape(-1, period.size)[:] += period
    return values


def _require_finite(value: float) -> None:
    if not math.isfinite(value):
        raise es.InvalidInput("The worst-case error overflows. Use smaller or decaying weights.")
