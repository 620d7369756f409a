"""Tolerances that differ from one output to another."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
from attrs import field, frozen

from estimand.core.budget import DEFAULT_SIZE, Budget
from estimand.core.result import Value
from estimand.support.errors import InvalidInput
from estimand.support.labels import Labelled, Labels


@frozen(init=False, repr=False)
class OutputBudget(Budget):
    """A budget with a tolerance for each output. Its `atol` and `rtol` are the least of those."""

    atols: tuple[float, ...] = field(init=False)
    rtols: tuple[float, ...] = field(init=False)
    text: str = field(init=False)  # As the user gave it.

    def __init__(self, n: int | None, atols: Sequence[float], rtols: Sequence[float], text: str):
        atol, rtol = (
            min((x for x in each if 0 < x < math.inf), default=None) for each in (atols, rtols)
        )
        if atol is None and rtol is None:
            rtol = 1.0  # No output is bound, but methods expect some tolerance.
        super().__init__(n, atol=atol, rtol=rtol)
        for name, value in (("atols", tuple(atols)), ("rtols", tuple(rtols)), ("text", text)):
            object.__setattr__(self, name, value)

    def tolerance(self, value: Value) -> Value:
        if np.shape(value) == (len(self.atols),):
            return np.maximum(self.atols, np.multiply(self.rtols, np.abs(value)))
        # It is not known which outputs these are, so they get the strictest.
        return np.maximum(self.atols, np.multiply.outer(np.abs(value), self.rtols)).min(axis=-1)

    def scaled(self, share: float = 1.0, *, n: float | None = None) -> Budget:
        atols, rtols = ([share * x for x in each] for each in (self.atols, self.rtols))
        return OutputBudget(int(n) if n else self.n, atols, rtols, self.text)

    def for_outputs(self, positions: int | Sequence[int]) -> Budget:
        atols, rtols = (np.ravel(np.take(each, positions)) for each in (self.atols, self.rtols))
        if np.ndim(positions) == 0:
            # An output that may have any error gets the usual sample for a size alone.
            free = math.isinf(atols[0])
            return (
                Budget(min(self.cap, DEFAULT_SIZE))
                if free
                else Budget(self.n, atol=atols[0], rtol=rtols[0])
            )
        return OutputBudget(self.n, atols.tolist(), rtols.tolist(), self.text)

    def __repr__(self) -> str:
        return self.text


def is_by_name(budget: Budget) -> bool:
    """Whether a budget must be matched with a problem's outputs before a method can use it."""
    return isinstance(budget.atol, Labelled) or isinstance(budget.rtol, Labelled)


def matched(budget: Budget, names: Labels | None) -> Budget:
    """The tolerances by name, put in the order of these outputs."""
    if names is None:
        raise InvalidInput(
            "A tolerance is given by name, but the problem's outputs have no names. Give a number, "
            "or name them with a dict of payoffs or a function that returns a dict."
        )
    found: list[dict[Hashable, float]] = []
    for argument, given in (("atol", budget.atol), ("rtol", budget.rtol)):
        if not isinstance(given, Labelled):
            found.append({} if given is None else dict.fromkeys(names, given))
        elif unknown := [label for label in given.labels if label not in names]:
            raise InvalidInput(f"{argument} names {unknown}, but the outputs are {list(names)}.")
        else:
            found.append(dict(zip(given.labels, given, strict=True)))
    atol, rtol = found
    bound = [name for name in names if name in atol or name in rtol]
    if zero := [name for name in bound if not (atol.get(name) or rtol.get(name))]:
        raise InvalidInput(f"A tolerance of 0 cannot be met: make it positive for {zero}.")
    atols = [atol.get(name, 0.0 if name in rtol else math.inf) for name in names]
    return OutputBudget(budget.n, atols, [rtol.get(name, 0.0) for name in names], repr(budget))
