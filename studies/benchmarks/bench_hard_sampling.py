"""Peaks against vegas, and rare events against OpenTURNS, with no method named on our side.

The problems are the calibration's, at their tight tolerances. Each contestant gets the same NumPy
function, in batches, and stops at the same 95% error. A peer is right if it ends within twice the
tolerance on nearly every seed. Only those problems count in the ratios.

Words on the command line select the problems whose names contain one of them.
"""

import math
import sys
import time
import warnings
from pathlib import Path

import gvar
import numpy as np
import openturns as ot
import vegas
from harness import Scoreboard
from scipy import special, stats
from threadpoolctl import threadpool_limits

import estimand as es

sys.path.insert(0, str(Path(__file__).parents[1] / "calibration"))
from published import PUBLISHED, evidence, failures, peaks

ot.TBB.Disable()
ot.Log.Show(ot.Log.NONE)

SEEDS, LEAST_RIGHT = range(1, 6), 4
MAX_CALLS, Z = 2**22, 1.96


def ours(known, seed):
    result = es.estimate(known.problem, rtol=known.tight, n=MAX_CALLS, seed=seed, threads=1)
    return result.value if result.converged else math.nan, result.calls


def with_vegas(known, seed):
    """As its tutorial advises: five passes adapt the map, and five more are kept.

    The kept ones grow until they meet the tolerance, and the map goes on adapting. Inputs with laws
    of their own come from the unit cube through their quantiles.
    """
    problem, calls = known.problem, 0
    bounds = getattr(problem, "bounds", None) or problem.noise.dim * [(0, 1)]

    @vegas.lbatchintegrand
    def f(x):
        nonlocal calls
        calls += len(x)
        if isinstance(problem, es.Expectation):
            x = problem.inputs(np.where(problem.noise.mask, special.ndtri(x), x))
        return problem.f(x)

    gvar.ranseed(seed)
    integrator, size = vegas.Integrator(bounds), 1000
    integrator(f, nitn=5, neval=size)
    while calls + 5 * size <= MAX_CALLS:
        result = integrator(f, nitn=5, neval=size)
        ratio = Z * result.sdev / (known.tight * abs(result.mean) or math.nan)
        if ratio <= 1 and result.Q > 0.01:  # A smaller Q means that the passes disagree.
            return result.mean, calls
        size = int(size * np.clip(np.nan_to_num(1.1 * ratio**2, nan=8), 1.5, 8))
    return math.nan, calls


def in_openturns(law):
    if hasattr(law, "cov"):
        return ot.Normal(law.mean, ot.CovarianceMatrix(law.cov))
    name, mean, sd = law.dist.name, law.mean(), law.std()
    if name == "weibull_min":
        return ot.WeibullMin(law.args[2], law.args[0], law.args[1])
    return {
        "norm": lambda: ot.Normal(mean, sd),
        "lognorm": lambda: ot.LogNormalMuSigma(mean, sd).getDistribution(),
        "gumbel_r": lambda: ot.GumbelMuSigma(mean, sd).getDistribution(),
        "expon": lambda: ot.Exponential(1 / mean),
    }[name]()


def with_openturns(known, seed, law, solver):
    """FORM from the mean, then importance sampling about its design point, in blocks."""
    calls = 0

    def phi(x):
        nonlocal calls
        calls += len(x)
        return known.problem.f.phi(np.asarray(x))[:, np.newaxis]

    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(law.getDimension(), 1, func_sample=phi)
    output = ot.CompositeRandomVector(function, ot.RandomVector(law))
    event, optimiser = ot.ThresholdEvent(output, ot.Greater(), 0.0), solver()
    optimiser.setStartingPoint(law.getMean())
    optimiser.setMaximumCallsNumber(10_000)
    try:
        form = ot.FORM(optimiser, event)
        form.run()
        sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
        sampling.setBlockSize(1000)
        sampling.setMaximumOuterSampling(MAX_CALLS // 1000)
        sampling.setMaximumCoefficientOfVariation(known.tight / Z)
        sampling.setMaximumTimeDuration(5.0)
        sampling.run()
    except (RuntimeError, TypeError):  # FORM found no design point.
        return math.nan, calls
    result = sampling.getResult()
    met = 0 < result.getCoefficientOfVariation() <= known.tight / Z
    return result.getProbabilityEstimate() if met else math.nan, calls


def measured(known, contestant, *settings):
    """The median CPU seconds and calls; None if too many seeds are wrong."""
    runs, wrong = [], 0
    contestant(known, 0, *settings)  # A warm-up.
    for seed in SEEDS:
        began = time.process_time()
        value, calls = contestant(known, seed, *settings)
        runs.append((time.process_time() - began, calls))
        wrong += not abs(value / known.value - 1) <= 2 * known.tight
        if wrong > len(SEEDS) - LEAST_RIGHT:
            return None
    return np.median(runs, axis=0)


def best_of_openturns(known):
    """With whichever of its two usual optimisers is faster, among those that are right."""
    laws = [in_openturns(law) for law in known.problem.laws.given]
    law = laws[0] if len(laws) == 1 else ot.JointDistribution(laws)
    found = [measured(known, with_openturns, law, each) for each in (ot.AbdoRackwitz, ot.Cobyla)]
    return min((each for each in found if each is not None), key=lambda each: each[0], default=None)


def race(board, title, problems, peer, target):
    ratios, wrong, ours_wrong = [], 0, 0
    for name, known in problems.items():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        own, other = measured(known, ours), peer(known)
        wrong, ours_wrong = wrong + (other is None), ours_wrong + (own is None)
        if own is not None and other is not None:
            ratios.append(other / own)
        cells = (
            f"{'wrong':>27}" if each is None else f"{1e3 * each[0]:8.1f} ms {each[1]:9,.0f} calls"
            for each in (own, other)
        )
        print(f"    {name:<30}", *cells, flush=True)
    if ratios:
        seconds, calls = stats.gmean(ratios)
        note = f"{calls:.2g} times fewer calls; the peer is wrong on {wrong} more"
        board.show(f"{title}: times faster on {len(ratios)}", seconds, at_least=target, note=note)
        board.show(f"{title}: problems that Estimand gets wrong", ours_wrong, at_most=0)


if __name__ == "__main__":
    board = Scoreboard("Hard sampling problems: Estimand, then the peer")
    genz = {name: known for name, known in PUBLISHED.items() if name.startswith("Genz")}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        integrals = {**peaks(), **genz, **evidence()}
        race(board, "peaks, Genz, evidence; vegas", integrals, lambda k: measured(k, with_vegas), 3)
        race(board, "events; OpenTURNS", failures(), best_of_openturns, 2)
    board.finish()
