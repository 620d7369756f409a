"""Figure 13: a put on the least of 5, 10 and 20 independent assets."""

from _cases import narrowing, rainbow, rainbow_truth, worst_miss

import estimand as es

DEGREES = {5: 5, 10: 3, 20: 2}
SIZE = 30_000


def fit(sampler):
    def price(option, budget, seed):
        basis = es.Legendre(DEGREES[option.noise.dim])
        return es.estimate(option, es.MCLS(basis, sampler), n=budget.n, seed=seed)

    return price


def gains(results, method):
    return {problem: narrowing(results, problem, method, SIZE) for problem in results.problems}


study = es.Study(
    title="The rainbow put (Figure 13)",
    description=(
        "Legendre polynomials of total degree 5, 3 and 2 in 5, 10 and 20 dimensions. The reference "
        "is a one-dimensional integral, where the paper uses 10^7 plain samples. The paper shows "
        "weighted fits only; the unweighted ones show that the gain comes from the fit."
    ),
    problems={f"d = {dim}": rainbow(dim) for dim in DEGREES},
    references={f"d = {dim}": rainbow_truth(dim) for dim in DEGREES},
    methods={"plain": es.MonteCarlo(), "weighted": fit("weighted"), "unweighted": fit("random")},
    budgets=[5000, SIZE],
    repeats=1,
    seed=1,
    full={"budgets": [3000, 10_000, SIZE, 10**5, 10**6], "repeats": 10},
    claims=[
        es.Claim(
            "The weighted fit narrows the interval in every dimension",
            lambda r: gains(r, "weighted"),
            at_least=1,
            paper="narrower than plain",
        ),
        es.Claim("Fourfold at d = 5", lambda r: gains(r, "weighted")["d = 5"], at_least=4),
        es.Claim("But little at d = 20", lambda r: gains(r, "weighted")["d = 20"], at_most=1.2),
        es.Claim(
            "Weights do not lower the variance: unweighted gain over weighted",
            lambda r: [gains(r, "unweighted")[p] / gains(r, "weighted")[p] for p in r.problems],
            at_least=1,
        ),
        # A false alarm has a chance of 2e-5 for each run.
        es.Claim("No price is more than 2.2 error bars from the truth", worst_miss, at_most=2.2),
    ],
)
