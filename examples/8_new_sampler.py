r"""
A new sampler as a plugin
=========================

A sampler is one method that says where the points are. Estimand supplies the error bar, the
stopping rule and the threads, and every method that takes a sampler takes the new one.

This one is a Kronecker sequence. In :math:`d` dimensions, coordinate :math:`j` of point :math:`i`
is the fractional part of :math:`i g^{-j} + \Delta_j`. Here :math:`g` is the positive root of
:math:`g^{d+1} = g + 1`, which generalises the golden ratio, and :math:`\Delta` is a uniform random
shift. The tent map :math:`u \mapsto 1 - |2u - 1|` then folds each coordinate, which makes a smooth
integrand periodic. The error bar comes from 16 independent shifts.
"""

import matplotlib.pyplot as plt
import numpy as np
from attrs import frozen
from scipy import optimize

import estimand as es
from estimand import testing
from estimand.plugin import Block, Sampler, hookimpl


def increments(dim):
    ratio = optimize.brentq(lambda g: g - (g + 1) ** (1 / (dim + 1)), 1, 2)
    return ratio ** -np.arange(1, dim + 1)


@frozen
class Golden(Sampler):
    """A randomly shifted Kronecker sequence, folded by the tent map."""

    independent, replicates = False, 16

    def bind(self, noise, seed, features=None):
        alpha = increments(noise.dim)

        def draw(span):
            shift = seed.child(span.replicate).generator().random(noise.dim)
            index = np.arange(span.start, span.start + span.size)
            points = (np.outer(index, alpha) + shift) % 1
            return Block(noise.from_unit_cube(1 - abs(2 * points - 1)))

        return draw


# %%
# The conformance kit checks that the points have the right law, follow the seed, and are the same
# however the work is cut into blocks. A hook then gives the sampler a name. In a package, an entry
# point would take the place of `register`; see :doc:`/writing-plugins`.

testing.check(Golden())


class Plugin:
    @hookimpl
    def estimand_components(self):
        return {"golden": Golden}


plugin = Plugin()
es.register(plugin)

problem = es.Integral(lambda x: np.exp(x.mean(axis=1)), dim=4)
truth = (4 * np.expm1(1 / 4)) ** 4
result = es.estimate(problem, "golden", atol=1e-5, seed=1)
print(f"{result}\ntruth: {truth:.7f}")
assert abs(result.value - truth) < 2 * result.error

# %%
# Its error falls about as :math:`1/n`, where that of random points falls as :math:`1/\sqrt{n}`.
# It also combines with least squares, with no code written for the pair.

methods = {
    "random points": "random",
    "golden points": "golden",
    "golden points and a quadratic fit": es.MCLS(es.Legendre(2), sampler="golden"),
}
sizes = 2 ** np.arange(9, 17)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
left.plot(*(np.outer(np.arange(400), increments(2)) % 1).T, "C1.")
left.set(xlabel="$x_1$", ylabel="$x_2$", title="400 points, before folding", aspect="equal")
for label, method in methods.items():
    errors = [es.estimate(problem, method, n=n, seed=1).error for n in sizes]
    right.loglog(sizes, errors, "o-", label=label)
right.set(xlabel="evaluations", ylabel="95% error bar", ylim=(3e-8, None))
right.legend(loc="lower left")
plt.show()

es.unregister(plugin)
