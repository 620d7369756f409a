"""Figures 4.3 and 4.4: randomised QMC with and without smoothing."""

from functools import partial

from _table_4_1 import option

import estimand as es
from estimand_lattice_qmc import Lattice, Sobol
from estimand_smoothing_asgq import Smoothed

PANELS = {
    "4.3a": ("GBM digital", 8),
    "4.3b": ("GBM call", 8),
    "4.4a": ("Heston digital", 4),
    "4.4b": ("Heston call", 4),
}
DIGITALS = ("GBM digital", "Heston digital")
REPLICATES = 32
SAMPLERS = {"lattice": Lattice(replicates=REPLICATES), "Sobol'": Sobol(replicates=REPLICATES)}


def slopes(kind, results):
    return {
        f"{name}, {sampler}": results.slope(name, f"{kind} {sampler}", of="stderr")
        for name in DIGITALS
        for sampler in SAMPLERS
    }


def narrowing(results):
    most = max(results.array("n"))
    return {
        f"{name}, {sampler}": results.mean("stderr", name, f"plain {sampler}", most)
        / results.mean("stderr", name, f"smoothed {sampler}", most)
        for name in results.problems
        for sampler in SAMPLERS
    }


def figure(name, results, axes):
    for method, rows in results.select(name).by("method").items():
        errors = {n: part.mean("error") / part.mean("value") for n, part in rows.by("n").items()}
        axes.loglog(list(errors), list(errors.values()), "o-", label=method)
    axes.set(xlabel="points, all replicates together", ylabel="relative 95% statistical error")
    axes.legend()


study = es.Study(
    title="Smoothing: randomised QMC (Figures 4.3 and 4.4)",
    description="The paper uses a shifted lattice rule. Scrambled Sobol' points are shown as well.",
    problems={name: option(name, steps) for name, steps in PANELS.values()},
    methods={f"plain {name}": sampler for name, sampler in SAMPLERS.items()}
    | {f"smoothed {name}": Smoothed(sampler) for name, sampler in SAMPLERS.items()},
    budgets=[REPLICATES * 2**k for k in (4, 6, 8, 10)],
    repeats=1,
    seed=1,
    full={"budgets": [REPLICATES * 2**k for k in range(6, 15)], "repeats": 2},
    claims=[
        es.Claim(
            "With smoothing the digitals' slope is -0.85 or steeper",
            partial(slopes, "smoothed"),
            at_most=-0.85,
        ),
        es.Claim(
            "Without it the slope is about -0.6",
            partial(slopes, "plain"),
            at_least=-0.75,
            at_most=-0.45,
        ),
        es.Claim("Smoothing narrows every interval at least threefold", narrowing, at_least=3),
    ],
    plots={
        f"Figure {key}: {name}, {steps} steps": partial(figure, name)
        for key, (name, steps) in PANELS.items()
    },
)
