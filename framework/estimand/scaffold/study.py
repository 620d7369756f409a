"""The study file that ``estimand new study`` writes."""

from pathlib import Path

from estimand.core.errors import InvalidInput

_TEMPLATE = '''\
"""Run this study with ``estimand run``. Add ``--full`` for the larger size."""

import estimand as es

model = es.BlackScholes(spot=100, vol=0.2, rate=0.05)


def call(strike):
    return es.Option(model, es.Call(strike), maturity=1.0)


def narrowing(results):
    """For each problem, how many times narrower the fit makes the interval."""
    return {
        name: part.mean("error", method="plain") / part.mean("error", method="degree 3")
        for name, part in results.select(budget=10**4).by("problem").items()
    }


study = es.Study(
    title=TITLE,
    problems=es.sweep("strike {strike}", call, strike=[90, 110]),
    methods={"plain": es.MonteCarlo(), "degree 3": es.MCLS(es.Polynomials(3))},
    budgets=[10**3, 10**4],  # Sample sizes, or es.Budget(atol=...).
    repeats=10,
    seed=1,
    full={"budgets": [10**3, 10**4, 10**5, 10**6], "repeats": 100},
    claims=[
        es.Claim("The fit narrows the interval threefold", narrowing, at_least=3),
        es.Claim("Most intervals hold the exact price", lambda r: r.coverage(), at_least=0.8),
    ],
)
'''


def write_study(name: str, folder: Path) -> list[Path]:
    """Write ``NAME.py`` under a folder, never over a file that exists, and return its path."""
    if not Path(name).name.removesuffix(".py").strip(". "):
        raise InvalidInput(f"NAME must name a file, such as my_study; got {name!r}.")
    path = folder / f"{name.removesuffix('.py')}.py"
    title = path.stem.replace("_", " ").strip() or path.stem
    literal = repr(title) if '"' in title or "'" in title else repr(title).replace("'", '"')
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(_TEMPLATE.replace("TITLE", literal))
    except OSError as error:
        raise InvalidInput(f"Cannot write {path}: {error.strerror}. Choose another name.") from None
    return [path]
