"""
An expensive simulator
======================

What share of a town will an epidemic infect, when its parameters are uncertain? Each call of the
simulator solves the differential equations of the SIR model. That takes milliseconds here, but it
stands for a code that takes minutes, so we allow 100 calls in all.

``max_calls`` is a hard limit. Given one, Estimand chooses the method that gains most from each
call. :doc:`/expensive-functions` shows how to make several calls at once.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, special, stats

import estimand as es

laws = [
    stats.uniform(0.45, 0.25),  # Infectious contacts a day: from 0.45 to 0.7.
    stats.uniform(4, 2),  # Days for which a case is infectious: from 4 to 6.
    stats.uniform(0, 0.2),  # The share of people who are immune at the start.
]
first_cases = 1e-3


def epidemic(contacts, days, immune, times):
    """The susceptible and the infectious shares of the town, at these times."""

    def change(time, state):
        susceptible, infectious = state
        infections = contacts * susceptible * infectious
        return [-infections, infections - infectious / days]

    start = [1 - immune - first_cases, first_cases]
    return integrate.solve_ivp(
        change, (0, times[-1]), start, "DOP853", times, rtol=1e-8, atol=1e-9
    ).y


def share_infected(parameters):
    susceptible, _ = epidemic(*parameters, times=[0, 365])
    return susceptible[0] - susceptible[-1]


problem = es.Expectation(share_infected, laws, vectorized=False)
result = es.estimate(problem, max_calls=100, seed=1)
plain = es.estimate(problem, "random", max_calls=100, seed=1)
print(f"Estimand's choice: {result}, from {result.calls} calls")
print(f"plain Monte Carlo: {plain}, from {plain.calls} calls")

# %%
# This model's final size has a closed form in Lambert's W function (the Kermack-McKendrick
# relation), and SciPy can integrate that as a check. The error bar is about the simulator as it is
# written, and does not cover the error of its own solver, which is far smaller here.


def final_size(unit):
    contacts, days, immune = (law.ppf(u) for law, u in zip(laws, unit.T, strict=True))
    r0, start = contacts * days, 1 - immune - first_cases
    return start + special.lambertw(-r0 * start * np.exp(-r0 * (1 - immune))).real / r0


truth = integrate.cubature(final_size, [0, 0, 0], [1, 1, 1]).estimate
print(f"truth: {truth:.8f}")
assert abs(result.value - truth) < 2 * result.error
assert result.calls <= 100

# %%
# `Estimate.plot` draws the rounds of a run. In blue, Estimand starts a sparse grid, compares it
# with a small random sample, and goes on with the grid. Plain Monte Carlo is in orange.

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
rng, times = np.random.default_rng(1), np.linspace(0, 80, 160)
for _ in range(20):
    _, infectious = epidemic(*(law.rvs(random_state=rng) for law in laws), times)
    left.plot(times, infectious, "C0", alpha=0.4)
left.set(xlabel="days", ylabel="share infectious", xlim=(0, 80))
result.plot(right, show="error")
plain.plot(right, show="error")
plt.show()
