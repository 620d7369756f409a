"""What the bases on an option's final prices share."""

from typing import TypeVar

import numpy as np

from estimand.core.basis import Basis
from estimand.kernels.jit import Array
from estimand.problems.capabilities import OnPaths
from estimand.support.errors import Unsupported
from estimand.support.protocols import offers

Offered = TypeVar("Offered")

# Euler's scheme can take a price to zero or below, which the model never does. It then counts as
# this share of the spot: far in the tail, but not so far as to dominate the fit.
_GROSS_RETURN_IF_NEGATIVE = 1e-3


def final_prices(paths: Array) -> Array:
    """The last date of paths, shape (n, dates, assets), giving (n, assets)."""
    return paths[:, -1]


def spots(problem: OnPaths) -> Array:
    """The prices at time 0, shape (assets,)."""
    return problem.model.initial_state[: problem.model.assets]


def log_returns(prices: Array, start: Array) -> Array:
    """``log(prices / start)``, shape (n, assets), and 0 for an asset that starts at 0."""
    gross = np.where(start > 0, prices / np.where(start > 0, start, 1.0), 1.0)
    return np.log(np.where(gross > 0, gross, _GROSS_RETURN_IF_NEGATIVE))


def require(problem: OnPaths, capability: type[Offered], what: str, basis: Basis) -> Offered:
    """The problem's model, if it has an optional protocol that the basis needs."""
    if not offers(problem.model, capability):
        raise Unsupported(
            f"{basis!r} needs {what}, which {type(problem.model).__name__} does not give. "
            "Use Hermite or Legendre, which work on the noise of any model, or Controls."
        )
    return problem.model
