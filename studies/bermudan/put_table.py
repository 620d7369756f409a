"""The twenty puts of Longstaff and Schwartz (2001), Table 1."""

import itertools

import estimand as es
from estimand_lsm import LSM

SPOTS, VOLS, YEARS = [36, 38, 40, 42, 44], [0.2, 0.4], [1, 2]
FINITE_DIFFERENCES = [
    *(4.478, 4.840, 7.101, 8.508),
    *(3.250, 3.745, 6.148, 7.670),
    *(2.314, 2.885, 5.312, 6.920),
    *(1.617, 2.212, 4.582, 6.248),
    *(1.110, 1.690, 3.948, 5.647),
]
PRINTED = dict(zip(itertools.product(SPOTS, VOLS, YEARS), FINITE_DIFFERENCES, strict=True))


def put(spot, vol, years):
    return es.Bermudan(es.BlackScholes(spot, vol, rate=0.06), es.Put(40), years, 50 * years)


def table(results):
    return [
        {
            "spot": spot,
            "vol": vol,
            "years": years,
            "paper": f"{PRINTED[spot, vol, years]:.3f}",
            "exact": f"{part.mean('reference'):.4f}",
            "lower": f"{part.mean('lower'):.4f}",
            "upper": f"{part.mean('upper'):.4f}",
        }
        for (spot, vol, years), part in results.by("spot", "vol", "years").items()
    ]


def from_paper(results):
    parts = results.by("spot", "vol", "years").items()
    return max(abs(part.mean("value") - PRINTED[key]) for key, part in parts)


study = es.Study(
    title="Longstaff and Schwartz's table of puts",
    description=(
        "Strike 40, rate 6%, 50 exercise dates a year. The paper's column is its finite-difference "
        "price, which differs from the exact value in the third decimal on some rows."
    ),
    problems=es.sweep("S {spot}, vol {vol}, T {years}", put, spot=SPOTS, vol=VOLS, years=YEARS),
    methods={"LSM": LSM(upper=True, outer=128, inner=128)},
    budgets=[50_000],
    repeats=1,
    seed=1,
    full={
        "methods": {"LSM": LSM(upper=True, training=100_000)},
        "budgets": [100_000],
        "repeats": 5,
    },
    claims=[
        es.Claim("Every lower bound is this near the paper's price", from_paper, at_most=0.015),
        es.Claim(
            "And this near the exact value", lambda r: max(abs(r.array("deviation"))), at_most=0.01
        ),
        es.Claim("The intervals hold the exact value", lambda r: r.coverage(), at_least=0.85),
        es.Claim(
            "The widest interval", lambda r: max(r.array("high") - r.array("low")), at_most=0.03
        ),
    ],
    tables={"Table 1": table},
)
