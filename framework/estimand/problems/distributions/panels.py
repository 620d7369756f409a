"""Adaptive piecewise Chebyshev interpolation, which integrates by Clenshaw and Curtis's rule."""

from collections.abc import Callable

import numpy as np
from attrs import frozen
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from estimand.kernels.jit import Array

_DEGREE = 24  # It resolves a fall by e^-8 to rounding, so a tail needs few panels.
# The nodes include both ends, so a jump in a monotone function cannot fall outside them.
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_HALVED_ENDS = np.r_[0.5, np.ones(_DEGREE - 1), 0.5]
_TO_SERIES = (
    chebyshev.chebvander(_NODES, _DEGREE) * np.outer(_HALVED_ENDS, _HALVED_ENDS) * 2 / _DEGREE
)
_INTEGRALS = chebyshev.chebval(1.0, chebyshev.chebint(np.eye(_DEGREE + 1), lbnd=-1))
_WEIGHTS = (_TO_SERIES * _INTEGRALS).sum(axis=1) / 2  # They add up to 1.
_LAST_TERMS = 3  # Their size stands for the error. One alone may vanish by symmetry.
_LEAST_WIDTH = 2.0**-50  # Relative to its place. A panel of four doubles is not divided.
# Halving a panel shrinks a smooth function's error a thousandfold, and leaves a kink or a jump in
# one half. If neither half gains this factor, the error may be the noise of the function itself.
_LEAST_GAIN = 8
_MIN_TURNS = 4  # Noise turns up and down this often in a panel; a steep tail never does.


@frozen(eq=False)
class Panels:
    """A function's values at the nodes of panels, shape (panels, nodes), in increasing order."""

    lows: Array
    highs: Array
    values: Array

    @property
    def nodes(self) -> Array:
        """Shape (panels, nodes)."""
        return _nodes(self.lows, self.highs)

    @property
    def weights(self) -> Array:
        """Those of the quadrature rule, shape (panels, nodes)."""
        return np.outer(self.highs - self.lows, _WEIGHTS)

    @property
    def series(self) -> Array:
        """The Chebyshev coefficients, shape (panels, nodes). No BLAS, whose bits may vary."""
        return np.asarray(np.einsum("pn,nk->pk", self.values, _TO_SERIES))

    @property
    def integrals(self) -> Array:
        """Shape (panels,)."""
        return np.asarray((self.weights * self.values).sum(axis=1))

    @property
    def errors(self) -> Array:
        """An estimate of the error of any integral within each panel, shape (panels,)."""
        last = np.einsum("pn,nk->pk", self.values, _TO_SERIES[:, -_LAST_TERMS:])
        return np.asarray(np.abs(last).max(axis=1) * (self.highs - self.lows))

    @property
    def oscillating(self) -> NDArray[np.bool_]:
        """Whether the values turn up and down as noise does, shape (panels,)."""
        rises = np.diff(self.values) > 0
        return np.asarray((rises[:, 1:] != rises[:, :-1]).sum(axis=1) >= _MIN_TURNS)


def _nodes(lows: Array, highs: Array) -> Array:
    return lows[:, np.newaxis] + np.outer(highs - lows, (_NODES + 1) / 2)


def refine(
    function: Callable[[Array], Array],
    edges: Array,
    tolerances: Callable[[Panels], tuple[Array | float, Array | float]],
    max_panels: int,
) -> Panels | None:
    """Halve panels until each resolves a function that is nowhere negative.

    Parameters
    ----------
    function : callable
        Maps an array to finite values, entry by entry.
    edges : ndarray, shape (panels + 1,)
        The first panels, increasing.
    tolerances : callable
        Gives each panel's allowed error, and the largest relative error that may be put down to
        noise in the function.
    max_panels : int
        If more are needed, the result is None.
    """

    def sample(lows: Array, highs: Array) -> Panels:
        return Panels(lows, highs, function(_nodes(lows, highs).ravel()).reshape(lows.size, -1))

    def relative_errors(panels: Panels) -> Array:
        return panels.errors / np.maximum(panels.integrals, np.finfo(float).tiny)

    panels = sample(edges[:-1], edges[1:])
    stalled = np.zeros(panels.lows.size, dtype=bool)
    while True:
        (allowed, noise), relative = tolerances(panels), relative_errors(panels)
        lows, highs = panels.lows, panels.highs
        halved = (panels.errors > allowed) & ~(stalled & (relative < noise))
        halved &= highs - lows > _LEAST_WIDTH * np.maximum(np.abs(lows), np.abs(highs))
        if not halved.any():
            return panels
        if lows.size + halved.sum() > max_panels:
            return None
        middles = (lows[halved] + highs[halved]) / 2
        halves = sample(np.append(lows[halved], middles), np.append(middles, highs[halved]))
        no_gain = _LEAST_GAIN * relative_errors(halves).reshape(2, -1) > relative[halved]
        order = np.argsort(np.append(lows[~halved], halves.lows))
        stalled = np.append(stalled[~halved], np.tile(no_gain.all(axis=0), 2))[order]
        panels = Panels(
            np.append(lows[~halved], halves.lows)[order],
            np.append(highs[~halved], halves.highs)[order],
            np.vstack([panels.values[~halved], halves.values])[order],
        )
