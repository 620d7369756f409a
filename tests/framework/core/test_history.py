"""`Estimate.history`, and what the progress bar says."""

import math
import pickle

import attrs
import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand.core.rounds import History, Label
from estimand.plugin import Estimator, Sample, Transformed
from estimand.support.calls.counts import CallCount

MODEL = es.BlackScholes(100, 0.2, rate=0.05)
SMOOTH = es.Integral(lambda x: np.exp(x.sum(axis=1)), 3)
CALL = es.Option(es.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7), es.Call(100), 1.0)
CASES = [
    *((SMOOTH, m, 1e-3) for m in ("random", "salt")),
    *((SMOOTH, m, 1e-5) for m in (None, "sobol", "asgq", "stacked", "importance", "subdivision")),
    (CALL, None, 2e-5),
    (CALL, "sobol", 2e-3),
    (es.Greeks(es.Option(MODEL, es.Call(100), 1.0), ["price", "delta"]), "sobol", 1e-3),
    (es.Bermudan(MODEL, es.Put(100), 1.0, dates=4), None, 1e-3),
]


@pytest.mark.parametrize(("problem", "method", "rtol"), CASES)
def test_every_round_estimates_the_problem_itself(problem, method, rtol):
    result = es.estimate(problem, method, rtol=rtol, seed=1)
    truth = math.expm1(1) ** 3 if problem is SMOOTH else es.exact(problem)
    *earlier, last = result.history
    assert earlier
    # Three error bars fail about once in 100,000 rounds.
    assert all(np.all(abs(each.value - truth) <= 3 * each.error) for each in earlier)
    assert np.all(np.diff([each.calls for each in result.history]) > 0)
    assert np.all(np.diff([each.seconds for each in result.history]) >= 0)
    assert np.array_equal([last.value, last.error], [result.value, result.error])
    assert (last.calls, last.method, last.names) == (result.calls, result.method, result.names)


def test_a_long_run_of_a_fixed_size_has_rounds_too():
    history = es.estimate(SMOOTH, "random", n=10**7, seed=1).history
    assert [each.calls for each in history] == [2**21, 2**22, 2**23, 10**7]


def test_the_history_does_not_keep_the_users_function():
    rare = es.Expectation(lambda x: 1.0 * (x[:, 0] > 4), [stats.norm()] * 2)
    history = es.estimate(rare, rtol=0.01, seed=1).history
    assert len(pickle.loads(pickle.dumps(history))) == len(history) > 1


@attrs.frozen
class Shifted(Transformed):
    def evaluate(self, noise):
        return self.inner.evaluate(noise) - 100


@pytest.mark.parametrize("nested", [False, True])
def test_the_rounds_of_another_problem_stay_out(nested):
    class Shifting(Estimator):
        def estimate(self, problem, run):
            if nested:
                found = run.estimate(Shifted(problem), es.MonteCarlo())
            else:
                found = Sample(Shifted(problem), es.make("random"), run.seed).mean(run)
            return attrs.evolve(found, value=found.value + 100)

    (only,) = es.estimate(SMOOTH, Shifting(), atol=0.02, seed=1).history
    assert only.value > 0


def test_a_method_with_a_loop_of_its_own_reports_and_is_ended():
    class OneByOne(Estimator):
        def estimate(self, problem, run):
            generator, values = run.seed.generator(), []
            while True:
                values.extend(problem.evaluate(generator.random((50, 3))))
                run.report(es.Estimate(value=np.mean(values), stderr=stats.sem(values)))

    result = es.estimate(SMOOTH, OneByOne(), max_calls=220, seed=1)
    assert [each.calls for each in result.history] == [50, 100, 150, 200]
    assert result.value == pytest.approx(math.expm1(1) ** 3, abs=3 * result.error)


def test_the_bar_shows_the_best_methods_least_accurate_output():
    history = History(es.Budget(rtol=1e-3), 0.95, ("price", "delta"))
    assert history.status(7) == ("7 calls", None)
    estimate = es.Estimate(value=[10.0, 0.5], bias=[0.02, 0.002])
    CallCount(calls=1000).run(history.add, estimate, Label())
    CallCount(calls=1500).run(history.add, es.Estimate(value=[9.0, 0.4], bias=[1.0, 1.0]), Label())
    text, share = history.status(2000)
    assert text == "delta: 0.5000 ± 0.0020, target ± 0.0005, 2,000 calls"
    assert share == pytest.approx(2000 / (1000 * 4**2))


def test_a_bar_in_a_log_ends_with_the_result(capsys):
    result = es.estimate(SMOOTH, "random", atol=0.05, seed=1, progress=True)
    shown = str(result).partition(" (")[0]
    assert f"{shown}, target ± 0.05, {result.calls:,} calls" in capsys.readouterr().err
