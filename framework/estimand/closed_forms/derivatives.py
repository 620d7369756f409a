"""Exact derivatives, from differences of exact values."""

import numpy as np

from estimand.closed_forms.exact import closed_form
from estimand.core.problem import Problem
from estimand.core.result import Value
from estimand.derivatives.derivative import Sensitivities
from estimand.derivatives.stencils import Stencils, Steps
from estimand.support.errors import Unsupported

# Fourth-order differences start from this share of each scale, and are halved at most so often.
_FIRST_STEP, _HALVINGS = 1 / 16, 16
_SETTLED = 1e-9  # Of a derivative's natural size. The formulas' own errors soon outweigh less.
_NOISY = 1e-4  # Likewise. Changes that grow from under this show those errors, not a wide step.


@closed_form.register
def _derivatives(problem: Sensitivities) -> Value:
    """Halve the steps, and keep each derivative where it changed least, as Ridders (1982) does."""
    stencils = Stencils(problem._family)
    known: dict[int, tuple[Problem, Value]] = {}

    def value_of(term: Problem) -> Value:
        if id(term) not in known:
            known[id(term)] = term, closed_form(term)
        return known[id(term)][1]

    def at(halvings: int) -> Value:
        differences = stencils.derivatives(
            Steps((_FIRST_STEP / 2**halvings,) * len(stencils.orders), accuracy=4)
        )
        values = np.array([value_of(term) for term in differences.terms])
        return differences.sums(values[:, np.newaxis])[0]

    best = last = at(0)
    size = np.abs(next(iter(known.values()))[1])
    natural = np.multiply.outer(size, stencils.units()).reshape(np.shape(best))
    least, done = np.full(np.shape(best), np.inf), np.zeros(np.shape(best), dtype=np.bool_)
    for halvings in range(1, _HALVINGS + 1):
        previous, last = last, at(halvings)
        change, unit = np.abs(last - previous), np.maximum(natural, np.abs(last))
        better = ~done & (change < least)
        # The error falls sixteenfold with each halving, so a fifteenth of the change is left.
        best = np.where(better, last + (last - previous) / 15, best)
        done |= np.where(better, change <= _SETTLED * unit, least <= _NOISY * unit)
        least = np.where(better, change, least)
        if done.all():
            return best
    if np.any(least > _NOISY * unit):
        raise Unsupported(
            "The differences of exact values do not settle: is the value smooth here?"
        )
    return best
