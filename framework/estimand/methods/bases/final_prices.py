"""What the bases on an option's final prices share."""

from typing import TypeVar

import numpy as np

from estimand.core.basis import Basis
from estimand.kernels.jit import Array
from estimand.problems.capabilities import OnPaths
from estimand.support.errors import Unsupported
from estimand.support.protocols import offers

Offer = TypeVar("Offer")


def final_prices(paths: Array) -> Array:
    """The last date of paths, shape (n, dates, assets), giving (n, assets)."""
    return paths[:, -1]


def spots(problem: OnPaths) -> Array:
    """The prices at time 0, shape (assets,)."""
    return problem.model.initial_state[: problem.model.assets]


def log_returns(prices: Array, start: Array) -> Array:
    """``log(prices / start)``, shape (n, assets), and 0 for an asset that starts at 0.

    Euler's rule can take a price below zero, which the model never does. That counts as a loss of
    99.9%, large without swamping the fit.
    """
    gross = np.where(start > 0, prices / np.where(start > 0, start, 1.0), 1.0)
    return np.log(np.where(gross > 0, gross, 1e-3))


def require(problem: OnPaths, offer: type[Offer], what: str, basis: Basis) -> Offer:
    """The problem's model, if it has an optional protocol that the basis needs."""
    if not offers(problem.model, offer):
        raise Unsupported(
            f"{basis!r} needs {what}, which {type(problem.model).__name__} does not give. "
            "Use Hermite or Legendre, which work on the noise of any model, or Controls."
        )
    return problem.model
