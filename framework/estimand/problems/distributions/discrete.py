"""Discrete laws of one input.

SciPy is asked only about the law before its shift. After it, ``k + loc - loc`` may round to just
below k, and so fall on the wrong side of an atom.
"""

import contextlib
import math
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen

from estimand.core.noise import EDGE
from estimand.kernels.jit import Array
from estimand.problems.distributions.inversion import Bisection, Ray, Tail, is_whole_mass
from estimand.problems.distributions.scipy_laws import (
    LAW_ERRORS,
    Standard,
    has_formula,
    no_moments,
    quietly,
)

_MAX_ATOMS = 2**20  # More would take too long to sum, or to orthogonalise on.
_MAX_REACH = 2**12  # Atoms on each side of the median. A wider table of the CDF is slow to build.
_UNTABULATED_MASS = 1e-9  # Points outside that table are then too rare to cost time.
_SMOOTH_FROM = 2**14  # From this atom on, a power tail is quadratic over three atoms to 1e-12.
_NEGLIGIBLE_MASS = 1e-25  # A billionth of the least that a sampler resolves.
_ROUNDED_MASSES = 1e-9  # Masses from logarithms of large factorials add up to 1 no better.
_NEGLIGIBLE_TAIL = 1e-15  # The share of the highest moment that may be left out.
_NEGLIGIBLE_TABLE_END = 1e-11  # Or that may lie past a tail's table, which then holds the rest.
_ROUNDING = 4 * float(np.finfo(float).eps)  # How far a shift may have moved a point off its atom.


def _masses(law: Standard, points: Array) -> Array:
    """The probabilities. A formula that overflows far in its tail gives 0 there."""
    return np.nan_to_num(law("pmf", points), posinf=0.0)


def _spread_masses(law: Standard, x: Array) -> Array:
    """A density that is quadratic within 1/2 of each integer, and has that atom's mass there."""
    k = np.rint(x)
    before, here, after = _masses(law, k + np.array([[-1], [0], [1]]))
    curvature = (after - 2 * here + before) * ((x - k) ** 2 - 1 / 12)
    return np.asarray(here + ((x - k) * (after - before) + curvature) / 2)


def _tail_after(law: Standard, last: float, scale: float) -> Tail | None:
    return Tail.of(partial(_spread_masses, law), Ray(last + 0.5, law.support()[1] + 0.5, scale))


@frozen(eq=False)
class _Summed:
    """A law from its masses: the first atoms one by one, and any others as a smooth tail."""

    points: Array
    masses: Array
    levels: Array  # The CDF at the points.
    tail: Tail | None

    @classmethod
    def of(cls, points: Array, masses: Array, tail: Tail | None = None) -> "_Summed":
        # Each half is summed from its own end, so that rounding does not pile up in the tail.
        above = np.cumsum(np.append(tail.mass if tail else 0.0, masses[::-1]))[::-1]
        total, below = math.fsum(masses) + above[-1], np.cumsum(masses)
        levels = np.where(below <= total / 2, below / total, 1 - above[1:] / total)
        return cls(points, masses / total, np.maximum.accumulate(levels), tail)

    @classmethod
    def from_masses(cls, law: Standard) -> "_Summed | None":
        """None if the masses that can be summed are not the whole law."""
        first, last = law.support()
        for size in (2**8, _SMOOTH_FROM, _MAX_ATOMS):
            points = np.arange(first, min(first + size, last + 1))
            masses = _masses(law, points)
            total = float(masses.sum())
            ended = masses[size // 2 :].sum() < _NEGLIGIBLE_MASS
            if points[-1] == last or (ended and abs(total - 1) < _ROUNDED_MASSES):
                return cls.of(points, masses)
            if size >= _SMOOTH_FROM and last - first >= _MAX_ATOMS:
                tail = _tail_after(law, points[-1], size)
                if tail and is_whole_mass(total + tail.mass, tail, slack=_ROUNDED_MASSES):
                    return cls.of(points, masses, tail)
        return cls.of(points, masses) if abs(total - 1) < _ROUNDED_MASSES else None

    def quantile(self, probabilities: Array) -> Array:
        places = np.searchsorted(self.levels, probabilities)
        x = self.points.take(places, mode="clip")
        if self.tail and (beyond := places == self.points.size).any():
            far = np.rint(self.tail.quantile(1 - probabilities[beyond]))
            x[beyond] = far.clip(self.points[-1] + 1, self.tail.ray.end - 0.5)
        return x

    def cdf(self, x: Array) -> Array:
        below = np.append(0.0, self.levels)[np.searchsorted(self.points, x, side="right")]
        if self.tail and (beyond := x > self.points[-1]).any():
            below[beyond] = 1 - self.tail.mass_beyond(np.floor(x[beyond]) + 0.5)
        return below


@frozen(eq=False)
class _Searched:
    """A law from SciPy's CDF. A table of the likely atoms has a hundred times SciPy's speed."""

    law: Standard
    median: float
    points: Array
    levels: Array

    @classmethod
    def of(cls, law: Standard) -> "_Searched":
        start = min(max(0.0, law.support()[0]), law.support()[1])
        median, reach = float(cls._solve(law, start, np.array([0.5]))[0]), 16
        while reach < _MAX_REACH:
            if np.ptp(law("cdf", [median - reach, median + reach])) >= 1 - _UNTABULATED_MASS:
                break
            reach *= 2
        points = median + np.arange(-reach, reach + 1.0)
        return cls(law, median, points, np.maximum.accumulate(law("cdf", points)))

    @staticmethod
    def _solve(law: Standard, start: float, probabilities: Array) -> Array:
        x = np.full(probabilities.size, math.nan)
        if has_formula(law.law, "ppf") or not has_formula(law.law, "cdf"):
            x = law("ppf", probabilities)
        if (unknown := np.isnan(x)).any():
            search = Bisection(law, start, 1.0, whole=True)
            x[unknown] = search.quantile(probabilities[unknown], upper=False)
        return x

    def quantile(self, probabilities: Array) -> Array:
        places = np.searchsorted(self.levels, probabilities)
        x = self.points.take(places, mode="clip")
        if (beyond := (places == 0) | (places == self.points.size)).any():
            x[beyond] = self._solve(self.law, self.median, probabilities[beyond])
        return x

    def cdf(self, x: Array) -> Array:
        return self.law("cdf", np.floor(x))


@frozen(eq=False)
class Discrete:
    """A scipy.stats law on shifted integers, or on a list of values."""

    standard: Standard
    table: _Summed | _Searched
    listed: bool
    normal = False
    affine = False

    @classmethod
    def of(cls, law: Any) -> "Discrete":
        """Prepare a law whose parameters are valid."""
        standard, family = Standard.of(law), getattr(law, "dist", None)
        if family is not None and hasattr(family, "xk"):
            points, masses = np.array([family.xk, family.pk], dtype=np.float64)
            return cls(standard, _Summed.of(points, masses), listed=True)
        (first, last), summed = standard.support(), None
        # SciPy's generic CDF sums every atom anew for each point, and can exhaust memory.
        few_atoms = last - first < _SMOOTH_FROM and not has_formula(law, "ppf")
        with quietly():
            if math.isfinite(first) and (few_atoms or not has_formula(law, "cdf")):
                with contextlib.suppress(*LAW_ERRORS):
                    summed = _Summed.from_masses(standard)
            return cls(standard, summed or _Searched.of(standard), listed=False)

    def from_noise(self, noise: Array) -> Array:
        x = self.table.quantile(noise.ravel()).reshape(noise.shape)
        if noise.size and noise.max() >= 1:  # A table ends where the masses underflow.
            x[noise >= 1] = self.standard.support()[1]
        return x + self.standard.loc

    def _unshifted(self, x: Array) -> tuple[Array, Array]:
        """The points less the shift, put back on any atom that they left, and their masses."""
        y = x - self.standard.loc
        if self.listed and isinstance(self.table, _Summed):
            points = self.table.points
            nearest = np.searchsorted((points[:-1] + points[1:]) / 2, y)
            atoms, masses = points[nearest], self.table.masses[nearest]
        else:
            atoms = np.rint(y)
            masses = _masses(self.standard, atoms)
        on_atom = np.abs(y - atoms) <= _ROUNDING * (np.abs(x) + abs(self.standard.loc))
        return np.where(on_atom, atoms, y), np.where(on_atom, masses, 0.0)

    def mass(self, x: Array) -> Array:
        """The probability of each point, shape (n,)."""
        return self._unshifted(x)[1]

    def to_noise(self, x: Array, within: Array | float) -> Array:
        """The CDF; for an atom, the point `within` (0 to 1) its range of probabilities."""
        y, masses = self._unshifted(x)
        return np.clip(self.table.cdf(y) - within * masses, EDGE, 1 - EDGE)

    def atoms(self, degree: int) -> tuple[Array, Array]:
        if self.listed and isinstance(self.table, _Summed):
            points, masses = self.table.points, self.table.masses
        else:
            with quietly():
                points, masses = self._lattice(max(degree, 1))
        return points + self.standard.loc, masses / masses.sum()

    def _lattice(self, degree: int) -> tuple[Array, Array]:
        """The atoms around the median that hold the moments, and a rule for any heavy tail."""
        law, (first, last) = self.standard, self.standard.support()
        median, reach = float(self.table.quantile(np.array([0.5]))[0]), 64
        while reach <= _MAX_ATOMS:
            points = np.arange(max(first, median - reach), min(last, median + reach) + 1)
            masses, distances = _masses(law, points), np.abs(points - median)
            terms = masses * (distances / reach) ** degree
            # The outer half stands for what lies beyond, on each side where the law goes on.
            outer = distances > reach / 2
            below = terms[outer & (points < median)].sum() if points[0] > first else 0.0
            above = terms[outer & (points > median)].sum() if points[-1] < last else 0.0
            negligible = _NEGLIGIBLE_TAIL * terms.sum()
            if below + above <= negligible and abs(masses.sum() - 1) < _ROUNDED_MASSES:
                return points, masses
            smooth = below <= negligible and reach >= _SMOOTH_FROM and last - median > _MAX_ATOMS
            # Spreading the tail's atoms moves the mean by a twelfth of the first one's mass.
            smooth &= masses[-1] <= _NEGLIGIBLE_TAIL or reach == _MAX_ATOMS
            tail = _tail_after(law, points[-1], reach) if smooth else None
            if tail and is_whole_mass(masses.sum() + tail.mass, tail, slack=_ROUNDED_MASSES):
                far = tail.ray.at(tail.panels.nodes.ravel())
                weights = (tail.panels.weights * tail.panels.values).ravel()
                far, weights = far[weights > 0], weights[weights > 0]
                far_terms = np.exp(np.log(weights) + degree * np.log((far - median) / reach))
                total = terms.sum() + far_terms.sum()
                if not far_terms[-1:].sum() <= _NEGLIGIBLE_TABLE_END * total < math.inf:
                    break
                return np.append(points, far), np.append(masses, weights)
            reach *= 4
        raise no_moments(law.law, degree)
