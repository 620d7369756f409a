"""The gains from holding an asset until it touches a barrier, as control variates.

Two grids disagree most about whether a path has touched the barrier, and the payoff that follows a
near miss makes that disagreement noisy. These gains follow it too. They are stopped martingales, so
by the optional stopping theorem their means vanish in continuous time.
"""

import numpy as np

from estimand.kernels.jit import Array
from estimand.options.barriers import Barrier
from estimand.options.paths import FinePaths

# Past this multiple of the spot and the barriers, the holding keeps its value and not its size, so
# that the gains have no heavier tail than the returns have.
_LARGEST_HOLDING = 2.0


def hedging_gains(paths: FinePaths, moves: Array, barriers: list[Barrier]) -> Array:
    """The controls, shape (n, 1 + 2 * barriers), for paths of one asset.

    The first holds the asset throughout. Each barrier adds one that holds it until the touch, and
    one whose holding shrinks with the time that is left. `moves`, shape (n, steps, 1), are the
    price's expected changes.
    """
    prices, drifts = paths.prices[:, :, 0].T, moves[:, :, 0].T
    levels = [each for barrier in barriers for each in (barrier.below, barrier.above) if each]
    largest = _LARGEST_HOLDING * np.abs([prices[0, 0], *levels]).max()
    holdings = np.maximum(np.abs(prices[:-1]), largest)
    np.divide(largest, holdings, out=holdings)
    surprises = prices[1:] - prices[:-1]
    surprises -= drifts
    weights = np.array([np.ones(len(drifts)), 1 - paths.times[:-1] / paths.times[-1]])
    controls = [np.einsum("kn,kn->n", holdings, surprises)[np.newaxis]]
    for barrier in barriers:
        below, above = barrier.below, barrier.above
        alive = paths._survival(below, above)
        # A path that touches within a step is sold at the nearer barrier, with half the drift.
        touched = np.asarray(above if below is None else below)
        if below is not None and above is not None:
            touched = np.where(prices[:-1] + prices[1:] < below + above, below, above)
        gains = touched - prices[:-1]
        gains -= drifts / 2
        gains *= alive[:-1] - alive[1:]
        gains += alive[1:] * surprises
        gains *= holdings
        controls.append(weights @ gains)
    return np.vstack(controls).T
