"""Continuous laws of one input."""

import contextlib
from functools import cached_property, partial
from typing import Any

import numpy as np
from attrs import evolve, frozen
from scipy import special

from estimand.core.noise import EDGE
from estimand.kernels.gauss import gauss_rule
from estimand.kernels.jit import Array
from estimand.problems.distributions.inversion import Bisection, Table
from estimand.problems.distributions.panels import Panels, refine
from estimand.problems.distributions.scipy_laws import (
    LAW_ERRORS,
    Standard,
    call,
    has_formula,
    no_moments,
    quietly,
)

_SLOW_FORMULAS = ("ksone", "kstwo")  # Their own quantile functions are searches, at 1 ms a point.
# These densities are quadratures or differences, at milliseconds a point. Smaller masses than the
# floor are SciPy's own error, so no evaluations are spent on them.
_NUMERICAL_DENSITIES, _NUMERICAL_FLOOR = ("kstwo", "levy_stable", "studentized_range"), 1e-10
_QUARTILES = (0.25, 0.5, 0.75)
# SciPy integrates a density without a CDF to 1.5e-8, and a user may have typed its constant.
_TYPED_CONSTANT = 1e-6
_COMPUTED_CONSTANT = 1e-8  # That of a law truncated far in its tail is a difference of two CDFs.
_KNOT_TAILS = (1e-12, 1e-9, 1e-6, 1e-4, 1e-3, 0.01, 0.05, 0.15, 0.25, 0.4)  # Each costs a search.

# The probabilities to which a tail is followed, as far as its quantile function holds. A high power
# of a heavy tail still counts at 1e-167, and 1e-50 is past the outer nodes of a Gauss rule.
_GAUSS_TAIL = 1e-50
_LEAST_TAILS = (1e-167, 1e-100, _GAUSS_TAIL, 1e-25, EDGE, 1e-12)
_PROBES = np.unique(np.r_[_LEAST_TAILS, 10.0 ** -np.r_[6, 9, 14, 20:50:4]])[::-1]
_DENSITY_SLACK = 10  # Between probes, a rough quantile may misplace the mass by this factor.

_MOMENT_TOLERANCE = 1e-15  # For each panel, as a share of the moment: a few roundings.
_QUANTILE_NOISE = 1e-11  # SciPy's quantile functions are no noisier, relative to the law's spread.
_ROUNDING = 100 * EDGE  # A bound on what a formula's few roundings do to a point, or to 1 - p.
_MAX_MOMENT_PANELS = 2**16  # More atoms would take too long to orthogonalise on.
_NEGLIGIBLE_TAIL = 3e-11  # The share of the highest moment that a cut tail may hold.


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


def _density(law: Standard, y: Array) -> Array:
    try:
        return law("pdf", y)
    except (TypeError, ValueError):  # A user's density may take one number, as SciPy's quad gives.
        return np.array([_density_at(law, each) for each in y.tolist()])


def _density_at(law: Standard, y: float) -> float:
    try:
        return float(law.law.dist._pdf(y, *law.shapes or ()))
    except ArithmeticError:  # Python's floats raise where NumPy's overflow.
        return 0.0


def _name(law: Any) -> str | None:
    return getattr(getattr(law, "dist", None), "name", None)


def _table(law: Standard) -> Table | None:
    """A table of the law's own density; None if it has none, or the table lacks some mass."""
    if not has_formula(law.law, "pdf"):
        return None
    floor = _NUMERICAL_FLOOR if _name(law.law) in _NUMERICAL_DENSITIES else 0.0
    density, own_cdf = partial(_density, law), has_formula(law.law, "cdf") and not floor
    with quietly(), contextlib.suppress(*LAW_ERRORS, AttributeError):
        quartiles = _rough_quartiles(law)
        table = Table.of(density, law.support(), quartiles, np.empty(0), floor)
        if table and table.is_whole(0.0 if own_cdf else _TYPED_CONSTANT):
            return table
        # Mass may lie beyond a gap or in a narrow peak, where SciPy's own quantiles will show it.
        knots = np.append(law("ppf", _KNOT_TAILS), law("isf", _KNOT_TAILS))
        table = Table.of(density, law.support(), quartiles, knots, floor)
        if table and table.is_whole(_COMPUTED_CONSTANT if own_cdf else _TYPED_CONSTANT):
            return table
    return None


def _rough_quartiles(law: Standard) -> Array:
    """A centre and a scale for a table, whose mass will show if they were too rough."""
    with contextlib.suppress(*LAW_ERRORS):
        return law("ppf", _QUARTILES)
    with contextlib.suppress(*LAW_ERRORS):  # SciPy's search fails on some narrow laws.
        mean, variance = law.law.dist.stats(*law.shapes or ())
        return np.asarray(mean + np.sqrt(variance) * special.ndtri(_QUARTILES))
    low, high = law.support()  # Its quadrature fails on a density that always gives an array.
    scale = min(1.0, (high - low) / 4)
    centre = min(max(0.0, low + 2 * scale), high - 2 * scale)
    return np.array([centre - scale, centre, centre + scale])


def _bisection(law: Standard) -> Bisection | None:
    """Bisection for a frozen law whose own CDF takes arrays. SciPy's classes search like this."""
    if law.shapes is None or has_formula(law.law, "ppf") or not has_formula(law.law, "cdf"):
        return None
    with quietly(), contextlib.suppress(*LAW_ERRORS):
        first, median, third = quartiles = law("ppf", _QUARTILES)
        if third > first and np.isfinite(law("cdf", quartiles)).all():
            return Bisection(law, median, third - first)
    return None


def _fits_density(gaps: Array, masses: Array, density: Array) -> np.bool_:
    """Whether the mass in each gap between points lies within what their densities allow."""
    least, most = np.minimum(density[1:], density[:-1]), np.maximum(density[1:], density[:-1])
    within = (gaps * least <= _DENSITY_SLACK * masses) & (masses <= _DENSITY_SLACK * gaps * most)
    return np.all(within & (least > 0))


@frozen(eq=False)
class Continuous:
    """A continuous scipy.stats law, through its quantile function."""

    law: Any
    standard: Standard
    quick: bool  # Whether SciPy has a formula for the quantiles.
    inverse: Table | Bisection | None  # For the standard form. None leaves the work to SciPy.
    normal = False
    affine = False

    @classmethod
    def of(cls, law: Any) -> "Continuous":
        """Prepare a law. Its form alone, never a clock, decides whether it gets a table."""
        standard = Standard.of(law)
        quick = has_formula(law, "ppf") and _name(law) not in _SLOW_FORMULAS
        return cls(
            law, standard, quick, None if quick else _table(standard) or _bisection(standard)
        )

    def quantile(self, probabilities: Array, *, upper: bool = False) -> Array:
        """The points with these probabilities below them, or above them."""
        if self.inverse is None:
            return self.standard.quantile(probabilities, upper=upper)
        y = self.inverse.quantile(probabilities.ravel(), upper=upper)
        return (self.standard.loc + self.standard.scale * y).reshape(probabilities.shape)

    def from_noise(self, noise: Array) -> Array:
        return self.quantile(noise)

    def to_noise(self, x: Array, within: Array | float) -> Array:
        if self.inverse is None:
            below = call(self.law, "cdf", x)
        else:
            below = self.inverse.cdf((x - self.standard.loc) / self.standard.scale)
        return np.clip(below, EDGE, 1 - EDGE)

    @cached_property
    def for_gauss_rules(self) -> "Continuous | NormalScore":
        """The law on normal noise if its density falls to 0 at an end, and otherwise itself."""
        if not hasattr(self.law, "support"):
            return self
        ends = np.array(self.law.support(), dtype=np.float64)
        with quietly():
            if np.isfinite(ends).all() and np.all(self._pdf(ends) > 0):
                return self
        return self.on_normal_noise

    @cached_property
    def on_normal_noise(self) -> "Continuous | NormalScore":
        """The law on normal noise; itself if its quantiles do not reach far enough for that."""
        if not hasattr(self.law, "support"):
            return self
        with quietly():
            law, least = self._for_far_tails(_GAUSS_TAIL)
        return NormalScore(law, least) if max(least) <= EDGE else self

    def _pdf(self, x: Array) -> Array:
        law = self.standard
        return _density(law, (x - law.loc) / law.scale) / law.scale

    def _for_far_tails(self, wanted: float) -> tuple["Continuous", tuple[float, float]]:
        """The law in the form that reaches furthest, and its least probability in each tail.

        Many of SciPy's quantile functions form 1 - p or give up, where the density goes on.
        """
        if isinstance(self.inverse, Table):
            return self, (max(wanted, _GAUSS_TAIL),) * 2
        least = self._least_tail(wanted, upper=False), self._least_tail(wanted, upper=True)
        if max(least) > _GAUSS_TAIL and self.quick and (table := _table(self.standard)):
            return evolve(self, inverse=table)._for_far_tails(wanted)
        return self, least

    def _least_tail(self, wanted: float, *, upper: bool) -> float:
        """The least probability, down to `wanted`, at which the quantiles hold; 1 if none."""
        end = float(self.law.support()[upper])
        bounded = np.isfinite(end)
        for least in _LEAST_TAILS:
            if least < (max(wanted, _GAUSS_TAIL) if bounded else wanted):
                continue
            tails = _PROBES[least <= _PROBES]
            with contextlib.suppress(*LAW_ERRORS):
                x = self.quantile(tails, upper=upper)
                gaps = np.diff(np.append(x, end) if bounded else x) * (1 if upper else -1)
                if bounded:  # The points run together at the end, to within rounding.
                    holds = np.all(gaps >= -_ROUNDING * (abs(x[0]) + abs(end)))
                elif has_formula(self.law, "pdf"):
                    holds = _fits_density(gaps, -np.diff(tails), self._pdf(x))
                else:
                    holds = np.all(gaps > 0)
                if holds and np.isfinite(x).all():
                    return least
        return 1.0

    def atoms(self, degree: int) -> tuple[Array, Array]:
        with quietly():
            law, least = self._for_far_tails(_LEAST_TAILS[0])
            if max(least) == 1:
                raise no_moments(self.law, degree)
            sides = [
                law._side(least[upper], max(degree, 1), upper=upper) for upper in (False, True)
            ]
        points, weights = np.hstack(sides)
        return points, weights / weights.sum()

    def _side(self, least: float, degree: int, *, upper: bool) -> Array:
        """The points and weights, shape (2, atoms), of an adaptive rule on one side of the median.

        Its variable is the normal score, in which thin ends are smooth. Halving finds the jumps and
        kinks of the quantile function, which gaps, mixtures and histograms make.
        """
        bounded, median = np.isfinite(self.standard.support()[upper]), self.quantile(np.array(0.5))

        def at(scores: Array) -> Array:
            return self.quantile(np.maximum(special.ndtr(scores), least), upper=upper)

        edges = special.ndtri(least) * np.linspace(1, 0, 9) ** 2
        # The sizes of the first and the last moment, so that both are resolved.
        powers, scores = np.array([[1], [degree]]), np.linspace(edges[0], 0, 64)

        def log_terms(scores: Array) -> Array:
            return np.asarray(powers * np.log(np.abs(at(scores) - median)) - scores**2 / 2)

        profile = log_terms(scores)
        peaks = np.nan_to_num(profile.max(axis=1, keepdims=True), neginf=0.0)
        # Mills's ratio turns the term at the last score into that of the tail beyond it.
        cut_share = np.exp(profile[1, 0] - peaks[1, 0]) / -edges[0]
        if np.isnan(profile).any() or not (bounded or cut_share <= _NEGLIGIBLE_TAIL):
            raise no_moments(self.law, degree)

        def tolerances(panels: Panels) -> tuple[float, Array]:
            noise = _QUANTILE_NOISE + _ROUNDING / special.ndtr(panels.highs)
            # Far from 0, the rounding of the points themselves is more than any other error.
            return _MOMENT_TOLERANCE + EDGE * abs(median) / np.exp(peaks[0, 0]), noise

        def terms(scores: Array) -> Array:
            return np.asarray(np.exp(log_terms(scores) - peaks).sum(axis=0))

        panels = refine(terms, edges, tolerances, _MAX_MOMENT_PANELS)
        if panels is None or not np.isfinite(panels.values).all():
            raise no_moments(self.law, degree)
        scores = panels.nodes.ravel()
        return np.array([at(scores), panels.weights.ravel() * np.exp(-(scores**2) / 2)])


@frozen(eq=False)
class NormalScore:
    """A continuous law as a function of normal noise, on which its thin ends are smooth."""

    marginal: Continuous
    least_tails: tuple[float, float]
    normal = True
    affine = False

    def from_noise(self, noise: Array) -> Array:
        law, lower = self.marginal, noise <= 0
        tails, x = special.ndtr(-np.abs(noise)), np.empty(noise.shape)
        with quietly():
            x[lower] = law.quantile(np.maximum(tails[lower], self.least_tails[0]))
            x[~lower] = law.quantile(np.maximum(tails[~lower], self.least_tails[1]), upper=True)
        low, high = map(float, law.law.support())
        return x.clip(np.nextafter(low, high), np.nextafter(high, low))

    def to_noise(self, x: Array, within: Array | float) -> Array:
        return np.asarray(special.ndtri(self.marginal.to_noise(x, within)))

    def atoms(self, degree: int) -> tuple[Array, Array]:
        return self.marginal.atoms(degree)
