"""Every registered component conforms. The checks are seeded; each false alarm is below 1e-5."""

import numpy as np

import estimand as es
from estimand import testing
from estimand.support.registry import registry

HESTON = {"spot": 100, "v0": 0.04, "kappa": 2, "theta": 0.04, "xi": 0.4, "rho": -0.7}
POLYNOMIALS = "chebyshev damped-hermite damped-laguerre hermite laguerre legendre monomials"
SETTINGS = {name: {"degree": 2} for name in [*POLYNOMIALS.split(), "polynomials"]} | {
    "exponentials": {"frequencies": [1, 3]},
    "adaptive-mcls": {"basis": es.Legendre(3)},
    "mcls": {"basis": es.Polynomials(2)},
    "naive-projection": {"basis": es.Legendre(2)},
    "cubature": {"rule": "tensor-gauss"},
    "random-tree": {"branches": 4},
    "black-scholes": {"spot": 100, "vol": 0.2, "rate": 0.05},
    "diffusion": {"x0": 1.0, "drift": lambda t, x: t - x, "diffusion": lambda t, x: 0.3 + 0 * x},
    "heston": HESTON,
    "jacobi": HESTON | {"v_min": 0.001, "v_max": 0.3},
}
ENTRIES = [e for e in registry.entries() if e.origin.distribution == "estimand"]
SHIPPED = [es.make(e.name, **SETTINGS.get(e.name, {})) for e in ENTRIES if e.name != "controls"]
VARIANTS = [
    *(es.Heston(**HESTON, scheme=e.name) for e in ENTRIES if e.component.kind == "scheme"),
    es.Heston(**HESTON, coordinates="price"),
    es.BlackScholes([90, 100, 110], [0.1, 0.2, 0.3], dividend=0.02, corr=0.4),
    es.BlackScholes(100, 0.2, scheme="euler"),
    es.BlackScholes(100, 0, rate=0.05),
    es.make("sobol", randomize=False),
    es.make("lattice", vector=[1, 70, 98], size=251),
    es.make("weighted", sampler="sobol"),
    es.MonteCarlo("lattice"),
    es.MonteCarlo(antithetic=True),
]


@testing.parametrize(*SHIPPED, *VARIANTS)
def test_conforms(check):
    check()


CONTROLS = es.Controls(lambda x: x[:, 0] ** 2, [1 / 3])


@testing.parametrize(CONTROLS, cases=[(es.Integral(np.exp, 1), np.e - 1)])
def test_controls_conform_on_the_problem_that_their_means_are_for(check):
    check()
