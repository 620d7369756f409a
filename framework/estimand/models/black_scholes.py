"""Geometric Brownian motion, for one asset or many."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, final

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike, NDArray

from estimand.core.model import Model, TimeGrid
from estimand.kernels.exponential import lognormal_steps
from estimand.kernels.jit import Array, Indices, paths_first, paths_last
from estimand.kernels.paths import euler_steps
from estimand.models.capabilities import AffineFactors, Bridges
from estimand.models.cash_dividends import CashDividends, checked_dividends, deduct, positions_on
from estimand.models.covariance import correlation, principal_axes
from estimand.models.term_structure import TermStructure
from estimand.models.units import warn_of_percentages
from estimand.support import checks
from estimand.support.component import described
from estimand.support.curve import Curve, jumps_of, real_or_curve
from estimand.support.errors import InvalidInput, Unsupported
from estimand.support.labels import (
    Labels,
    aligned,
    common_labels,
    labelled,
    labels_of,
    square_labels_of,
)

MAX_ASSETS = 4096  # Factoring their covariance costs assets^3.

PerAsset = float | tuple[float, ...]
CurvePerAsset = float | Curve | tuple[float | Curve, ...]
_CurvesLike = ArrayLike | Curve | Sequence[float | Curve] | Mapping[Any, float | Curve]

# What a price that drops by cash amounts has not: it is log-normal only between dividends.
_LOG_NORMAL_MEMBERS = ("log_normal_law", "price_moments", "characteristic_function")


def _per_asset(name: str, values: ArrayLike, minimum: float = -np.inf) -> PerAsset:
    numbers = checks.reals(name, values, minimum=minimum)
    return numbers if np.ndim(values) else numbers[0]


def _curve_per_asset(name: str, values: Any, minimum: float = -np.inf) -> CurvePerAsset:
    if callable(values):
        return real_or_curve(name, values, minimum=minimum)
    listed = isinstance(values, list | tuple) or getattr(values, "ndim", 0) == 1
    if listed and any(isinstance(each, Curve) for each in values):
        return tuple(
            real_or_curve(f"{name}[{k}]", each, minimum=minimum) for k, each in enumerate(values)
        )
    return _per_asset(name, values, minimum)


def _entries(given: CurvePerAsset, assets: int = 1) -> tuple[float | Curve, ...]:
    return given if isinstance(given, tuple) else (given,) * assets


def _in_one_order(**inputs: Any) -> tuple[list[Any], dict[str, Labels]]:
    """The inputs in the order of the first with labels, and the labels that each then has."""
    found = {
        name: labels
        for name, each in inputs.items()
        if (labels := square_labels_of(each) if name == "corr" else labels_of(each)) is not None
    }
    if not found:
        return list(inputs.values()), {}
    order = common_labels(*found.values()) or next(iter(found.values()))
    source = next(name for name, labels in found.items() if labels == order)
    moved = [
        aligned(name, each, order, source, square=name == "corr") for name, each in inputs.items()
    ]
    return moved, dict.fromkeys(found, order)


@final
@frozen(init=False, repr=False)
class BlackScholes(Model):
    """One or more prices that follow ``dS = (rate - dividend) S dt + vol S dW``.

    Parameters
    ----------
    spot : float or array_like, shape (assets,)
        Today's prices. For this, `vol` and `dividend`, a single value applies to every asset.
    vol : float, Curve, or one of them for each asset
        The annual volatilities, as fractions: 0.2 means 20%.
    rate : float or Curve, optional
        The risk-free rate, continuously compounded, per year. By default 0.
    dividend : float, Curve, or one of them for each asset, optional
        The continuous dividend yields, per year. By default 0.
    corr : float or array_like, shape (assets, assets), optional
        The correlation of the Brownian motions: one number for every pair, or a matrix, which may
        be singular. By default the assets are independent.
    scheme : {"exact", "euler"}, optional
        The default, ``"exact"``, samples the log-normal law, and has no time-step bias. ``"euler"``
        applies Euler's scheme to the price, which has the weak order 1.
    cash_dividends : mapping, optional
        Maps each time, in years, to an amount, or to an amount for each asset. At that time the
        price drops by the amount, but not below 0. A payoff that observes the price at that time
        sees it after the drop. By default there are none.

    Notes
    -----
    Series, DataFrames and dicts are matched by label. The assets are in the order of the first of
    `spot`, `vol`, `dividend` and `corr` that has labels.

    An exact step of length dt multiplies the price by
    ``exp((rate - dividend - vol^2 / 2) dt + vol sqrt(dt) Z)``, for a standard normal Z. Curves are
    integrated over the step, so it stays exact however many pillars it spans. Correlated assets are
    driven by the principal components of their covariance, the largest first. So a singular matrix
    needs fewer normals than there are assets.

    Examples
    --------
    >>> import estimand as es
    >>> model = es.BlackScholes(spot=[100, 90], vol=[0.2, 0.3], rate=0.05, corr=0.5)
    >>> model.covariance.round(6).tolist()
    [[0.04, 0.03], [0.03, 0.09]]
    """

    spot: PerAsset
    vol: CurvePerAsset
    rate: float | Curve
    dividend: CurvePerAsset
    corr: float | tuple[tuple[float, ...], ...] | None
    scheme: str
    cash_dividends: CashDividends

    def __init__(
        self,
        spot: ArrayLike | Mapping[Any, float],
        vol: _CurvesLike,
        *,
        rate: float | Curve = 0.0,
        dividend: _CurvesLike = 0.0,
        corr: ArrayLike | None = None,
        scheme: str = "exact",
        cash_dividends: Mapping[float, Any] | CashDividends | None = None,
    ) -> None:
        (spots, vols, dividends, corr), labels = _in_one_order(
            spot=spot, vol=vol, dividend=dividend, corr=corr
        )
        given = {
            "spot": _per_asset("spot", spots, 0),
            "vol": _curve_per_asset("vol", vols, 0),
            "dividend": _curve_per_asset("dividend", dividends),
        }
        sizes = {name: len(each) for name, each in given.items() if isinstance(each, tuple)}
        matrix = None if corr is None else checks.real_array("corr", corr)
        if matrix is not None and matrix.ndim:
            sizes["corr"] = len(matrix)
        if len(set(sizes.values())) > 1:
            listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
            raise InvalidInput(f"The lengths disagree: {listed}. Give one entry for each asset.")
        assets = max(sizes.values(), default=1)
        checks.whole("The number of assets", assets, minimum=1, maximum=MAX_ASSETS)
        self.__attrs_init__(
            labelled(given["spot"], labels.get("spot")),
            labelled(given["vol"], labels.get("vol")),
            real_or_curve("rate", rate),
            labelled(given["dividend"], labels.get("dividend")),
            None if matrix is None else labelled(correlation(matrix, assets), labels.get("corr")),
            checks.one_of("scheme", scheme, ("exact", "euler")),
            checked_dividends(cash_dividends, assets, next(iter(labels.values()), None)),
        )
        warn_of_percentages(vol=self.vol, rate=self.rate, dividend=self.dividend)

    def __repr__(self) -> str:
        return described(self, cash_dividends=dict(self.cash_dividends))

    @property
    def asset_labels(self) -> Labels | None:
        """The assets' labels in the order of the paths, if any input had them."""
        inputs = self.spot, self.vol, self.dividend, self.corr
        return next(filter(None, map(labels_of, inputs)), None)

    @cached_property
    def assets(self) -> int:
        listed = (self.spot, self.vol, self.dividend, self.corr)
        return max((len(each) for each in listed if isinstance(each, tuple)), default=1)

    @cached_property
    def _spots(self) -> Array:
        return np.full(self.assets, self.spot)

    @property
    def initial_state(self) -> Array:
        return self._spots.copy()

    @cached_property
    def _curves(self) -> tuple[Curve, ...]:
        given = self.rate, *_entries(self.vol), *_entries(self.dividend)
        return tuple(each for each in given if isinstance(each, Curve))

    @cached_property
    def _term_structure(self) -> TermStructure | None:
        """None if there is no curve."""
        if not self._curves:
            return None
        dividends, vols = _entries(self.dividend, self.assets), _entries(self.vol, self.assets)
        return TermStructure(self.rate, dividends, vols, self._correlations)

    @property
    def _correlations(self) -> Array | None:
        """Their matrix; None if the assets are independent."""
        if not self.corr or self.assets == 1:
            return None
        matrix = np.full((self.assets, self.assets), self.corr)
        np.fill_diagonal(matrix, 1.0)
        return matrix

    @cached_property
    def _vols_carries(self) -> tuple[Array, Array]:
        """Each of shape (assets,). Of curves, the typical volatility and the largest carry."""
        if (curves := self._term_structure) is not None:
            return curves.typical_vols, np.abs(curves.carries.values).max(axis=0)
        return np.full(self.assets, self.vol), self.rate - np.full(self.assets, self.dividend)

    @property
    def covariance(self) -> Array:
        """The covariance of the log-returns over one year, shape (assets, assets)."""
        if jumps_of(*_entries(self.vol)):
            raise Unsupported(
                "Under a curve of volatilities the covariance changes from year to year. "
                "log_normal_law(time) gives it up to a time."
            )
        vols, correlations = self._vols_carries[0], self._correlations
        return np.diag(vols**2) if correlations is None else np.outer(vols, vols) * correlations

    @cached_property
    def _loadings(self) -> Array | None:
        """Each asset's exposure to the principal factors; None if the assets are independent."""
        if not self.corr or self.assets == 1:
            return None
        if (curves := self._term_structure) is not None and curves.mixing is not None:
            return curves.typical_vols[:, np.newaxis] * curves.mixing
        return principal_axes(self.covariance)

    @property
    def factors(self) -> int:
        return self.assets if self._loadings is None else int(self._loadings.shape[1])

    @property
    def factor_variances(self) -> Array:
        if self._loadings is None:
            return self._vols_carries[0] ** 2
        return np.asarray(np.sum(self._loadings**2, axis=0))

    @property
    def weak_order(self) -> float | None:
        return 1.0 if self.scheme == "euler" else None

    @property
    def time_scale(self) -> float:
        """The longest step over which Euler's rule is near the exponential."""
        vols, carries = self._vols_carries
        speed = float(np.max(vols * vols + np.abs(carries)))
        return 1 / speed if speed else np.inf

    @cached_property
    def deterministic(self) -> bool:
        return not np.any(self._spots * self._vols_carries[0])

    @cached_property
    def breakpoints(self) -> tuple[float, ...]:
        return tuple(sorted({*jumps_of(*self._curves), *dict(self.cash_dividends)}))

    @property
    def _required_breakpoints(self) -> tuple[float, ...]:
        """The times of the cash dividends. Euler's rule needs the curves' pillars too."""
        return self.breakpoints if self.scheme == "euler" else tuple(dict(self.cash_dividends))

    @cached_property
    def price_drops(self) -> tuple[Array, Array] | None:
        """The cash dividends' times, shape (drops,), and amounts, (drops, assets); or None."""
        if not self.cash_dividends:
            return None
        times, amounts = zip(*self.cash_dividends, strict=True)
        return np.array(times), np.array([np.full(self.assets, each) for each in amounts])

    @property
    def _withdrawn_members(self) -> tuple[str, ...]:
        return _LOG_NORMAL_MEMBERS if self.cash_dividends else ()

    @property
    def affine_factors(self) -> AffineFactors | None:
        """Every factor: the exact step is affine in the log-price, and Euler's in the price."""
        if self.cash_dividends:
            return None
        return AffineFactors(tuple(range(self.factors)), self.scheme == "exact")

    def simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        if self.price_drops is not None:
            times, amounts = self.price_drops
            paid, places = positions_on(grid, times)
            if paid.size:
                kept = np.union1d(grid.observed, places)
                prices = self._prices(start, grid, TimeGrid(grid.times, kept).slots, normals)
                deduct(prices, np.searchsorted(kept, places), amounts[paid])
                return paths_first(prices[np.searchsorted(kept, grid.observed)])
        return paths_first(self._prices(start, grid, grid.slots, normals))

    def _prices(self, start: Array, grid: TimeGrid, slots: Indices, normals: Array) -> Array:
        """The prices before any cash dividend, at the times that have slots: (times, assets, n)."""
        shocks, drifts, deviations = self._returns(grid, paths_last(normals))
        prices = np.empty((slots.max() + 1, self.assets, len(normals)))
        if self.scheme == "euler":
            euler_steps(shocks, slots, drifts, deviations, prices)
            prices *= start.T
        else:
            lognormal_steps(shocks, slots, drifts, deviations, paths_last(start), prices)
        return prices

    def _returns(self, grid: TimeGrid, normals: Array) -> tuple[Array, Array, Array]:
        """The shocks, shape (steps, assets, n), with their drifts and scales, (steps, assets)."""
        euler, curves = self.scheme == "euler", self._term_structure
        if curves is None:
            (vols, carries), dt = self._vols_carries, grid.dt[:, np.newaxis]
            drifts = (carries if euler else carries - vols**2 / 2) * dt
            if self._loadings is None:
                return normals, drifts, vols * np.sqrt(dt)
            return self._loadings @ normals, drifts, np.ones(self.assets) * np.sqrt(dt)
        carries, variances, mixings = curves.steps(grid)
        shocks = normals if curves.mixing is None else curves.mixing @ normals
        for step, mixing in mixings.items():
            np.matmul(mixing, normals[step], out=shocks[step])
        return shocks, carries if euler else carries - variances / 2, np.sqrt(variances)

    def period_laws(self, times: Array) -> tuple[Array, Array]:
        """The log-returns' means and variances between consecutive times, each (periods, assets).

        They leave out the cash dividends.
        """
        if (curves := self._term_structure) is not None:
            carries, variances = curves.between(times)
            return carries - variances / 2, variances
        (vols, carries), periods = self._vols_carries, np.diff(times)[:, np.newaxis]
        return (carries - vols**2 / 2) * periods, vols**2 * periods

    def bridges(self, grid: TimeGrid, normals: Array, states: Array) -> Bridges:
        """Each step's variance: of the log-price, or of the price under Euler's rule."""
        variances, euler = self.period_laws(grid.times)[1][np.newaxis], self.scheme == "euler"
        ends = None
        if self.cash_dividends:
            shocks, drifts, deviations = self._returns(grid, paths_last(normals))
            returns = drifts + deviations * paths_first(shocks)
            ends = states[:, :-1] * (1 + returns if euler else np.exp(returns))
        if euler:
            return Bridges(variances * states[:, :-1] ** 2, logarithmic=False, ends=ends)
        return Bridges(variances, ends=ends)

    @property
    def exact_bridges(self) -> bool:
        """Whether they are exact on any step: not with Euler's rule, or with correlated assets."""
        return self.scheme == "exact" and self._loadings is None

    def log_normal_law(self, time: float) -> tuple[Array, Array]:
        """The mean, shape (assets,), and covariance, (assets, assets), of log(S_t / S_0)."""
        if self.cash_dividends:
            raise Unsupported("A price that drops by cash dividends is not log-normal.")
        if (curves := self._term_structure) is None:
            vols, carries = self._vols_carries
            return (carries - vols**2 / 2) * time, self.covariance * time
        covariance = curves.covariance(0.0, time)
        return curves.carries.integrals(np.array([time]))[0] - covariance.diagonal() / 2, covariance

    def _cumulants(self, time: float, exponents: NDArray[np.number]) -> NDArray[np.number]:
        mean, covariance = self.log_normal_law(time)
        return np.asarray(exponents @ mean + np.sum(exponents @ covariance * exponents, 1) / 2)

    def price_moments(self, time: float, exponents: Indices) -> Array:
        """E[prod_i (S_t^i / S_0^i)^k_i] for each row k of `exponents`, shape (terms, assets).

        The generator is diagonal on monomials: Filipović et al. (2019), Lemma 4.3.
        """
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(self._cumulants(time, exponents)), dtype=np.float64)

    def characteristic_function(self, time: float, frequencies: Array) -> NDArray[np.complex128]:
        """E[exp(i u . log(S_t / S_0))] for each row u of `frequencies`, shape (terms, assets)."""
        return np.asarray(np.exp(self._cumulants(time, 1j * frequencies)), dtype=np.complex128)
