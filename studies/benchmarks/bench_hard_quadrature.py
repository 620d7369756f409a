"""The automatic method against SciPy's quad and cubature, on hard integrals over a line.

Every contender gets the same NumPy function; quad calls it with one point at a time. A last row
gives quad the function rewritten for Python floats, which is the fastest that it can be used.
"""

import math
import sys
import warnings
from pathlib import Path

import numpy as np
from harness import Scoreboard, best_times
from scipy import integrate

import estimand as es

sys.path.append(str(Path(__file__).parents[1] / "calibration"))
from published import low_dimensional

RTOL = 1e-6
ON_FLOATS = {
    "x^-0.5": lambda x: 1 / math.sqrt(x),
    "x^-0.9": lambda x: x**-0.9,
    "log x": math.log,
    "x^-1.5 to infinity": lambda x: x**-1.5,
    "step": lambda x: float(x > 0.3),
    "step times exp": lambda x: math.exp(x) if x > 0.3 else 0.0,
    "cos 100 x": lambda x: math.cos(100 * x),
    "cos 1000 x": lambda x: math.cos(1000 * x),
    "damped wave": lambda x: math.cos(10 * x) * math.exp(-x),
}


def ours(problem):
    result = es.estimate(problem, rtol=RTOL, seed=1, threads=1)
    return result.value, result.calls


def quad(problem, f=None):
    f = f or (lambda x: problem.f(np.array([[x]]))[0])
    found = integrate.quad(f, *problem.bounds[0], epsabs=0, epsrel=RTOL, limit=1000, full_output=1)
    return found[0], found[2]["neval"]


def cubature(problem):
    sizes = []

    def f(x):
        sizes.append(len(x))
        return problem.f(x).astype(float)

    low, high = problem.bounds[0]
    return integrate.cubature(f, [low], [high], rtol=RTOL, max_subdivisions=1000).estimate, sum(
        sizes
    )


def race(board, name, peer, problems, *, at_least=None, each=False):
    """Show the geometric means over the problems that the peer gets right."""
    ratios, wrong = [], []
    for label, known in problems.items():
        contenders = (lambda k=known, n=label: peer(k.problem, n), lambda k=known: ours(k.problem))
        (value, peer_calls), (_, calls) = (contender() for contender in contenders)
        if not abs(value - known.value) <= RTOL * abs(known.value):
            wrong.append(label)
            continue
        theirs, own = best_times(*contenders, rounds=7)
        ratios.append((theirs / own, calls / peer_calls))
        if each:
            note = (
                f"{1e3 * own:.2f} ms, {calls:,} calls; {1e3 * theirs:.2f} ms, {peer_calls:,} calls"
            )
            board.show(f"  {label}", theirs / own, note=note)
    speed, calls = np.exp(np.log(ratios).mean(axis=0))
    note = f"{calls:.1f} times the calls; wrong on {len(wrong)} of {len(problems)}: {wrong}"
    board.show(f"times faster than {name}", speed, at_least=at_least, note=note)


def main():
    warnings.simplefilter("ignore", RuntimeWarning)  # The spikes' cosh overflows, harmlessly.
    problems = {name: known for name, known in low_dimensional().items() if known.problem.dim == 1}
    board = Scoreboard(f"Hard integrals on a line, to {RTOL:g}, with no method named")
    misses = [abs(ours(k.problem)[0] / k.value - 1) > RTOL for k in problems.values()]
    board.show("problems that we get wrong", sum(misses), at_most=0)
    race(board, "quad", lambda problem, _: quad(problem), problems, at_least=1, each=True)
    race(board, "cubature", lambda problem, _: cubature(problem), problems, at_least=1)
    rewritten = {name: problems[name] for name in ON_FLOATS}
    race(board, "quad on floats", lambda problem, name: quad(problem, ON_FLOATS[name]), rewritten)
    board.finish()


if __name__ == "__main__":
    main()
