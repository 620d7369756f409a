"""Whether the error bar holds with no method named, on other people's problems and awkward ones."""

from contracts import AWKWARD, TOLERANCES
from greeks import GREEKS
from measures import SEEDS, can_judge, coverage, groups, silent_misses, trusted, warned, width
from published import PUBLISHED, Known, low_dimensional

import estimand as es

CAP = 2**20  # A run that needs more gives a warning. A higher cap would make this take hours.


def judged(results, figure):
    """A figure for each problem and tolerance that has enough runs without a warning."""
    return [figure(rows) for rows in groups(results).values() if can_judge(trusted(rows))]


def by_problem(results):
    return [
        {
            "problem": problem,
            "tolerance": tolerance,
            "warned": warned(rows),
            "coverage": coverage(rows) if trusted(rows) else "-",
            "silent misses": silent_misses(rows),
            "bar over RMSE": width(rows) or "-",
            "milliseconds": 1e3 * rows.median("seconds"),
        }
        for (problem, tolerance), rows in groups(results).items()
    ]


def overall(results):
    figures = {"warned": warned, "coverage": coverage, "silent misses": silent_misses}
    return [{"runs": len(results.rows)} | {name: f(results) for name, f in figures.items()}]


CLAIMS = [
    es.Claim("Coverage is at least 94% overall", coverage, at_least=0.94),
    es.Claim("And 90% on every problem", lambda r: min(judged(r, coverage)), at_least=0.9),
    es.Claim("Under 0.3% of runs miss silently", silent_misses, at_most=0.003),
    es.Claim(
        "And under 2% on any problem",
        lambda r: max(map(silent_misses, groups(r).values())),
        at_most=0.0199,
    ),
    es.Claim("No median bar passes 4 times the RMSE", lambda r: max(judged(r, width)), at_most=4),
]


def calibration(title, problems, also=()):
    """Each problem at its loose and its tight tolerance, and at any further (name, rtol)."""
    pairs = [(name, rtol) for name, each in problems.items() for rtol in (each.loose, each.tight)]
    names = {}
    for name, rtol in sorted([*pairs, *also], key=lambda pair: -pair[1]):
        names.setdefault(rtol, []).append(name)
    return es.Study(
        title=title,
        problems={name: each.problem for name, each in problems.items()},
        references={name: each.value for name, each in problems.items()},
        methods={
            f"rtol {rtol:g}": es.Only(None, problems=listed, budgets=[es.Budget(CAP, rtol=rtol)])
            for rtol, listed in names.items()
        },
        repeats=SEEDS,
        seed=1,
        claims=CLAIMS,
        tables={"All runs": overall, "Each problem": by_problem},
    )


published = calibration(
    "Other projects' test sets", PUBLISHED, [(name, 1e-6) for name in low_dimensional()]
)

awkward = calibration(
    "Contracts with awkward parameters",
    {name: Known(*each, *TOLERANCES[name]) for name, each in AWKWARD.items()},
)

derivatives = calibration(
    "Greeks and other derivatives",
    {name: Known(*known, loose, tight) for name, (known, loose, tight) in GREEKS.items()},
)
