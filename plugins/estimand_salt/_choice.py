"""Which basis suits a problem, and which ones a projection can use."""

import math
from typing import Protocol

import numpy as np

import estimand as es
from estimand.plugin import (
    Array,
    Basis,
    Bounded,
    Features,
    IndependentInputs,
    Marginal,
    Problem,
    offers,
)
from estimand_salt._damped import MAX_DAMPED_DEGREE

# A law counts as arcsine if its quantiles at these probabilities, spread unevenly over both tails,
# match. The tolerance admits quantiles and bounds that were computed numerically or typed in.
_PROBABILITIES = np.array([0.03, 0.2, 0.41, 0.5, 0.7, 0.99])
_RELATIVE_TOLERANCE = 1e-6
_SUGGESTED_DEGREE = 10  # For an error message, when the basis has no degree of its own.


class _HasDegree(Protocol):
    """A basis of polynomials."""

    @property
    def degree(self) -> int: ...


def default_basis(problem: Problem, degree: int) -> Basis:
    """Chebyshev if every input has an arcsine law, else Legendre, which maps any law to its own."""
    try:
        marginals = problem.marginals() if offers(problem, IndependentInputs) else None
    except es.Unsupported:
        marginals = None
    arcsine = marginals and all(map(_is_arcsine, dict.fromkeys(marginals)))
    return es.Chebyshev(degree) if arcsine else es.Legendre(degree)


def _is_arcsine(marginal: Marginal) -> bool:
    """Whether the law is the arcsine law on some interval."""
    if marginal.affine:
        return False
    quantiles = marginal.from_noise(_PROBABILITIES)
    arcsine = np.sin(np.pi * (_PROBABILITIES - 0.5))
    width = np.ptp(quantiles)
    gaps = (quantiles - quantiles[0]) - (arcsine - arcsine[0]) * width / np.ptp(arcsine)
    return bool(width > 0 and np.abs(gaps).max() <= _RELATIVE_TOLERANCE * width)


def orthonormal_features(basis: Basis, problem: Problem) -> Features:
    """Bind a basis, refusing one that breaks the paper's hypothesis (H1)."""
    features = basis.bind(problem)
    if not features.orthonormal:
        raise es.Unsupported(
            f"{basis!r} is not orthonormal, so its coefficients are not plain averages. "
            "Use Legendre or Chebyshev, or fit this basis with MCLS."
        )
    return features


def sup_bounds(basis: Basis, features: Features, common: float | None) -> Array:
    """The bounds c_k of hypothesis (H2), shape (size,): each function's own, or one for all."""
    own = features.sup_norms() if offers(features, Bounded) else np.array(common or math.inf)
    if not np.isfinite(own).all():
        given = basis.degree if offers(basis, _HasDegree) else _SUGGESTED_DEGREE
        degree = min(given, MAX_DAMPED_DEGREE)
        raise es.Unsupported(
            f"SALT needs bounded functions, and {basis!r} has no bound on this problem. "
            f"Use Legendre({degree}), Chebyshev({degree}) or DampedHermite({degree}), or fit this "
            "basis with MCLS."
        )
    if common is None:
        return own
    if own.max() > common * (1 + _RELATIVE_TOLERANCE):
        raise es.InvalidInput(
            f"bound is {common:g}, but {basis!r} reaches {own.max():g} here, so the steps could "
            "diverge. Raise bound, or leave it out."
        )
    return np.full(features.size, common)
