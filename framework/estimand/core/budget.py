"""How much work a run may do, and when it may stop."""

import numpy as np
from attrs import frozen

from estimand.core.result import Estimate, Value
from estimand.support import checks
from estimand.support.errors import InvalidInput

DEFAULT_SIZE = 2**16  # Two or three digits by plain Monte Carlo, in a few milliseconds.
DEFAULT_CAP = 2**32  # Minutes on a cheap function, so that no tolerance runs for ever.
MAX_SIZE = 2**48  # Months of work, and counts this large are still exact in a float.


@frozen(init=False, repr=False)
class Budget:
    """A sample size, a tolerance, or a tolerance with a cap.

    Parameters
    ----------
    n : int, optional
        Alone, the evaluations behind the reported mean (2^16 if nothing is given). With a
        tolerance, their cap (2^32 if not given).
    atol, rtol : float, optional
        The run goes on until ``error <= max(atol, rtol * abs(value))`` for every output.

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
        self, n: float | None = None, *, atol: float | None = None, rtol: float | None = None
    ) -> None:
        self.__attrs_init__(
            None if n is None else checks.whole("n", n, minimum=1, maximum=MAX_SIZE),
            None if atol is None else checks.real("atol", atol, minimum=0),
            None if rtol is None else checks.real("rtol", rtol, minimum=0),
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

    def __repr__(self) -> str:
        given = {"n": self.n, "atol": self.atol, "rtol": self.rtol}
        settings = (f"{name}={value!r}" for name, value in given.items() if value is not None)
        return f"Budget({', '.join(settings)})"
