"""
The Heston smile
================

Heston's model is simulated in time steps, and the steps bias the price. When ``steps`` is left out,
Estimand chooses them, and the error bar covers their bias. Here each maturity's strikes share one
sample, and every price is checked against the Fourier formula in `exact`, which uses no simulation.
"""

import matplotlib.pyplot as plt
import numpy as np

import estimand as es

model = es.Heston(spot=100, v0=0.04, kappa=1.5, theta=0.05, xi=0.5, rho=-0.7, rate=0.02)


def implied_vols(prices, strikes, maturity):
    """The Black-Scholes volatilities of these calls' prices, in per cent."""
    calls = [es.Option(model, es.Call(strike), maturity) for strike in strikes]
    return 100 * np.array([es.implied_vol(c, p) for c, p in zip(calls, prices, strict=True)])


figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
for maturity in [0.25, 1.0, 2.0]:
    strikes = 100 * np.exp(np.linspace(-0.36, 0.24, 25) * maturity**0.5)
    calls = es.Option(model, [es.Call(strike) for strike in strikes], maturity)
    fourier = es.exact(calls)

    quoted = strikes[::3]
    calls = es.Option(model, [es.Call(strike) for strike in quoted], maturity)
    result = es.estimate(calls, atol=0.01, seed=1)

    miss = abs(result.value - fourier[::3])
    print(f"maturity {maturity:4}: largest bar {result.error.max():.4f}, miss {miss.max():.4f}")
    assert (miss < 2 * result.error).all()

    vols = implied_vols(result.value, quoted, maturity)
    low, high = (implied_vols(prices, quoted, maturity) for prices in result.interval)
    (line,) = axes.plot(strikes, implied_vols(fourier, strikes, maturity), label=f"T = {maturity}")
    axes.errorbar(quoted, vols, [vols - low, high - vols], fmt="o", color=line.get_color())

axes.set(xlabel="strike", ylabel="implied volatility (%)")
axes.legend(title="lines: Fourier\ndots: simulation")
plt.show()
