"""Named outputs. Each comparison allows two error bars, and so fails with a chance of 0.1%."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import estimand as es
from estimand.plugin import Combination, Transformed

MODEL = es.BlackScholes(100, 0.2, rate=0.05)
PAYOFFS = {"call": es.Call(100), "put": es.Put(90)}
OPTION = es.Option(MODEL, PAYOFFS, 1.0)


def as_dict(x):
    return {"mean": x[:, 0], "square": x[:, 0] ** 2}


MOMENTS = {
    "dict": es.Integral(as_dict, 1),
    "frame": es.Integral(lambda x: pd.DataFrame(as_dict(x)), 1),
    "point dict": es.Integral(lambda x: {"mean": x[0], "square": x[0] ** 2}, 1, vectorized=False),
    "point series": es.Integral(
        lambda x: pd.Series({"mean": x[0], "square": x[0] ** 2}), 1, vectorized=False
    ),
    "law": es.Expectation(as_dict, [stats.uniform()]),
}


@pytest.mark.parametrize("kind", MOMENTS)
def test_a_function_names_its_outputs(kind):
    result = es.estimate(MOMENTS[kind], "sobol", n=512, seed=1)
    assert result.names == ("mean", "square")
    assert abs(result["square"].value - 1 / 3) <= 2 * result["square"].error
    assert result["mean"].error == result.error[0]
    assert result["mean"].names is None


@pytest.mark.parametrize("method", [None, "random", "asgq", "stacked", es.MCLS(es.Legendre(1))])
def test_names_come_through_any_method(method):
    problem = es.Integral(lambda x: {"a": np.exp(x[:, 0]), "b": np.sin(x[:, 0])}, 1)
    assert es.estimate(problem, method, rtol=1e-2, seed=1).names == ("a", "b")


def test_names_come_back_from_an_executor_and_change_no_value():
    plain = es.Integral(lambda x: np.column_stack([x[:, 0], x[:, 0] ** 2]), 1)
    with ThreadPoolExecutor(2) as pool:
        named = es.estimate(MOMENTS["dict"], "random", n=4096, seed=1, executor=pool)
    unnamed = es.estimate(plain, "random", n=4096, seed=1)
    assert named.names == ("mean", "square")
    assert np.array_equal(named.value, unnamed.value)
    assert named.calls == unnamed.calls


@pytest.mark.parametrize("payoffs", [PAYOFFS, pd.Series(PAYOFFS)], ids=["dict", "series"])
def test_payoffs_by_name(payoffs):
    option = pickle.loads(pickle.dumps(es.Option(MODEL, payoffs, 1.0)))
    result = es.estimate(option, atol=1e-6, seed=1)
    assert result["call"].value == pytest.approx(10.450583572, abs=2e-6)
    assert str(result).startswith("call: 10.45")
    table = result.to_pandas()
    assert list(table.index) == ["call", "put"]
    assert table.loc["put", "high"] == result["put"].interval[1]


def test_an_output_of_a_bermudan_keeps_its_upper_bound():
    puts = es.Bermudan(MODEL, {90: es.Put(90), 110: es.Put(110)}, 1.0, 4)
    result = es.estimate(puts, rtol={110: 2e-2}, n=2**15, seed=1)
    low, high = result[110].interval
    assert low <= es.exact(es.Bermudan(MODEL, es.Put(110), 1.0, 4)) <= high
    assert result.converged


@pytest.mark.parametrize("method", [None, "random", "sobol"])
def test_each_output_meets_its_own_tolerance(method):
    problem = es.Expectation(
        lambda x: {"zero": np.sign(x[:, 0] + x[:, 1]), "one": 1 + np.sign(x[:, 1] - x[:, 0]) / 10},
        [stats.norm()] * 2,
    )
    result = es.estimate(problem, method, rtol={"one": 1e-3}, atol={"zero": 0.05}, seed=1)
    assert result.converged
    assert result["one"].error <= 1e-3
    assert 1e-3 < result["zero"].error <= 0.05


def test_an_output_without_a_tolerance_holds_nothing_up():
    problem = es.Integral(lambda x: {"wild": 1e9 * np.sin(1e4 * x[:, 0]), "tame": x[:, 0]}, 1)
    assert es.estimate(problem, "random", atol={"tame": 0.05}, seed=1).evaluations == 1024


def test_wrappers_forward_names_unless_told_otherwise():
    @attrs.frozen
    class Doubled(Transformed):
        def evaluate(self, noise):
            return 2 * self.inner.evaluate(noise)

    @attrs.frozen
    class Reversed(Transformed):
        output_names = ()

        def evaluate(self, noise):
            return self.inner.evaluate(noise)[:, ::-1]

    def names(problem):
        return es.estimate(problem, "random", n=1024, seed=1).names

    assert names(Doubled(OPTION)) == names(Combination([OPTION], [2])) == ("call", "put")
    assert names(Doubled(MOMENTS["dict"])) == ("mean", "square")
    assert names(Reversed(OPTION)) is names(Reversed(MOMENTS["dict"])) is None


def test_an_estimate_is_still_one_number_to_python_and_numpy():
    result = es.Estimate(value=2.0, bias=0.1)
    assert not np.iterable(result)
    assert np.array([result, result], dtype=float).tolist() == [2.0, 2.0]
    assert es.Estimate(value=[1.0, 2.0], bias=0.1)[1].value == 2.0


def test_bad_names_are_explained():
    with pytest.raises(KeyError, match="'call', 'put'"):
        es.estimate(OPTION, n=1024, seed=1)["cal"]
    with pytest.raises(es.InvalidInput, match=r"atol names \['cal'\].*'call', 'put'"):
        es.estimate(OPTION, atol={"cal": 1})
    with pytest.raises(es.InvalidInput, match="have no names"):
        es.estimate(es.Integral(np.exp, 1), rtol={"a": 1})
    with pytest.raises(es.InvalidInput, match=r"positive for \['put'\]"):
        es.estimate(OPTION, atol={"put": 0})
    with pytest.raises(es.EvaluationError, match="as its output 'a'"):
        es.estimate(es.Integral(lambda x: {"a": x}, 2), n=64)


def test_outputs_that_change_their_order_are_refused():
    backwards = es.Integral(lambda x: dict(reversed(as_dict(x).items())), 1)
    with pytest.raises(es.EvaluationError, match="in one order"):
        es.estimate(Combination([MOMENTS["dict"], backwards], [1, 1]), "random", n=64)
    other = es.Option(MODEL, dict(reversed(PAYOFFS.items())), 1.0)
    with pytest.raises(es.InvalidInput, match="different orders"):
        Combination([OPTION, other], [1, 1])
