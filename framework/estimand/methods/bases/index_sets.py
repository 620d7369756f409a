"""Sets of multi-indices, stored as trees so that their size does not grow with the dimension."""

import numpy as np
from attrs import frozen

from estimand.kernels.jit import Array, Indices
from estimand.kernels.polynomials import product_rows
from estimand.support.errors import InvalidInput

INDEX_SETS = ("total", "tensor", "hyperbolic")
# Limits that turn a mistyped setting into an error before it exhausts the memory. A fit of this
# many terms would already need millions of points.
MAX_DEGREE = 2**16
MAX_TERMS = 2**20


@frozen(eq=False)
class IndexSet:
    """The multi-indices of a product basis: the degree of each function in each variable.

    They are ordered so that the first m of them are a downward closed set, for every m. That is,
    lowering any degree of a multi-index gives an earlier one.

    They are stored as a tree. Term 0 is the zero index. Term j is the earlier term ``parents[j]``,
    with ``degrees[j]`` placed at ``variables[j]``, a later variable than any that the parent uses.
    Make one with `build`.

    Attributes
    ----------
    dim : int
        The number of variables.
    parents, variables, degrees : ndarray of int, shape (size,)
        Each term's parent, its last variable, and its degree in that variable.

    Examples
    --------
    >>> from estimand.plugin import IndexSet
    >>> IndexSet.build(2, 2, "total").dense().tolist()
    [[0, 0], [1, 0], [0, 1], [2, 0], [0, 2], [1, 1]]
    """

    dim: int
    parents: Indices
    variables: Indices
    degrees: Indices

    @classmethod
    def build(cls, dim: int, degree: int, index: str, caps: Indices | None = None) -> "IndexSet":
        """List the indices k of a set, refusing more than 2^20 before they are stored.

        Parameters
        ----------
        dim : int
            The number of variables.
        degree : int
            The highest degree, in the sense of `index`.
        index : {"total", "tensor", "hyperbolic"}
            ``sum(k) <= degree``, ``max(k) <= degree`` or ``prod(k + 1) <= degree + 1``.
        caps : ndarray, shape (dim,), optional
            The highest degree of each variable.
        """
        # The tree is built in layers: layer m holds the terms with m variables of degree above 0.
        # Its rows are each term's parent, last variable, degree in that variable, grade and total
        # degree. The grade is the lowest `degree` whose set holds the term.
        layer = np.array([[0], [-1], [0], [0], [0]], dtype=np.int64)
        layers, offset = [layer], 0
        while layer.size:
            _, last, _, grade, total = layer
            # A child adds any later variable, at any degree from 1 to `room`.
            if index == "hyperbolic":
                room = (degree + 1) // (grade + 1) - 1
            else:
                room = degree - (total if index == "total" else np.zeros_like(total))
            counts = (dim - 1 - last) * np.minimum(room, degree if caps is None else caps.max())
            if offset + last.size + counts.sum() > MAX_TERMS:
                raise InvalidInput(
                    f"A basis of degree={degree} and index={index!r} in {dim:,} variables has "
                    f"more than {MAX_TERMS:,} terms, too many for memory. Lower degree, or use "
                    "index='hyperbolic'."
                )
            # Number each parent's children, and read a degree and a variable from the number.
            parent = np.repeat(np.arange(last.size), counts)
            child = np.arange(parent.size) - (np.cumsum(counts) - counts)[parent]
            lower, skipped = np.divmod(child, (dim - 1 - last)[parent])
            power, variable, inherited = lower + 1, last[parent] + 1 + skipped, grade[parent]
            grades = {
                "total": inherited + power,
                "tensor": np.maximum(inherited, power),
                "hyperbolic": (inherited + 1) * (power + 1) - 1,
            }
            layer = np.array(
                [offset + parent, variable, power, grades[index], total[parent] + power]
            )
            if caps is not None:
                layer = layer[:, power <= caps[variable]]
            offset += last.size
            layers.append(layer)
        terms = np.hstack(layers)
        order = np.lexsort((terms[4], terms[3]))  # By grade, and then by total degree.
        parents, variables, degrees = terms[:3, order]
        return cls(dim, np.argsort(order)[parents], np.maximum(variables, 0), degrees.copy())

    @property
    def size(self) -> int:
        """The number of terms."""
        return self.parents.size

    def leading(self, size: int) -> "IndexSet":
        """The first terms, which are an index set too.

        Parameters
        ----------
        size : int
            How many to keep.
        """
        return IndexSet(self.dim, self.parents[:size], self.variables[:size], self.degrees[:size])

    def dense(self) -> Indices:
        """Every multi-index in full, shape (size, dim)."""
        indices = np.zeros((self.size, self.dim), dtype=np.int64)
        rows = ancestors = np.arange(1, self.size)
        while rows.size:
            indices[rows, self.variables[ancestors]] = self.degrees[ancestors]
            ancestors = self.parents[ancestors]
            rows, ancestors = rows[ancestors > 0], ancestors[ancestors > 0]
        return indices

    def products(self, table: Array) -> Array:
        """Multiply one factor for each variable into every term, giving shape (size, n).

        Parameters
        ----------
        table : ndarray, shape (dim, degree + 1, n)
            The factor of each variable and degree at n points. Those of degree 0 are taken to be 1.
        """
        return product_rows(table, self.parents, self.variables, self.degrees)
