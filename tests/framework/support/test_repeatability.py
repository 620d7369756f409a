import multiprocessing
import pickle
import random
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import estimand as es
from estimand.plugin import Run, Seed

HESTON = es.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7)
CASES = [
    (es.Option(HESTON, es.Call(100), 1, steps=10), es.MonteCarlo(), {"n": 100_003}),
    (es.Option(HESTON, es.Put(100), 1, steps=4), es.MCLS(es.Polynomials(3)), {"atol": 5e-3}),
    (
        es.Integral(lambda x: np.exp(x.sum(1)), 4),
        es.MCLS(es.Legendre(3), solver="qr"),
        {"n": 50_001},
    ),
    (es.Integral(lambda x: np.exp(x.sum(1)), 4), es.TensorGauss(20), {}),
]


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize(("problem", "method", "budget"), CASES)
def test_one_seed_gives_the_same_bits_on_any_workers(problem, method, budget, processes):
    with ThreadPoolExecutor(2) as threads:
        workers = [{"threads": k} for k in (1, 2, 3)] + [
            {"executor": e} for e in (threads, processes)
        ]
        runs = [es.estimate(problem, method, seed=0, **budget, **each) for each in workers]
    assert len({(run.value, run.error, run.evaluations) for run in runs}) == 1


@pytest.mark.parametrize("dim", [32, 33])
def test_seed_zero_repeats_and_global_state_is_untouched(dim):
    problem = es.Integral(lambda x: x.sum(1), dim)
    before = pickle.dumps((np.random.get_state(), random.getstate()))  # noqa: NPY002
    first, again, other = (es.estimate(problem, "random", n=500, seed=s).value for s in (0, 0, 1))
    assert first == again != other
    assert pickle.dumps((np.random.get_state(), random.getstate())) == before  # noqa: NPY002


@pytest.mark.parametrize(
    "seed", [None, np.int32(3), np.random.SeedSequence(3), np.random.default_rng(3)]
)
def test_the_reported_seed_repeats_the_run(seed):
    problem = es.Integral(lambda x: x[:, 0], 1)
    first = es.estimate(problem, "random", n=500, seed=seed)
    assert es.estimate(problem, first.method, n=500, seed=first.seed).value == first.value


def test_blas_threads_are_held_to_one_and_then_restored():
    def counts():
        return {
            lib["num_threads"]
            for lib in threadpoolctl.threadpool_info()
            if lib["user_api"] == "blas"
        }

    seen = set()
    with threadpoolctl.threadpool_limits(2):
        es.estimate(es.Integral(lambda x: seen.update(counts()) or x[:, 0], 1), "random", n=100)
        assert (seen, counts()) == ({1}, {2})


@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c_stops_a_run_within_a_few_blocks(threads):
    calls = []

    def f(x):
        calls.append(1)
        if len(calls) == 5:
            signal.raise_signal(signal.SIGINT)
        return x[:, 0]

    with pytest.raises(KeyboardInterrupt):
        es.estimate(es.Integral(f, 1), "random", n=1e13, threads=threads)
    assert len(calls) < 50


def test_a_function_may_itself_estimate():
    def inner(point):
        line = es.Integral(lambda y: np.exp(point[0] * y[:, 0]), 1)
        return es.estimate(line, es.TensorGauss(8), threads=2).value

    result = es.estimate(es.Integral(inner, 1, vectorized=False), es.TensorGauss(8), threads=2)
    assert result.value == pytest.approx(1.3179021514544038, abs=1e-12)  # Ei(1) - Euler's gamma.


def test_work_that_cannot_travel_is_refused_with_the_cure(processes):
    lock = threading.Lock()
    with pytest.raises(es.InvalidInput, match="use threads"):
        es.estimate(es.Integral(lambda x: lock and x[:, 0], 1), "random", executor=processes)


def test_the_progress_bar_appears_only_when_asked_for(capsys):
    problem = es.Integral(lambda x: x[:, 0], 1)
    es.estimate(problem, "random")
    assert capsys.readouterr() == ("", "")
    es.estimate(problem, "random", progress=True)
    assert "100%" in capsys.readouterr().err


def test_items_and_results_may_hold_closures(processes):
    run = Run(es.Budget(), Seed((0,)), executor=processes)
    doubled = run.map(lambda f: lambda: 2 * f(), [lambda: 1, lambda: 2])
    assert [f() for f in doubled] == [2, 4]
