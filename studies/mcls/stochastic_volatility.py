"""Filipović, Glau, Nakatsukasa and Statti (2019): Figures 4 to 9, Tables 2 and 3."""

import math
from functools import partial

import numpy as np

import estimand as es

SHARED = {"spot": 1, "v0": 0.04, "kappa": 0.5, "xi": 0.15, "rho": -0.5, "rate": 0.01}
LOG_STRIKES = {"in the money": -0.1, "at the money": 0.0, "out of the money": 0.1}
SIZES = [100, 215, 464, 1000, 2154, 4642, 10_000]
BEST, PAPER = "degree 5", "degree 5, formula (7)"

# The implied volatility errors that the paper prints, in percent: for each size, plain Monte Carlo
# and degree 5 at each strike. None is its dash, a price with no implied volatility.
TABLE_2 = [
    (None, 0.21, 2.16, 0.29, 0.50, 0.37),
    (4.35, 0.09, 0.47, 0.15, 1.56, 0.49),
    (9.16, 0.31, 1.00, 0.00, 1.03, 0.26),
    (9.13, 0.28, 1.58, 0.17, 1.21, 0.02),
    (2.44, 0.22, 0.82, 0.16, 0.59, 0.19),
    (1.15, 0.09, 0.18, 0.02, 0.18, 0.24),
    (0.34, 0.04, 0.25, 0.03, 0.28, 0.01),
]
TABLE_3 = [
    (8.75, 0.67, 2.75, 0.40, 0.72, 0.20),
    (8.67, 0.46, 1.92, 0.33, 0.96, 0.14),
    (None, 0.30, 1.23, 0.07, 1.77, 0.10),
    (3.27, 0.39, 0.32, 0.13, 1.16, 0.24),
    (2.55, 0.11, 0.03, 0.13, 0.07, 0.14),
    (3.26, 0.03, 0.68, 0.01, 0.15, 0.08),
    (0.47, 0.05, 0.35, 0.02, 0.32, 0.02),
]


def vol_errors(option, rows):
    """Each run's implied volatility error in percent; infinite if its price implies none."""
    truth = es.implied_vol(option, rows.mean("reference"))

    def error(price):
        try:
            return 100 * abs(es.implied_vol(option, price) - truth)
        except es.InvalidInput:
            return math.inf

    return np.array([error(price) for price in rows.array("value")])


def vol_table(options, printed, results):
    table = []
    for n, figures in zip(SIZES, printed, strict=True):
        cells = ((name, method) for name in options for method in ("plain", BEST))
        for (name, method), figure in zip(cells, figures, strict=True):
            errors = vol_errors(options[name], results.select(name, method, n))
            table.append(
                {
                    "N": n,
                    "call": name,
                    "method": method,
                    "paper, one run": "-" if figure is None else figure,
                    "median of ours": np.median(errors),
                    "share with no implied volatility": np.isinf(errors).mean(),
                }
            )
    return table


def gain(name, column, results):
    """Plain Monte Carlo's error over degree 5's, at the largest size."""
    plain, fitted = (results.select(name, method, SIZES[-1]) for method in ("plain", BEST))
    if column == "rmse":
        return plain.rmse() / fitted.rmse()
    return plain.median(column) / fitted.median(column)


def narrows_with_degree(results):
    widths = [
        [results.median("error", name, method, SIZES[-1]) for name in LOG_STRIKES]
        for method in ("plain", "degree 1", "degree 3", BEST)
    ]
    return bool(np.all(np.diff(widths, axis=0) < 0))


def reproduction(name, model, figures, table_name, printed):
    options = {
        label: es.Option(model, es.Call(math.exp(k)), 1 / 12, steps=100)
        for label, k in LOG_STRIKES.items()
    }
    gains = [
        es.Claim(f"Degree 5 cuts the {what} {label}", partial(gain, label, column), at_least=least)
        for label, floor in zip(options, (20, 6, 2.5), strict=True)
        # Over 40 runs a ratio of RMSEs is itself uncertain by 16%.
        for what, column, least in (("interval", "error", floor), ("RMSE", "rmse", 0.75 * floor))
    ]
    return es.Study(
        title=f"{name} calls: {figures} and {table_name}",
        description=(
            "Calls at one month, on 100 Euler steps, with orthonormal polynomials in log-price. "
            "The paper's table holds single runs, so its entries are set beside our medians."
        ),
        problems=options,
        methods={
            "plain": es.MonteCarlo(),
            **{f"degree {degree}": es.MCLS(es.Polynomials(degree)) for degree in (1, 3, 5)},
            PAPER: es.Only(es.MCLS(es.Polynomials(5), interval="paper"), budgets=[100, 1000]),
        },
        budgets=SIZES,
        repeats=40,
        seed=1,
        full={"repeats": 400},
        claims=[
            *gains,
            es.Claim("The interval narrows with every degree", narrows_with_degree),
            es.Claim(
                es.Math("At $N = 10^4$ degree 5's median implied volatility error is under 0.1%"),
                lambda r: {
                    label: np.median(vol_errors(option, r.select(label, BEST, SIZES[-1])))
                    for label, option in options.items()
                },
                at_most=0.1,
            ),
            es.Claim(
                "The matrix is well conditioned from N = 1,000",
                lambda r: r.median("condition_number", method=BEST, budget=1000),
                at_most=5,
                paper="at most of order 10",
            ),
            es.Claim(
                "Formula (7) covers too rarely at N = 100",
                lambda r: r.coverage(method=PAPER, budget=100),
                at_most=0.7,
                paper=0.95,
            ),
            es.Claim(
                "Leave-one-out intervals cover from N = 1,000",
                lambda r: r.coverage(method=BEST, budget=SIZES[3:]),
                at_least=0.91,
            ),
        ],
        tables={
            f"{table_name}: implied volatility errors, %": partial(vol_table, options, printed)
        },
    )


heston = reproduction(
    "Heston", es.Heston(theta=0.01, **SHARED), "Figures 4 to 6", "Table 2", TABLE_2
)
jacobi = reproduction(
    "Jacobi",
    es.Jacobi(theta=0.04, v_min=1e-4, v_max=0.08, **SHARED),
    "Figures 7 to 9",
    "Table 3",
    TABLE_3,
)
