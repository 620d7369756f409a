"""The mean of a function of random inputs."""

from collections.abc import Callable
from typing import Any, final

from attrs import evolve, frozen
from numpy.typing import ArrayLike

from estimand.core.noise import Noise
from estimand.core.problem import Observation, Problem
from estimand.kernels.jit import Array
from estimand.problems.capabilities import Kink, Marginal
from estimand.problems.laws import Laws
from estimand.support import checks
from estimand.support.calls.counts import counting
from estimand.support.calls.user_functions import call_on_points, call_point_by_point
from estimand.support.protocols import offers


@final
@frozen(init=False)
class Expectation(Problem):
    """The mean of ``f(X)``, for random inputs X with given laws.

    Parameters
    ----------
    f : callable
        Takes n points, shape (n, dim), and returns shape (n,), or (n, outputs) for several means at
        once. A dict of arrays or a DataFrame gives the outputs names.
    laws : scipy.stats law, or a list, Series or dict of them
        Frozen laws, which are independent of each other. A univariate law, continuous or discrete,
        supplies one column of the points. A ``multivariate_normal`` or a ``multivariate_t``
        supplies one for each of its variables. The columns are in the order of the laws.
    vectorized : bool, optional
        By default True. If False, `f` takes one point at a time, shape (dim,).

    Examples
    --------
    >>> from scipy import stats
    >>> import estimand as es
    >>> product = es.Expectation(lambda x: x[:, 0] * x[:, 1], [stats.norm(2, 1), stats.gamma(3)])
    >>> print(f"{es.estimate(product, atol=1e-6, seed=1):.4f}")
    6.0000
    """

    f: Callable[[Array], ArrayLike]
    laws: Laws
    vectorized: bool

    def __init__(
        self, f: Callable[[Array], ArrayLike], laws: Any, *, vectorized: bool = True
    ) -> None:
        self.__attrs_init__(
            checks.function("f", f), Laws.of(laws), checks.flag("vectorized", vectorized)
        )

    @property
    def noise(self) -> Noise:
        return self.laws.noise

    @property
    def width(self) -> int:
        return 2 * self.laws.size

    @property
    def kink(self) -> Kink | None:
        """The function, if it declares its kink as `PositivePart` and `Indicator` do."""
        return self.f if self.vectorized and offers(self.f, Kink) else None

    @property
    def _pointwise(self) -> bool:
        return not self.vectorized

    @property
    def kinked(self) -> bool:
        return offers(self.f, Kink)

    @property
    def _remote_mass(self) -> float:
        """The least probability that an input's law puts far from the rest; else 1."""
        return self.laws.remote_mass

    def on_normal_noise(self) -> "Expectation":
        """The same expectation, with every continuous input made from normal noise."""
        laws = self.laws.on_normal_noise
        return self if laws is self.laws else evolve(self, laws=laws)

    def inputs(self, noise: Array) -> Array:
        return self.laws.from_noise(noise)

    def observe(self, noise: Array) -> Observation:
        inputs = self.inputs(noise)
        call = call_on_points if self.vectorized else call_point_by_point
        with counting(len(noise)):
            return Observation(noise, inputs, call("f", self.f, inputs))

    def evaluate(self, noise: Array) -> Array:
        return self.observe(noise).values

    def marginals(self) -> tuple[Marginal, ...] | None:
        """One law for each input; None if some come from a multivariate law."""
        return self.laws.marginals

    def locate(self, inputs: Array) -> tuple[Array, float]:
        """The noise behind inputs, shape (n, dim), and the factor 1."""
        return self.laws.to_noise(inputs), 1.0
