"""The closed forms along a direction in which each step's return is affine.

Two paths then determine the whole line. With log-returns the underlying is a sum of exponentials,
and with Euler steps of the price it is the polynomial of Bayer et al. (2022), equation (2.12).
"""

import numpy as np
from attrs import frozen

from estimand.plugin import AffineReturns, Array, LinearForm, Noise, TimeGrid, offers
from estimand_smoothing_asgq._rules.tabulated import EachOutput, tables_for
from estimand_smoothing_asgq._rules.terms import Terms, gross_returns
from estimand_smoothing_asgq._smoothing.declarations import PaysOnPaths
from estimand_smoothing_asgq._smoothing.direction import Rotation
from estimand_smoothing_asgq._smoothing.exponential import exponential_means
from estimand_smoothing_asgq._smoothing.polynomial import polynomial_means
from estimand_smoothing_asgq._smoothing.rule import Outputs, Preintegral, Rule

# The share of the direction's squared length that lies in the affine factors. Below the first, that
# part would hardly smooth at all. From the second on, it is not worth a table to gain the rest.
_MIN_SHARE, _AMPLE_SHARE = 1e-4, 0.5
_WHOLE_SHARE = 1 - 1e-12  # A direction that the user chose must lie in them, but for rounding.
_MIN_USEFUL_PANEL = 1.0  # Narrower panels take over 129 calls a line, which outweighs any gain.
_SECOND_POINT = 0.6180339887  # Not a round number, at which an Euler factor could vanish exactly.


@frozen
class AffineLineRule(Rule):
    """For a linear underlying, under a model that offers `AffineReturns`."""

    def integrate(self, outputs: Outputs) -> Preintegral | None:
        paths, form = outputs._paths, outputs.form
        if paths is None or form is None or not offers(model := paths.model, AffineReturns):
            return None
        affine = model.affine_factors
        if affine is None or (form.geometric and not affine.logarithmic):
            return None
        line = _ExponentialLine if affine.logarithmic else _PolynomialLine
        direction = outputs._direction
        if len(affine.factors) == model.factors:
            return line(outputs, paths, form, direction)
        inside = _within(paths, direction, affine.factors)
        share = float(np.square(inside).sum() / np.square(direction).sum())
        automatic = outputs._direction_setting == "auto"
        if share < (_MIN_SHARE if automatic else _WHOLE_SHARE):
            return None
        return (automatic and _better_table(outputs, share)) or line(outputs, paths, form, inside)


def _within(paths: PaysOnPaths, direction: Array, factors: tuple[int, ...]) -> Array:
    """The direction, with 0 in each coordinate that moves any other factor than these."""
    used = np.flatnonzero(direction)
    axes = np.zeros((len(used), len(direction)))
    axes[np.arange(len(used)), used] = 1.0
    kept = np.zeros(len(direction))
    kept[used] = ~np.delete(paths.normals(axes), factors, axis=2).any(axis=(1, 2))
    return np.asarray(direction * kept)


def _better_table(outputs: Outputs, share: float) -> Preintegral | None:
    """The tabulated rule along the whole gradient, if it beats a closed form in `share` of it.

    It does not when the share is large, or when the scheme makes phi so rough that only a long
    table follows it. The first time grid decides for the rest, to keep them coupled.
    """
    decided = outputs._decisions.get("table")
    if decided is not None:
        return EachOutput(tables_for(outputs)) if decided else None
    tables = tables_for(outputs, _MIN_USEFUL_PANEL) if share < _AMPLE_SHARE else []
    better = outputs._decisions["table"] = bool(tables) and all(each.accurate for each in tables)
    return EachOutput(tables) if better else None


class _AffineLine(Preintegral):
    """What the two closed forms share: a path at each of two points of every line."""

    def __init__(
        self, outputs: Outputs, paths: PaysOnPaths, form: LinearForm, direction: Array
    ) -> None:
        self._paths, self._form, self._payoffs = paths, form, outputs.functions
        self._rotation = Rotation(direction, outputs.problem.noise.normal)
        self._shift = paths.normals(_SECOND_POINT * self._rotation.direction[np.newaxis])
        self.noise = Noise(self._rotation.remaining)
        self.width, self.cost = 3 * outputs.problem.width, 3 + 3 * len(self._payoffs)

    def _two_paths(self, grid: TimeGrid, noise: Array) -> tuple[Array, Array]:
        """The gross returns at 0 and at the second point, each shape (dates, assets, n)."""
        normals = self._paths.normals(self._rotation.across(noise).T)
        first = gross_returns(self._paths.model, grid, normals)
        normals += self._shift
        return first, gross_returns(self._paths.model, grid, normals)


class _ExponentialLine(_AffineLine):
    name = "exponential sum"

    def evaluate(self, noise: Array) -> list[Array]:
        terms = Terms(self._paths.model, self._form)
        logs, moved = map(terms.exponents, self._two_paths(self._paths.grid, noise))
        rates = (moved - logs) / _SECOND_POINT
        return exponential_means(logs + terms.offsets, terms.signs, rates, self._payoffs)


class _PolynomialLine(_AffineLine):
    name = "polynomial"

    def evaluate(self, noise: Array) -> list[Array]:
        grid, model = self._paths.grid, self._paths.model
        every_step = TimeGrid(grid.times, np.arange(grid.steps + 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            constants, moved = (
                np.divide(path[1:], path[:-1], order="C")
                for path in self._two_paths(every_step, noise)
            )
        weights = self._form.weights * model.initial_state[: model.assets]
        slopes = (moved - constants) / _SECOND_POINT
        return polynomial_means(constants, slopes, grid.slots, weights, self._payoffs)
