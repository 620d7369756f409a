"""The Heston model."""

from functools import cached_property
from typing import final

import numpy as np
from attrs import frozen

from estimand.core.model import TimeGrid
from estimand.kernels.jit import Array
from estimand.models.stochastic_volatility.base import (
    StochasticVolatility,
    checked_parameters,
    checked_path_arguments,
)
from estimand.models.stochastic_volatility.moments import VarianceDiffusion
from estimand.models.stochastic_volatility.poisson import PoissonConditioning, has_noise_enough
from estimand.models.stochastic_volatility.schemes import FullTruncation, HestonScheme, best_scheme
from estimand.models.stochastic_volatility.transforms import (
    Complex,
    heston_cumulants,
    heston_explodes,
    heston_path_cumulants,
)
from estimand.support.component import restated
from estimand.support.curve import Curve
from estimand.support.registry import resolve


@final
@frozen(init=False)
class Heston(StochasticVolatility):
    """Heston's model: one price, whose variance is a mean-reverting square-root process.

    Parameters
    ----------
    spot : float
        Today's price.
    v0 : float
        Today's variance: 0.04 means a volatility of 20%.
    kappa, theta, xi : float
        The variance's speed of mean reversion, its long-run mean and its volatility. Each must be
        at least 0.
    rho : float
        The correlation of the two Brownian motions, from -1 to 1.
    rate, dividend : float or Curve, optional
        The risk-free rate and the dividend yield, continuously compounded, per year. Both are 0 by
        default.
    scheme : str or HestonScheme, optional
        The time-stepping scheme: ``"full-truncation"``, ``"partial-truncation"``, ``"reflection"``,
        ``"abr"``, ``"ou"``, ``"qe"``, ``"poisson"`` or ``"ninomiya-victoir"``. The default is
        ``"auto"``, which is described in the notes.
    coordinates : {"log", "price"}, optional
        Whether the scheme advances the log-price, which is the default, or the price itself.

    Notes
    -----
    With Brownian motions B and W whose correlation is `rho`, the price S and its variance v
    follow::

        dS = (rate - dividend) S dt + sqrt(v) S dB
        dv = kappa (theta - v) dt + xi sqrt(v) dW

    Feller's condition need not hold. The model's state is (S, v), and a payoff sees only S.

    ``scheme="auto"`` means ``"full-truncation"`` if the option gives its `steps`, or if
    ``coordinates="price"``. Otherwise it means ``"ninomiya-victoir"`` if
    ``4 kappa theta >= xi^2``. Below that it means ``"poisson"``, with one step to each date, or
    ``"qe"`` if the time grid must be refined anyway, as for a continuous barrier.

    References
    ----------
    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, section 4.2.1.

    Examples
    --------
    >>> import estimand as es
    >>> model = es.Heston(spot=100, v0=0.04, kappa=1, theta=0.0025, xi=0.1, rho=-0.9)
    >>> call = es.Option(model, es.Call(100), maturity=1.0)
    >>> round(es.exact(call), 5)
    6.33254
    >>> round(es.estimate(call, "sobol", atol=0.01, seed=1).value, 1)
    6.3
    """

    rate: float | Curve
    dividend: float | Curve
    scheme: str | HestonScheme
    coordinates: str

    def __init__(
        self,
        spot: float,
        v0: float,
        kappa: float,
        theta: float,
        xi: float,
        rho: float,
        *,
        rate: float | Curve = 0.0,
        dividend: float | Curve = 0.0,
        scheme: str | HestonScheme = "auto",
        coordinates: str = "log",
    ) -> None:
        shared = checked_parameters(spot, v0, kappa, theta, xi, rho, rate, dividend, coordinates)
        self.__attrs_init__(**shared, scheme=scheme)
        self._scheme.check(self)
        self._warn_of_units()

    @cached_property
    def _scheme(self) -> HestonScheme:
        if self.scheme == "auto":
            return FullTruncation()
        return resolve("scheme", self.scheme, HestonScheme)

    @property
    def factors(self) -> int:
        return self._scheme.factors(self)

    @property
    def _scheme_order(self) -> float:
        return self._scheme.weak_order

    @property
    def _last_factor_is_the_prices(self) -> bool:
        return self._scheme.conditionally_lognormal

    def _simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        return self._scheme.simulate(self, start, grid, normals)

    def _conditional_law(self, start: Array, grid: TimeGrid, normals: Array) -> tuple[Array, Array]:
        return self._scheme.conditional_law(self, start, grid, normals)

    def for_refinement(self) -> "Heston":
        """The model with ``scheme="auto"`` replaced by the scheme whose bias falls fastest."""
        return restated(self, scheme=best_scheme(self)) if self.scheme == "auto" else self

    def date_to_date(self) -> tuple["Heston", "Heston"] | None:
        """The model under Poisson conditioning, cheap and exact; None if it has another scheme."""
        chosen = self.scheme == "auto" and best_scheme(self) == "qe" and has_noise_enough(self)
        if not (chosen or isinstance(self._scheme, PoissonConditioning)):
            return None
        cheap, exact = (restated(self, scheme=PoissonConditioning(each)) for each in (False, True))
        return cheap, exact

    @property
    def jumps_with(self) -> tuple[float, ...] | None:
        """The parameters that move the counts of Poisson conditioning, under that scheme."""
        counts = isinstance(self._scheme, PoissonConditioning)
        return (self.v0, self.kappa, self.theta, self.xi) if counts else None

    def path_transform(self, times: Array, frequencies: Array | Complex) -> Complex:
        """The joint characteristic function of the log-returns, exact in continuous time.

        Parameters
        ----------
        times : ndarray, shape (dates,)
            Increasing, in years.
        frequencies : ndarray, shape (terms, dates)
            A u in each row. Imaginary parts may be negative, with a sum of -1 or more, and only the
            first column of the result is then sure to exist.

        Returns
        -------
        ndarray of complex, shape (terms, 1 + dates)
            With ``x_k = log(S(times[k]) / S_0)``, E[exp(i u . x)] and each E[exp(x_k + i u . x)].
        """
        times, frequencies = checked_path_arguments(times, frequencies)
        growth = self._log_forwards(times)
        with np.errstate(all="ignore"):
            logs = heston_path_cumulants(self._diffusion(0.0), times, frequencies)
            logs += 1j * (frequencies @ growth)[:, np.newaxis] + np.append(0.0, growth)
            return np.asarray(np.exp(logs))

    @property
    def lasting_bias(self) -> str | None:
        """A phrase for any bias of the scheme that stays however many steps are taken."""
        return self._scheme.lasting_bias(self)

    @property
    def safe_order(self) -> float:
        """The weak order to rely on at these parameters; infinite if `weak_order` holds."""
        return self._scheme.safe_order(self)

    def _diffusion(self, time: float) -> VarianceDiffusion:
        carry = self._mean_carry(time)
        return VarianceDiffusion(self.v0, self.kappa, self.theta, self.xi, self.rho, carry)

    def _price_moments(self, time: float, powers: Complex) -> Array:
        diffusion = self._diffusion(time)
        finite = ~heston_explodes(diffusion, time, powers.real)
        moments = np.full(powers.size, np.inf)
        with np.errstate(over="ignore"):
            moments[finite] = np.exp(heston_cumulants(diffusion, time, powers[finite]).real)
        return moments

    def _transform(self, time: float, z: Complex) -> Complex:
        return np.asarray(np.exp(heston_cumulants(self._diffusion(time), time, z)))
