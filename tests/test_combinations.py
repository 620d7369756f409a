"""Problems x estimators x samplers x bases x solvers: each is right, or refuses at once.

Intervals are taken at 1 - 1e-7, so a sound suite of some thousands fails under once in 1,000 seeds.
Running this file as a script rewrites the table in docs/combinations.md.
"""

import itertools
import math
import warnings
from pathlib import Path
from unittest import mock

import attrs
import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand.plugin import Combination, Run, Transformed

PAGE = Path(__file__).parents[1] / "docs" / "combinations.md"
CALLS = []


def counted(f):
    return lambda x: CALLS.append(len(x)) or f(x)


def with_exact(option):
    return option, es.exact(option)


@attrs.frozen
class Complement(Transformed):
    def evaluate(self, noise):
        return 1 - self.inner.evaluate(noise)


EULER = es.BlackScholes(100, 0.6, scheme="euler")  # One step is 0.12 off at the money.
DIGITALS = [es.Option(EULER, es.DigitalCall(strike), 1) for strike in (100, 300)]
ONE = es.BlackScholes(100, 0.2, rate=0.05)
HESTON = es.Heston(100, 0.04, 1.0, 0.0025, 0.1, -0.9)
OWN = es.Diffusion(1, lambda t, x: -x, lambda t, x: 0.5 + 0 * x)
RISING = es.Curve([0.5, 1], [0.03, 0.06])
POINTS = np.random.default_rng(0).normal(size=(2048, 2))

PROBLEMS = {
    "Integral": (es.Integral(counted(lambda x: np.exp(x.sum(1))), 2), math.expm1(1) ** 2),
    "Expectation": (
        es.Expectation(
            counted(lambda x: np.cos(x[:, :1] * [1, 2]) * x[:, 1:]), [stats.norm(), stats.expon()]
        ),
        np.exp([-0.5, -2]),
    ),
    "Observed": (es.Observed(POINTS, np.cos(POINTS.sum(1)), [stats.norm()] * 2), math.exp(-1)),
    "Asian": (es.Option(ONE, es.Call(100, on=es.Average()), 1, dates=2), 8.1111829764),
    "Best of 2": (
        es.Option(es.BlackScholes([100, 100], 0.4, corr=0.5), es.Call(0, on=es.Best()), 1),
        115.8519418878,
    ),
    # Two Euler steps end in a normal law of mean 1/4 and variance 5/32.
    "Diffusion, 2 steps": (
        es.Option(OWN, es.DigitalCall(0), 1, steps=2),
        stats.norm.cdf(0.25 / (5 / 32) ** 0.5),
    ),
    "Heston, open steps": with_exact(es.Option(HESTON, es.Call(100), 0.25)),
    "Transformed, open steps": (Complement(DIGITALS[0]), stats.norm.cdf(0.3)),
    "Combination, open steps": (
        Combination(DIGITALS, (1, -1)),
        stats.norm.cdf(-0.3) - stats.norm.cdf(-0.3 - math.log(3) / 0.6),
    ),
    # Listed payoffs share one sample, which keeps these columns cheap.
    "Continuous barriers, lookback": with_exact(
        es.Option(
            ONE,
            [
                es.KnockOut(es.Call(100), below=85, rebate=3, continuous=True),
                es.KnockIn(es.Put(100), below=90, above=120, rebate=1, continuous=True),
                es.Call(es.Minimum(continuous=True)),
            ],
            1,
        )
    ),
    "Forward start, past fixings": with_exact(
        es.Option(
            ONE, [es.Call(es.Fixing(0.5)), es.Put(100, on=es.GeometricAverage([95]))], 1, dates=2
        )
    ),
    "Autocallable": with_exact(
        es.Option(ONE, es.Autocallable(100, 1, [1.04, 1.08], 0.9), 1, dates=2)
    ),
    "Greeks": with_exact(es.Greeks(es.Option(ONE, es.Call(100), 1), ["delta", "gamma"])),
    "Bermudan": with_exact(es.Bermudan(es.BlackScholes(36, 0.2, rate=0.06), es.Put(40), 1, 3)),
    "American": with_exact(es.American(es.BlackScholes(36, 0.2, rate=RISING), es.Put(40), 1)),
    "Curves, cash dividend": with_exact(
        es.Option(
            es.BlackScholes(
                100, es.Curve([0.3, 1], [0.3, 0.2]), rate=RISING, cash_dividends={0.4: 3}
            ),
            es.Call(100),
            1,
        )
    ),
}
# These differ from the Asian only in their payoffs, so they skip the rest of the full cross.
ROWS_ONLY = {
    "Greeks",
    "Continuous barriers, lookback",
    "Forward start, past fixings",
    "Autocallable",
}

SAMPLERS = ["random", "sobol", "lattice", "halton", "weighted"]
SOLVERS = ["auto", "qr", "cg", "rek", "block-rek"]
BASES = [
    *(family(2) for family in (es.Legendre, es.Chebyshev, es.Hermite, es.Laguerre)),
    es.Polynomials(2),
    es.Monomials(1),
    es.Exponentials([2]),
]
# The last two bases are so ill-conditioned that Kaczmarz's method would run to its own limit.
ITERATIONS = {"rek": 20_000, "block-rek": 100}


def methods():
    """Each method, under the label of its row in the table; None for the rest of a full cross."""
    make = es.make
    yield "no method named", None
    for sampler, antithetic in itertools.product(SAMPLERS, (False, True)):
        shown = not antithetic or sampler == "random"
        label = f"MonteCarlo({sampler!r}{', antithetic=True' * antithetic})"
        yield shown and label, es.MonteCarlo(sampler, antithetic=antithetic)
    for basis, sampler, solver in itertools.product(BASES, SAMPLERS, SOLVERS):
        varied = {
            "basis": basis != BASES[0],
            "sampler": sampler != "random",
            "solver": solver != "auto",
        }
        given = {"sampler": sampler, "solver": solver}
        settings = "".join(f", {name}={value!r}" for name, value in given.items() if varied[name])
        label = f"MCLS({type(basis).__name__}{settings})"
        if basis in BASES[-2:] and solver in ITERATIONS:
            solver = make(solver, max_iterations=ITERATIONS[solver])
        yield sum(varied.values()) <= 1 and label, es.MCLS(basis, sampler, solver)
    from estimand_stacked import PiecewiseLinear

    for fitter, sampler in itertools.product([None, PiecewiseLinear(), *BASES], SAMPLERS):
        label = f"Stacked({type(fitter).__name__ if fitter else ''})"
        yield sampler == "random" and label, make("stacked", fitter=fitter, sampler=sampler)
    for basis in [None, *BASES]:
        name = type(basis).__name__ if basis else ""
        yield basis in (None, *BASES[1:3]) and f"SALT({name})", make("salt", basis=basis)
        yield basis is None and "LSM()", make("lsm", basis=basis, upper=True)
    for basis in BASES:
        first = basis == BASES[0]
        yield first and "NaiveProjection(Legendre)", make("naive-projection", basis=basis)
        yield first and "AdaptiveMCLS(Legendre)", make("adaptive-mcls", basis=basis, growth="sqrt")
    for sampler, solver in itertools.product(SAMPLERS[1:], ["qr", "cg"]):
        yield None, make("lsm", sampler=sampler, solver=solver, upper=True)
    yield "RandomTree", make("random-tree", branches=8)
    rules = {
        "TensorGauss": es.TensorGauss(),
        "AdaptiveSparseGrid": make("asgq"),
        "Smolyak": make("smolyak", level=2),
        "Subdivision": make("subdivision"),
    }
    yield from rules.items()
    inner = {
        "MonteCarlo": "random",
        "Sobol": "sobol",
        "MCLS": es.MCLS(es.Hermite(2)),
        "Stacked": "stacked",
        "AdaptiveSparseGrid": "asgq",
    }
    for wrapper, (name, method) in itertools.product(
        ["smoothed", "richardson", "multilevel"], inner.items()
    ):
        yield f"{wrapper.title()}({name})", make(wrapper, method=method)
    yield "DoubleExponential(Sobol)", make("double-exponential")
    yield None, make("double-exponential", method="stacked")
    # On open steps it starts from a finer grid, where a quadratic has more terms than n allows.
    for name, method in {**inner, "MCLS": es.MCLS(es.Hermite(1))}.items():
        yield f"Importance({name})", make("importance", method=method)
    yield "Smoothed(Importance(Sobol))", make("smoothed", method="importance")
    yield "Richardson(Smoothed(Sobol))", es.Richardson(make("smoothed", method="sobol"))
    yield "Smoothed(Richardson(Sobol))", make("smoothed", method=es.Richardson("sobol"))


def outcome(name, method):
    """ "yes", "no" for a refusal before any work, or what went wrong."""
    problem, truth = PROBLEMS[name]
    CALLS.clear()
    with (
        mock.patch.object(Run, "map", autospec=True, side_effect=Run.map) as blocks,
        warnings.catch_warnings(action="ignore", category=es.AccuracyWarning),
    ):
        try:
            result = es.estimate(problem, method, n=2048, seed=1, threads=1, confidence=1 - 1e-7)
        except es.Unsupported as refusal:
            return f"refused after work: {refusal}" if CALLS or blocks.called else "no"
    if name == "Diffusion, 2 steps" and "Richardson" in repr(method):
        truth = 2 * truth - 0.5  # One step ends in a law that is symmetric about 0.
    if name == "Bermudan" and result.upper is None:  # A lower bound, by a policy within 1%.
        truth = min(truth, result.value) if result.value > 0.99 * truth else truth
    low, high = np.add(result.interval[0], -1e-9), np.add(result.interval[1], 1e-9)  # Its digits.
    if np.all((low <= truth) & (truth <= high)) and np.all(np.isfinite(result.error)):
        return "yes"
    return f"{result} is not {truth}: {result.warnings}"


def column(name):
    tried = [(label, method) for label, method in methods() if label or name not in ROWS_ONLY]
    found = [(label, method, outcome(name, method)) for label, method in tried]
    faults = [
        f"{method}: {verdict}" for _, method, verdict in found if verdict not in ("yes", "no")
    ]
    return {label: verdict for label, _, verdict in found if label}, faults


def documented(name):
    rows = [
        line.strip("| ").split(" | ")
        for line in PAGE.read_text("utf-8").splitlines()
        if line[:2] == "| "
    ]
    place = rows[0].index(name)
    return {row[0].strip("`"): row[place] for row in rows[1:]}


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_method_agrees_or_refuses_as_documented(name):
    verdicts, faults = column(name)
    assert faults == []
    assert verdicts == documented(name)


if __name__ == "__main__":
    columns = {name: column(name) for name in PROBLEMS}
    if faults := [f"{name}, {fault}" for name, (_, found) in columns.items() for fault in found]:
        raise SystemExit("\n".join(faults))
    lines = [f"| method | {' | '.join(PROBLEMS)} |", "|---" * (len(PROBLEMS) + 1) + "|"]
    for label in columns["Integral"][0]:
        lines.append(f"| `{label}` | {' | '.join(each[label] for each, _ in columns.values())} |")
    introduction = PAGE.read_text("utf-8").partition("| method |")[0]
    PAGE.write_text(introduction + "\n".join(lines) + "\n", "utf-8")
