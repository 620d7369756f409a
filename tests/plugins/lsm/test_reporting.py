"""What a result says of its own run: the method, the calls and the kinds of warning."""

import numpy as np
import pytest
from attrs import evolve, field, frozen

import estimand as es
from estimand.plugin import Convergence, Model, Problem, convergence_of
from estimand_lsm import LSM, RandomTree

MODEL = es.BlackScholes(36, 0.2, rate=0.06)
HESTON = es.Heston(36, 0.04, 1.5, 0.04, 0.3, -0.7, rate=0.06)


@frozen(eq=False)
class Recording(Model):
    """Another model, with a record of the first price at which each run starts and ends."""

    model: Model
    starts: list = field(factory=list)
    ends: list = field(factory=list)

    initial_state = property(lambda self: self.model.initial_state)
    factors = property(lambda self: self.model.factors)
    assets = property(lambda self: self.model.assets)
    rate = property(lambda self: self.model.rate)
    weak_order = property(lambda self: self.model.weak_order)

    def simulate(self, start, grid, normals):
        states = self.model.simulate(start, grid, normals)
        self.starts.extend(start[:, 0].tolist())
        self.ends.extend(states[:, -1, 0].tolist())
        return states

    @property
    def paths(self):
        """A path may take many runs, but it has one end from which no run starts."""
        return np.count_nonzero(~np.isin(self.ends, self.starts))


@pytest.mark.parametrize("budget", [{"n": 5000}, {"rtol": 0.03}])
@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize(
    ("model", "payoff"),
    [
        (MODEL, [es.Put(40), es.Put(36)]),
        (es.BlackScholes([36, 40], 0.2, rate=0.06), es.Put(40, on=es.Worst())),
        (es.BlackScholes(36, 0.2, rate=0.06, scheme="euler"), es.Put(40)),
    ],
    ids=["list", "ranked", "open steps"],
)
def test_calls_count_every_path_that_the_model_ran(model, payoff, upper, budget):
    def run(payoff):
        recording = Recording(model)
        option = es.Bermudan(recording, payoff, 1, 3)
        return es.estimate(option, LSM(upper=upper), seed=1, **budget).calls, recording.paths

    # The payoffs of a list share their random numbers, so each one's paths are recorded apart.
    singly = payoff if isinstance(payoff, list) else [payoff]
    assert run(payoff)[0] == sum(run(each)[1] for each in singly)


def test_calls_count_the_pilot_of_the_european_control():
    result = es.estimate(es.Bermudan(MODEL, es.Put(40), 1, 6), LSM(training=3000), n=5000, seed=1)
    assert result.evaluations == 8000
    assert result.calls == 8000 + 4096


def test_calls_count_every_node_of_a_tree():
    model = Recording(MODEL)
    result = es.estimate(es.Bermudan(model, es.Put(40), 1, 3), RandomTree(4), n=300, seed=1)
    assert result.calls == len(model.ends) == 300 * (4 + 16 + 64)


@pytest.mark.parametrize(
    "payoff", [es.Put(40), [es.Put(40), es.Put(38)], [es.Put(40), es.Call(36)]]
)
@pytest.mark.parametrize(("model", "steps"), [(MODEL, None), (HESTON, 4), (HESTON, None)])
def test_the_method_is_the_one_asked_for(model, steps, payoff):
    option, asked = es.Bermudan(model, payoff, 1, 2, steps=steps), LSM(sampler="sobol")
    ran = es.estimate(option, asked, n=2**13, seed=1).method
    assert evolve(ran, training=None) == asked
    if model is MODEL or steps:
        assert es.estimate(option, RandomTree(5), n=500, seed=1).method == RandomTree(5)


def test_a_policy_hidden_in_a_problem_without_steps_is_flagged():
    option = es.Bermudan(HESTON, es.Put(40), 1, 2)
    stopped = es.estimate(option, LSM(), n=2**13, seed=1).details["policy"].problem

    class Doubled(Problem):
        noise = stopped.noise

        def evaluate(self, noise):
            return 2 * stopped.evaluate(noise)

    with pytest.warns(es.AccuracyWarning, match="provisional grid"):
        hidden = es.estimate(Doubled(), "random", n=2**12, seed=1)
    assert es.Diagnostic.TIME_STEP_BIAS in hidden.diagnostics
    assert not es.estimate(stopped, "random", n=2**13, seed=1).warnings


def test_warnings_carry_their_kinds():
    rare = es.Bermudan(es.BlackScholes(100, 0.2, rate=0.05), [es.Put(0), es.Put(100)], 1, 10)
    with pytest.warns(es.AccuracyWarning):
        assert es.Diagnostic.POOR_FIT in es.estimate(rare, LSM(), n=1000, seed=1).diagnostics
    # The pricing paths miss their own share of the tolerance too, which must not be said twice.
    put = es.Bermudan(MODEL, es.Put(40), 1, 6)
    with pytest.warns(es.AccuracyWarning):
        missed = es.estimate(put, LSM(upper=True), atol=1e-6, n=2**13, seed=1)
    assert [*map(es.Diagnostic.of, missed.warnings)] == [es.Diagnostic.TOLERANCE_MISSED]


def test_both_methods_declare_their_rates_and_lsm_its_use_of_plugins():
    assert convergence_of(LSM(sampler="sobol")) == convergence_of(es.make("sobol"))
    assert convergence_of(RandomTree(5)) == Convergence(0.5)
    assert LSM(solver="auto").consults_plugins
    assert not LSM().consults_plugins
