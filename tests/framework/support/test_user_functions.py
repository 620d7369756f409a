"""Functions as users write them. Each is compared, bit for bit, with a plainly written twin."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import estimand as es
from estimand.plugin import call_on_points

MODEL = es.BlackScholes(100, 0.2)


def buffered(function):
    """`function`, writing each answer into the same memory."""
    memory = np.empty(2**20)

    def with_buffer(*arguments):
        answer = np.asarray(function(*arguments))
        out = memory[: answer.size].reshape(answer.shape)
        out[...] = answer
        return out

    return with_buffer


def smooth(x):
    return np.exp(x[:, 0] * x[:, 1])


def diffusion_put(wrap):
    coefficient = wrap(np.multiply)
    model = es.Diffusion(1, lambda t, x: coefficient(0.1, x), lambda t, x: coefficient(0.3, x))
    return es.Option(model, es.Put(1), 1.0, steps=4)


USES = {
    "integrand": lambda wrap: (es.Integral(wrap(smooth), 2), "stacked"),
    "grid": lambda wrap: (es.Integral(wrap(smooth), 2), "asgq"),
    "each point": lambda wrap: (es.Integral(wrap(np.exp), 2, vectorized=False), "random"),
    "payoff": lambda wrap: (es.Option(MODEL, wrap(lambda s: s[:, -1, 0] ** 0.5), 1.0), "stacked"),
    "phi": lambda wrap: (
        es.Expectation(es.PositivePart(wrap(lambda x: np.exp(x[:, 0]) - 1)), [stats.norm()]),
        None,
    ),
    "controls": lambda wrap: (
        es.Integral(smooth, 2),
        es.MCLS(es.Controls(wrap(lambda x: x), [0.5, 0.5])),
    ),
    "coefficients": lambda wrap: (diffusion_put(wrap), "random"),
}


@pytest.mark.parametrize("use", USES)
def test_a_reused_buffer_gives_what_a_copy_gives(use):
    plain, reused = (
        es.estimate(*USES[use](wrap), n=2048, seed=1, threads=1).value
        for wrap in (lambda function: function, buffered)
    )
    assert np.array_equal(plain, reused)


@pytest.mark.parametrize("shared", [True, False])
def test_threads_repeat_their_calls_only_if_they_share_the_buffer(shared):
    both_have_written, buffers, calls = threading.Barrier(2, timeout=60), {}, []

    def double(x):
        out = buffers.setdefault(shared or threading.get_ident(), np.empty(3))
        np.multiply(2, x[:, 0], out=out)
        calls.append(None)
        if len(calls) <= 2:
            both_have_written.wait()
        return out

    with ThreadPoolExecutor(2) as pool:
        answers = pool.map(lambda x: call_on_points("f", double, np.full((3, 1), x)), [1.0, 5.0])
        assert np.array_equal(list(answers), [[2, 2, 2], [10, 10, 10]])
    assert len(calls) == (4 if shared else 2)


@pytest.mark.parametrize("f", [lambda x: np.ma.log(x - 0.5), lambda x: np.ma.log(x - 0.5)[0]])
def test_a_masked_value_is_refused_point_by_point(f):
    with pytest.raises(es.EvaluationError, match=r"nan at \[0\.[0-4]"):
        es.estimate(es.Integral(f, 1, vectorized=False), "random", n=100, seed=1)


@pytest.mark.parametrize(
    ("f", "vectorized", "advice"),
    [
        (lambda x: math.exp(x[:, 0]), True, r"np\.exp.*vectorized=False"),
        (lambda x: 1 if x[:, 0] > 0.5 else 0, True, r"np\.where.*vectorized=False"),
        (lambda x: max(x[:, 0], 0.5), True, r"np\.maximum"),
        (lambda x, y: x * y, True, r"x\[:, 1\]"),
        (lambda x, y: x * y, False, r"x\[1\]"),
        (lambda x: x[:, 0], False, r"x\[1\]"),
    ],
)
def test_code_for_the_wrong_shape_is_told_the_way_on(f, vectorized, advice):
    with pytest.raises(es.EvaluationError, match=advice):
        es.estimate(es.Integral(f, 2, vectorized=vectorized), seed=1)


@pytest.mark.parametrize("kind", [pd.Series, pd.DataFrame])
def test_sorted_rows_are_matched_to_their_points_by_label(kind):
    points = np.random.default_rng(1).random((50, 2))
    values = call_on_points("f", lambda x: kind(pd.Series(smooth(x)).sort_values()), points)
    assert np.array_equal(values, smooth(points))


def test_the_keys_of_a_look_up_are_not_taken_for_the_points_labels():
    table, points = pd.Series([10.0, 20.0, 30.0]), np.array([[2.0], [0.0], [1.0]])
    values = call_on_points("f", lambda x: table.loc[x[:, 0].astype(int)], points)
    assert values.tolist() == [30, 10, 20]


def test_outputs_whose_labels_change_order_are_refused():
    def f(x):
        return pd.Series(x, ["a", "b"]).sort_values()

    with pytest.raises(es.EvaluationError, match="sort_index"):
        es.estimate(es.Integral(f, 2, vectorized=False), "random", n=100, seed=1)
