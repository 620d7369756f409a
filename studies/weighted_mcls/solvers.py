"""Section 2.3: REK's convergence beside its bound, and the solvers side by side."""

import functools
import math

import numpy as np
from _cases import rainbow

import estimand as es
from estimand.plugin import Seed, Span
from estimand_rek import REK, BlockREK, lstsq

OPTION, BASIS = rainbow(5), es.Legendre(5)
LARGE, SMALL, PLAIN = "weighted, N = 10,000", "weighted, N = 1,000", "plain, N = 1,000"
SYSTEMS = {LARGE: ("weighted", 10_000), SMALL: ("weighted", 1000), PLAIN: ("random", 1000)}


@functools.cache
def system(sampler, size):
    """The matrix, the target, and LAPACK's solution and singular values."""
    features = BASIS.bind(OPTION)
    points, weights = es.make(sampler).bind(OPTION.noise, Seed((1,)), features)(Span(0, 0, size))
    roots = np.ones(size) if weights is None else np.sqrt(weights)
    matrix, target = roots[:, np.newaxis] * features.matrix(points), roots * OPTION.evaluate(points)
    solution, _, _, singular = np.linalg.lstsq(matrix, target)
    return matrix, target, solution, singular


def squared_error(case, solver, seed):
    matrix, target, solution, _ = system(*case)
    found = lstsq(matrix, target, solver, seed=seed)
    return np.sum((found.coefficients - solution) ** 2) / np.sum(solution**2), found


def after_iterations(case, budget, seed):
    singular, solver = system(*case)[3], REK(tolerance=0, max_iterations=budget.n)
    rate, condition = 1 - singular[-1] ** 2 / np.sum(singular**2), singular[0] / singular[-1]
    return {
        "squared error": squared_error(case, solver, seed)[0],
        "bound": rate ** (budget.n // 2) * (1 + 2 * condition**2),
    }


def beside_the_bound(results, axes):
    for colour, name in enumerate(SYSTEMS):
        counts = results.select(name).by("n")
        for figure, style, label in (("squared error", "o-", name), ("bound", ":", None)):
            values = [runs.mean(figure) for runs in counts.values()]
            axes.semilogy(list(counts), values, style, color=f"C{colour}", label=label)
    axes.set(xlabel="iterations", ylabel="relative mean squared error (dotted: the bound)")
    axes.legend()


def error(results, name):
    return math.sqrt(results.mean("squared error", name, budget=12_000))


convergence = es.Study(
    title="REK beside its bound (5)",
    description=(
        "The rainbow put in five dimensions, with 252 Legendre polynomials. The bound's last "
        "factor is the squared norm of the solution; the paper prints the norm."
    ),
    problems=SYSTEMS,
    methods={"REK": after_iterations},
    budgets=[4000, 8000, 12_000],
    repeats=2,
    seed=1,
    full={"budgets": [1000, 2000, 4000, 6000, 8000, 10_000, 12_000], "repeats": 30},
    plots={"Error against iterations": beside_the_bound},
    claims=[
        es.Claim(
            "The mean squared error stays under the bound: their largest ratio",
            lambda r: max(
                runs.mean("squared error") / runs.mean("bound")
                for runs in r.by("problem", "n").values()
            ),
            at_most=1,
        ),
        es.Claim(
            "12,000 iterations reach 1e-6 at N = 10,000", lambda r: error(r, LARGE), at_most=1e-6
        ),
        es.Claim(
            "With few points, weights speed REK up: plain error over weighted",
            lambda r: error(r, PLAIN) / error(r, SMALL),
            at_least=10,
        ),
    ],
)


def solved_by(solver):
    def solve(option, budget, seed):
        # One seed for all, so that they meet the same system.
        return es.estimate(option, es.MCLS(BASIS, "weighted", solver), n=budget.n, seed=1)

    return solve


def gap(results, method, size):
    ours, direct = (results.array("coefficients", method=m, budget=size) for m in (method, "QR"))
    return np.abs(ours - direct).max()


def shift(results, method, size):
    ours, direct = (results.select(method=name, budget=size) for name in (method, "QR"))
    return abs(ours.mean("value") - direct.mean("value")) / direct.mean("stderr")


def comparison(results):
    return [
        {
            "solver": method,
            "N": size,
            "iterations": runs.rows[0].details.get("iterations") or "",
            "seconds": runs.mean("seconds"),
            "largest gap from QR's coefficients": gap(results, method, size),
            "price less QR's, in standard errors": shift(results, method, size),
        }
        for (method, size), runs in results.by("method", "n").items()
    ]


def worst(figure, results, methods):
    sizes = [budget.n for budget in results.budgets]
    return {method: max(figure(results, method, size) for size in sizes) for method in methods}


DEFAULT = {"CG": es.CG(), "REK": REK(), "BlockREK": BlockREK()}
TIGHT = {
    "CG to 1e-10": es.CG(tolerance=1e-10),
    "REK to 1e-12": REK(tolerance=1e-12),
    "BlockREK to 1e-12": BlockREK(tolerance=1e-12),
}

side_by_side = es.Study(
    title="The solvers side by side",
    description="The same rainbow put, on the same weighted points. Seconds include the error bar.",
    problems={"d = 5": OPTION},
    methods={name: solved_by(each) for name, each in ({"QR": es.QR()} | DEFAULT | TIGHT).items()},
    budgets=[10_000],
    repeats=1,
    full={"budgets": [10_000, 50_000, 400_000]},
    tables={"Solvers": comparison},
    claims=[
        es.Claim("Asked to, they agree with QR", lambda r: worst(gap, r, TIGHT), at_most=1e-8),
        es.Claim(
            "By default they are within a tenth of a standard error of it",
            lambda r: worst(shift, r, DEFAULT),
            at_most=0.1,
        ),
        es.Claim(
            "CG needs few iterations",
            lambda r: r.array("iterations", method="CG to 1e-10").max(),
            at_most=24,
            paper="faster than REK",
        ),
    ],
)
