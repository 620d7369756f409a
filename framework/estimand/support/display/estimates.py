"""What the table and the plot read of an `Estimate`, which is defined in a higher layer."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from estimand.support.display.text import one_line


class Shown(Protocol):
    """The attributes of an `Estimate` that are shown."""

    @property
    def value(self) -> Any: ...
    @property
    def error(self) -> Any: ...
    @property
    def interval(self) -> tuple[Any, Any]: ...
    @property
    def stderr(self) -> Any: ...
    @property
    def upper(self) -> Self | None: ...
    @property
    def confidence(self) -> float: ...
    @property
    def names(self) -> tuple[Hashable, ...] | None: ...
    @property
    def history(self) -> Sequence[Self]: ...
    @property
    def method(self) -> object: ...
    @property
    def calls(self) -> int: ...
    @property
    def evaluations(self) -> int: ...
    @property
    def seconds(self) -> float: ...
    @property
    def seed(self) -> int | None: ...
    @property
    def converged(self) -> bool | None: ...
    @property
    def notes(self) -> tuple[str, ...]: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    @property
    def _target(self) -> Any: ...


class Outputs(NamedTuple):
    """An estimate's numbers, each of shape (outputs,). Where there is no target it is infinite."""

    value: NDArray[np.float64]
    error: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    target: NDArray[np.float64]

    @classmethod
    def of(cls, estimate: Shown) -> "Outputs":
        """Read the numbers. An error that is NaN is unknown, as an infinite one is."""
        with np.errstate(invalid="ignore"):
            numbers = estimate.value, estimate.error, *estimate.interval, estimate._target
        value, error, low, high, target = map(np.ravel, np.broadcast_arrays(*numbers))
        return cls(value, np.where(np.isnan(error), np.inf, error), low, high, target)

    def least_accurate(self, count: int) -> list[int]:
        """The positions of the outputs whose errors are largest, as shares of any targets."""
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.nan_to_num(self.error / self.target, nan=0.0)
        return sorted(np.lexsort((-self.error, -shares))[:count].tolist())


def output_name(estimate: Shown, position: int) -> str:
    """An output's name, or else its position."""
    return one_line(str(estimate.names[position] if estimate.names else position))


def interval_name(estimate: Shown) -> str:
    """What to call the interval. That of a deterministic method has no confidence level."""
    return "interval" if estimate.stderr is None else f"{100 * estimate.confidence:g}% interval"
