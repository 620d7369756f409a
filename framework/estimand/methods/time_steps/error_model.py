"""How the error of a multilevel estimate would change if its levels had more points."""

import math

from estimand.kernels.jit import Array
from estimand.methods.time_steps.bias_bound import MARGIN_SHARE, Z_BIAS, Z_SIGNIFICANT, Limit
from estimand.methods.time_steps.levels import LevelErrors

# The mean size that noise alone gives a contrast, with its margin, in standard errors.
_NOISE_IN_BOUND = math.sqrt(2 / math.pi) * (1 + MARGIN_SHARE)


class ErrorModel:
    """The part of the error that more points can remove, as a share of the error allowed.

    It is made of weighted sums over the levels: the value, and the contrasts that bound the bias.
    In each, the levels' standard errors add in quadrature and their own biases add linearly. It is
    called hundreds of times on a few numbers, for which lists are faster than arrays.
    """

    def __init__(
        self, errors: LevelErrors, weights: Array, limit: Limit | None, allowed: Array, z: float
    ) -> None:
        stderr = (errors.stderr / allowed).max(axis=1).tolist()  # Of the worst output.
        bias = (errors.bias / allowed).max(axis=1).tolist()
        # Each sum's weights, with the factors on its standard error and on its bias.
        sums = [(weights.tolist(), z, 1.0)]
        if limit is not None:
            # The bound takes a contrast's absolute value, which noise raises, and adds a margin.
            pairs = zip(limit.contrasts.tolist(), limit.factors.max(axis=1).tolist(), strict=True)
            sums += [
                (row, factor * _NOISE_IN_BOUND, factor * Z_BIAS / Z_SIGNIFICANT)
                for row, factor in pairs
                if factor
            ]
        self._stderr_terms = [
            [w * s * factor for w, s in zip(row, stderr, strict=True)] for row, factor, _ in sums
        ]
        self._bias_terms = [
            each * sum(abs(row[k]) * factor for row, _, factor in sums)
            for k, each in enumerate(bias)
        ]

    def __call__(self, factors: list[float]) -> float:
        """The error if each level's own were multiplied by its factor."""
        random = sum(math.hypot(*map(float.__mul__, row, factors)) for row in self._stderr_terms)
        return random + sum(map(float.__mul__, self._bias_terms, factors))
