"""Geometric Brownian motion, for one asset or many."""

from collections.abc import Mapping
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
from estimand.models.covariance import correlation, principal_axes
from estimand.models.units import warn_of_percentages
from estimand.support import checks
from estimand.support.errors import InvalidInput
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


def _per_asset(name: str, values: ArrayLike, minimum: float = -np.inf) -> PerAsset:
    numbers = checks.reals(name, values, minimum=minimum)
    return numbers if np.ndim(values) else numbers[0]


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
@frozen(init=False)
class BlackScholes(Model):
    """Prices that follow ``dS = (rate - dividend) S dt + vol S dW``.

    Parameters
    ----------
    spot, vol : float or array_like, shape (assets,)
        The prices at time 0, and the annual volatilities. One number serves every asset.
    rate : float, optional
        The risk-free rate, continuously compounded, per year.
    dividend : float or array_like, shape (assets,), optional
        The dividend yields, in the same units.
    corr : float or array_like, shape (assets, assets), optional
        The correlation of every pair, or a matrix, which may be singular. By default none.
    scheme : {"exact", "euler"}, optional
        The exact step has no bias at any length. Euler's rule steps the price, and has one.

    Notes
    -----
    Series, DataFrames and dicts are matched by label. The assets are in the order of the first of
    `spot`, `vol`, `dividend` and `corr` that has labels.

    The exact step is ``S exp((rate - dividend - vol^2 / 2) dt + vol sqrt(dt) Z)``. Correlated
    assets are driven by the principal components of their covariance, the largest first, so a
    singular matrix needs fewer factors than there are assets.

    Examples
    --------
    >>> import estimand as es
    >>> model = es.BlackScholes(spot=[100, 90], vol=[0.2, 0.3], rate=0.05, corr=0.5)
    >>> model.covariance.round(6).tolist()
    [[0.04, 0.03], [0.03, 0.09]]
    """

    spot: PerAsset
    vol: PerAsset
    rate: float
    dividend: PerAsset
    corr: float | tuple[tuple[float, ...], ...] | None
    scheme: str

    def __init__(
        self,
        spot: ArrayLike | Mapping[Any, float],
        vol: ArrayLike | Mapping[Any, float],
        *,
        rate: float = 0.0,
        dividend: ArrayLike | Mapping[Any, float] = 0.0,
        corr: ArrayLike | None = None,
        scheme: str = "exact",
    ) -> None:
        (spots, vols, dividends, corr), labels = _in_one_order(
            spot=spot, vol=vol, dividend=dividend, corr=corr
        )
        given = {
            "spot": _per_asset("spot", spots, 0),
            "vol": _per_asset("vol", vols, 0),
            "dividend": _per_asset("dividend", dividends),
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
            checks.real("rate", rate),
            labelled(given["dividend"], labels.get("dividend")),
            None if matrix is None else labelled(correlation(matrix, assets), labels.get("corr")),
            checks.one_of("scheme", scheme, ("exact", "euler")),
        )
        warn_of_percentages(vol=self.vol, rate=self.rate, dividend=self.dividend)

    @property
    def asset_labels(self) -> Labels | None:
        """The assets' labels in the order of the paths, if any input had them."""
        inputs = self.spot, self.vol, self.dividend, self.corr
        return next(filter(None, map(labels_of, inputs)), None)

    @cached_property
    def _spots_vols_carries(self) -> Array:
        """The spots, volatilities and carries, shape (3, assets)."""
        listed = (self.spot, self.vol, self.dividend, self.corr)
        assets = max((len(each) for each in listed if isinstance(each, tuple)), default=1)
        columns = np.empty((3, assets))
        columns[0], columns[1], columns[2] = self.spot, self.vol, self.dividend
        columns[2] = self.rate - columns[2]
        return columns

    @property
    def covariance(self) -> Array:
        """The covariance of the log-returns over one year, shape (assets, assets)."""
        vols = self._spots_vols_carries[1]
        matrix = np.outer(vols, vols) * np.asarray(self.corr or 0.0)
        np.fill_diagonal(matrix, vols**2)
        return np.asarray(matrix)

    @cached_property
    def _loadings(self) -> Array | None:
        """Each asset's exposure to the principal factors; None if the assets are independent."""
        return principal_axes(self.covariance) if self.corr and self.assets > 1 else None

    @property
    def initial_state(self) -> Array:
        return np.array(self._spots_vols_carries[0])

    @cached_property
    def assets(self) -> int:
        return int(self._spots_vols_carries.shape[1])

    @property
    def factors(self) -> int:
        return self.assets if self._loadings is None else int(self._loadings.shape[1])

    @property
    def factor_variances(self) -> Array:
        loadings = self._spots_vols_carries[1:2] if self._loadings is None else self._loadings
        return np.asarray(np.sum(loadings**2, axis=0))

    @property
    def weak_order(self) -> float | None:
        return 1.0 if self.scheme == "euler" else None

    @property
    def time_scale(self) -> float:
        """The longest step over which Euler's rule is near the exponential."""
        _, vols, carries = self._spots_vols_carries
        speed = float(np.max(vols * vols + np.abs(carries)))
        return 1 / speed if speed else np.inf

    @cached_property
    def deterministic(self) -> bool:
        return not np.any(self._spots_vols_carries[0] * self._spots_vols_carries[1])

    @property
    def affine_factors(self) -> AffineFactors:
        """Every factor: the exact step is affine in the log-price, and Euler's in the price."""
        return AffineFactors(tuple(range(self.factors)), self.scheme == "exact")

    def simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        shocks, (_, vols, carries) = paths_last(normals), self._spots_vols_carries
        euler = self.scheme == "euler"
        drifts = carries if euler else carries - vols**2 / 2
        if self._loadings is not None:
            shocks, vols = self._loadings @ shocks, np.ones(self.assets)
        states = np.empty((grid.observed.size, self.assets, len(normals)))
        if euler:
            euler_steps(shocks, grid.dt, grid.slots, drifts, vols, states)
            states *= start.T
        else:
            lognormal_steps(shocks, grid.dt, grid.slots, drifts, vols, paths_last(start), states)
        return paths_first(states)

    def bridges(self, grid: TimeGrid, normals: Array, states: Array) -> Bridges:
        """Each step's variance: of the log-price, or of the price under Euler's rule."""
        variances = np.outer(grid.dt, self._spots_vols_carries[1] ** 2)[np.newaxis]
        if self.scheme == "euler":
            return Bridges(variances * states[:, :-1] ** 2, logarithmic=False)
        return Bridges(variances)

    @property
    def exact_bridges(self) -> bool:
        """Whether they are exact on any step: not with Euler's rule, or with correlated assets."""
        return self.scheme == "exact" and self._loadings is None

    def log_normal_law(self, time: float) -> tuple[Array, Array]:
        """The mean, shape (assets,), and covariance, (assets, assets), of log(S_t / S_0)."""
        _, vols, carries = self._spots_vols_carries
        return (carries - vols**2 / 2) * time, self.covariance * time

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
