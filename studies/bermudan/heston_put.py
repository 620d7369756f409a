"""A put under stochastic volatility, in continuous time."""

import estimand as es
from estimand_lsm import LSM

MODEL = es.Heston(100, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7, rate=0.06)
PUT = es.Bermudan(MODEL, es.Put(100), 1, 10)
VALUE = 5.424  # QuantLib's FdHestonVanillaEngine: 5.4190, 5.4226, 5.4236 as its grids double.
VARIANCES = [0.01, 0.04, 0.09]


def boundaries(problem, estimate):
    return [estimate.details["policy"].boundary(variance) for variance in VARIANCES]


def halfway(results):
    return results.array("boundaries", method="default basis").mean(axis=0)[:, 4]


def draw(results, axes):
    mean = results.array("boundaries", method="default basis").mean(axis=0)
    axes.plot(PUT.times, mean.T, marker="o", label=[f"variance {v}" for v in VARIANCES])
    axes.set(xlabel="years", ylabel="exercise below this price")
    axes.legend()


study = es.Study(
    title="A Heston put",
    description=(
        "Feller's condition fails, and the time steps are left to the method, so the interval "
        "covers the policy's shortfall, the time-step bias and the sampling error."
    ),
    problems={"put": PUT},
    methods={
        "default basis": LSM(upper=True),
        "price alone": LSM(
            es.Controls([lambda x: x[:, 0], lambda x: x[:, 0] ** 2], [0, 0]), upper=True
        ),
    },
    budgets=[2**17],
    repeats=3,
    seed=1,
    references={"put": VALUE},
    full={"budgets": [2 * 10**6], "repeats": 10},
    measures={"boundaries": boundaries},
    claims=[
        es.Claim(
            "The intervals hold the finite-difference value", lambda r: r.coverage(), at_least=0.8
        ),
        es.Claim(
            "The default basis leaves this gap between the bounds",
            lambda r: (
                r.mean("upper", method="default basis") - r.mean("lower", method="default basis")
            ),
            at_most=0.02,
        ),
        es.Claim(
            "A basis without the variance loses this much",
            lambda r: (
                r.mean("value", method="default basis") - r.mean("value", method="price alone")
            ),
            at_least=0.03,
        ),
        es.Claim(
            "A higher variance lowers the boundary",
            lambda r: (halfway(r)[0] > halfway(r)[1] > halfway(r)[2], halfway(r)),
        ),
    ],
    plots={"Exercise boundaries": draw},
)
