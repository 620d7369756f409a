"""
A worst-of autocallable
=======================

This three-year note on three stocks is observed every six months. If the worst performer is at or
above its initial price, the note is redeemed with a coupon of 5% for each half-year that has
passed. If that never happens, the holder gets the notional back, unless the worst performer ends
below 60%. The holder then bears that stock's whole loss.

The payoff jumps at every trigger, which slows plain sampling. With no method named, Estimand
integrates across the jumps first, and then samples what is left.
"""

import matplotlib.pyplot as plt
import numpy as np

import estimand as es

vols, rate = np.array([0.20, 0.25, 0.30]), 0.03
times = np.arange(1, 7) / 2
redemptions = 1 + 0.05 * np.arange(1, 7)
note = es.Autocallable(initial=100, trigger=1.0, redemptions=redemptions, protection=0.6)


def price(corr):
    model = es.BlackScholes([100, 100, 100], vols, rate=rate, corr=corr)
    return es.estimate(es.Option(model, note, maturity=3.0, dates=times), atol=5e-4, seed=1)


result = price(0.5)
print(result)

# %%
# As a check, here is the term sheet in plain NumPy.

paths = 100_000
cholesky = np.linalg.cholesky(0.5 + 0.5 * np.eye(3))
normals = np.random.default_rng(1).standard_normal((paths, 6, 3)) @ cholesky.T
worst = np.exp(np.cumsum((rate - vols**2 / 2) / 2 + vols * normals / 2**0.5, axis=1)).min(axis=2)

called = (worst >= 1).any(axis=1)
end = np.where(called, (worst >= 1).argmax(axis=1), 5)
lost = ~called & (worst[:, -1] < 0.6)
paid = np.select([called, lost], [redemptions[end], worst[:, -1]], 1) * np.exp(-rate * times[end])

stderr = paid.std() / paths**0.5
print(f"NumPy: {paid.mean():.4f} ± {1.96 * stderr:.4f}")
assert abs(result.value - paid.mean()) < result.error + 4 * stderr

# %%
# The holder is long correlation: the more the stocks move together, the less likely it is that one
# of them falls far behind.

correlations = [0.1, 0.3, 0.5, 0.7, 0.9]
prices = [price(corr) for corr in correlations]

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
outcomes = {"redeemed with coupons": called, "notional back": ~called & ~lost, "loss": lost}
for (label, chosen), color in zip(outcomes.items(), ["C2", "C0", "C3"], strict=True):
    for k in np.flatnonzero(chosen[:60]):
        left.plot([0, *times[: end[k] + 1]], [1, *worst[k, : end[k] + 1]], color, alpha=0.3)
        left.plot(times[end[k]], worst[k, end[k]], ".", color=color)
    left.plot([], "o", color=color, label=f"{label}: {chosen.mean():.0%}")
left.hlines([1, 0.6], 0, 3, colors="black", linestyles=["--", ":"])
left.set(xlabel="years", ylabel="worst performance", ylim=(0, 2))
left.legend(loc="upper left")
right.errorbar(correlations, [p.value for p in prices], [p.error for p in prices], fmt="o-")
right.set(xlabel="correlation", ylabel="price per unit of notional")
plt.show()
