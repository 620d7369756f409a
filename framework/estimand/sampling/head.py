"""The first few points of a sample, which show how many outputs its problem has.

A problem does not declare its outputs, and a block that is sized without them may ask for
gigabytes. So a few points are evaluated ahead of a long first block, which then reuses them.
"""

import numpy as np
from attrs import frozen

from estimand.core.problem import Observation, Problem
from estimand.core.sampler import Span
from estimand.kernels.jit import Array
from estimand.support.calls.counts import counting
from estimand.support.calls.user_functions import require_same_outputs

# A block this short is evaluated without knowing the outputs. It is the first round under a
# tolerance, so most runs learn them from that and need no head.
MAX_UNSIZED_POINTS = 1024
HEAD_POINTS = 16  # More than one, since `squeeze` in a user's function would drop the points' axis.


@frozen(eq=False)
class Head:
    """Consecutive points of the first replicate that have been evaluated, from index `start`."""

    start: int
    inputs: Array
    values: Array

    def begins(self, span: Span) -> bool:
        """Whether a block starts with these points."""
        return span.replicate == 0 and span.start == self.start

    def completed(self, problem: Problem, span: Span, points: Array) -> Observation:
        """Observe a block that `begins` with these points, evaluating only the others."""
        known = min(len(self.values), span.size)
        inputs, values = self.inputs[:known], self.values[:known]
        if known == len(points):
            return Observation(points, inputs, values)
        with counting(len(points) - known):
            rest = problem.observe(points[known:])
        require_same_outputs(values.shape[1:], rest.values.shape[1:])
        inputs = points if rest.inputs is rest.noise else _joined(inputs, rest.inputs)
        return Observation(points, inputs, _joined(values, rest.values))


def _joined(first: Array, rest: Array) -> Array:
    """Both arrays' rows, laid out in memory as `rest` is."""
    joined = np.empty_like(rest, shape=(len(first) + len(rest), *rest.shape[1:]))
    joined[: len(first)], joined[len(first) :] = first, rest
    return joined
