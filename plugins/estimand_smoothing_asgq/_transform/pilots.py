"""The points on which controls are fitted, and the regression that fits them."""

from functools import lru_cache

from estimand.plugin import Array, NormalEquations, Seed

_MOST_KEPT_NUMBERS = 2**18  # 2 MiB: enough for monthly dates over twenty years.


def pilot_points(name: str, points: int, dim: int) -> Array:
    """Read-only normals, shape (points, dim), that depend on the name and on no run's seed."""
    draw = _drawn if points * dim <= _MOST_KEPT_NUMBERS else _drawn.__wrapped__
    return draw(name, points, dim)


@lru_cache(maxsize=8)  # A book's options have few schedules.
def _drawn(name: str, points: int, dim: int) -> Array:
    noise = Seed((name,)).generator().standard_normal((dim, points)).T
    noise.flags.writeable = False
    return noise


def ridge_solve(rows: Array, right: Array, penalty: float) -> Array:
    """Solve ``(rows @ rows.T + penalty * I) x = right``, for rows of shape (controls, points)."""
    gram = rows @ rows.T
    gram.flat[:: len(gram) + 1] += penalty
    return NormalEquations(gram).solve(right)
