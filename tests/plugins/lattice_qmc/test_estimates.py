"""The samplers under the estimators. A single interval is checked at 1 - 1e-5."""

import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from attrs import evolve
from scipy import stats
from scipy.stats import qmc

import estimand as es
from estimand.plugin import Noise, Seed, Span
from estimand_lattice_qmc import Halton, Lattice, SciPyEngine, Sobol, cbc

MODEL = es.BlackScholes(100, 0.2, rate=0.05)
EXPONENTIAL, EXPONENTIAL_MEAN = es.Integral(lambda x: np.exp(x.sum(axis=1)), 5), (math.e - 1) ** 5
CALL, CALL_PRICE = es.Option(MODEL, es.Call(100), 1.0), 10.45058357
ASIAN, ASIAN_PRICE = es.Option(MODEL, es.Call(100, on=es.Average()), 1.0, dates=50), 5.8574931
NAMES = ["sobol", "lattice", "halton"]


def covers(estimate, truth):
    return np.all(np.abs(estimate.value - truth) <= estimate.at(1 - 1e-5).error)


def test_the_error_bar_comes_from_the_replicates_with_students_t():
    first, second = (es.estimate(EXPONENTIAL, Sobol(replicates=8), n=8192, seed=s) for s in (1, 2))
    assert covers(first, EXPONENTIAL_MEAN)
    assert first.error / first.stderr == pytest.approx(2.365, abs=1e-3)
    assert first.value != second.value
    assert 0 < first.error < es.estimate(EXPONENTIAL, "random", n=8192, seed=1).error / 20


@pytest.mark.parametrize(
    "sampler",
    [
        Sobol(randomize=False),
        Lattice(randomize=False),
        Halton(randomize=False),
        Sobol(replicates=1),
        qmc.Sobol(5, scramble=False),
    ],
    ids=range(5),
)
def test_without_replicates_there_is_no_error_bar_and_it_says_so(sampler):
    with pytest.warns(es.AccuracyWarning, match="no error bar"):
        estimate = es.estimate(EXPONENTIAL, sampler, n=8192, seed=1)
    assert estimate.error == math.inf
    assert estimate.value == pytest.approx(EXPONENTIAL_MEAN, rel=5e-3)
    with pytest.raises(es.Unsupported, match="tolerance"):
        es.estimate(EXPONENTIAL, sampler, atol=0.1)


def test_a_budget_gets_the_largest_balanced_set():
    used = [es.estimate(EXPONENTIAL, name, n=1000, seed=0).evaluations for name in NAMES]
    assert used == [512, 512, 992]


@pytest.mark.parametrize("name", NAMES)
def test_a_tolerance_doubles_the_sample_and_wastes_nothing(name):
    seen = []
    problem = es.Integral(lambda x: seen.append(x) or np.exp(x.sum(axis=1)), 5)
    estimate = es.estimate(problem, name, atol=3e-3, seed=3)
    assert estimate.converged
    assert covers(estimate, EXPONENTIAL_MEAN)
    assert sum(map(len, seen)) == estimate.calls
    # Only probes come on top: of five inputs' tails, and at most one climb from a high point.
    assert 0 <= estimate.calls - (estimate.evaluations + 5 * 26) <= 128
    assert len(np.unique(np.vstack(seen), axis=0)) >= estimate.evaluations + 5 * 26
    assert estimate.evaluations in [2**m for m in range(11, 19)]


def test_a_lattice_that_runs_out_keeps_its_estimate_or_refuses_at_once():
    small = Lattice(vector=cbc(256, 5).vector, size=256)
    with pytest.warns(es.AccuracyWarning, match="cap of 4,096"):
        estimate = es.estimate(EXPONENTIAL, small, atol=1e-9, n=10**6, seed=1)
    assert covers(estimate, EXPONENTIAL_MEAN)
    with pytest.raises(es.InvalidInput, match="raise replicates"):
        es.estimate(EXPONENTIAL, "lattice", n=2**30)


def test_a_rule_of_prime_size_is_used_whole():
    rule = Lattice(vector=cbc(1021, 5).vector, size=1021)
    for budget in {"n": 20_000}, {"atol": 0.1}:
        estimate = es.estimate(EXPONENTIAL, rule, seed=1, **budget)
        assert estimate.evaluations == 16 * 1021
        assert covers(estimate, EXPONENTIAL_MEAN)


def test_the_tent_helps_a_smooth_function():
    folded, plain = (
        es.estimate(EXPONENTIAL, Lattice(tent=tent), n=2**16, seed=1) for tent in (True, False)
    )
    assert folded.error < plain.error / 5


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("budget", [{"n": 2048}, {"atol": 0.02}], ids=str)
def test_intervals_cover_on_a_skewed_payoff(name, budget):
    # At a true rate of 94%, fewer than 356 of 400 has a chance of about 1e-4.
    runs = [es.estimate(CALL, name, seed=seed, **budget) for seed in range(400)]
    assert sum(abs(run.value - CALL_PRICE) <= run.error for run in runs) >= 356


@pytest.mark.parametrize("name", NAMES)
def test_replicates_that_agree_on_a_digital_by_chance_still_cover(name):
    # Each replicate of 64 points has 19 below the jump, but for a chance of 4%.
    problem = es.Integral(lambda x: 0.3 * (x[:, 0] < 19.04 / 64), 1)
    runs = [es.estimate(problem, name, n=1024, seed=seed) for seed in range(50)]
    assert all(covers(run, 0.3 * 19.04 / 64) and run.error < 0.01 for run in runs)


def test_a_rule_that_is_exact_reports_rounding():
    estimate = es.estimate(es.Integral(lambda x: x.sum(axis=1), 3), "lattice", atol=1e-12, seed=1)
    assert abs(estimate.value - 1.5) <= estimate.error < 1e-14


@pytest.mark.parametrize("sampler", [*NAMES, qmc.LatinHypercube], ids=str)
def test_several_outputs_pairs_and_least_squares(sampler):
    both = es.Option(MODEL, [es.Call(100), es.Put(100)], 1.0)
    prices = [CALL_PRICE, CALL_PRICE - 100 + 100 * math.exp(-0.05)]
    for method in sampler, es.MonteCarlo(sampler, antithetic=True):
        assert covers(es.estimate(both, method, n=4096, seed=1), prices)
    fitted = es.estimate(EXPONENTIAL, es.MCLS(es.Legendre(4), sampler), n=4096, seed=1)
    assert covers(fitted, EXPONENTIAL_MEAN)
    assert fitted.error < 0.01


def test_each_coordinate_gets_its_own_law():
    laws = [stats.norm(1, 2), stats.expon(), stats.uniform(2, 2)]
    estimate = es.estimate(es.Expectation(lambda x: x * x, laws), "sobol", seed=1)
    assert covers(estimate, [5, 2, 28 / 3])


@pytest.mark.parametrize("sampler", [*NAMES, qmc.LatinHypercube], ids=str)
@pytest.mark.parametrize("n", [4096, 40_000])
def test_the_same_bits_on_any_workers(sampler, n):
    with ThreadPoolExecutor(2) as pool:
        workers = [{"threads": 1}, {"threads": 3}, {"executor": pool}]
        runs = [es.estimate(ASIAN, sampler, n=n, seed=0, **each) for each in workers]
    assert len({(run.value, run.error) for run in runs}) == 1


@pytest.mark.parametrize("sampler", [Sobol(), Lattice(), Halton(), SciPyEngine(qmc.Halton)])
def test_a_draw_can_be_pickled_for_another_process(sampler):
    draw, span = sampler.bind(Noise.normals(3), Seed((1,))), Span(2, 5, 9)
    assert np.array_equal(pickle.loads(pickle.dumps(draw))(span).points, draw(span).points)


@pytest.mark.parametrize("name", ["sobol", "lattice"])
def test_the_automatic_construction_puts_the_important_coordinates_first(name):
    chosen, stepwise = (
        es.estimate(problem, name, n=2**15, seed=1)
        for problem in (ASIAN, evolve(ASIAN, construction="increments"))
    )
    assert covers(chosen, ASIAN_PRICE)
    assert chosen.error < stepwise.error / 4


class Clustered(qmc.QMCEngine):
    """A user's engine whose points are far from uniform."""

    def __init__(self, d, *, power=1, rng=None):
        super().__init__(d=d, rng=rng)
        self.power = power

    def _random(self, n=1, *, workers=1):
        return self.rng.random((n, self.d)) ** self.power


@pytest.mark.parametrize(
    "engine",
    [
        qmc.LatinHypercube(5),
        qmc.LatinHypercube(5, strength=2),
        qmc.LatinHypercube(5, scramble=False),
        qmc.Sobol,
        qmc.Halton(2),
        Clustered(5, power=2),
    ],
    ids=lambda engine: repr(SciPyEngine(engine)),
)
def test_any_scipy_engine_is_a_sampler(engine):
    estimate = es.estimate(EXPONENTIAL, engine, n=5000, seed=1)
    assert covers(estimate, EXPONENTIAL_MEAN)
    assert estimate.value == es.estimate(EXPONENTIAL, engine, n=5000, seed=1).value
    sampler = estimate.method.sampler
    assert eval(repr(sampler)) == sampler
    assert getattr(engine, "num_generated", 0) == 0


@pytest.mark.parametrize(("bits", "n"), [(8, 4096), (8, 2**14), (2, 1024), (64, 1024)])
def test_a_coarse_grid_of_points_leaves_no_bias(bits, n):
    problem = es.Integral(lambda x: x[:, 0] ** 2 * x[:, 1], 2)
    assert covers(es.estimate(problem, qmc.Sobol(2, bits=bits), n=n, seed=1), 1 / 6)


def test_an_engines_settings_are_used():
    assert SciPyEngine(Clustered(1, power=3)).settings == (("power", 3),)
    assert SciPyEngine(qmc.LatinHypercube(2, strength=2)).balanced(100) == 49
    assert SciPyEngine(qmc.Sobol(2)).balanced(100) == 64


def test_each_replicate_is_one_latin_hypercube_at_every_size():
    seen = []
    problem = es.Integral(lambda x: seen.append(x) or np.exp(x.sum(axis=1)), 2)
    estimate = es.estimate(problem, qmc.LatinHypercube, atol=0.01, seed=1)
    assert len(seen) > 1
    assert estimate.evaluations + 2 * 26 == sum(map(len, seen))  # With the search of the tails.
    for design in np.split(seen[-2], 16):
        strata = np.sort(np.floor(design * len(design)), axis=0)
        assert np.all(np.arange(len(design)) == strata.T)


def test_an_engines_raw_points_are_one_design():
    points = SciPyEngine(qmc.LatinHypercube).points(10, 1, seed=1)
    assert sorted(np.floor(10 * points[:, 0])) == list(range(10))


def test_an_engine_that_cannot_give_the_points_is_refused():
    with pytest.raises(es.Unsupported, match="were needed"):
        es.estimate(es.Integral(lambda x: x[:, 0], 2), qmc.PoissonDisk(2, radius=0.3), n=1600)
    with pytest.raises(es.InvalidInput, match="engine must be"):
        SciPyEngine(np.random.default_rng(0))
    with pytest.raises(es.InvalidInput, match="settings"):
        SciPyEngine(qmc.Sobol, settings={"strength": 2})


def test_importing_the_plugin_leaves_scipy_stats_alone():
    code = "import sys, estimand_lattice_qmc; sys.exit('scipy.stats' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
