"""What problems and payoffs declare so that they can be smoothed."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from estimand.plugin import (
    Array,
    Kink,
    KinkedProblem,
    LinearForm,
    Model,
    Problem,
    TimeGrid,
    offers,
)


@runtime_checkable
class PaysOnPaths(Protocol):
    """A problem whose value is a discounted payoff on a model's paths, as an `Option`'s is.

    Its `evaluate` must equal ``discount * path_payoff(prices)``, where the prices are those of
    ``model.simulate(start, grid, normals(noise))``. It then gets every closed form that its model
    and its payoff allow.
    """

    @property
    def model(self) -> Model:
        """The model that makes the paths."""

    @property
    def grid(self) -> TimeGrid:
        """The times that the simulation visits, and the dates that the payoff sees."""

    @property
    def discount(self) -> float:
        """The factor that turns a payoff into a value."""

    @property
    def path_payoff(self) -> Callable[[Array], ArrayLike] | tuple[Any, ...]:
        """A function of paths, shape (n, dates, assets); or a tuple, with one for each output."""

    def normals(self, noise: Array) -> Array:
        """The model's normals, shape (n, steps, factors): an orthogonal map of the noise."""


@runtime_checkable
class LinearKink(Kink, Protocol):
    """A `Kink` whose phi is ``sign * (underlying - strike)``, as that of a call or a put is."""

    @property
    def strike(self) -> float:
        """The level that the underlying is compared with."""

    @property
    def sign(self) -> int:
        """1 for a call, and -1 for a put."""

    def underlying_form(self, dates: int, assets: int) -> LinearForm | None:
        """The underlying as a weighted sum over paths of this shape; None if it is not one."""


@runtime_checkable
class _Restatable(Protocol):
    def on_normal_noise(self) -> Problem: ...


def on_normal_noise(problem: Problem) -> Problem:
    """A problem with a kink, restated so that a line can move all its continuous inputs.

    As in `on_paths`, a wrapper that only forwards the method is left as it is.
    """
    own = hasattr(type(problem), "on_normal_noise") and offers(problem, KinkedProblem)
    if own and not problem.noise.all_normal and offers(problem, _Restatable):
        return problem.on_normal_noise()
    return problem


def on_paths(problem: Problem) -> PaysOnPaths | None:
    """The problem, if it declares its payoff on paths.

    It must do so itself. A wrapper that forwards every attribute to an option would otherwise be
    priced as that option, without whatever the wrapper does to its values.
    """
    own = hasattr(type(problem), "path_payoff") or inspect.getattr_static(problem, "path_payoff", 0)
    return problem if own and offers(problem, PaysOnPaths) else None


def declared_functions(problem: Problem) -> tuple[Any, ...]:
    """For each output, the function that takes `inputs_of` to its value; none if not declared."""
    if (paths := on_paths(problem)) is not None:
        payoff = paths.path_payoff
        return payoff if isinstance(payoff, tuple) else (payoff,)
    if offers(problem, KinkedProblem) and any(problem.noise.normal):
        return (problem.kink,)
    return ()


def inputs_of(problem: Problem, noise: Array) -> Array:
    """What the declared functions see at this noise: paths, or the problem's own inputs."""
    if (paths := on_paths(problem)) is None:
        return problem.inputs(noise)
    model = paths.model
    states = model.simulate(model.initial_state[np.newaxis], paths.grid, paths.normals(noise))
    return states[:, :, : model.assets]
