"""The model: its paths, then the laws that it knows."""

import math
from typing import final

import numpy as np
from attrs import frozen
from numpy.typing import NDArray
from scipy import special

from estimand import Unsupported
from estimand.plugin import Array, Model, TimeGrid, checks

_MOST_JUMPS = 1e6


@final
@frozen(init=False)
class Merton(Model):
    """A Black-Scholes price that also jumps, by log-normal factors at Poisson times.

    A step of any length is exact. Factor 0 gives the number of jumps in it, and factor 1 the
    log-return, which is normal once that number is known.

    Parameters
    ----------
    spot, vol : float
    intensity : float
        The mean number of jumps in a year.
    jump_mean, jump_vol : float
        The mean and the standard deviation of the logarithm of a jump.
    rate, dividend : float, optional
    """

    spot: float
    vol: float
    intensity: float
    jump_mean: float
    jump_vol: float
    rate: float
    dividend: float

    def __init__(
        self,
        spot: float,
        vol: float,
        intensity: float,
        jump_mean: float,
        jump_vol: float,
        *,
        rate: float = 0.0,
        dividend: float = 0.0,
    ) -> None:
        self.__attrs_init__(
            checks.real("spot", spot, minimum=0),
            checks.real("vol", vol, minimum=0),
            checks.real("intensity", intensity, minimum=0),
            checks.real("jump_mean", jump_mean, maximum=10),
            checks.real("jump_vol", jump_vol, minimum=0, maximum=10),
            checks.real("rate", rate),
            checks.real("dividend", dividend),
        )

    # What every model has. This is enough for Monte Carlo, QMC, Stacked and LSM.

    @property
    def initial_state(self) -> Array:
        return np.array([self.spot])

    @property
    def factors(self) -> int:
        return 2

    def simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        means, variances = self._step_laws(grid, normals[:, :, 0])
        returns = _up_to_dates(means + np.sqrt(variances) * normals[:, :, 1], grid)
        return (start * np.exp(returns))[:, :, np.newaxis]

    @property
    def _drift(self) -> float:
        """The drift of the log-price between jumps that makes the forward right."""
        mean_jump = math.expm1(self.jump_mean + self.jump_vol**2 / 2)
        return self.rate - self.dividend - self.vol**2 / 2 - self.intensity * mean_jump

    def _step_laws(self, grid: TimeGrid, normals: Array) -> tuple[Array, Array]:
        """Each step's mean and variance, shape (n, steps), given the normals of its jumps."""
        jumps = np.empty_like(normals)
        for step, length in enumerate(grid.dt):
            jumps[:, step] = _poisson(self.intensity * length, normals[:, step])
        means = self._drift * grid.dt + self.jump_mean * jumps
        return means, self.vol**2 * grid.dt + self.jump_vol**2 * jumps

    # LogMoments, for MCLS with Polynomials.

    def log_moments(
        self, time: float, degree: int, centre: float = 0.0, scale: float = 1.0
    ) -> Array:
        """E[((log(S_t / S_0) - centre) / scale)^k] for k = 0 to `degree`, shape (degree + 1,)."""
        # A compound Poisson sum's cumulants are a jump's moments times the mean number of jumps.
        one_jump = _moments([self.jump_mean / scale, (self.jump_vol / scale) ** 2], degree + 2)
        cumulants = self.intensity * time * one_jump[1:]
        cumulants[:2] += (self._drift * time - centre) / scale, time * (self.vol / scale) ** 2
        return _moments(cumulants.tolist(), degree)

    # CharacteristicFunction, for exact and for MCLS with Exponentials.

    def characteristic_function(
        self, time: float, frequencies: Array | NDArray[np.complex128]
    ) -> NDArray[np.complex128]:
        """E[exp(i u log(S_t / S_0))] for each row u of `frequencies`, shape (terms, 1)."""
        iu = 1j * frequencies[:, 0]
        jump = np.expm1(iu * self.jump_mean + (iu * self.jump_vol) ** 2 / 2)
        exponent = iu * self._drift + (iu * self.vol) ** 2 / 2 + self.intensity * jump
        return np.asarray(np.exp(time * exponent), dtype=np.complex128)


def _poisson(mean: float, normals: Array) -> NDArray[np.intp]:
    """Poisson counts, as an increasing function of standard normals."""
    if mean > _MOST_JUMPS:
        raise Unsupported(f"A step would hold {mean:.3g} jumps. Lower intensity, or raise steps.")
    counts = np.arange(int(mean + 10 * math.sqrt(mean)) + 20)  # Less than 1e-20 lies beyond.
    return np.searchsorted(-special.ndtri(special.pdtrc(counts, mean)), normals)


def _up_to_dates(increments: Array, grid: TimeGrid) -> Array:
    """Sum the steps, shape (n, steps), up to each date, giving (n, dates)."""
    return np.pad(np.cumsum(increments, axis=1), ((0, 0), (1, 0)))[:, grid.observed]


def _moments(cumulants: list[float], degree: int) -> Array:
    """Moments 0 to `degree`, from the cumulants from the first on. Those left out are 0."""
    moments = [1.0]
    for n in range(degree):
        terms = enumerate(cumulants[: n + 1])
        moments.append(sum(math.comb(n, k) * cumulant * moments[n - k] for k, cumulant in terms))
    return np.array(moments)
