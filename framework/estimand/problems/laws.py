"""The laws of a problem's inputs, as maps from noise."""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import field, frozen
from scipy import special

from estimand.core.noise import EDGE, MAX_DIM, Noise
from estimand.kernels.gauss import gauss_rule
from estimand.kernels.jit import Array, paths_last
from estimand.models.covariance import principal_axes
from estimand.support.errors import InvalidInput, Unsupported

_MAX_ATOMS = 2**20  # For a discrete law's moments. More would take too long to orthogonalise on.
_MAX_TABLE = 2**12  # Atoms on each side of the median. A wider table of the CDF is slow to build.
_UNTABULATED_MASS = 1e-9  # Points outside the table are then too rare to cost time.
_NEGLIGIBLE_TAIL = 1e-11  # The share of a moment in the outermost atoms, if it is to be trusted.

# The tanh-sinh rule for a continuous law's moments. The step leaves only rounding error on a smooth
# quantile function. A finite end is approached to a probability of about 1e-17, and an infinite one
# to about 1e-167, where a high power of a heavy tail still counts.
_TANH_SINH_STEP, _TANH_SINH_FINITE, _TANH_SINH_INFINITE = 1 / 128, 3.2, 5.5


@frozen
class Affine:
    """``shift + scale * noise``: a uniform or a normal law."""

    shift: float
    scale: float
    normal: bool = False
    affine = True

    def from_noise(self, noise: Array) -> Array:
        return self.shift + self.scale * noise

    def to_noise(self, x: Array, within: Array | float) -> Array:
        return (x - self.shift) / self.scale

    def atoms(self, degree: int) -> tuple[Array, Array]:
        nodes, weights = gauss_rule(degree // 2 + 1, self.normal)
        return self.from_noise(nodes), weights


@frozen(eq=False)
class Quantile:
    """Any other scipy.stats law, through its quantile function."""

    law: Any
    discrete: bool
    normal = False
    affine = False

    def _method(self, frozen_name: str, modern_name: str) -> Any:
        return getattr(self.law, frozen_name, None) or getattr(self.law, modern_name)

    def quantile(self, probabilities: Array) -> Array:
        return np.asarray(self._method("ppf", "icdf")(probabilities), dtype=np.float64)

    def upper_quantile(self, probabilities: Array) -> Array:
        return np.asarray(self._method("isf", "iccdf")(probabilities), dtype=np.float64)

    @cached_property
    def for_gauss_rules(self) -> "Quantile | NormalScore":
        """The law on normal noise if its density falls to 0 at an end, and otherwise itself."""
        if self.discrete or not hasattr(self.law, "support"):
            return self
        ends = np.array(self.law.support(), dtype=np.float64)
        with np.errstate(all="ignore"):
            if np.isfinite(ends).all() and np.all(self.law.pdf(ends) > 0):
                return self
            least = _least_tail(self.quantile), _least_tail(self.upper_quantile)
        return NormalScore(self, least) if all(least) else self

    @cached_property
    def _cdf_table(self) -> tuple[Array, Array] | None:
        """The likely atoms and their CDF; None if there are too many."""
        if not self.discrete or hasattr(getattr(self.law, "dist", None), "xk"):
            return None
        # The upper end is sought by doubling: SciPy's own search can exhaust memory on a long tail.
        middle, reach = float(self.quantile(np.array(0.5))), 16
        while self.law.cdf(middle + reach) - self.law.cdf(middle - reach) < 1 - _UNTABULATED_MASS:
            if (reach := 2 * reach) > _MAX_TABLE:
                return None
        atoms = middle + np.arange(-reach, reach + 1)
        return np.asarray(atoms, dtype=np.float64), np.maximum.accumulate(self.law.cdf(atoms))

    def from_noise(self, noise: Array) -> Array:
        if noise.ndim == 0 or self._cdf_table is None:
            return self.quantile(noise)
        atoms, levels = self._cdf_table  # A search in this table is a hundred times SciPy's speed.
        places = np.searchsorted(levels, noise)
        x = atoms.take(places, mode="clip")
        if (beyond := (places == 0) | (places == atoms.size)).any():
            x[beyond] = self.quantile(noise[beyond])
        return x

    def to_noise(self, x: Array, within: Array | float) -> Array:
        """The CDF; for an atom, the point `within` (0 to 1) its range of probabilities."""
        below = self.law.cdf(x) - (within * self.law.pmf(x) if self.discrete else 0.0)
        return np.asarray(np.clip(below, EDGE, 1 - EDGE))

    def atoms(self, degree: int) -> tuple[Array, Array]:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            points, weights, ends = self._lattice(degree) if self.discrete else self._tanh_sinh()
            spread = np.abs(points - self.from_noise(np.array(0.5)))
            terms = np.exp(np.log(weights) + max(degree, 1) * np.log(spread))
        if not (np.isfinite(terms).all() and terms[ends].sum() <= _NEGLIGIBLE_TAIL * terms.sum()):
            raise Unsupported(
                f"The moments of {describe(self.law)} up to order {degree} are infinite or out of "
                "numerical reach. Lower the degree, or use Legendre, which works under any law."
            )
        return points, weights / weights.sum()

    def _tanh_sinh(self) -> tuple[Array, Array, list[int]]:
        """A rule in the probability, on each side of the median, that reaches deep in the tails.

        Gives its points and weights, and the positions of the outermost two.
        """
        sides = []
        quantiles = self.quantile, self.upper_quantile
        for quantile, end in zip(quantiles, self.law.support(), strict=True):
            start = _TANH_SINH_FINITE if np.isfinite(end) else _TANH_SINH_INFINITE
            t = np.arange(-start, _TANH_SINH_FINITE, _TANH_SINH_STEP)
            tail = 0.5 * special.expit(np.pi * np.sinh(t))
            weights = (
                np.pi * _TANH_SINH_STEP * np.cosh(t) * tail * special.expit(-np.pi * np.sinh(t))
            )
            sides.append(np.array([quantile(tail), weights]))
        points, weights = np.hstack([sides[0], sides[1][:, ::-1]])
        known = np.isfinite(points)  # Some quantile functions give up far in a tail.
        return points[known], weights[known], [0, -1]

    def _lattice(self, degree: int) -> tuple[Array, Array, list[int]]:
        """A discrete law's atoms and probabilities, and the positions where a tail was cut."""
        listed = getattr(getattr(self.law, "dist", None), "xk", None)
        first, last = self.law.support()
        if listed is not None:
            return listed - listed[0] + float(first), np.asarray(self.law.dist.pk, float), []
        low, middle, high = self.from_noise(np.array([1e-12, 0.5, 1 - 1e-12]))
        # A higher moment lies further out, so the range is widened with the degree.
        reach = (2 + degree // 4) * (high - low) + 8 * degree
        low, high = max(first, middle - reach), min(last, middle + reach)
        if not high - low < _MAX_ATOMS:
            return np.array([math.inf]), np.ones(1), []
        points = np.arange(low, high + 1)
        ends = [end for end, cut in ((0, low > first), (-1, high < last)) if cut]
        return points, self.law.pmf(points), ends


@frozen(eq=False)
class NormalScore:
    """A continuous law as a function of normal noise, on which its thin ends are smooth."""

    marginal: Quantile
    least_tails: tuple[float, float]
    normal = True
    affine = False

    def from_noise(self, noise: Array) -> Array:
        law, lower = self.marginal, noise <= 0
        tails, x = special.ndtr(-np.abs(noise)), np.empty(noise.shape)
        with np.errstate(all="ignore"):
            x[lower] = law.quantile(np.maximum(tails[lower], self.least_tails[0]))
            x[~lower] = law.upper_quantile(np.maximum(tails[~lower], self.least_tails[1]))
        low, high = map(float, law.law.support())
        return x.clip(np.nextafter(low, high), np.nextafter(high, low))

    def to_noise(self, x: Array, within: Array | float) -> Array:
        return np.asarray(special.ndtri(self.marginal.to_noise(x, within)))

    def atoms(self, degree: int) -> tuple[Array, Array]:
        return self.marginal.atoms(degree)


def _least_tail(quantile: Callable[[Array], Array]) -> float:
    """The least probability that a quantile function takes; 0 if it gives up early in its tail."""
    for least in (1e-50, 1e-25, EDGE):  # Far enough for a Gauss rule's outer nodes, or less so.
        with (
            warnings.catch_warnings(record=True, action="always") as caught,
            contextlib.suppress(ArithmeticError, RuntimeError, ValueError),
        ):
            if np.isfinite(quantile(np.geomspace(least, 1e-6, 24))).all() and not caught:
                return least
    return 0.0


def describe(law: Any) -> str:
    """A law as the code that makes it."""
    if hasattr(law, "cov_object"):
        return f"stats.multivariate_normal({law.mean.tolist()}, {law.cov.tolist()})"
    if not hasattr(law, "dist"):
        return repr(law)
    arguments = [repr(np.asarray(value).tolist()) for value in law.args]
    arguments += [f"{name}={np.asarray(value).tolist()!r}" for name, value in law.kwds.items()]
    return f"stats.{law.dist.name}({', '.join(arguments)})"


def _identity(law: Any) -> object:
    """Equal for equal laws. One that holds data of its own, like a histogram, is only itself."""
    from scipy import stats

    family = getattr(law, "dist", None)
    standard = family is not None and type(family) is type(getattr(stats, family.name, None))
    return describe(law) if standard or hasattr(law, "cov_object") else id(law)


def _is_family(law: object) -> bool:
    return hasattr(law, "freeze") and hasattr(law, "ppf")


def _marginal(place: str, law: Any) -> Affine | Quantile:
    from scipy import stats

    if not (hasattr(law, "ppf") or hasattr(law, "icdf")) or isinstance(law, type):
        raise InvalidInput(
            f"{place} must be a frozen scipy.stats law, such as stats.norm(0, 1); got {law!r}."
        )
    family = getattr(law, "dist", None)
    discrete = isinstance(family, stats.rv_discrete) or any(
        base.__name__ == "DiscreteDistribution" for base in type(law).__mro__
    )
    marginal = Quantile(law, discrete)
    with np.errstate(all="ignore"):
        median = marginal.from_noise(np.array(0.5))
    if median.ndim or not np.isfinite(median):
        raise InvalidInput(
            f"{place} is {describe(law)}, whose parameters are not valid for one variable. "
            "Give one law with finite, scalar parameters for each input."
        )
    if isinstance(family, type(stats.norm)):
        return Affine(float(law.mean()), float(law.std()), normal=True)
    if isinstance(law, stats.Normal):
        return Affine(float(law.mean()), float(law.standard_deviation()), normal=True)
    if isinstance(family, type(stats.uniform)) or isinstance(law, stats.Uniform):
        low, high = law.support()
        return Affine(float(low), float(high - low))
    return marginal


def _frozen(place: str, law: Any) -> Any:
    if not _is_family(law):
        return law
    if law.numargs:
        raise InvalidInput(f"{place} needs its parameters: call stats.{law.name}({law.shapes}).")
    return law.freeze()


@frozen(repr=False)
class Laws:
    """The joint law of a problem's inputs: independent laws, or one multivariate normal."""

    given: tuple[Any, ...] = field(eq=False)
    _identities: tuple[object, ...]
    marginals: tuple[Affine | Quantile | NormalScore, ...] | None = field(eq=False)

    @classmethod
    def of(cls, laws: Any) -> "Laws":
        """Check what a user passed as `laws`."""
        if isinstance(laws, Laws):
            return laws
        if isinstance(laws, Sequence) and len(laws) == 1 and hasattr(laws[0], "cov_object"):
            laws = laws[0]
        if hasattr(laws, "cov_object"):
            if not (np.isfinite(laws.mean).all() and np.isfinite(laws.cov).all()):
                raise InvalidInput("laws must have a finite mean and covariance.")
            return cls((laws,), (_identity(laws),), None)
        listed = list(laws) if hasattr(laws, "__iter__") and not isinstance(laws, str) else [laws]
        if not 1 <= len(listed) <= MAX_DIM:
            raise InvalidInput(f"laws must hold from 1 to {MAX_DIM:,} laws; got {len(listed):,}.")
        known: dict[int, tuple[Any, object, Affine | Quantile]] = {}
        for position, law in enumerate(listed):
            if id(law) not in known:
                fixed = _frozen(f"laws[{position}]", law)
                marginal = _marginal(f"laws[{position}]", fixed)
                known[id(law)] = fixed, _identity(fixed), marginal
        return cls(*zip(*(known[id(law)] for law in listed), strict=True))

    def for_gauss_rules(self) -> "Laws":
        """The same law, with each thin-ended input made from normal noise."""
        marginals = tuple(
            each.for_gauss_rules if isinstance(each, Quantile) else each
            for each in self.marginals or ()
        )
        if not any(isinstance(each, NormalScore) for each in marginals):
            return self
        return Laws(self.given, (*self._identities, NormalScore), marginals)

    @cached_property
    def _axes(self) -> Array:
        return principal_axes(self.given[0].cov)

    @property
    def size(self) -> int:
        """The number of inputs."""
        return int(self.given[0].dim) if self.marginals is None else len(self.marginals)

    @cached_property
    def noise(self) -> Noise:
        """The noise that the inputs are made from."""
        if self.marginals is None:
            return Noise.normals(self._axes.shape[1])
        return Noise(tuple(marginal.normal for marginal in self.marginals))

    def from_noise(self, noise: Array) -> Array:
        """Map noise, shape (n, dim), to inputs, shape (n, size)."""
        rows = paths_last(noise)
        if self.marginals is None:
            return np.asarray(self._axes @ rows + self.given[0].mean[:, np.newaxis]).T
        inputs = np.empty_like(rows)
        for position, marginal in enumerate(self.marginals):
            inputs[position] = marginal.from_noise(rows[position])
        return inputs.T

    def to_noise(self, inputs: Array, within: Array | float = 0.5) -> Array:
        """Invert `from_noise`. `within`, a number or shape (n, size), places each atom."""
        if self.marginals is None:
            return np.asarray(np.linalg.pinv(self._axes) @ (inputs - self.given[0].mean).T).T
        columns = zip(
            self.marginals, inputs.T, np.broadcast_to(within, inputs.shape).T, strict=True
        )
        return np.array([marginal.to_noise(x, place) for marginal, x, place in columns]).T

    def __repr__(self) -> str:
        listed = ", ".join(map(describe, self.given))
        return listed if self.marginals is None else f"[{listed}]"
