"""Features that are products of one factor for each variable."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from attrs import evolve, field, frozen

from estimand.core.basis import Features
from estimand.kernels.christoffel import sum_of_squares, summation_steps
from estimand.kernels.jit import Array, Indices, paths_last
from estimand.methods.bases.factors import Factor
from estimand.methods.bases.index_sets import IndexSet
from estimand.methods.bases.split import SplitProducts
from estimand.support.errors import Unsupported

_MAX_MATRIX_TERMS = 64  # Up to this many terms, forming the matrix is as fast as avoiding it.


@frozen(eq=False)
class ProductFeatures(Features):
    """The products ``prod_i factors[i]_(k_i)(x_i)`` over the multi-indices k of a set.

    Parameters
    ----------
    terms : IndexSet
        The multi-indices, one for each function.
    factors : tuple of Factor
        One family for each variable. Variables that share an object are evaluated together.
    orthonormal : bool, optional
        Whether the factors are orthonormal under the variables' laws, which gives the means.
    known_means : ndarray, shape (size,), optional
        The means, when they are not orthonormal.
    variables : callable, optional
        Maps the arguments to the variables, shape (n, dim). By default they are the same.
    selector : callable, optional
        Takes the arguments from a problem's inputs. By default the arguments are its noise.

    Notes
    -----
    With more than 64 functions, `combine` and `correlate` never form the matrix, and take about two
    operations for each of its entries.

    Examples
    --------
    The functions 1, x, y and x y:

    >>> import numpy as np
    >>> from estimand.plugin import IndexSet, ProductFeatures, hermite
    >>> terms = IndexSet.build(2, 1, "tensor")
    >>> features = ProductFeatures(terms, (hermite(1),) * 2, orthonormal=True)
    >>> features.matrix(np.array([[2.0, 3.0]])).tolist()
    [[1.0, 2.0, 3.0, 6.0]]
    """

    terms: IndexSet
    factors: tuple[Factor, ...]
    orthonormal: bool = field(default=False, kw_only=True)
    known_means: Array | None = field(default=None, kw_only=True)
    variables: Callable[[Array], Array] | None = field(default=None, kw_only=True)
    selector: Callable[[Array], Array] | None = field(default=None, kw_only=True)

    @property
    def size(self) -> int:
        return self.terms.size

    @cached_property
    def degree(self) -> int:
        """The highest degree of any one factor."""
        return int(self.terms.degrees.max())

    @property
    def means(self) -> Array:
        if self.orthonormal:
            return np.eye(1, self.size).ravel()
        if self.known_means is None:
            raise Unsupported("These features were scaled to a sample, and have no exact means.")
        return self.known_means[: self.size]

    @property
    def on_noise(self) -> bool:
        return self.selector is None

    def select(self, inputs: Array) -> Array:
        return inputs if self.selector is None else self.selector(inputs)

    @cached_property
    def _groups(self) -> list[tuple[Factor, Indices]]:
        """Each distinct family, with the variables that use it."""
        places: dict[Factor, list[int]] = {}
        for variable, factor in enumerate(self.factors):
            places.setdefault(factor, []).append(variable)
        return [(factor, np.array(variables)) for factor, variables in places.items()]

    def table(self, arguments: Array) -> Array:
        """Every factor at every point, shape (dim, degree + 1, n).

        Parameters
        ----------
        arguments : ndarray, shape (n, ...)
            The points, as `matrix` takes them.
        """
        x = paths_last(arguments if self.variables is None else self.variables(arguments))
        if len(self._groups) == 1:
            return self.factors[0].table(x, self.degree)
        table = np.empty((len(x), self.degree + 1, x.shape[1]))
        for factor, variables in self._groups:
            table[variables] = factor.table(x[variables], self.degree)
        return table

    def matrix(self, arguments: Array) -> Array:
        return self.terms.products(self.table(arguments)).T

    @property
    def width(self) -> int:
        """The numbers in the `table` for each point."""
        return self.terms.dim * (self.degree + 1)

    @cached_property
    def _split(self) -> SplitProducts:
        return SplitProducts.of(self.terms)

    def combine(self, arguments: Array, coefficients: Array) -> Array:
        if self.size <= _MAX_MATRIX_TERMS:
            return Features.combine(self, arguments, coefficients)
        return self._split.combine(self.table(arguments), coefficients)

    def correlate(self, arguments: Array, values: Array) -> Array:
        if self.size <= _MAX_MATRIX_TERMS:
            return Features.correlate(self, arguments, values)
        return self._split.correlate(self.table(arguments), values)

    def columns(self, arguments: Array, indices: Indices) -> Array:
        """Some of the functions, shape (n, count), from those and their ancestors alone.

        Parameters
        ----------
        arguments : ndarray, shape (n, ...)
            The points, as `matrix` takes them.
        indices : ndarray of int, shape (count,)
            The functions that are wanted.
        """
        terms, needed = self.terms, np.union1d(indices, 0)
        while (closed := np.union1d(needed, terms.parents[needed])).size > needed.size:
            needed = closed
        parents = np.searchsorted(needed, terms.parents[needed])
        subtree = IndexSet(terms.dim, parents, terms.variables[needed], terms.degrees[needed])
        return subtree.products(self.table(arguments))[np.searchsorted(needed, indices)].T

    @cached_property
    def _square_sum_steps(self) -> Indices:
        return summation_steps(self.terms.parents, self.terms.variables, self.terms.degrees)

    def squared_norms(self, arguments: Array) -> Array:
        """The sum of the squared functions at each point, shape (n,), without forming them.

        Parameters
        ----------
        arguments : ndarray, shape (n, ...)
            The points, as `matrix` takes them.
        """
        return sum_of_squares(self.table(arguments), self._square_sum_steps)

    def leading(self, size: int) -> "ProductFeatures":
        """The first functions, which are a basis too.

        Parameters
        ----------
        size : int
            How many to keep.
        """
        return evolve(self, terms=self.terms.leading(size))

    def sup_norms(self) -> Array:
        """A bound on each function's absolute value, shape (size,); infinite if it has none."""
        table = np.empty((self.terms.dim, self.degree + 1, 1))
        for factor, variables in self._groups:
            table[variables, :, 0] = factor.sup_norms(self.degree)
        return self.terms.products(table)[:, 0]
