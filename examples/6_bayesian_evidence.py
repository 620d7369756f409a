r"""
Choosing a model by its Bayesian evidence
=========================================

Which degree of polynomial do thirty noisy measurements support? The evidence for a model is the
mean of its likelihood :math:`L` under its prior :math:`\pi`:

.. math:: Z = \int L(\theta) \, \pi(\theta) \, d\theta.

That is an `Expectation`, and a hard one, since the likelihood is a narrow peak that almost no draw
from the prior touches. Estimand finds the peak, and integrates about it.
"""

import matplotlib.pyplot as plt
import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import stats

import estimand as es

noise = 0.25
t = np.linspace(-1, 1, 30)
y = np.sin(2.5 * t) + 0.3 + noise * np.random.default_rng(1).standard_normal(30)


def evidence(degree):
    """The evidence for a polynomial with a standard normal prior on each Legendre coefficient."""
    design = legvander(t, degree)

    def likelihood(coefficients):
        residuals = (y - coefficients @ design.T) / noise
        return np.exp(-0.5 * (residuals**2).sum(axis=1)) / (noise * np.sqrt(2 * np.pi)) ** len(y)

    prior = [stats.norm()] * (degree + 1)
    return es.estimate(es.Expectation(likelihood, prior), rtol=0.01, seed=1)


degrees = range(1, 7)
results = [evidence(degree) for degree in degrees]

# %%
# The likelihood could be any function. This one is linear and Gaussian so that the answer can be
# checked: with the design matrix :math:`A` and the noise :math:`\sigma`, the data have the law
# :math:`N(0, A A^\top + \sigma^2 I)`, and the evidence is their density.

truths = []
for degree, result in zip(degrees, results, strict=True):
    design = legvander(t, degree)
    truths.append(stats.multivariate_normal(cov=design @ design.T + noise**2 * np.eye(30)).pdf(y))
    print(f"degree {degree}: {result!s:40} truth {truths[-1]:.4e}")
    assert abs(result.value - truths[-1]) < 2 * result.error

# %%
# The evidence peaks at the cubic, which is the first to follow the data. Each further coefficient
# only spreads the prior more thinly, and the evidence falls.

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
left.errorbar(t, y, noise, fmt="k.", elinewidth=0.5)
fine = np.linspace(-1, 1, 200)
for degree in [1, 3, 6]:
    fit = np.polynomial.Legendre.fit(t, y, degree)
    left.plot(fine, fit(fine), label=f"degree {degree}")
left.set(xlabel="$t$", ylabel="$y$")
left.legend()
right.semilogy(degrees, truths, "o", color="0.75", markersize=12, label="closed form")
right.semilogy(degrees, [result.value for result in results], "C3.-", label="Estimand")
right.set(xlabel="degree", ylabel="evidence")
right.legend(loc="lower right")
plt.show()
