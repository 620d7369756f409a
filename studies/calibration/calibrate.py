"""Whether 95% intervals cover, and how near the automatic method comes to the best."""

import math

import numpy as np
from catalogue import BERMUDANS, INTEGRALS, OPTIONS, STEPPED
from measures import SEEDS, can_judge, coverage, groups, silent_misses, trusted, warned, width

import estimand as es
from estimand_lsm import LSM
from estimand_smoothing_asgq import Smoothed

AUTO = "automatic"


def by_method(results):
    return results.select(status="ok").by("method")


def overall_coverage(results):
    return {name: coverage(rows) for name, rows in by_method(results).items() if trusted(rows)}


def per_problem(results, method, figure):
    return {
        problem: figure(rows)
        for (problem, name), rows in groups(results).items()
        if name == method and can_judge(trusted(rows))
    }


def extremes(results, figure, pick):
    found = {name: per_problem(results, name, figure) for name in by_method(results)}
    return {name: pick(each.values()) for name, each in found.items() if each}


def slowdowns(results):
    """The automatic method's median time over that of the fastest method that converged."""
    ratios = {}
    for problem in results.problems:
        runs = {name: rows for (each, name), rows in groups(results).items() if each == problem}
        seconds = [
            rows.median("seconds")
            for name, rows in runs.items()
            if name != AUTO and rows.mean("converged") >= 0.9
        ]
        if seconds:
            ratios[problem] = runs[AUTO].median("seconds") / min(seconds)
    return ratios


def summary(results):
    overall, least = overall_coverage(results), extremes(results, coverage, min)
    widest = extremes(results, width, max)
    return [
        {
            "method": name,
            "problems": len(rows.problems),
            "warned": warned(rows),
            "coverage": overall.get(name, "-"),
            "least on a problem": least.get(name, "-"),
            "silent misses": silent_misses(rows),
            "widest bar over RMSE": widest.get(name) or "-",
        }
        for name, rows in by_method(results).items()
    ]


def choices(results):
    ratios, table = slowdowns(results), []
    for (problem, name), rows in groups(results).items():
        if name == AUTO:
            chosen = [str(row.chosen) for row in rows]
            table.append(
                {
                    "problem": problem,
                    "usual choice": max(set(chosen), key=chosen.count),
                    "warned": warned(rows),
                    "coverage": coverage(rows) if trusted(rows) else "-",
                    "bar over RMSE": width(rows) or "-",
                    "milliseconds": 1e3 * rows.median("seconds"),
                    "over the fastest": ratios.get(problem, "-"),
                }
            )
    return table


CLAIMS = [
    es.Claim("Each method covers 93% overall", overall_coverage, at_least=0.93),
    es.Claim(
        "Each method covers 88% on every problem",
        lambda r: extremes(r, coverage, min),
        at_least=0.88,
    ),
    es.Claim(
        "No median error bar passes 4 times the RMSE", lambda r: extremes(r, width, max), at_most=4
    ),
    es.Claim(
        "The automatic method misses silently in under 0.3% of runs",
        lambda r: silent_misses(r.select(method=AUTO)),
        at_most=0.003,
    ),
    es.Claim(
        "The automatic method warns on under 5% of runs",
        lambda r: np.mean([bool(row.warnings) for row in r.select(method=AUTO)]),
        at_most=0.05,
    ),
    es.Claim(
        "In the geometric mean it takes at most 3 times the fastest method's time",
        lambda r: math.exp(np.mean(np.log(list(slowdowns(r).values())))),
        at_most=3,
    ),
    es.Claim("And at most 10 times on any", lambda r: max(slowdowns(r).values()), at_most=10),
]


def calibration(title, problems, methods, budget):
    return es.Study(
        title=title,
        problems={name: problem for name, (problem, _) in problems.items()},
        references={name: value for name, (_, value) in problems.items()},
        methods={AUTO: None, **methods},
        budgets=[budget],
        repeats=SEEDS,
        seed=1,
        claims=CLAIMS,
        tables={"Methods": summary, "The automatic method": choices},
    )


def grid(method, problems, rtol):
    """A deterministic rule needs few repeats, and stalls on a kink however large its cap."""
    budgets = [es.Budget(2**15, rtol=rtol)]
    return es.Only(method, problems=list(problems), budgets=budgets, repeats=10)


def for_timing(method):
    return es.Only(method, repeats=10)


LOW_DIM = [name for name, (problem, _) in INTEGRALS.items() if problem.noise.dim <= 3]
COMMON = [name for name in LOW_DIM if name != "rare event"]

loose = calibration(
    "Every estimator, to 2%",
    {**INTEGRALS, **OPTIONS},
    {
        "MonteCarlo": es.MonteCarlo(),
        "Sobol": "sobol",
        "Lattice": "lattice",
        "Halton": "halton",
        "MCLS": es.MCLS(es.Polynomials(2)),
        "Stacked": "stacked",
        "SALT": es.Only("salt", problems=COMMON),
        "AdaptiveMCLS": es.Only(
            es.make("adaptive-mcls", basis=es.Legendre(4), growth="sqrt"), problems=COMMON
        ),
        "Smoothed(Sobol)": Smoothed("sobol"),
        "Smoothed(AdaptiveSparseGrid)": grid(Smoothed("asgq"), OPTIONS, 2e-2),
        "AdaptiveSparseGrid": grid("asgq", {**INTEGRALS, **OPTIONS}, 2e-2),
        "TensorGauss": grid("tensor-gauss", LOW_DIM, 2e-2),
    },
    es.Budget(2**19, rtol=2e-2),
)

tight = calibration(
    "The fastest estimators, to 0.05%",
    {name: each for name, each in {**INTEGRALS, **OPTIONS}.items() if name != "rare event"},
    {
        "Sobol": for_timing("sobol"),
        "Lattice": for_timing("lattice"),
        "Smoothed(Sobol)": for_timing(Smoothed("sobol")),
        "Smoothed(AdaptiveSparseGrid)": grid(Smoothed("asgq"), OPTIONS, 5e-4),
        "AdaptiveSparseGrid": grid(
            "asgq", [name for name in INTEGRALS if name != "rare event"], 5e-4
        ),
    },
    es.Budget(2**22, rtol=5e-4),
)

continuous_time = calibration(
    "Time-step bias included, to 3%",
    STEPPED,
    {
        "Multilevel(MonteCarlo)": es.Multilevel(),
        "Multilevel(Sobol)": es.Multilevel("sobol"),
        "Richardson(Sobol)": es.Richardson("sobol"),
        "Multilevel(Smoothed(Sobol))": es.Multilevel(Smoothed("sobol")),
    },
    es.Budget(2**20, rtol=3e-2),
)

continuous_time_tight = calibration(
    "Time-step bias included, to 0.1%",
    {name: each for name, each in STEPPED.items() if name != "Heston digital, Feller broken"},
    {"Smoothed(Sobol)": for_timing(Smoothed("sobol")), "Sobol": for_timing("sobol")},
    es.Budget(2**21, rtol=1e-3),
)

early_exercise = calibration(
    "Bermudans between both bounds, to 1%",
    BERMUDANS,
    {"LSM": for_timing(LSM(upper=True))},
    es.Budget(rtol=1e-2),
)
