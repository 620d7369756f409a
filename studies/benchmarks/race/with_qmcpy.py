"""QMCPy's adaptive rules on scrambled digital nets."""

import math

import numpy as np
import qmcpy
from scipy.special import ndtr

from race import cases

REPLICATES = 8


def _points(rule, dim, seed):
    return qmcpy.DigitalNetB2(
        dim, seed=seed, replications=REPLICATES if rule == "student" else None
    )


def _integrated(rule, integrand, atol, **options):
    """Stop by the decay of one net's Walsh coefficients, or by Student's bound on several nets."""
    if rule == "student":
        stopping = qmcpy.CubQMCRepStudentT(integrand, abs_tol=atol, alpha=0.05, **options)
    else:
        stopping = qmcpy.CubQMCNetG(integrand, abs_tol=atol, **options)
    value, record = stopping.integrate()
    return float(value), float(record.comb_bound_high - record.comb_bound_low) / 2


def _black(forward, strike, spread, digital=False):
    d2 = np.log(forward / strike) / spread - spread / 2
    return ndtr(d2) if digital else forward * ndtr(d2 + spread) - strike * ndtr(d2)


def _asian_call(points, mean):
    market = cases.ASIAN
    return qmcpy.FinancialOption(
        points,
        option="ASIAN",
        call_put="CALL",
        volatility=market.vol,
        start_price=market.spot,
        strike_price=market.strike,
        interest_rate=market.rate,
        t_final=market.maturity,
        decomp_type="PCA",
        asian_mean=mean,
        asian_mean_quadrature_rule="RIGHT",
    )


def _geometric_asian_value():
    market = cases.ASIAN
    times = np.linspace(0, market.maturity, market.dates + 1)[1:]
    variance = market.vol**2 * np.minimum.outer(times, times).mean()
    growth = (market.rate - market.vol**2 / 2) * times.mean() + variance / 2
    value = _black(market.spot * math.exp(growth), market.strike, variance**0.5)
    return math.exp(-market.rate * market.maturity) * value


def asian(seed, atol, control=True):
    points, controls = _points("walsh", cases.ASIAN.dates, seed), {}
    if control:
        controls["control_variates"] = [_asian_call(points, "GEOMETRIC")]
        controls["control_variate_means"] = [_geometric_asian_value()]
    return _integrated("walsh", _asian_call(points, "ARITHMETIC"), atol, **controls)


def basket(seed, atol, rule):
    market = cases.BASKET
    variance = market.vol**2 * market.maturity
    corr = np.where(np.eye(market.assets), 1, market.corr)
    logs = qmcpy.Gaussian(
        _points(rule, market.assets, seed),
        mean=math.log(market.spot) - variance / 2,
        covariance=variance * corr,
        decomp_type="PCA",
    )
    call = qmcpy.CustomFun(logs, lambda x: np.maximum(np.exp(x).mean(axis=-1) - market.strike, 0))
    return _integrated(rule, call, atol)


def keister(seed, atol, rule):
    return _integrated(rule, qmcpy.Keister(_points(rule, cases.KEISTER_DIM, seed)), atol)


# QMCPy has no Heston model. What follows is what an expert would build on its Brownian motion:
# only the variance is stepped, and given its path the price is Black's.


def _splitting(model, variance, shock, dt):
    """Ninomiya and Victoir (2008): half the drift, the diffusion, half the drift."""
    level, decay = model.theta - model.xi**2 / (4 * model.kappa), math.exp(-model.kappa * dt / 2)
    variance = np.maximum(level + decay * (variance - level), 0)
    variance = np.square(np.sqrt(variance) + model.xi / 2 * shock)
    return np.maximum(level + decay * (variance - level), 0)


def _quadratic_exponential(model, variance, shock, dt):
    """Andersen (2008)."""
    decay = math.exp(-model.kappa * dt)
    mean = model.theta + decay * (variance - model.theta)
    psi = model.xi**2 * (1 - decay) / model.kappa * (mean - model.theta * (1 - decay) / 2) / mean**2
    normal, inverse = shock / dt**0.5, 2 / np.minimum(psi, 1.5)
    shift = inverse - 1 + np.sqrt(inverse * (inverse - 1))
    stepped = mean / (1 + shift) * np.square(np.sqrt(shift) + normal)
    if (wide := psi > 1.5).any():
        positive = 2 / (psi[wide] + 1)
        logs = np.log(positive / ndtr(-normal[wide]))
        stepped[wide] = mean[wide] / positive * np.maximum(logs, 0)
    return stepped


SCHEMES = {"splitting": _splitting, "qe": _quadratic_exponential}


def heston_integrand(points, model, digital, scheme):
    terms, step, dt = cases.HESTON[model], SCHEMES[scheme], 1 / points.d

    def given_the_variance(motion):
        shocks = np.diff(np.moveaxis(motion, -1, 0), axis=0, prepend=0)
        variance, total = np.full(shocks.shape[1:], terms.v0), terms.v0 / 2
        for shock in shocks:
            variance = step(terms, variance, shock, dt)
            total = total + variance
        total = dt * (total - variance / 2)
        driven = (variance - terms.v0 + terms.kappa * (total - terms.theta)) / terms.xi
        forward = terms.spot * np.exp(terms.rho * driven - terms.rho**2 / 2 * total)
        return _black(forward, terms.spot, np.sqrt((1 - terms.rho**2) * total), digital)

    return qmcpy.CustomFun(qmcpy.BrownianMotion(points, decomp_type="PCA"), given_the_variance)


def heston(seed, model, digital, scheme, steps, rule, allowed):
    """`allowed` is what the steps' bias leaves of the tolerance."""
    integrand = heston_integrand(_points(rule, steps, seed), model, digital, scheme)
    return _integrated(rule, integrand, allowed)
