"""FinancePy's compiled kernels. It pins NumPy and Numba, so it runs in its own environment."""

import numpy as np
from financepy.models import equity_asian_option_mc, equity_lsmc, heston
from financepy.utils.global_types import OptionTypes

from race import cases

BLOCK = 4096  # Paths at a time, since every step of every path is stored.
EULER_IN_LOGS = 2


def heston_paths(seed, paths):
    v0, kappa, theta, xi, rho, spot = cases.HESTON["1"]
    dt = 1 / cases.EULER_STEPS
    horizon = 1 + 1.5 * dt  # It takes one step fewer than it is asked for.
    terms = (spot, 0.0, 0.0, v0, kappa, theta, xi, rho, horizon, dt, BLOCK)
    payoffs = np.empty((paths // BLOCK, BLOCK))
    for k, block in enumerate(payoffs):
        prices = heston.get_paths(*terms, seed * len(payoffs) + k, EULER_IN_LOGS)
        block[:] = np.maximum(prices[:, -1] - spot, 0)
    return payoffs.mean(), 1.96 * payoffs.std() / paths**0.5


def asian_paths(seed, paths):
    """Its paths come in antithetic pairs, so it draws half the normals that the others do."""
    market = cases.ASIAN
    averaging = (0.0, market.maturity, market.maturity)
    contract = (market.strike, market.dates, OptionTypes.EUROPEAN_CALL.value)
    model = (market.spot, market.rate, market.dividend, market.vol)
    price = equity_asian_option_mc.equity_asian_value_mc_fast_numba
    return price(*averaging, *contract, *model, paths // 2, seed, 0.0), None


def put(seed, paths):
    """Cubics, priced on the paths that they were fitted to."""
    market = cases.PUT
    model = (market.spot, market.rate, market.dividend, market.vol)
    contract = (market.dates, market.maturity, OptionTypes.AMERICAN_PUT.value, market.strike)
    basis = (3, equity_lsmc.BoundaryFitTypes.LAGUERRE.value)
    return equity_lsmc.equity_lsmc(*model, paths, *contract, *basis, False, seed), None
