"""The one-dimensional rules of a sparse grid, level by level.

Normal coordinates take Gauss-Hermite rules of odd size, which share only the centre: nested rules
for the normal law are few and have negative weights. Uniform coordinates take Patterson's nested
extensions of the three-point Gauss-Legendre rule, and then Gauss-Legendre rules.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legroots, legvander
from scipy import special

from estimand.plugin import Array, CheckPoints, Indices, gauss_rule, hermite, legendre

# More check points would measure the residual more closely, but every run pays for them, in
# evaluations and for each index. These give its mean square to about a fifth, if it is normal.
CHECK_POINTS = 64
_OUTERMOST_CHECK = 2.0**-10  # The end strata are sampled far out, at three deviations of a normal.
# The nodes at each level. Steps of two waste least while a smooth function converges quickly; later
# they grow geometrically, so that all the earlier rules cost only a few times the last.
_HERMITE_SIZES = (3, 5, 7, 9, 13, 17, 25, 33, 49, 65, 97, 129)
_PATTERSON_LEVELS = 4  # Past 31 nodes, double precision no longer finds the extensions.
_LEGENDRE_SIZES = (63, 127, 255, 511)  # They go on doubling. A function that needs more is rough.
LEVELS = len(_HERMITE_SIZES) + 1


class _Level(NamedTuple):
    """The rule of one level.

    Attributes
    ----------
    nodes : ndarray
        The nodes that no lower level has.
    weights : dict
        For each level whose nodes the rule uses, the weights of those nodes.
    degrees : int
        The rule keeps this many orthonormal polynomials orthonormal, and so finds their
        coefficients.
    """

    nodes: Array
    weights: dict[int, Array]
    degrees: int


class Rules(NamedTuple):
    """Both laws' rules, as the kernels take them. The first axis is 0 for uniform, 1 for normal.

    Attributes
    ----------
    counts : ndarray, shape (2, levels + 1)
        The nodes that each level adds; 0 past the last level.
    nodes : ndarray, shape (2, levels, most nodes)
    matrix_shapes : ndarray, shape (2, levels, 3)
        The rows and columns of each level's matrix, and where it starts in `matrices`.
    column_nodes : ndarray, shape (2, levels, most columns, 2)
        For each column of that matrix, the level that owns its node and the node's place there.
    matrices : ndarray, shape (entries,)
        Each maps values to the change, from the level before, in their coefficients on orthonormal
        polynomials. Its first row is therefore the difference of the two rules.
    checks : ndarray, shape (2, CHECK_POINTS)
        One point in each of equally likely strata.
    at_checks : ndarray, shape (2, most degrees, CHECK_POINTS)
        The polynomials there.
    """

    counts: Indices
    nodes: Array
    matrix_shapes: Indices
    column_nodes: Indices
    matrices: Array
    checks: Array
    at_checks: Array


def _polynomials(x: Array, degrees: int, normal: bool) -> Array:
    """The orthonormal polynomials of the law at x, shape (degrees, n)."""
    family = hermite(degrees) if normal else legendre(degrees)
    return np.asarray(family.table((x if normal else 2 * x - 1)[np.newaxis], degrees - 1)[0])


def _gauss(level: int, size: int, normal: bool) -> _Level:
    nodes, weights = gauss_rule(size, normal)
    centre = size // 2
    level_weights = {0: weights[centre : centre + 1], level: np.delete(weights, centre)}
    return _Level(np.delete(nodes, centre), level_weights, size)


def _patterson(levels: list[_Level]) -> _Level:
    """Add n + 1 nodes to the n so far, where they raise the degree most: Patterson (1968)."""
    old = np.concatenate([2 * level.nodes - 1 for level in levels])
    added = old.size + 1
    points, weights = gauss_rule(2 * added + 1, False)
    basis = legvander(2 * points - 1, added)
    products = basis.T * (weights * np.prod(2 * points[:, np.newaxis] - 1 - old, axis=1)) @ basis
    # The new nodes are the roots of a polynomial that is orthogonal to all of lower degree, under
    # the weight prod(x - old). It is even and the weight is odd, so only odd degrees constrain it.
    series = np.zeros(added + 1)
    series[:-1:2] = np.linalg.solve(products[1:added:2, :-1:2], -products[1:added:2, -1])
    series[-1] = 1.0
    new = np.sort(np.real(legroots(series)))
    new = (new - new[::-1]) / 2  # Exactly symmetric.
    nodes = np.append(old, new)
    level_weights = np.linalg.solve(legvander(nodes, nodes.size - 1).T, np.eye(nodes.size)[0])
    split = np.split(level_weights, np.cumsum([level.nodes.size for level in levels]))
    return _Level((new + 1) / 2, dict(enumerate(split)), 3 * added // 2)


def _levels(normal: bool) -> list[_Level]:
    levels = [_Level(np.array([0.0 if normal else 0.5]), {0: np.ones(1)}, 1)]
    for _ in range(0 if normal else _PATTERSON_LEVELS):
        levels.append(_patterson(levels))
    for size in _HERMITE_SIZES if normal else _LEGENDRE_SIZES:
        levels.append(_gauss(len(levels), size, normal))
    return levels


def _difference(levels: list[_Level], level: int, normal: bool) -> tuple[list[int], Array]:
    """The levels whose nodes a level's difference uses, and its matrix; see `Rules.matrices`."""
    sources = sorted({*levels[level].weights, *levels[level - 1].weights})
    nodes = np.concatenate([levels[source].nodes for source in sources])
    table = _polynomials(nodes, levels[level].degrees, normal)
    matrix = np.zeros(table.shape)
    for sign, rule in ((1, levels[level]), (-1, levels[level - 1])):
        weights = [rule.weights.get(source, 0 * levels[source].nodes) for source in sources]
        matrix[: rule.degrees] += sign * table[: rule.degrees] * np.concatenate(weights)
    return sources, matrix


@functools.cache
def at_abscissas(degrees: int) -> Array:
    """The polynomials at the abscissas of `CheckPoints`, shape (2, degrees, abscissas)."""
    uniform, normal = CheckPoints.abscissas
    return np.array([_polynomials(uniform, degrees, False), _polynomials(normal, degrees, True)])


@functools.cache
def rules() -> Rules:
    """The rules of both laws, built once."""
    most = _LEGENDRE_SIZES[-1]
    counts, nodes = np.zeros((2, LEVELS + 1), np.int64), np.zeros((2, LEVELS, most))
    matrix_shapes = np.zeros((2, LEVELS, 3), np.int64)
    column_nodes = np.zeros((2, LEVELS, 2 * most, 2), np.int64)
    strata = (np.arange(CHECK_POINTS) + 0.5) / CHECK_POINTS
    strata[[0, -1]] = _OUTERMOST_CHECK, 1 - _OUTERMOST_CHECK
    checks = np.array([strata, special.ndtri(strata)])
    matrices: list[Array] = []
    for law, normal in enumerate((False, True)):
        levels = _levels(normal)
        for level, rule in enumerate(levels):
            counts[law, level] = rule.nodes.size
            nodes[law, level, : rule.nodes.size] = rule.nodes
            if level:
                sources, matrix = _difference(levels, level, normal)
                owners = [(source, k) for source in sources for k in range(counts[law, source])]
                matrix_shapes[law, level] = *matrix.shape, sum(each.size for each in matrices)
                column_nodes[law, level, : len(owners)] = owners
                matrices.append(matrix.ravel())
    at_checks = np.array([_polynomials(checks[law], most, bool(law)) for law in (0, 1)])
    return Rules(
        counts, nodes, matrix_shapes, column_nodes, np.concatenate(matrices), checks, at_checks
    )
