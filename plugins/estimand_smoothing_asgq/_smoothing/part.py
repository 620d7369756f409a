"""What every way of integrating across a kink offers."""

from abc import ABC, abstractmethod
from typing import ClassVar

import estimand as es
from estimand.plugin import Array, Noise


class Part(ABC):
    """Some of a problem's outputs, with the kink integrated out.

    Attributes
    ----------
    name : str
        How it is integrated, as `Estimate.details` reports it.
    noise : Noise
        What remains to be integrated.
    width : int
        As `Problem.width`.
    cost : float
        Roughly how many evaluations of the original problem one point takes.
    error : float
        An allowance for the one-dimensional rule; 0 for a closed form.
    """

    name: ClassVar[str]
    noise: Noise
    width: int
    cost: float
    error: float = 0.0

    @abstractmethod
    def evaluate(self, noise: Array) -> list[Array]:
        """Map noise, shape (n, dim), to each output's undiscounted values, shape (n,)."""

    def on(self, option: es.Option) -> "Part | None":
        """The same part for the option on another time grid; None if it must be chosen afresh."""
        return None
