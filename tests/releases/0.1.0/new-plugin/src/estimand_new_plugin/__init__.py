"""A plugin for Estimand."""

import numpy as np
from attrs import frozen
from estimand.plugin import Array, Component, Model, TimeGrid, checks, hookimpl


@frozen(init=False)
class NewPlugin(Model):
    """A price that follows ``dS = vol dW``.

    Parameters
    ----------
    spot : float
    vol : float
        In units of the price, over one year.
    """

    spot: float
    vol: float

    def __init__(self, spot: float, vol: float) -> None:
        self.__attrs_init__(checks.real("spot", spot), checks.real("vol", vol, minimum=0))

    @property
    def initial_state(self) -> Array:
        """The state at time 0, shape (variables,)."""
        return np.array([self.spot])

    @property
    def factors(self) -> int:
        """The number of normals that one step takes."""
        return 1

    def simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        """Map normals, shape (n, steps, factors), to states, shape (n, dates, variables)."""
        moves = np.zeros((len(normals), grid.steps + 1, 1))
        moves[:, 1:] = self.vol * np.sqrt(grid.dt)[:, np.newaxis] * normals
        return np.asarray(start[:, np.newaxis] + moves.cumsum(axis=1)[:, grid.observed])


@hookimpl
def estimand_components() -> dict[str, type[Component]]:
    """Name this plugin's components."""
    return {"new-plugin": NewPlugin}
