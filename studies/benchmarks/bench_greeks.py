"""What a Greek costs beside its price, and a race with pathwise derivatives in JAX."""

import os
import statistics
import time
import warnings

import numpy as np
from harness import Scoreboard
from scipy import special, stats
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

import estimand as es

SPOT, VOL, RATE, DIVIDEND, STRIKE, DATES = 100.0, 0.25, 0.05, 0.02, 100.0, 12
SEEDS, REPLICATES = 7, 16
JAX_BLOCK = 2**12  # The points of one call. Its arrays then stay in the processor's cache.


def market():
    return es.BlackScholes(SPOT, VOL, rate=RATE, dividend=DIVIDEND)


def asian():
    return es.Option(market(), es.Call(STRIKE, on=es.Average()), 1.0, dates=DATES)


def digital():
    return es.Option(market(), es.DigitalCall(105), 1.0)


def basket():
    model = es.BlackScholes([100] * 4, 0.4, corr=0.3)
    return es.Option(model, es.Call(100, on=es.Basket([0.25] * 4)), 1.0)


def heston_digital():
    model = es.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, rate=RATE, dividend=DIVIDEND)
    return es.Option(model, es.DigitalCall(100), 1.0)


# The contract, the tolerance, the Greeks that are timed one by one, and the target for each.
CASES = {
    "Asian": (asian, 1e-4, ("delta", "gamma", "vega"), 5),
    "Digital": (digital, 1e-4, ("delta", "gamma", "vega"), 5),
    "Basket of four": (basket, 1e-4, ("delta",), 8),
    "Heston digital": (heston_digital, 1e-3, ("delta",), 4),
}


def median_time(run, seeds=SEEDS):
    """The median processor seconds of ``run(seed)`` after a warm-up, and its last result."""
    seconds = []
    with threadpool_limits(1):
        for seed in range(seeds + 1):
            began = time.process_time()
            result = run(seed)
            seconds.append(time.process_time() - began)
    return statistics.median(seconds[1:]), result


def ours(build, rtol, names=None):
    """Each run builds its contract afresh."""

    def run(seed):
        problem = build() if names is None else es.Greeks(build(), names)
        return es.estimate(problem, rtol=rtol, seed=seed, threads=1)

    return median_time(run)


def with_jax(rtol):
    """The Asian's delta and vega by automatic differentiation, as an expert would write it.

    The paths come from principal components of scrambled Sobol' points. The function is compiled
    once, outside the timing, and the sample doubles until both 95% intervals are narrow enough.
    """
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax

    jax.config.update("jax_enable_x64", True)
    times = np.arange(1, DATES + 1) / DATES
    variances, axes = np.linalg.eigh(np.minimum.outer(times, times))
    loadings = (axes * np.sqrt(variances))[:, ::-1].T

    def total(parameters, normals):
        spot, vol = parameters
        logs = (RATE - DIVIDEND - vol**2 / 2) * times + vol * (normals @ loadings)
        average = spot * jax.numpy.exp(logs).mean(axis=1)
        return np.exp(-RATE) * jax.numpy.maximum(average - STRIKE, 0).sum()

    gradient, at = jax.jit(jax.grad(total)), np.array([SPOT, VOL])
    quantile = stats.t.ppf(0.975, REPLICATES - 1)

    def run(seed):
        engines = [qmc.Sobol(DATES, bits=52, seed=REPLICATES * seed + k) for k in range(REPLICATES)]
        sums, blocks = np.zeros((REPLICATES, 2)), 0
        while True:
            more = max(blocks, 1)
            for row, engine in zip(sums, engines, strict=True):
                for _ in range(more):
                    row += np.asarray(gradient(at, special.ndtri(engine.random(JAX_BLOCK))))
            blocks += more
            means = sums / (blocks * JAX_BLOCK)
            errors = quantile * means.std(axis=0, ddof=1) / REPLICATES**0.5
            if np.all(errors <= rtol * np.abs(means.mean(axis=0))):
                return means.mean(axis=0)

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of Sobol's balance.
        return median_time(run, seeds=5)


def main():
    board = Scoreboard("Greeks: times the price's time at the same tolerance, on one thread")
    for name, (build, rtol, greeks, most) in CASES.items():
        price, _ = ours(build, rtol)
        for greek in greeks:
            seconds, _ = ours(build, rtol, greek)
            note = f"{1e3 * seconds:.1f} ms against {1e3 * price:.1f} ms"
            board.show(f"{name}, {greek}, to {rtol:g}", seconds / price, at_most=most, note=note)
    seconds, result = ours(asian, 1e-4, ["delta", "vega"])
    theirs, values = with_jax(1e-4)
    if not np.allclose(values, result.value, rtol=4e-4, atol=0):
        raise SystemExit(f"JAX gave {values}, and Estimand {result}.")
    note = f"{1e3 * seconds:.1f} ms against {1e3 * theirs:.0f} ms"
    label = "Asian, delta and vega, to 0.0001: times faster than JAX"
    board.show(label, theirs / seconds, at_least=100, note=note)
    board.finish()


if __name__ == "__main__":
    main()
