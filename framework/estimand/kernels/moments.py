"""Central moments of blocks, merged by the pairwise formulas of Pebay."""

import numpy as np

from estimand.kernels.jit import Array, kernel, summing_kernel


@kernel
def _deviation(value: float, centre: float) -> float:
    return value - centre  # Compiled apart, so that reordering a sum cannot undo the centring.


@summing_kernel
def block_moments(values: Array) -> Array:
    """Reduce (outputs, n) to (5, outputs): count, mean, and central sums of powers 2, 3 and 4."""
    outputs, count = values.shape
    moments = np.empty((5, outputs))
    for output in range(outputs):
        row = values[output]
        first, total = row[0], 0.0
        for i in range(count):
            total += _deviation(row[i], first)  # A constant sample gives exactly zero.
        mean = first + total / count
        squares = cubes = fourths = 0.0
        for i in range(count):
            deviation = _deviation(row[i], mean)
            square = deviation * deviation
            squares += square
            cubes += square * deviation
            fourths += square * square
        moments[0, output], moments[1, output] = count, mean
        moments[2, output], moments[3, output], moments[4, output] = squares, cubes, fourths
    return moments


@kernel
def merge_moments(total: Array, part: Array) -> None:
    """Fold `part` into `total`, both as `block_moments` gives them."""
    for k in range(total.shape[1]):
        count = total[0, k] + part[0, k]
        old, new = total[0, k] / count, part[0, k] / count
        gap = part[1, k] - total[1, k]
        between = count * old * new * gap * gap
        total[4, k] += (
            part[4, k]
            + between * gap * gap * (old * old - old * new + new * new)
            + 6 * gap * gap * (old * old * part[2, k] + new * new * total[2, k])
            + 4 * gap * (old * part[3, k] - new * total[3, k])
        )
        total[3, k] += (
            part[3, k]
            + between * gap * (old - new)
            + 3 * gap * (old * part[2, k] - new * total[2, k])
        )
        total[2, k] += part[2, k] + between
        total[1, k] += gap * new
        total[0, k] = count


@summing_kernel
def all_finite(values: Array) -> bool:
    """Whether a contiguous array, of any shape, is free of NaN and infinity."""
    flat = values.reshape(-1)
    probe = 0.0
    for i in range(flat.size):
        probe += _deviation(flat[i], flat[i])
    return probe == 0
