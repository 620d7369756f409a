"""
An American put and its exercise boundary
=========================================

Regression on simulated paths (Longstaff and Schwartz, 2001) gives an exercise policy, and the value
of any policy is only a lower bound. Estimand adds a dual upper bound, and extrapolates from a few
sets of exercise dates to continuous exercise. Its interval therefore holds the American price
itself.
"""

import matplotlib.pyplot as plt
import numpy as np

import estimand as es
from estimand_lsm import LSM

spot, strike, vol, rate = 36.0, 40.0, 0.2, 0.06
model = es.BlackScholes(spot, vol, rate=rate)

result = es.estimate(es.American(model, es.Put(strike), maturity=1.0), atol=0.01, seed=1)
print(result)

# %%
# A Cox-Ross-Rubinstein tree checks the price. It also gives the exercise boundary, which is the
# highest price at which the holder should exercise.

steps = 2000
up, discount = np.exp(vol / steps**0.5), np.exp(-rate / steps)
chance_up = (1 / discount - 1 / up) / (up - 1 / up)
values = np.maximum(strike - spot * up ** np.arange(-steps, steps + 1, 2), 0)
boundary = np.full(steps, np.nan)
for step in reversed(range(steps)):
    prices = spot * up ** np.arange(-step, step + 1, 2)
    held = discount * (chance_up * values[1:] + (1 - chance_up) * values[:-1])
    values = np.maximum(held, strike - prices)
    if (exercised := prices[strike - prices > held]).size:
        boundary[step] = exercised[-1]

print(f"tree: {values[0]:.4f}")
assert abs(result.value - values[0]) < 2 * result.error

# %%
# `LSM` returns the policy that it fitted, which can be applied to any paths. With 50 dates its
# boundary lies a little above the tree's, because a holder who must wait a week for the next chance
# exercises sooner.

weekly = es.Bermudan(model, es.Put(strike), maturity=1.0, dates=50)
policy = es.estimate(weekly, LSM(), n=2**16, seed=1).details["policy"]

normals = np.random.default_rng(1).standard_normal((25, 50, 1))
paths = spot * np.exp(np.cumsum((rate - vol**2 / 2) / 50 + vol * normals / 50**0.5, axis=1))

figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
for path, date in zip(paths[:, :, 0], policy(paths), strict=True):
    axes.plot([0, *policy.times[: date + 1]], [spot, *path[: date + 1]], "0.7", linewidth=0.7)
    if date < 50:
        axes.plot(policy.times[date], path[date], "k.")
axes.fill_between(np.arange(steps) / steps, 30, boundary, alpha=0.2, label="tree: exercise here")
axes.plot(policy.times, policy.boundary(), "C1", label="LSM's boundary, 50 dates")
axes.plot([], "k.", label="exercised")
axes.set(xlabel="years", ylabel="stock price", xlim=(0, 1), ylim=(30, 46))
axes.legend(loc="upper left", frameon=True)
plt.show()
