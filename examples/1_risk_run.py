"""
A risk run with curves and Greeks
=================================

A desk holds three trades on one stock, and needs each one's price and Greeks under today's rate
curve and volatility term structure. `Greeks` gives them all from one sample, each with its own
error bar. `Derivative` then splits the vega by expiry, which shows which options would hedge it.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import estimand as es

expiries = [0.25, 0.5, 0.75, 1.0]
quoted_vols = np.array([0.28, 0.26, 0.25, 0.245])
rate = es.Curve.from_zero_rates(expiries, [0.030, 0.033, 0.035, 0.036])
trades = {
    "European call": es.Call(100),
    "Asian call": es.Call(100, on=es.Average()),
    "Forward-start call": es.Call(es.Fixing(0.5)),  # Its strike is the price in six months.
}


def book(vols):
    model = es.BlackScholes(100, es.Curve.from_implied_vols(expiries, vols), rate=rate)
    return es.Option(model, trades, maturity=1.0, dates=12)


greeks = ["price", "delta", "gamma", "vega", "rho"]
risk = es.estimate(es.Greeks(book(quoted_vols), greeks), rtol=1e-3, atol=1e-4, seed=1)

print(" " * 18, *(f"{greek:>8}" for greek in greeks))
for trade in trades:
    print(f"{trade:18}", *(f"{risk[f'{trade}.{greek}']:z8.4f}" for greek in greeks))

# %%
# The European call depends only on the one-year zero rate and the one-year implied volatility, so
# the Black-Scholes formula checks its delta.

delta = risk["European call.delta"]
truth = stats.norm.cdf((0.036 + 0.245**2 / 2) / 0.245)
print(f"delta: {delta}\ntruth: {truth:.9f}")
assert abs(delta.value - truth) < 2 * delta.error

# %%
# A bucketed vega is the derivative of the price with respect to one quoted volatility. The Asian
# call is exposed to every expiry. The forward-start call is long the one-year volatility and
# short the six-month one, since it depends on the variance between the two.

buckets = [
    es.estimate(
        es.Derivative(lambda bump, unit=unit: book(quoted_vols + bump * unit), at=0, scale=0.02),
        atol=0.05,
        seed=1,
    )
    for unit in np.eye(len(expiries))
]

figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
for k, trade in enumerate(trades):
    per_point = [bucket[trade].value / 100 for bucket in buckets]
    bars = axes.bar(np.arange(4) + (k - 1) * 0.27, per_point, width=0.25, label=trade)
    axes.bar_label(bars, fmt="{:z.2f}", fontsize=8)
axes.axhline(0, color="black", linewidth=0.8)
axes.set_xticks(range(4), ["3 months", "6 months", "9 months", "1 year"])
axes.set(xlabel="expiry of the quoted volatility", ylabel="vega per volatility point")
axes.margins(y=0.1)
axes.legend()
plt.show()
