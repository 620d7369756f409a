"""Problems that wrap others. Intervals are at 1 - 1e-5, and there are fewer than a hundred."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import estimand as es
from estimand import testing
from estimand.plugin import Combination, Estimator, Noise, Problem, Transformed, stepping_of

SURE = {"seed": 1, "confidence": 1 - 1e-5}
EULER = es.BlackScholes(100, 0.4, scheme="euler")


def heston_call(spot=100, strike=100, maturity=1.0, **settings):
    model = es.Heston(spot, 0.04, 1.5, 0.04, 0.5, -0.7, rate=0.03)
    return es.Option(model, es.Call(strike), maturity, **settings)


def holds(result, truth):
    return np.all(np.abs(result.value - truth) <= result.error)


@attrs.frozen
class Scaled(Transformed):
    factor: float = 2.0

    def evaluate(self, noise):
        return self.factor * self.inner.evaluate(noise)


@attrs.frozen
class Opaque(Problem):
    """Evaluates another problem, and forwards nothing else."""

    held: Problem

    @property
    def noise(self):
        return self.held.noise

    def evaluate(self, noise):
        return self.held.evaluate(noise)


@pytest.mark.parametrize("method", [None, "sobol", "random", "stacked", es.Richardson("sobol")])
def test_a_combination_of_open_options_has_the_continuous_time_value(method):
    delta = Combination((heston_call(101), heston_call(99)), (0.5, -0.5))
    result = es.estimate(delta, method, atol=0.01, **SURE)
    assert result.converged
    assert holds(result, 0.70213)  # One Euler step gives 0.5985.


def test_terms_may_differ_in_dates_models_and_steps():
    terms = (
        heston_call(maturity=2.0),
        heston_call(strike=110, dates=[0, 0.3, 1.0]),
        es.Option(EULER, es.DigitalCall(100), 0.5),
        es.Option(es.BlackScholes(100, 0.2), es.Put(100), 1.0),
        es.Option(EULER, es.DigitalCall(100), 1.0, steps=1),
    )
    weights = np.array([1, -1, 10, 0.5, 4])
    truth = weights @ [*map(es.exact, terms[:4]), 0.5]  # One Euler step ends symmetrically.
    result = es.estimate(Combination(terms, weights), "sobol", atol=0.1, **SURE)
    assert holds(result, truth)
    assert result.notes == ("the error leaves out the time-step bias of 1 steps",)


def test_like_terms_share_a_grid_and_so_their_noise():
    fast, slow = (es.Heston(100, 0.04, kappa, 0.04, 0.3, -0.7) for kappa in (4.001, 4.0))
    options = [es.Option(model, es.Call(100), 1.0) for model in (fast, slow)]
    assert stepping_of(options[0]).counts != stepping_of(options[1]).counts
    result = es.estimate(Combination(options, (1000, -1000)), "sobol", n=2**15, **SURE)
    assert holds(result, 1000 * (es.exact(options[0]) - es.exact(options[1])))
    assert result.error < 0.05


def test_richardson_extrapolates_a_combination_with_fixed_steps():
    options = [es.Option(EULER, es.DigitalCall(100), t, steps=n) for t, n in ((1, 2), (0.5, 4))]
    method, settings = es.Richardson("sobol"), {"n": 2**16} | SURE
    both = es.estimate(Combination(options, (1, 1)), method, **settings)
    one, other = (es.estimate(each, method, **settings) for each in options)
    assert abs(both.value - one.value - other.value) <= both.error + one.error + other.error < 0.02
    assert both.details["richardson_level"] == 1


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_terms_get_noise_of_their_own_laws(order):
    terms = [
        es.Integral(lambda x: x[:, 0] ** 2, 2),
        es.Expectation(lambda x: x[:, 0] ** 2 + x[:, 1], [stats.norm(), stats.expon()]),
    ]
    result = es.estimate(Combination(terms[order], (1, 1)), "sobol", **SURE)
    assert holds(result, 1 / 3 + 2)
    assert result.error < 0.01


@given(
    st.lists(st.tuples(st.integers(1, 3), st.sampled_from([None, 2, 6])), min_size=1, max_size=4)
)
def test_each_halving_of_a_combination_doubles_the_steps_that_it_refines(shapes):
    terms = [es.Option(EULER, es.Call(100), 1.0, dates=m, steps=n) for m, n in shapes]
    whole = Combination(terms, [1] * len(terms))
    stepping = stepping_of(whole)
    assert stepping.open == any(steps is None for _, steps in shapes)
    coarse, fine = (whole.on_grid(stepping.counts, halvings) for halvings in (0, 1))
    for term, one, other in zip(terms, coarse.terms, fine.terms, strict=True):
        refined = term.steps is None or not stepping.open
        assert other.grid.steps == one.grid.steps * (2 if refined else 1)
        assert one.steps is not None


@pytest.mark.parametrize(
    ("terms", "weights", "message"),
    [
        ([heston_call()], [1, 2], "one weight for each"),
        ([], [], "at least one"),
        ([es.Call(100)], [1], "terms must be an Integral"),
        ([heston_call()], [math.nan], "weights must be a finite"),
        (heston_call(), 1, "must be lists"),
    ],
)
def test_a_combination_refuses_bad_input(terms, weights, message):
    with pytest.raises(es.InvalidInput, match=message):
        Combination(terms, weights)


def test_terms_with_other_outputs_are_refused():
    terms = es.Integral(lambda x: x, 2), es.Integral(lambda x: x[:, 0], 2)
    with pytest.raises(es.EvaluationError, match="same outputs"):
        es.estimate(Combination(terms, (1, 1)), "random", n=2)


@pytest.mark.parametrize("method", [None, "sobol", es.MCLS(es.Hermite(1))])
def test_a_transformed_option_has_the_continuous_time_value(method):
    nested = Scaled(Combination([Scaled(heston_call(strike=120))], [0.25]))
    result = es.estimate(nested, method, atol=0.2, **SURE)
    assert result.converged
    assert holds(result, 1.1359)  # One Euler step gives 2.766.


def test_a_wrapper_forwards_notes_arrangement_and_advice():
    fixed = Scaled(heston_call(steps=4))
    assert es.estimate(fixed, "random", n=4096).notes == fixed.inner.notes != ()
    assert fixed.arranged(ordered=True) == Scaled(heston_call(steps=4, construction="bridge"))
    with pytest.raises(es.Unsupported, match="priced by LSM"):
        es.estimate(Scaled(es.Bermudan(EULER, es.Put(100), 1.0, 4)), "random")
    with pytest.raises(es.InvalidInput, match="inner must be"):
        Scaled(3.0)


def test_a_wrapper_of_a_constant_is_not_taken_to_be_constant():
    @attrs.frozen
    class Weighted(Transformed):
        def evaluate(self, noise):
            return self.inner.evaluate(noise) * noise[:, 0] ** 2

    certain = es.Option(es.BlackScholes(100, 0.0), es.Call(90), 1.0)
    assert holds(es.estimate(Weighted(certain), "sobol", **SURE), 10)
    expired = es.Option(es.BlackScholes(100, 0.2), es.Call(90), 0.0)
    assert es.estimate(Scaled(expired)).value == 20


def test_a_wrapper_may_add_noise_of_its_own():
    @attrs.frozen
    class Defaultable(Transformed):
        @property
        def noise(self):
            return Noise((*self.inner.noise.normal, False))

        def evaluate(self, noise):
            return self.inner.evaluate(noise[:, :-1]) * (noise[:, -1] > 0.25)

    option = es.Option(EULER, es.DigitalCall(100), 1.0)
    result = es.estimate(Defaultable(option), "random", atol=0.03, **SURE)
    assert holds(result, 0.75 * es.exact(option))


@testing.parametrize(
    Scaled(heston_call()),
    Combination((heston_call(), heston_call(dates=3)), (1, -1)),
    heston_call(),
)
def test_wrapped_problems_conform(check):
    check()


@pytest.mark.parametrize("method", [None, "random", "asgq", es.Multilevel("sobol")])
@pytest.mark.parametrize(
    "problem",
    [
        Opaque(heston_call(strike=120)),
        Scaled(Opaque(heston_call())),
        Combination((heston_call(), Opaque(heston_call())), (1, 1)),
        es.Expectation(heston_call().evaluate, [stats.norm()] * 2),
        Opaque(es.make("smoothed").transform(heston_call())),
    ],
    ids=["opaque", "inside a wrapper", "beside an open term", "as a function", "smoothed"],
)
def test_hidden_open_steps_are_never_silent(problem, method):
    with pytest.warns(es.AccuracyWarning, match="Transformed"):
        result = es.estimate(problem, method, atol=0.5, n=2**14, seed=1)
    assert result.converged is False
    assert es.Diagnostic.TIME_STEP_BIAS in result.diagnostics


def test_hidden_open_steps_are_seen_from_other_workers():
    with ThreadPoolExecutor(2) as pool, pytest.warns(es.AccuracyWarning, match="Transformed"):
        es.estimate(Opaque(heston_call()), "random", n=2**18, executor=pool)


def test_an_open_option_can_still_be_evaluated_and_hidden_fixed_steps_do_not_warn():
    noise = np.array([[0.0, 1.0]])
    with warnings.catch_warnings(action="error"):
        assert heston_call().evaluate(noise) == heston_call(steps=1).evaluate(noise)
        assert es.estimate(Opaque(heston_call(steps=1)), "random", seed=1).warnings == ()


class Proxy(Opaque):
    def __getattr__(self, name):
        return getattr(self.held, name)


class DoublingProxy(Proxy):
    def evaluate(self, noise):
        return 2 * self.held.evaluate(noise)


@pytest.mark.parametrize("method", [None, "sobol", es.make("smoothed", method="sobol")])
def test_a_wrapper_that_borrows_every_attribute_is_not_dropped(method):
    with pytest.raises(es.Unsupported, match=r"Transformed|declares no kink"):
        es.estimate(DoublingProxy(heston_call()), method, seed=1)


def test_a_proxy_that_changes_nothing_may_borrow_its_time_steps():
    assert holds(es.estimate(Proxy(heston_call(strike=120)), "sobol", **SURE), 1.1359)


@attrs.frozen
class Rescaling(Estimator):
    method: Estimator

    def estimate(self, problem, run):
        return run.estimate(Scaled(problem), self.method)


@pytest.mark.parametrize("problem", [es.Integral(np.exp, 1), heston_call()], ids=["plain", "open"])
@pytest.mark.parametrize("inner", [es.MonteCarlo(), es.Automatic(), Rescaling(es.MonteCarlo())])
def test_an_estimator_that_passes_on_a_result_is_its_method(problem, inner):
    outer = Rescaling(inner)
    result = es.estimate(problem, outer, n=4096, seed=1)
    assert result.method in (outer, es.Multilevel(outer))
    assert es.estimate(problem, result.method, n=4096, seed=1).value == result.value


def test_an_estimator_may_still_name_another_method():
    @attrs.frozen
    class Preset(Estimator):
        def estimate(self, problem, run):
            return attrs.evolve(run.estimate(problem, es.MonteCarlo()), method=es.MonteCarlo())

    assert es.estimate(es.Integral(np.exp, 1), Preset()).method == es.MonteCarlo()


@pytest.mark.parametrize(("scheme", "noted"), [("euler", True), ("exact", False)])
def test_a_wrapper_that_forwards_nothing_cannot_hide_the_bias_of_fixed_steps(scheme, noted):
    option = es.Option(es.BlackScholes(100, 0.4, scheme=scheme), es.Call(100), 1, steps=2)

    class Plain(Problem):
        noise = option.noise

        def evaluate(self, noise):
            return option.evaluate(noise)

    assert ("time-step bias" in str(es.estimate(Plain(), seed=1))) == noted


def test_a_sum_of_exact_options_is_refused_as_each_of_them_is():
    call = es.Option(es.BlackScholes(100, 0.2), es.Call(100), 1)
    with pytest.raises(es.Unsupported, match="has none that it can reach"):
        es.estimate(Combination([call, call], [1, 1]), es.Richardson("sobol"))
