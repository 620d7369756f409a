"""Bases that are listed function by function: exponentials, and the user's own controls."""

from collections.abc import Callable, Iterable, Sequence
from typing import final

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from estimand.core.basis import Basis, Features
from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.methods.bases.final_prices import final_prices, log_returns, require, spots
from estimand.models.capabilities import CharacteristicFunction
from estimand.options.payoffs import Payoff
from estimand.options.rules import PathRule, path_function
from estimand.problems.capabilities import OnPaths
from estimand.problems.combination import require_one_grid
from estimand.support import checks
from estimand.support.calls.user_functions import call_on_points
from estimand.support.errors import EvaluationError, InvalidInput, Unsupported
from estimand.support.protocols import offers


@frozen(eq=False)
class _ListedFeatures(Features):
    """The constant, then the rows that `evaluate` gives, shape (size - 1, n)."""

    size: int
    evaluate: Callable[[Array], Array]
    known_means: Array | None = None
    selector: Callable[[Array], Array] = np.asarray
    stated_means: bool = False

    @property
    def on_noise(self) -> bool:
        return False

    def select(self, inputs: Array) -> Array:
        return self.selector(inputs)

    def matrix(self, arguments: Array) -> Array:
        return np.vstack([np.ones(len(arguments)), self.evaluate(arguments)]).T

    @property
    def means(self) -> Array:
        if self.known_means is None:
            raise Unsupported("These features are functions of a state, and have no exact means.")
        return np.append(1.0, self.known_means)


@final
@frozen(init=False)
class Exponentials(Basis):
    """``cos(u . x)`` and ``sin(u . x)``, where x holds an option's final log-returns.

    The constant function is included automatically. The model must have a characteristic function.

    Parameters
    ----------
    frequencies : array_like, shape (terms,) or (terms, assets)
        The vectors u, one in each row. With a flat list, each number is used for each asset
        separately.

    Notes
    -----
    The means are the real and imaginary parts of ``E[exp(i u . x)]`` under the continuous model.

    References
    ----------
    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, section 4.1.

    Examples
    --------
    >>> import estimand as es
    >>> call = es.Option(es.BlackScholes(100, 0.2, rate=0.05), es.Call(100), 1.0)
    >>> result = es.estimate(call, es.MCLS(es.Exponentials([2, 5])), n=50_000, seed=1)
    >>> abs(result.value - es.exact(call)) < 0.02
    True
    """

    frequencies: tuple[float, ...] | tuple[tuple[float, ...], ...]

    def __init__(self, frequencies: ArrayLike) -> None:
        given = checks.real_array("frequencies", frequencies)
        if given.ndim == 2 and given.size:
            self.__attrs_init__(tuple(map(tuple, given.tolist())))
        else:
            self.__attrs_init__(checks.reals("frequencies", given))

    def _vectors(self, variables: int) -> Array:
        """The frequencies, shape (terms, variables), with 0 for any variable past the assets."""
        given = np.array(self.frequencies)
        if given.ndim == 1:
            return np.asarray(np.kron(np.eye(variables), given[:, np.newaxis]), dtype=np.float64)
        if given.shape[1] > variables:
            raise InvalidInput(
                f"frequencies has {given.shape[1]} columns, but there are {variables} assets."
            )
        return np.pad(given, ((0, 0), (0, variables - given.shape[1])))

    def bind(self, problem: Problem) -> Features:
        if not offers(problem, OnPaths):
            raise Unsupported(f"{self!r} needs an option's final prices. Use Legendre or Controls.")
        model = require(problem, CharacteristicFunction, "a characteristic function", self)
        start = spots(problem)
        if np.ndim(self.frequencies) == 2 and np.shape(self.frequencies)[1] != start.size:
            raise InvalidInput(f"frequencies needs a column for each of the {start.size} assets.")
        vectors = self._vectors(start.size) * (start > 0)
        means = model.characteristic_function(problem.times[-1], vectors)
        return _cosines_and_sines(vectors, start, np.concatenate([means.real, means.imag]))

    def on_states(self, states: Array) -> Features:
        return _cosines_and_sines(self._vectors(states.shape[1]), states.mean(axis=0), None)


def _cosines_and_sines(vectors: Array, start: Array, means: Array | None) -> Features:
    def evaluate(prices: Array) -> Array:
        phases = vectors @ log_returns(prices, start).T
        return np.vstack([np.cos(phases), np.sin(phases)])

    return _ListedFeatures(1 + 2 * len(vectors), evaluate, means, final_prices)


Control = Callable[[Array], ArrayLike]


@final
@frozen(init=False)
class Controls(Basis):
    """A basis of your own control variates. The constant function is included automatically.

    Parameters
    ----------
    functions : callable or list of callables
        Each takes what the problem's function takes (points, or an option's paths) and gives (n,)
        or (n, several). In a regression on a model's state, each takes states, (n, variables).
    means : float or array_like
        The exact mean of each control. A built-in payoff is discounted in the same way as the
        option, so its mean is its price. Any other function is not discounted. There is a warning
        if the sample contradicts a mean.

    Notes
    -----
    Under `MCLS` this is the method of control variates: the estimate is
    ``mean(f) - b . (mean(g) - means)``, where b comes from regressing f on the controls g.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> problem = es.Integral(lambda x: np.exp(x[:, 0]), 1)
    >>> control = es.Controls(lambda x: x[:, 0], 0.5)
    >>> result = es.estimate(problem, es.MCLS(control), n=10_000, seed=1)
    >>> round(result.value, 2), bool(result.details["variance_reduction"] > 50)
    (1.72, True)
    """

    functions: tuple[Control, ...]
    means: tuple[float, ...]

    def __init__(self, functions: Control | Sequence[Control], means: ArrayLike) -> None:
        listed = functions if isinstance(functions, Iterable) else [functions]
        self.__attrs_init__(
            tuple(path_function(f"functions[{k}]", each) for k, each in enumerate(listed)),
            checks.reals("means", means),
        )
        one_gives_all = len(self.functions) == 1 and len(self.means) > 1
        if len(self.functions) != len(self.means) and not one_gives_all:
            raise InvalidInput(
                f"functions has {len(self.functions)} entries and means has {len(self.means)}. "
                "Give one mean for each function, or one function that gives every column."
            )

    def _rows(self, inputs: Array, discount: float) -> Array:
        rows = np.vstack(
            [
                call_on_points(f"functions[{k}]", each, inputs).T
                * (discount if isinstance(each, Payoff) else 1.0)
                for k, each in enumerate(self.functions)
            ]
        )
        if len(rows) != len(self.means):
            raise EvaluationError(
                f"functions gave {len(rows)} columns, but means has {len(self.means)} entries."
            )
        return rows

    def bind(self, problem: Problem) -> Features:
        require_one_grid(problem, self)
        for rule in (each for each in self.functions if isinstance(each, PathRule)):
            if not offers(problem, OnPaths):
                raise Unsupported(f"{rule!r} is a function of paths, so it needs an option.")
            rule.check(problem.model.assets)
        discount = problem.discount if offers(problem, OnPaths) else 1.0
        means = np.array(self.means)
        # Centring keeps a control with a large mean from looking like the constant.
        return _ListedFeatures(
            1 + means.size,
            lambda inputs: self._rows(inputs, discount) - means[:, np.newaxis],
            np.zeros(means.size),
            stated_means=True,
        )

    def on_states(self, states: Array) -> Features:
        return _ListedFeatures(1 + len(self.means), lambda x: self._rows(x, 1.0))
