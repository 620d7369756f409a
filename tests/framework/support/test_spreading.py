"""The points of an expensive function, spread over the workers."""

import itertools
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from loky import ProcessPoolExecutor
from scipy import stats

import estimand as es
from estimand.support.calls import mapping


@pytest.fixture(autouse=True)
def every_function_is_slow(monkeypatch):
    monkeypatch.setattr(mapping, "SLOW_SECONDS", 0.0)


def simulator(x):
    return np.exp(x @ np.array([0.3, 0.5, 0.7]))


def numbers(result):
    return result.value, result.error, result.calls, [each.value for each in result.history]


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("budget", [{"max_calls": 200}, {"n": 200}])
@pytest.mark.parametrize("workers", ["threads", "executor"])
def test_four_workers_are_in_the_function_at_once(vectorized, budget, workers):
    order, together, met = itertools.count(), threading.Barrier(4), []

    def meeting(x):
        if 1 <= next(order) <= 4:  # The first call runs alone.
            met.append(together.wait(timeout=60))
        return simulator(x)

    with ThreadPoolExecutor(4) as pool:
        given = {"threads": 4} if workers == "threads" else {"executor": pool}
        es.estimate(es.Integral(meeting, 3, vectorized=vectorized), **budget, **given, seed=1)
    assert sorted(met) == [0, 1, 2, 3]


def test_a_function_with_state_stays_on_its_thread_unless_threads_are_asked_for():
    seen = set()

    def noting(x):
        seen.add(threading.get_ident())
        time.sleep(1e-4)
        return simulator(x)

    es.estimate(es.Integral(noting, 3, vectorized=False), "random", max_calls=200, seed=1)
    assert seen == {threading.get_ident()}


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "settings", [{"max_calls": 200}, {"n": 300}, {"method": "sobol", "rtol": 1e-3}]
)
def test_any_workers_give_the_same_bits(vectorized, settings):
    problem = es.Expectation(simulator, [stats.norm(0, 0.3)] * 3, vectorized=vectorized)
    with ThreadPoolExecutor(3) as pool:
        one, *others = (
            numbers(es.estimate(problem, seed=1, **settings, **workers))
            for workers in ({"threads": 1}, {"threads": 8}, {"executor": pool}, {})
        )
    assert others == [one] * 3


def test_every_call_goes_to_a_pool_of_processes():
    here = os.getpid()

    def remote(x):
        assert os.getpid() != here
        return {"a": np.exp(x.sum()), "b": x[0]}

    with ProcessPoolExecutor(1) as pool:
        problem = es.Integral(remote, 2, vectorized=False)
        spread = es.estimate(problem, max_calls=100, seed=1, executor=pool)
    here = None
    alone = es.estimate(es.Integral(remote, 2, vectorized=False), max_calls=100, seed=1, threads=1)
    assert spread.names == ("a", "b")
    assert (spread.value.tolist(), spread.calls) == (alone.value.tolist(), alone.calls)


def test_a_function_that_reuses_its_array_is_neither_spoilt_nor_repeated():
    out, calls = np.empty(1), itertools.count()

    def reusing(x):
        next(calls)
        out[0] = simulator(x)
        time.sleep(1e-4)
        return out

    settings = {"max_calls": 100, "seed": 1, "threads": 4}
    result = es.estimate(es.Integral(reusing, 3, vectorized=False), **settings)
    assert next(calls) == result.calls
    plain = es.estimate(es.Integral(simulator, 3, vectorized=False), **settings)
    assert result.value == plain.value


def test_the_same_point_fails_on_any_threads():
    def failing(x):
        return 1 / int(x[0] < 0.8)

    messages = set()
    for threads in (1, 4):
        with pytest.raises(es.EvaluationError, match="ZeroDivisionError") as caught:
            es.estimate(es.Integral(failing, 2, vectorized=False), n=99, seed=1, threads=threads)
        messages.add(str(caught.value))
    assert len(messages) == 1


def test_outputs_that_change_between_pieces_are_refused():
    problem = es.Integral(lambda x: {"a" if x[0] < 0.5 else "b": 1.0}, 1, vectorized=False)
    with pytest.raises(es.EvaluationError, match="Return the same ones"):
        es.estimate(problem, "random", n=20, seed=1, threads=8)


def test_a_function_that_mistakes_rows_for_coordinates_is_refused_in_small_pieces():
    with pytest.raises(es.EvaluationError, match="vectorized=False"):
        es.estimate(es.Integral(lambda x: x[0] * x[1], 2), "random", max_calls=200)
