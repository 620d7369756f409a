"""The schemes for a stochastic variance, stepped across paths.

Each step function moves the variance `v` in place. Given the variance's noise, the step's return,
less the carry, is normal: it writes that law's mean to `mean` and its variance to `own`. `ito` is
1/2 for a log-return and 0 for a simple return. `model` is kappa, theta, xi, rho, and two numbers
that depend on the rule.
"""

import math

import numpy as np
from scipy import special

from estimand.kernels.jit import Array, Indices, kernel

FULL_TRUNCATION, PARTIAL_TRUNCATION, REFLECTION, ABR, OU, QE, SPLITTING, JACOBI = range(8)
LOG, PRICE, LAW = range(3)

Dynamics = tuple[float, float, float, float, float, float]

_TILE = 256
_TINY = 1e-150
_SWITCH = 1.5  # Andersen's psi_c, where the exponential law takes over from the quadratic.
_NEAR_POLE = 0.05  # This near to where the price has no mean, the martingale correction gives way.

# The QE step needs the normal tail between two time steps, so it cannot call `normal.normal_cdf`.
# Nor can it import that file's coefficients: numba compiles them in, and its cache would keep the
# old ones after they changed. Its own series is shorter, since the noise stays within |z| < 9.
_TAIL_SCALE = 4.0


def _tail_series() -> Array:
    """A polynomial in ``s = (c - x) / (c + x)`` for ``(c + x) exp(x^2 / 2) P(Z > x)``."""
    s = np.cos(np.pi * (np.arange(20) + 0.5) / 20)
    x = _TAIL_SCALE * (1 - s) / (1 + s)
    values = (_TAIL_SCALE + x) * special.erfcx(x / math.sqrt(2)) / 2
    return np.asarray(np.linalg.solve(np.vander(s), values), dtype=np.float64)


_TAIL_SERIES = _tail_series()


# The recurrences need exp and log between steps, and the cache cannot follow calls to other files.
@kernel
def _exp(x: float) -> float:
    """The exponential, to 1e-13 for |x| < 30, and floored at exp(-100)."""
    small = (x if x > -100.0 else -100.0) / 128
    power = 1.0
    for order in (11.0, 10.0, 9.0, 8.0, 7.0, 6.0, 5.0, 4.0, 3.0, 2.0, 1.0):
        power = 1 + power * (small * (1 / order))
    for _ in range(7):
        power *= power
    return power


@kernel
def _log(x: float) -> float:
    """The logarithm of a positive number that is not subnormal, to 1e-15."""
    exponent = (np.float64(x * math.sqrt(2)).view(np.int64) >> 52) - 1023
    reduced = x * np.int64((1023 - exponent) << 52).view(np.float64)
    tangent = (reduced - 1) / (reduced + 1)
    series = 0.0
    for odd in (19.0, 17.0, 15.0, 13.0, 11.0, 9.0, 7.0, 5.0, 3.0, 1.0):
        series = series * (tangent * tangent) + 2 / odd
    return np.float64(np.int32(exponent)) * math.log(2) + tangent * series


@kernel
def _upper_tails(z: Array, out: Array) -> None:
    """P(Z > z) for a standard normal Z, to a relative 1e-13 for |z| < 8."""
    for i in range(z.size):
        inverse = 1 / (_TAIL_SCALE + abs(z[i]))
        s, series = (_TAIL_SCALE - abs(z[i])) * inverse, 0.0
        for k in range(_TAIL_SERIES.size):
            series = series * s + _TAIL_SERIES[k]
        out[i] = series * inverse
    for i in range(z.size):
        tail = out[i] * _exp(-0.5 * z[i] * z[i])
        out[i] = tail if z[i] > 0 else 1 - tail


@kernel
def _decayed(rate: float, time: float) -> float:
    """The integral of exp(-rate t) from 0 to `time`."""
    return -math.expm1(-rate * time) / rate if rate * time > _TINY else time


@kernel
def _euler_step(
    v: Array, z: Array, dt: float, model: Dynamics, rule: int, ito: float, mean: Array, own: Array
) -> None:
    kappa, theta, xi, rho = model[:4]
    for i in range(v.size):
        level = abs(v[i]) if rule == REFLECTION else v[i] if v[i] > 0 else 0.0
        shock = math.sqrt(level * dt) * z[i]
        mean[i], own[i] = rho * shock - ito * level * dt, (1 - rho * rho) * level * dt
        pulled = v[i] if rule == PARTIAL_TRUNCATION else level
        moved = (level if rule == REFLECTION else v[i]) + kappa * (theta - pulled) * dt + xi * shock
        v[i] = abs(moved) if rule == REFLECTION else moved


@kernel
def _jacobi_step(
    v: Array, z: Array, dt: float, model: Dynamics, ito: float, mean: Array, own: Array
) -> None:
    kappa, theta, xi, rho, v_min, v_max = model
    scale = dt / (math.sqrt(v_max) - math.sqrt(v_min)) ** 2
    for i in range(v.size):
        level = v_min if v[i] < v_min else v_max if v[i] > v_max else v[i]
        shared = (level - v_min) * (v_max - level) * scale
        shock, rest = math.sqrt(shared) * z[i], level * dt - rho * rho * shared
        mean[i], own[i] = rho * shock - ito * level * dt, rest if rest > 0 else 0.0
        v[i] += kappa * (theta - level) * dt + xi * shock


@kernel
def _abr_step(
    v: Array, z: Array, dt: float, model: Dynamics, ito: float, mean: Array, own: Array
) -> None:
    kappa, theta, xi, rho = model[:4]
    decay, pull = math.exp(-kappa * dt), theta * kappa * _decayed(kappa, dt)
    scale = xi * xi * _decayed(2 * kappa, dt)
    for i in range(v.size):
        level = v[i] if v[i] > 0 else 0.0
        mean[i] = rho * math.sqrt(level * dt) * z[i] - ito * level * dt
        own[i] = (1 - rho * rho) * level * dt
        centre = decay * level + pull
        spread = _log(1 + scale * level / (centre * centre + _TINY))
        v[i] = centre * _exp(math.sqrt(spread) * z[i] - 0.5 * spread)


@kernel
def _ou_step(
    v: Array, x: Array, z: Array, dt: float, model: Dynamics, mean: Array, first: bool
) -> None:
    """Move one of the signed processes `x`, and add its share to `v` and `mean`."""
    kappa, _, xi, rho = model[:4]
    root = math.sqrt(dt)
    for i in range(v.size):
        mean[i] += rho * root * x[i] * z[i]
        x[i] += 0.5 * (xi * root * z[i] - kappa * dt * x[i])
        v[i] = x[i] * x[i] + (0.0 if first else v[i])


@kernel
def _qe_step(
    v: Array, z: Array, dt: float, model: Dynamics, mean: Array, own: Array, psi: Array
) -> None:
    """Andersen (2008), sections 3.2.4 and 4.3.2, arranged so that nothing is divided by xi."""
    kappa, theta, xi, rho = model[:4]
    decay, span = math.exp(-kappa * dt), _decayed(kappa, dt)
    pull, share = theta * kappa * span, 0.5 * (1 - rho * rho) * dt
    load = rho * (1 + 0.5 * kappa * dt) - 0.25 * rho * rho * dt * xi  # His A, times xi.
    exponential = 0
    for i in range(v.size):
        level = v[i] if v[i] > 0 else 0.0
        centre = decay * level + pull + _TINY
        relative = span * (decay * level + 0.5 * pull) / (centre * centre)
        psi[i] = xi * xi * relative
        gap = 2 - (psi[i] if psi[i] < _SWITCH else _SWITCH)
        slope = math.sqrt(relative / (gap + math.sqrt(2 * gap)))  # 1 / (b xi)
        tilt = xi * slope
        floor = centre / (1 + tilt * tilt)
        gain = load * floor * slope
        room = 1 - 2 * gain * tilt
        cumulant = 2 * gain * gain / room - 0.5 * _log(room if room > _NEAR_POLE else 1.0)
        cumulant = cumulant if room > _NEAR_POLE else gain * tilt
        quadratic = psi[i] <= _SWITCH
        exponential += not quadratic
        mean[i] = gain * z[i] * (2 + tilt * z[i]) - cumulant
        v[i] = floor * (1 + tilt * z[i]) ** 2 if quadratic else centre
        own[i] = level
    if exponential:
        _qe_exponential(v, z, load / xi, mean, psi)
    for i in range(v.size):
        own[i] = share * (own[i] + v[i])
        mean[i] -= 0.5 * own[i]


@kernel
def _qe_exponential(v: Array, z: Array, load: float, mean: Array, psi: Array) -> None:
    """Redo the paths near zero, where `v` holds the next variance's mean."""
    tail = np.empty(v.size)
    _upper_tails(z, tail)
    for i in range(v.size):
        alive = 2 / (psi[i] + 1)
        size = v[i] / alive
        odds = alive / tail[i]
        moved = size * _log(odds if odds > 1 else 1.0)
        room = 1 - load * size
        cumulant = _log(1 - alive + alive / (room if room > _NEAR_POLE else 1.0))
        cumulant = cumulant if room > _NEAR_POLE else load * v[i]
        mean[i] = load * moved - cumulant if psi[i] > _SWITCH else mean[i]
        v[i] = moved if psi[i] > _SWITCH else v[i]


@kernel
def _splitting_step(
    v: Array, sign: Array, z: Array, dt: float, model: Dynamics, mean: Array, own: Array
) -> None:
    """Half a step of drift, the exact flow of the noise, and half a step of drift.

    `model[4]` is ``kappa theta - xi^2 / 4``. Where it is 0 the variance is a squared
    Ornstein-Uhlenbeck process, and keeping that process's `sign` keeps the step smooth.
    """
    kappa, theta, xi, rho, excess = model[:5]
    decay, half = math.exp(-0.5 * kappa * dt), _decayed(kappa, 0.5 * dt)
    span = _decayed(kappa, dt)
    # With the noise scaled so, the variance's mean is exact.
    spread, lift = math.sqrt(span), excess * half
    weight = span / (1 + decay * decay)  # Of each end in the variance's integral.
    rest = max(dt - 2 * weight, 0.0)
    load = rho * (1 + kappa * weight)
    private = 1 - rho * rho * (1 - rest / dt)
    # The return's exponential has mean 1 when `mean` is a z + b z^2 less its cumulant.
    slope = load - 0.5 * xi * weight * (1 - private)
    bend = 0.25 * slope * xi * span
    room = 1 - 2 * bend
    offset, pole = (0.5 * math.log(room), 0.5 / room) if room > _NEAR_POLE else (-bend, 0.5)
    for i in range(v.size):
        level = v[i] if v[i] > 0 else 0.0
        root = math.copysign(math.sqrt(decay * (decay * level + lift)), sign[i])
        moved, gain = root + 0.5 * xi * spread * z[i], slope * spread * root
        v[i] = moved * moved + lift
        sign[i] = moved if excess == 0 else 1.0
        own[i] = private * (weight * (level + v[i]) + theta * rest)
        mean[i] = z[i] * (gain + bend * z[i]) + offset - pole * gain * gain - 0.5 * own[i]


@kernel
def variance_steps(
    normals: Array,
    dt: Array,
    slots: Indices,
    start: Array,
    carry: float,
    model: Dynamics,
    rule: int,
    mode: int,
    out: Array,
) -> None:
    """Step a return and its variance by one of the rules.

    Parameters
    ----------
    normals : ndarray, shape (steps, factors, n)
        The last factor is the price's own, and is left out in the mode `LAW`.
    dt : ndarray, shape (steps,)
    slots : ndarray, shape (steps + 1,)
        Where in `out` each time is written, if it is not negative.
    start : ndarray, shape (n,)
        The variance.
    carry : float
    model : tuple
        Under `OU`, ``model[4]`` is the number of processes, which take the leading factors.
    rule, mode : int
    out : ndarray, shape (dates, 2, n)
        Receives the log-return (`LOG`) or gross return (`PRICE`) and the variance; or the
        log-return's conditional mean and variance (`LAW`).
    """
    processes = int(model[4]) if rule == OU else 1
    work, roots = np.empty((6, _TILE)), np.empty((processes, _TILE))
    ito = 0.0 if mode == PRICE else 0.5
    # Between dates the price's own noise adds up to one normal. Taking it so keeps the law, and
    # ties the paths of coupled grids far closer. Euler's rules stay as they are published.
    gathered = mode == LOG and rule in (SPLITTING, QE)
    for low in range(0, start.size, _TILE):
        high = min(low + _TILE, start.size)
        size = high - low
        x, total, v = work[0, :size], work[1, :size], work[2, :size]
        mean, own, extra = work[3, :size], work[4, :size], roots[0, :size]
        motion, elapsed = work[5, :size], 0.0
        roots[:], motion[:] = 0.0, 0.0
        for i in range(size):
            x[i], total[i], v[i] = 1.0 if mode == PRICE else 0.0, 0.0, start[low + i]
            extra[i] = math.sqrt(v[i] if v[i] > 0 else 0.0)
        for time in range(dt.size + 1):
            if time > 0:
                step, z = dt[time - 1], normals[time - 1, 0, low:high]
                if rule == SPLITTING:
                    _splitting_step(v, extra, z, step, model, mean, own)
                elif rule == QE:
                    _qe_step(v, z, step, model, mean, own, extra)
                elif rule == ABR:
                    _abr_step(v, z, step, model, ito, mean, own)
                elif rule == JACOBI:
                    _jacobi_step(v, z, step, model, ito, mean, own)
                elif rule == OU:
                    for i in range(size):
                        integral = (v[i] if v[i] > 0 else 0.0) * step
                        mean[i], own[i] = -ito * integral, (1 - model[3] * model[3]) * integral
                    for k in range(processes):
                        z = normals[time - 1, k, low:high]
                        _ou_step(v, roots[k, :size], z, step, model, mean, k == 0)
                else:
                    _euler_step(v, z, step, model, rule, ito, mean, own)
                w = normals[time - 1, normals.shape[1] - 1, low:high]
                _advance(x, total, mean, own, w, carry * step, LAW if gathered else mode)
                if gathered:
                    elapsed, root = elapsed + step, math.sqrt(step)
                    for i in range(size):
                        motion[i] += root * w[i]
                    if slots[time] >= 0:
                        for i in range(size):
                            x[i] += math.sqrt(total[i] * (1 / elapsed)) * motion[i]
                            total[i] = motion[i] = 0.0
                        elapsed = 0.0
            if slots[time] >= 0:
                first, second = out[slots[time], 0, low:high], out[slots[time], 1, low:high]
                for i in range(size):
                    first[i], second[i] = x[i], total[i] if mode == LAW else v[i]


@kernel
def _advance(
    x: Array, total: Array, mean: Array, own: Array, w: Array, drift: float, mode: int
) -> None:
    if mode == LAW:
        for i in range(x.size):
            x[i] += drift + mean[i]
            total[i] += own[i]
    else:
        for i in range(x.size):
            move = drift + mean[i] + math.sqrt(own[i]) * w[i]
            x[i] += move if mode == LOG else move * x[i]
