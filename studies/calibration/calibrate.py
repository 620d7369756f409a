"""Whether 95% intervals cover, and how near the automatic method comes to the best."""

import math

import numpy as np
from catalogue import BERMUDANS, INTEGRALS, OPTIONS, STEPPED

import estimand as es
from estimand_lsm import LSM
from estimand_smoothing_asgq import Smoothed

SEEDS = 200
EUROPEAN = {**INTEGRALS, **OPTIONS, **STEPPED}
AUTO = "automatic"
LEAST_RUNS = 50  # Fewer unwarned runs than this cannot show a coverage of 88%.


def groups(results):
    """The runs of each problem and method, without those that were skipped."""
    return results.select(status="ok").by("problem", "method")


def trusted(rows):
    return [row for row in rows if not row.warnings]


def coverage(rows):
    return float(np.mean([row.covered for row in trusted(rows)]))


def by_method(results):
    return {name: rows for (name,), rows in results.select(status="ok").by("method").items()}


def overall_coverage(results):
    return {name: coverage(rows) for name, rows in by_method(results).items() if trusted(rows)}


def per_problem(results, method, figure):
    return {
        problem: figure(rows)
        for (problem, name), rows in groups(results).items()
        if name == method and len(trusted(rows)) >= LEAST_RUNS
    }


def width(rows):
    """The median error bar over the RMSE; 0 where the bar is not statistical."""
    kept = [row for row in trusted(rows) if row.stderr and row.error > 1e-10 * abs(row.value)]
    if len(kept) < LEAST_RUNS:
        return 0.0
    rmse = math.sqrt(np.mean([row.deviation**2 for row in kept]))
    return float(np.median([row.error for row in kept]) / rmse)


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
            "warned": 1 - len(trusted(rows)) / len(rows.rows),
            "coverage": overall.get(name, "-"),
            "least on a problem": least.get(name, "-"),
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
                    "warned": 1 - len(trusted(rows)) / len(rows.rows),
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


def few_seeds(method, problems):
    """A deterministic rule varies only in its random cross-check."""
    return es.Only(method, problems=list(problems), repeats=10)


loose = calibration(
    "Every estimator, to 1%",
    EUROPEAN,
    {
        "MonteCarlo": es.MonteCarlo(),
        "Sobol": "sobol",
        "Lattice": "lattice",
        "Halton": es.Only("halton", problems=[*INTEGRALS, *OPTIONS]),
        "MCLS": es.MCLS(es.Polynomials(2)),
        "Stacked": es.Only("stacked", problems=[*INTEGRALS, *OPTIONS]),
        "SALT": es.Only("salt", problems=list(INTEGRALS)),
        "AdaptiveMCLS": es.Only(
            es.make("adaptive-mcls", basis=es.Legendre(4), growth="sqrt"), problems=list(INTEGRALS)
        ),
        "Richardson(Sobol)": es.Richardson("sobol"),
        "Smoothed(Sobol)": Smoothed("sobol"),
        "Smoothed(AdaptiveSparseGrid)": few_seeds(Smoothed("asgq"), OPTIONS),
        "AdaptiveSparseGrid": few_seeds("asgq", {**INTEGRALS, **OPTIONS}),
    },
    es.Budget(2**20, rtol=1e-2),
)

tight = calibration(
    "The fastest estimators, to 0.05%",
    {name: each for name, each in EUROPEAN.items() if name not in ("rare event", *STEPPED)},
    {
        "Sobol": es.Only("sobol", repeats=10),
        "Lattice": es.Only("lattice", repeats=10),
        "Smoothed(Sobol)": es.Only(Smoothed("sobol"), repeats=10),
        "Smoothed(AdaptiveSparseGrid)": few_seeds(Smoothed("asgq"), OPTIONS),
        "AdaptiveSparseGrid": few_seeds("asgq", INTEGRALS.keys() - {"rare event"}),
    },
    es.Budget(2**22, rtol=5e-4),
)

early_exercise = calibration(
    "Bermudans between both bounds, to 1%",
    BERMUDANS,
    {"LSM": es.Only(LSM(upper=True), repeats=50)},
    es.Budget(rtol=1e-2),
)
