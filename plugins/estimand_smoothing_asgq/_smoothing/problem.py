"""A problem with its kink integrated out."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

import estimand as es
from estimand.plugin import Array, Noise, Problem, Refinable, Stepping, stepping_of
from estimand_smoothing_asgq._smoothing.part import Part
from estimand_smoothing_asgq._smoothing.routes import Family, declared_kinks, parts_of

Parts = Sequence[tuple[list[int], Part]]


class SmoothedProblem(Problem):
    """The conditional mean of a problem along one direction: a smoother function, of equal mean.

    Bayer, Ben Hammouda and Tempone (2022), equation (2.16). `Smoothed.transform` makes one. The
    direction and the rule are chosen when they are first needed.

    Attributes
    ----------
    original : Problem
    outputs : int
    family : Family
        Shared with every other time grid that this problem is restated on.
    """

    def __init__(self, original: Problem, family: Family, like: Parts = ()) -> None:
        self.outputs, self._like = len(declared_kinks(original)), like
        self.original, self.family = original, family
        option = original if isinstance(original, es.Option) else None
        self._scale = 1.0 if option is None else option.discount
        self._several = option is not None and isinstance(option.payoff, tuple)

    @cached_property
    def _parts(self) -> Parts:
        problem, stepping = self.original, self.stepping
        if stepping is not None and stepping.open:
            problem = self._refinable.on_grid(stepping.counts)
        problem = problem.arranged(ordered=True)
        parts = _moved(self._like, problem) or parts_of(problem, self.family)
        self.family.errors.append(self._scale * max(part.error for _, part in parts))
        return parts

    @property
    def _refinable(self) -> Refinable:
        if not isinstance(self.original, Refinable):
            raise es.Unsupported(f"{type(self.original).__name__} has no time steps to refine.")
        return self.original

    @cached_property
    def noise(self) -> Noise:
        return max((part.noise for _, part in self._parts), key=lambda noise: noise.dim)

    @property
    def width(self) -> int:
        return max(part.width for _, part in self._parts) + self.outputs

    @property
    def constant(self) -> bool:
        stepping = self.stepping
        return not (stepping is not None and stepping.open) and self.noise.dim == 0

    @property
    def notes(self) -> tuple[str, ...]:
        return self.original.notes

    @property
    def rules(self) -> tuple[str, ...]:
        """How the kink is integrated out: one name for each way in use."""
        return tuple(dict.fromkeys(part.name for _, part in self._parts))

    @property
    def closed_form(self) -> bool:
        """Whether every output is integrated along its direction exactly."""
        return all(part.error == 0 for _, part in self._parts)

    @property
    def cost(self) -> float:
        """Roughly how many evaluations of the original problem one point takes."""
        return sum(part.cost for _, part in self._parts)

    @property
    def stepping(self) -> Stepping | None:
        """The original problem's time steps."""
        return stepping_of(self.original)

    def on_grid(self, counts: tuple[int, ...], halvings: int = 0) -> "SmoothedProblem":
        """The original problem on another time grid, smoothed in the same way."""
        restated = self._refinable.on_grid(counts, halvings)
        return SmoothedProblem(restated, self.family, self._parts)

    def arranged(self, *, ordered: bool) -> "SmoothedProblem":
        if (stepping := self.stepping) is not None and stepping.open:
            self.original.arranged(ordered=True)  # It refuses, and says how to give the steps.
        return self

    def evaluate(self, noise: Array) -> Array:
        values = np.empty((self.outputs, len(noise)))
        with np.errstate(over="ignore", invalid="ignore"):
            for places, part in self._parts:
                values[places] = part.evaluate(noise[:, : part.noise.dim])
            values *= self._scale
        if not np.isfinite(values).all():
            point = np.array2string(noise[np.argwhere(~np.isfinite(values))[0, 1]], threshold=24)
            raise es.EvaluationError(
                f"The smoothed problem overflows at the noise {point}. Check the model's "
                "parameters, or use the inner method alone."
            )
        return values.T if self._several else values[0]

    @property
    def solved(self) -> list[int]:
        """The outputs that smoothing has left with nothing to integrate."""
        if self.stepping is not None:
            return []
        return sorted(k for places, part in self._parts if not part.noise.dim for k in places)

    def __repr__(self) -> str:
        return f"<smoothed {self.original!r}>"


def _moved(parts: Parts, problem: Problem) -> Parts:
    """Another grid's parts on this problem, if all of them carry over."""
    if not isinstance(problem, es.Option):
        return ()
    moved = [(places, new) for places, part in parts if (new := part.on(problem))]
    return moved if len(moved) == len(parts) else ()
