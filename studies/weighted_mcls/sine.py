"""Figure 14: the integral of sin(x1 + ... + xd) in 10 and 30 dimensions."""

from _cases import narrowing, sine, sine_truth, worst_miss

import estimand as es

# A false alarm has a chance of 2e-5 for each run.
HONEST = es.Claim("No value is more than 2.2 error bars from the truth", worst_miss, at_most=2.2)


def methods(degree):
    return {"plain": es.MonteCarlo(), "weighted": es.MCLS(es.Legendre(degree), "weighted")}


def gain(results):
    return narrowing(results, results.problems[0], "weighted", results.budgets[-1])


ten = es.Study(
    title="The sine integral in 10 dimensions (Figure 14)",
    description="The 3,003 Legendre polynomials of total degree 5, on weighted points.",
    problems={"d = 10": sine(10)},
    references={"d = 10": sine_truth(10)},
    methods=methods(5),
    budgets=[30_000, 10**5],
    repeats=1,
    seed=1,
    full={"budgets": [30_000, 10**5, 10**6, 10**7], "repeats": 3},
    claims=[
        es.Claim("The fit narrows the interval thirtyfold", gain, at_least=30, paper="much better"),
        HONEST,
    ],
)

thirty = es.Study(
    title="The sine integral in 30 dimensions (Figure 14)",
    description=(
        "At full size, the paper's 46,376 Legendre polynomials of total degree 4 on up to 10^7 "
        "weighted points. At quick size, the 5,456 of degree 3."
    ),
    problems={"d = 30": sine(30)},
    references={"d = 30": sine_truth(30)},
    methods=methods(3),
    budgets=[40_000, 80_000],
    repeats=1,
    seed=1,
    full={"methods": methods(4), "budgets": [3 * 10**5, 10**6, 10**7]},
    claims=[
        es.Claim(
            "The fit narrows the interval: 2.5 times at degree 4, 1.5 times at degree 3",
            lambda r: (gain(r) > (2.5 if r.full else 1.5), gain(r)),
            paper="much better",
        ),
        HONEST,
    ],
)
