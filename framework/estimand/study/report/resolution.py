"""When an error is too small to be measured."""

from typing import Any

import numpy as np

from estimand.core.result import Value

# Sums and least-squares fits lose up to a few hundred units in the last place.
RELATIVE_ROUNDING = 1e-13
# A reference that is off by e adds about e^2 to a mean squared error. Beyond two of its error bars,
# that changes the RMSE by under 14%.
_BARS_TO_RESOLVE = 2


def is_rounding(error: Value, value: Value) -> Any:
    """Whether an error is 0, or no more than the rounding in a value of this size."""
    return np.abs(error) <= RELATIVE_ROUNDING * np.abs(value)


def is_unresolved(error: Value, reference_error: Value) -> Any:
    """Whether the error bar of the reference could account for much of a measured error."""
    return error < _BARS_TO_RESOLVE * reference_error
