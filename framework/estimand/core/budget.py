"""How much work a run may do, and when it may stop."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from estimand.core.result import Estimate, Value
from estimand.support import checks
from estimand.support.errors import InvalidInput
from estimand.support.labels import Labelled, labels_of

DEFAULT_SIZE = 2**16  # Two or three digits by plain Monte Carlo, in a few milliseconds.
DEFAULT_CAP = 2**32  # Minutes on a cheap function, so that no tolerance runs for ever.
MAX_SIZE = 2**48  # Months of work, and counts this large are still exact in a float.

ToleranceLike = float | Mapping[Any, float] | None


def _checked_tolerance(name: str, value: Any) -> Any:
    """None, a number, or a `Labelled` tuple of numbers."""
    if value is None or (labels := labels_of(value)) is None:
        return None if value is None else checks.real(name, value, minimum=0)
    if not labels:
        raise InvalidInput(f"{name} is empty. Give a number, or one for some output by its name.")
    given = value if isinstance(value, tuple) else [value[label] for label in labels]
    named = Labelled(
        checks.real(f"{name}[{label!r}]", each, minimum=0)
        for label, each in zip(labels, given, strict=True)
    )
    named.labels = labels
    return named


@frozen(init=False, repr=False)
class Budget:
    """A sample size, a tolerance, or a tolerance with a cap.

    Parameters
    ----------
    n : int, optional
        Alone, the evaluations behind the reported mean (2^16 if nothing is given). With a
        tolerance, their cap (2^32 if not given).
    atol, rtol : float or dict, optional
        The run goes on until ``error <= max(atol, rtol * abs(value))`` for every output. A dict
        gives them by the outputs' names, and an output that neither of them covers may have any
        error. A method always sees numbers here, the least of those given.

    Examples
    --------
    >>> import estimand as es
    >>> print(es.Budget(atol=0.01, rtol=0.001).tolerance(50.0))
    0.05
    """

    n: int | None
    atol: float | None
    rtol: float | None

    def __init__(
        self, n: float | None = None, *, atol: ToleranceLike = None, rtol: ToleranceLike = None
    ) -> None:
        self.__attrs_init__(
            None if n is None else checks.whole("n", n, minimum=1, maximum=MAX_SIZE),
            _checked_tolerance("atol", atol),
            _checked_tolerance("rtol", rtol),
        )
        if self.has_tolerance and not (self.atol or self.rtol):
            raise InvalidInput("A tolerance of 0 cannot be met: make atol or rtol positive.")

    @property
    def has_tolerance(self) -> bool:
        """Whether the run stops on its error."""
        return self.atol is not None or self.rtol is not None

    @property
    def cap(self) -> int:
        """The most evaluations that may stand behind the mean."""
        return self.n or (DEFAULT_CAP if self.has_tolerance else DEFAULT_SIZE)

    def tolerance(self, value: Value) -> Value:
        """The error allowed at a value."""
        return np.maximum(self.atol or 0.0, (self.rtol or 0.0) * np.abs(value))

    def met_by(self, estimate: Estimate) -> bool:
        """Whether every output's error is within the tolerance."""
        return bool((estimate.error <= self.tolerance(estimate.value)).all())

    def scaled(self, share: float = 1.0, *, n: float | None = None) -> "Budget":
        """The budget with a share of each tolerance, and with another cap if `n` is given."""
        atol, rtol = (each and share * each for each in (self.atol, self.rtol))
        return Budget(n or self.n, atol=atol, rtol=rtol)

    def for_outputs(self, positions: int | Sequence[int]) -> "Budget":
        """The budget for one of the outputs alone, or for some of them."""
        return self

    def __repr__(self) -> str:
        given = {"n": self.n, "atol": self.atol, "rtol": self.rtol}
        settings = (f"{name}={value!r}" for name, value in given.items() if value is not None)
        return f"Budget({', '.join(settings)})"
