"""
A failure probability near one in a million
===========================================

A series system fails as soon as any one of its parts does. This one has four failure modes and two
standard normal inputs. It is the four-branch problem of structural reliability, with its limits
moved further out. Plain Monte Carlo would need about four billion calls for 3% accuracy.

`Indicator` tells Estimand that the quantity is the probability that a continuous function is
positive. It can then follow that function to each failure mode, and sample there.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, stats

import estimand as es


def overload(x):
    """The largest excess of load over capacity among the parts. The system fails if it is > 0."""
    u, v = (x[:, 0] + x[:, 1]) / 2**0.5, (x[:, 0] - x[:, 1]) / 2**0.5
    return np.max([u - 5 - 0.2 * v**2, -u - 5 - 0.2 * v**2, v - 5, -v - 5], axis=0)


visited = []


def watched(x):
    visited.append(x.copy())  # For the picture.
    return overload(x)


failure = es.Expectation(es.Indicator(watched), [stats.norm(), stats.norm()])
result = es.estimate(failure, rtol=0.03, seed=1)
print(f"{result} from {result.calls:,} calls, by {result.method}")

# %%
# The rotated inputs :math:`u` and :math:`v` are independent standard normals too, so the truth is
# a single integral, with the normal density :math:`\varphi` and distribution function :math:`\Phi`:
#
# .. math:: p = 2 \Phi(-5) + \int_{-5}^{5} 2 \Phi(-5 - 0.2 v^2) \, \varphi(v) \, dv.

curved, _ = integrate.quad(
    lambda v: 2 * stats.norm.sf(5 + 0.2 * v**2) * stats.norm.pdf(v), -5, 5, epsabs=1e-14
)
truth = 2 * stats.norm.sf(5) + curved
print(f"truth: {truth:.3e}")
assert abs(result.value - truth) < 2 * result.error

# %%
# The points gather about the four design points, which are the most likely ways to fail. A method
# that found only one of them would report a fraction of the risk.

points = np.concatenate(visited)[-3000:]
modes = np.array(result.details["importance"]["modes"])
x, y = np.meshgrid(np.linspace(-12, 12, 240), np.linspace(-7, 7, 140))
excess = overload(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)

figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.contourf(x, y, excess, [0, np.inf], colors="C3", alpha=0.1)
axes.contour(x, y, excess, [0], colors="C3", linewidths=1)
axes.plot(*points[overload(points) <= 0].T, "C0.", markersize=2, label="safe")
axes.plot(*points[overload(points) > 0].T, "C3.", markersize=2, label="failed")
axes.plot(*modes.T, "k*", label="design points")
axes.set(xlabel="$x_1$", ylabel="$x_2$", xlim=(-12, 12), ylim=(-7, 7), aspect="equal")
axes.legend(loc="upper right", markerscale=2)
plt.show()
