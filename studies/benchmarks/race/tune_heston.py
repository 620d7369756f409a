"""Find the peers' fastest settings for the Heston rows: ``python -m race.tune_heston [ROW ...]``.

The peers cannot bound their time steps' bias, so it is measured for them against the true price,
free of charge. For each scheme and number of steps:

1. A long run gives the bias. One standard error is taken off it, in the peer's favour.
2. The rest of the tolerance is left for the peer's own 95% bound. QMCPy is asked for that, by each
   of its two stopping rules. pyfeng has none, and is given the paths that just reach it.
3. The setting's time is the median over seeds; pyfeng's is a short run's, scaled to those paths.
4. QMCPy's rules can stop too soon, so it is asked for less while too many seeds miss the price.

More steps are tried until the time has doubled from the scheme's best. Each peer's fastest setting
is printed, to be copied into `table.py`.
"""

import functools
import math
import statistics
import sys
import time

import qmcpy
from threadpoolctl import threadpool_limits

from race import cases, with_pyfeng, with_qmcpy
from race.table import excusable_misses

ROWS = {
    "P3": ("1", True, 1e-3),
    "P4": ("1", False, 1e-3),
    "P3-fine": ("1", True, 1e-4),
    "P4-fine": ("1", False, 1e-4),
    "H2.6": ("2.6", False, 1e-3),
    "H0.3": ("0.3", False, 1e-3),
}
STEPS = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128)
LEAST_SHARE = 0.15  # Of the tolerance: a bias that leaves less cannot give the fastest run.
PILOT_PATHS = 2**21


def trial(function, seeds, **settings):
    """The median time and the values, on as many of the seeds as fit in two seconds."""
    times, values = [], []
    for seed in range(101, 101 + seeds):  # Not the race's seeds.
        began = time.process_time()
        values.append(function(seed, **settings)[0])
        times.append(time.process_time() - began)
        if sum(times) > 2:
            break
    return statistics.median(times), values


@functools.cache
def qmcpy_pilot(model, digital, scheme, steps):
    nets = (qmcpy.DigitalNetB2(steps, seed=seed, order="GRAY") for seed in range(8))
    means = [with_qmcpy.heston_integrand(net, model, digital, scheme)(2**15).mean() for net in nets]
    return statistics.mean(means), statistics.stdev(means) / len(means) ** 0.5


def qmcpy_settings(allowed, stderr, misses, **problem):
    for rule in ("walsh", "student"):
        for share in (1, 0.7, 0.5, 0.35):
            settings = {"rule": rule, "allowed": float(f"{share * allowed:.3g}")}
            seconds, values = trial(with_qmcpy.heston, 100, **problem, **settings)
            if sound := misses(values) <= excusable_misses(len(values)):
                break
        yield seconds if sound else math.inf, settings


@functools.cache
def pyfeng_pilot(**problem):
    value, bound = with_pyfeng.heston(100, **problem, paths=PILOT_PATHS)
    return value, bound / 1.96


def pyfeng_settings(allowed, stderr, misses, **problem):
    paths = math.ceil(PILOT_PATHS * (1.96 * stderr / allowed) ** 2)
    timed = min(paths, 2**16)
    seconds, _ = trial(with_pyfeng.heston, 5, **problem, paths=timed)
    yield seconds * paths / timed, {"paths": paths}


def fastest(model, digital, rtol, scheme, pilot, candidates, most_steps):
    truth, best = cases.HESTON_VALUES[model, digital], (math.inf, None)

    def misses(values):
        return sum(abs(value - truth) > rtol * truth for value in values)

    for steps in (count for count in STEPS if count <= most_steps):
        problem = {"model": model, "digital": digital, "scheme": scheme, "steps": steps}
        value, stderr = pilot(**problem)
        allowed = rtol * truth - max(abs(value - truth) - stderr, 0)
        if not allowed >= LEAST_SHARE * rtol * truth:
            continue
        found = candidates(allowed, stderr, misses, **problem)
        seconds, settings = min(found, key=lambda pair: pair[0])
        print(f"    {scheme}, {steps} steps: bias {value - truth:.1e}, {seconds:.3g} s", flush=True)
        if seconds < best[0]:
            best = seconds, {"scheme": scheme, "steps": steps, **settings}
        elif math.inf > seconds > 2 * best[0]:
            break
    return best


def main(names):
    peers = (
        ("QMCPy", with_qmcpy.SCHEMES, qmcpy_pilot, qmcpy_settings, 128),
        ("pyfeng", with_pyfeng.SCHEMES, pyfeng_pilot, pyfeng_settings, 32),
    )
    for name in names:
        for peer, schemes, *search in peers:
            found = [fastest(*ROWS[name], scheme, *search) for scheme in schemes]
            seconds, settings = min(found, key=lambda pair: pair[0])
            print(f"{name}, {peer}: {seconds:.3g} s with {settings}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:] or ROWS)
