"""Heston's schemes compared: Bayer, Ben Hammouda and Tempone (2022), Figures C.1 and C.2."""

import numpy as np
from scipy import special

import estimand as es
from estimand_smoothing_asgq import Smoothed

PRICE = 6.33254176638  # The call of Table 4.1, by Fourier inversion.
PAPER_SCHEMES = ["full-truncation", "abr", "ou"]
LOG_ONLY = ["qe", "ninomiya-victoir"]
LEVELS = 10


def call(scheme, steps, coordinates="log"):
    model = es.Heston(100, 0.04, 1, 0.0025, 0.1, -0.9, scheme=scheme, coordinates=coordinates)
    return es.Option(model, es.Call(100), maturity=1.0, steps=steps)


def first_differences(option, budget, seed):
    """Equation (C.4) along each coordinate, with 1, 3, 5, ... Gauss-Hermite nodes."""
    smooth = Smoothed().transform(option)
    sums = np.empty((smooth.noise.dim, LEVELS + 1))
    for level in range(LEVELS + 1):
        nodes, weights = special.roots_hermitenorm(2 * level + 1)
        for axis, unit in enumerate(np.eye(smooth.noise.dim)):
            sums[axis, level] = weights @ smooth.evaluate(np.outer(nodes, unit)) / weights.sum()
    return {"differences": np.abs(np.diff(sums)) / PRICE}


def differences(results, scheme):
    return results.array("differences", scheme)[0]


def late_difference(results, scheme):
    """The largest difference of the last three levels, over all the coordinates."""
    return differences(results, scheme)[:, -3:].max()


def decay_plot(scheme):
    def draw(results, axes):
        for axis, row in enumerate(differences(results, scheme), start=1):
            axes.semilogy(
                range(1, LEVELS + 1), np.maximum(row, 1e-17), "o-", label=es.Math(f"z_{{{axis}}}")
            )
        axes.set(xlabel="level", ylabel="relative first difference", ylim=(1e-17, 1))
        axes.legend()

    return draw


def gain_over_truncation(scheme):
    return lambda r: late_difference(r, "full-truncation") / late_difference(r, scheme)


figure_c1 = es.Study(
    title="Figure C.1: first differences along the variance's coordinates",
    description=(
        "The call of Table 4.1 on four steps. The schemes step the log-price here, so that the "
        "price's own noise is integrated out and only the variance's four coordinates remain; the "
        "paper steps the price, and holds those other coordinates at zero."
    ),
    problems={scheme: call(scheme, 4) for scheme in [*PAPER_SCHEMES, "ninomiya-victoir"]},
    methods={"Gauss-Hermite": first_differences},
    budgets=[2 * LEVELS + 1],
    repeats=1,
    claims=[
        es.Claim(
            f"At the last levels, full truncation's differences are many times those of {scheme}",
            gain_over_truncation(scheme),
            at_least=3,
            paper="full truncation is the worst" if scheme in PAPER_SCHEMES else None,
        )
        for scheme in ["abr", "ou", "ninomiya-victoir"]
    ],
    plots={
        f"First differences, {scheme}": decay_plot(scheme)
        for scheme in [*PAPER_SCHEMES, "ninomiya-victoir"]
    },
)


def as_in_the_paper(scheme, steps):
    return call(scheme, steps, "log" if scheme in LOG_ONLY else "price")


def bias(results, scheme, steps, method="plain"):
    return results.mean("value", method=method, scheme=scheme, steps=steps) / PRICE - 1


def order(scheme, coarse=2, fine=8):
    def observed(results):
        ratio = bias(results, scheme, coarse) / bias(results, scheme, fine)
        return np.log(ratio) / np.log(fine / coarse)

    return observed


def weak_errors(results, axes):
    for scheme, part in results.select(method="plain").by("scheme").items():
        steps = sorted(part.by("steps"))
        axes.loglog(steps, [abs(bias(part, scheme, n)) for n in steps], "o-", label=scheme)
    axes.set(xlabel="steps", ylabel="relative bias")
    axes.legend()


def bias_table(results):
    return [
        {"scheme": scheme, "method": method}
        | {f"N = {n}": 100 * bias(part, scheme, n, method) for n in sorted(part.by("steps"))}
        for (scheme, method), part in results.by("scheme", "method").items()
    ]


def weak_error_problems(steps):
    schemes = [*PAPER_SCHEMES, *LOG_ONLY]
    problems = es.sweep("{scheme}, {steps} steps", as_in_the_paper, scheme=schemes, steps=steps)
    return {"problems": problems, "references": dict.fromkeys(problems, PRICE)}


figure_c2 = es.Study(
    title="Figure C.2: weak errors of the schemes",
    description=(
        "The call of Table 4.1. The paper's three schemes take an Euler step of the price. The "
        "paper reports an order of 0.7 for ABR; we find 1, as for the OU-based scheme."
    ),
    **weak_error_problems([2, 4, 8, 16]),
    methods={"plain": "sobol", "Richardson": es.Richardson("sobol")},
    budgets=[2**18],
    repeats=1,
    seed=1,
    full={**weak_error_problems([2, 4, 8, 16, 32, 64]), "budgets": [2**22]},
    claims=[
        es.Claim(
            "The OU-based scheme has order 1", order("ou"), at_least=0.9, at_most=1.2, paper=1
        ),
        es.Claim("So has ABR", order("abr"), at_least=0.9, at_most=1.2, paper=0.7),
        es.Claim("So has full truncation", order("full-truncation"), at_least=0.9, at_most=1.3),
        es.Claim("The splitting has order 2", order("ninomiya-victoir"), at_least=1.7, at_most=2.3),
        es.Claim(
            "On 8 steps Richardson divides the bias of the paper's schemes by five or more",
            lambda r: {s: abs(bias(r, s, 8) / bias(r, s, 8, "Richardson")) for s in PAPER_SCHEMES},
            at_least=5,
        ),
    ],
    tables={"Bias, per cent of the price": bias_table},
    plots={"Weak error": weak_errors},
)
