"""Options whose model can say how its prices depend on the smoothed variable."""

import copy
from collections.abc import Iterator, Sequence

import numpy as np

import estimand as es
from estimand.plugin import (
    Array,
    LinearForm,
    Noise,
    Seed,
    StrikePayoff,
    TimeGrid,
    black_formula,
    exp_in_place,
    paths_last,
)
from estimand_smoothing_asgq._smoothing.direction import Rotation
from estimand_smoothing_asgq._smoothing.exponential import exponential_means
from estimand_smoothing_asgq._smoothing.part import Part
from estimand_smoothing_asgq._smoothing.polynomial import polynomial_means

_FAR_PROBES, _FAR = 32, 8.0
_PROBE = 0.6180339887  # Not a round number, at which an Euler factor could vanish exactly.
_NUDGE = 1e-5
_MOST_AXES = 128  # Past it, finding them costs more than they add to the construction's own order.
_MOST_DRIFT = 0.25  # Half a log-variance. Beyond it a control would bring a heavy tail of its own.
_NEGLIGIBLE = 1e-9
_LEAST_CORRELATION = 0.1
_TINY = float(np.finfo(float).tiny)


def _growth(option: es.Option, grid: TimeGrid, normals: Array) -> Array:
    """Prices that start from 1, shape (dates, assets, n)."""
    model = option.model
    start = np.array(model.initial_state)
    start[: model.assets] = 1.0
    return paths_last(model.simulate(start[np.newaxis], grid, normals))[:, : model.assets]


class _Terms:
    """An underlying as ``sum(signs * exp(offsets + exponents))``, with linear exponents."""

    def __init__(self, option: es.Option, form: LinearForm) -> None:
        spots = option.model.initial_state[: option.model.assets]
        self._powers = form.weights.ravel() if form.geometric else None
        if form.geometric:
            sizes = np.prod(spots ** form.weights.sum(axis=0), keepdims=True)
        else:
            sizes = (form.weights * spots).ravel()
        self._kept = np.flatnonzero(sizes)
        self.signs = np.sign(sizes[self._kept])
        self.offsets = np.log(np.abs(sizes[self._kept]))[:, np.newaxis]

    def exponents(self, growth: Array) -> Array:
        """Map growth, shape (dates, assets, n), to exponents, shape (terms, n)."""
        rows = growth.reshape(-1, growth.shape[-1])
        if self._powers is None:
            return np.asarray(np.log(np.maximum(rows[self._kept], _TINY)))
        return np.asarray(self._powers[np.newaxis] @ np.log(np.maximum(rows, _TINY)))


def has_terms(option: es.Option, form: LinearForm) -> bool:
    """Whether the underlying is anything but zero."""
    return len(_Terms(option, form).signs) > 0


class JointlyLogNormal(Part):
    """Log-prices that are affine in all the noise, so that no path need be simulated.

    The remaining coordinates are the principal axes of what the direction leaves unexplained, and
    those on which nothing depends are dropped. Each term's mean is known, so the value's linear
    dependence on the terms is taken out as a control variate, as in Choi (2018).
    """

    name = "exponential sum"

    def __init__(
        self,
        option: es.Option,
        form: LinearForm,
        payoffs: Sequence[StrikePayoff],
        direction: Array | None,
    ) -> None:
        terms, dim = _Terms(option, form), option.noise.dim
        probed = terms.exponents(_growth(option, option.grid, option.normals(np.eye(dim + 1, dim))))
        loadings, self._logs = probed[:, :-1] - probed[:, -1:], probed[:, -1:] + terms.offsets
        sizes = self._logs[:, 0] + np.square(loadings).sum(axis=1) / 2
        sizes = np.exp(sizes - sizes.max())
        if direction is None:
            direction = _steepest(loadings, terms.signs * sizes)
        direction = direction / np.linalg.norm(direction)
        self._rates = loadings @ direction[:, np.newaxis]
        if min(loadings.shape) > _MOST_AXES:
            rotation = Rotation(direction, option.noise.normal)
            self._loadings = rotation.restricted(loadings)
        else:
            rest, roots = loadings - self._rates * direction, np.sqrt(sizes)[:, np.newaxis]
            _, spreads, axes = np.linalg.svd(roots * rest, full_matrices=False)
            kept = spreads > _NEGLIGIBLE * np.linalg.norm(roots * loadings)
            self._loadings = rest @ axes[kept].T
        self._signs, self._payoffs = terms.signs, payoffs
        self.noise = Noise.normals(self._loadings.shape[1])
        # A point holds more than this, but Newton's many short calls need long blocks to share.
        self.width, self.cost = 3 * len(sizes) // 2, 1 + 2 * len(payoffs)
        self._drifts = np.square(self._loadings).sum(axis=1, keepdims=True) / 2
        self._controls = None
        if self.noise.dim and self._drifts.max() < _MOST_DRIFT:
            nudges = _NUDGE * np.eye(len(sizes), len(sizes) + 1)
            values = np.array(self._means(self._logs + self._drifts + nudges))
            self._controls = (values[:, :-1] - values[:, -1:]) / _NUDGE

    def _means(self, logs: Array) -> list[Array]:
        return exponential_means(logs, self._signs, self._rates, self._payoffs)

    def evaluate(self, noise: Array) -> list[Array]:
        moves = self._loadings @ noise.T
        values = self._means(moves + self._logs)
        if self._controls is None:
            return values
        moves -= self._drifts
        exp_in_place(moves.reshape(-1))
        moves -= 1
        return list(values - self._controls @ moves)


def _steepest(loadings: Array, forwards: Array) -> Array:
    """The gradient of a sum of exponentials, bent if that makes every term rise along it."""
    direction: Array = forwards @ loadings
    scales = np.linalg.norm(loadings, axis=1)
    if np.linalg.norm(direction) <= _NEGLIGIBLE * (np.abs(forwards) @ scales):
        direction = loadings[np.argmax(np.abs(forwards) * scales)]
    if not direction.any():
        return np.eye(1, len(direction)).ravel()
    rates = loadings @ direction / np.linalg.norm(direction)
    if forwards.min() >= 0 and rates.min() < 0:
        # Two roots that can merge leave a kink in what remains, and one root never does.
        wanted = np.maximum(rates, _LEAST_CORRELATION * scales)
        bent = np.linalg.lstsq(loadings, wanted, rcond=1e-4)[0]
        if bent.any() and (loadings @ bent).min() >= 0:
            return np.asarray(bent)
    return direction


class GivenVariance(Part):
    """One log-normal term, given the variance's noise: the price's whole factor is integrated.

    If that noise does not move the law, as with xi = rho = 0, the part has no noise left.
    """

    name = "conditionally log-normal"

    def __init__(
        self, option: es.Option, form: LinearForm, payoffs: Sequence[StrikePayoff]
    ) -> None:
        self._terms, self._payoffs = _Terms(option, form), payoffs
        self._powers = form.weights[:, 0] if form.geometric else 1.0 * (form.weights[:, 0] != 0)
        # The variance gained up to a date is shared by that date and all later ones.
        later = np.square(np.cumsum(self._powers[::-1])[::-1])
        later[:-1] -= later[1:].copy()
        self._shares = later
        self._black = self._terms.signs[0] > 0 and all(each.strike > 0 for each in payoffs)
        self._take(option)
        self._probe()

    def _take(self, option: es.Option) -> None:
        self.option, self.width, self.cost = option, option.width + 8, 1.0
        self._dim = option.grid.steps * (option.model.factors - 1)
        self.noise = Noise.normals(self._dim)

    def _probe(self) -> None:
        """Read the variance at the centre, and drop the noise if it does not move the law."""
        laws = (law for noise in _probes(self._dim) for law in zip(*self._law(noise), strict=True))
        centre = next(laws)
        self.central_variance = float(centre[1])
        if all(law == centre for law in laws):
            self.noise = Noise.normals(0)

    def on(self, option: es.Option) -> "GivenVariance":
        moved = copy.copy(self)
        moved._take(option)
        if not self.noise.dim:  # A law that moves on one grid moves on the finer ones too.
            moved._probe()
        return moved

    def law(self, noise: Array) -> tuple[Array, Array]:
        """The conditional mean and variance of the underlying's log-return, each of shape (n,)."""
        return self._law(noise if self.noise.dim else np.zeros((len(noise), self._dim)))

    def _law(self, noise: Array) -> tuple[Array, Array]:
        mean, variance = self.option.conditional_law(noise)
        if len(self._powers) == 1 and self._powers[0] == 1:
            return mean[:, 0], variance[:, 0]
        return np.dot(mean, self._powers), np.dot(variance, self._shares)

    def given(self, mean: Array, variance: Array) -> list[Array]:
        """Each payoff's mean under that law, shape (n,)."""
        if self._black:
            offset = self._terms.offsets.item()
            return [
                black_formula(
                    mean, variance, each.strike, each.sign, offset=offset, digital=each.digital
                )
                for each in self._payoffs
            ]
        logs, rates = mean + self._terms.offsets, np.sqrt(variance)[np.newaxis]
        return exponential_means(logs, self._terms.signs, rates, self._payoffs)

    def evaluate(self, noise: Array) -> list[Array]:
        return self.given(*self.law(noise))


def _probes(dim: int) -> Iterator[Array]:
    """The centre and a near point, then far ones: a scheme may clip its variance on most paths."""
    yield np.array([[0.0], [1.0]]).repeat(dim, axis=1)
    generator = Seed(("probes",)).generator()
    for _ in range(_FAR_PROBES):
        yield generator.normal(0, _FAR, (2, dim))


class _AlongAffineFactors(Part):
    """A direction in which each step's return is affine, so two paths reveal the whole line."""

    def __init__(
        self, option: es.Option, form: LinearForm, payoffs: Sequence[StrikePayoff], direction: Array
    ) -> None:
        self._option, self._form, self._payoffs = option, form, payoffs
        self._rotation = Rotation(direction, option.noise.normal)
        self._shift = option.normals(_PROBE * self._rotation.direction[np.newaxis])
        self.noise = Noise(self._rotation.remaining)
        self.width, self.cost = 3 * option.width, 3 + 3 * len(payoffs)

    def _two_paths(self, grid: TimeGrid, noise: Array) -> tuple[Array, Array]:
        normals = self._option.normals(self._rotation.across(noise).T)
        first = _growth(self._option, grid, normals)
        normals += self._shift
        return first, _growth(self._option, grid, normals)


class ExponentialLine(_AlongAffineFactors):
    """Log-returns that are affine along the direction."""

    name = "exponential sum"

    def evaluate(self, noise: Array) -> list[Array]:
        terms = _Terms(self._option, self._form)
        logs, rates = map(terms.exponents, self._two_paths(self._option.grid, noise))
        rates = (rates - logs) / _PROBE
        return exponential_means(logs + terms.offsets, terms.signs, rates, self._payoffs)


class PolynomialLine(_AlongAffineFactors):
    """Euler steps of the price, whose factors are affine along the direction."""

    name = "polynomial"

    def evaluate(self, noise: Array) -> list[Array]:
        grid, model = self._option.grid, self._option.model
        every_step = TimeGrid(grid.times, np.arange(grid.steps + 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            constants, moved = (
                np.divide(path[1:], path[:-1], order="C")
                for path in self._two_paths(every_step, noise)
            )
        weights = self._form.weights * model.initial_state[: model.assets]
        slopes = (moved - constants) / _PROBE
        return polynomial_means(constants, slopes, grid.slots, weights, self._payoffs)
