"""What is kept of a block of values: its moments, at any scale, and its extremes."""

import numpy as np
from attrs import field, frozen

from estimand.kernels.jit import Array, Indices, paths_last
from estimand.kernels.moments import block_moments, scale_exponents
from estimand.sampling.extremes import Thresholds, extremes_of

# Sixteen replicates then show a jump on any set of probability above about 1/500.
LEADING_POINTS = 64
_LEADING_OUTPUTS = 64  # Keeping those of thousands of outputs would double a block's memory.
_POWERS = np.arange(5)[:, np.newaxis]  # Of the values, in each row of a table of moments.


@frozen(eq=False)
class Moments:
    """The count, mean and central sums of a block of values.

    Attributes
    ----------
    table : ndarray, shape (5, outputs)
        The count, the mean, and the sums of the deviations' powers 2, 3 and 4. Those of
        consecutive replicates may be stacked on a first axis. The sums can underflow or overflow
        for values outside about 1e-54 to 1e54. `deviation` and `Tally` hold at any scale.
    shape : tuple of int
        The shape of one value: () or (outputs,).
    """

    table: Array
    shape: tuple[int, ...]
    # If some output is very large or small: the table of the values over 2^exponents, and those.
    _scaled: tuple[Array, Indices] | None = field(default=None, kw_only=True, alias="_scaled")
    # The least and the greatest values in order, shape (outputs, kept), if they are known.
    _extremes: Array | None = field(default=None, kw_only=True, alias="_extremes")
    # The first few values of each replicate, shape (replicates, outputs, few), if they are known.
    _leading: Array | None = field(default=None, kw_only=True, alias="_leading")

    @classmethod
    def of(cls, values: Array, weights: Array | None = None) -> "Moments":
        """Reduce values, shape (n,) or (n, outputs), each times its weight, shape (n,)."""
        return moments_of_parts(values, weights, None)

    @property
    def deviation(self) -> Array:
        """The root mean square distance from the mean, shape (outputs,)."""
        table, exponents = self._scaled or (self.table, 0)
        return np.ldexp(np.sqrt(table[..., 2, :] / table[..., 0, :]), exponents)


def moments_of_parts(
    values: Array, weights: Array | None, parts: int | None, thresholds: Thresholds | None = None
) -> Moments:
    """Reduce each of `parts` equal, consecutive runs of the values; if None, all as one."""
    rows = paths_last(values).reshape(-1, len(values))
    rows = rows if weights is None else rows * weights
    extremes, each = extremes_of(rows, thresholds), len(values) // (parts or 1)
    leading = rows[:_LEADING_OUTPUTS].reshape(-1, parts or 1, each)[:, :, :LEADING_POINTS]
    exponents = scale_exponents(extremes)
    if exponents.size:
        rows = np.ldexp(rows, -exponents[:, np.newaxis])
    table = block_moments(rows.reshape(-1, each))
    if parts is not None:
        table = table.reshape(5, -1, parts).transpose(2, 0, 1).copy()
    scale, first = exponents if exponents.size else None, leading.transpose(1, 0, 2).copy()
    return from_scaled(table, scale, values.shape[1:], extremes, first)


def from_scaled(
    table: Array,
    exponents: Indices | None,
    shape: tuple[int, ...],
    extremes: Array | None,
    leading: Array | None = None,
) -> Moments:
    """The moments of values whose quotients by ``2**exponents`` have this table."""
    scaled = None if exponents is None else (table, exponents)
    actual = table if exponents is None else rescaled(table, exponents)
    return Moments(actual, shape, _scaled=scaled, _extremes=extremes, _leading=leading)


def rescaled(table: Array, exponents: Indices) -> Array:
    """A table, shape (..., 5, outputs), for the values times ``2**exponents``."""
    with np.errstate(over="ignore", under="ignore"):
        return np.asarray(np.ldexp(table, _POWERS * exponents))
