"""Comparisons that fail with a sentence. They raise by hand, as ``python -O`` drops an assert."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from estimand.kernels.jit import Array

Trial = functools.partial[None]
"""A check with its arguments. The function's name is the check's."""

FALSE_ALARM = 1e-6  # For each test, so that a sound component passes the whole kit on any seed.
STANDARD_ERRORS = 6.0  # Leaves room for skew, and for hundreds of means at once.


def require(holds: object, message: str) -> None:
    """Fail with a message, unless something holds."""
    if not holds:
        raise AssertionError(message)


def require_array(what: str, array: object, shape: tuple[int, ...]) -> None:
    """Require a finite array of a shape."""
    if not isinstance(array, np.ndarray):
        raise AssertionError(f"{what} must be an array; got {type(array).__name__}.")
    require(array.shape == shape, f"{what} must have shape {shape}; got {array.shape}.")
    require(np.isfinite(array).all(), f"{what} holds NaN or infinity.")


def require_close(got: ArrayLike, wanted: ArrayLike, message: str, *, rtol: float = 1e-9) -> None:
    """Require two arrays to agree, to `rtol` of the largest entry."""
    got, wanted = np.asarray(got), np.asarray(wanted)
    require(got.shape == wanted.shape, f"{message} Shape {got.shape} is not {wanted.shape}.")
    gap = np.abs(got - wanted).max(initial=0)
    require(gap <= rtol * np.abs(wanted).max(initial=0), f"{message} They differ by {gap:.3g}.")


def require_means(what: str, sample: Array, stated: ArrayLike, *, slack: float = 1e-9) -> None:
    """Require a sample, shape (n, terms), to agree with stated means, shape (terms,).

    `slack` allows for a bias, as a share of each term's standard deviation.
    """
    stated = np.asarray(stated)
    require_array(what, stated, sample.shape[1:])
    means, spreads = sample.mean(axis=0), sample.std(axis=0)
    allowed = spreads * (STANDARD_ERRORS / len(sample) ** 0.5 + slack) + 1e-9 * (1 + abs(stated))
    k = int(np.argmax(np.abs(means - stated) / allowed))
    require(
        abs(means[k] - stated[k]) <= allowed[k],
        f"{what} should be {stated[k]:.6g} at entry {k}, but the sample gives "
        f"{means[k]:.6g} ± {allowed[k]:.2g}.",
    )
