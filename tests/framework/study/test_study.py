import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand.plugin import hookimpl

LINE = es.Integral(lambda x: x[:, 0], 1)


def test_cells_differ_and_repeat(make_study, numbers):
    results = make_study().run()
    assert len(results) == len({row.value for row in results}) == 12
    assert numbers(make_study().run()) == numbers(results)
    assert {row.seed for row in make_study(seed=1).run()}.isdisjoint(row.seed for row in results)


def test_a_rows_seed_repeats_it_outside_the_study(make_study):
    study = make_study(confidence=0.9)
    row = study.run().rows[-1]
    alone = es.estimate(
        study.problems["square"], study.methods["pairs"], n=800, seed=row.seed, confidence=0.9
    )
    assert (row.value, row.error, row.stderr) == (alone.value, alone.error, alone.stderr)
    assert (row.low, row.high) == alone.interval


def test_growing_or_reordering_the_grid_changes_no_number(make_study, numbers):
    small = make_study(methods={"plain": "random"}, budgets=[800], repeats=2).run()
    large = make_study(methods={"new": "random", "plain": "random"}).run()
    assert numbers(large.select(method="plain", budget=800, repeat=[0, 1])) == numbers(small)


def test_sweep_names_and_parameters(make_study):
    problems = es.sweep(
        "{a} x^{p}", lambda a, p: es.Integral(lambda x: a * x[:, 0] ** p, 1), a=2, p=np.arange(1, 3)
    )
    assert list(problems) == ["2 x^1", "2 x^2"]
    results = make_study(problems={"line": LINE, **problems}, budgets=200, repeats=1).run()
    assert results.select(p=2).problems == ["2 x^2"]
    assert results.array("p", method="plain", a=2).tolist() == [1, 2]


def test_only_limits_a_method_and_gives_it_its_own_sizes(make_study):
    methods = {"all": "random", "one": es.Only("random", problems="b", budgets=300, repeats=1)}
    results = make_study(problems={"a": LINE, "b": LINE}, methods=methods).run()
    [row] = results.select(method="one")
    assert (row.problem, row.evaluations, len(results)) == ("b", 300, 13)


@pytest.mark.parametrize("too_large", [False, True])
def test_a_pair_that_does_not_fit_is_skipped_with_the_reason(make_study, too_large):
    problem = es.Integral(lambda x: x.sum(axis=1), 60)
    if not too_large:
        problem = es.Observed([0.2, 0.7], [1, 2], [stats.uniform()])
    study = make_study(problems={"p": problem}, methods={"grid": es.TensorGauss(5)}, repeats=1)
    results = study.run()
    with pytest.raises(es.InvalidInput if too_large else es.Unsupported) as refusal:
        es.estimate(problem, es.TensorGauss(5), n=200)
    assert [row.status for row in results] == ["skipped"] * 2
    assert results.rows[0].reason == str(refusal.value)
    assert results.passed
    assert "skipped 'grid' on 'p', 2 cells" in str(results)


def test_tolerances_and_warnings_are_recorded_not_raised(make_study):
    budgets = [es.Budget(atol=0.01), es.Budget(2000, atol=1e-9)]
    met, missed = make_study(methods={"plain": "random"}, budgets=budgets, repeats=1).run()
    assert (met.converged, met.warnings) == (True, ())
    assert missed.converged is False
    assert "was not met" in missed.warnings[0]


def test_full_size_replaces_arguments(make_study):
    study = make_study(full={"repeats": 4, "problems": {"line": LINE}})
    quick, full = study.run(), study.run(full=True)
    assert (len(quick), quick.full, quick.problems) == (12, False, ["square"])
    assert (len(full), full.full, full.problems) == (16, True, ["line"])


def test_references_default_to_the_exact_value(make_study):
    call = es.Option(es.BlackScholes(100, 0.2, rate=0.05), es.Call(100), 1.0)
    study = make_study(problems={"call": call, "line": LINE}, methods={"f": lambda *_: 1.0})
    results = study.run()
    assert results.select("call").rows[0].reference == pytest.approx(10.4505836)
    assert results.select("line").rows[0].reference is None


def test_functions_give_estimates_numbers_or_dicts(make_study):
    methods = {
        "estimate": lambda size, budget, seed: es.estimate(LINE, "random", n=budget.n, seed=seed),
        "number": lambda size, budget, seed: size / budget.n,
        "dict": lambda size, *_: {"value": size, "error": 1, "history": np.arange(3), "f": abs},
        "wrong": lambda *_: "text",
    }
    study = make_study(problems={"four": 4}, methods=methods, budgets=200, repeats=1)
    estimate, number, from_dict, wrong = study.run()
    assert (estimate.evaluations, number.value, number.error) == (200, 0.02, None)
    assert (from_dict.low, from_dict.high, list(from_dict.details)) == (3, 5, ["history"])
    assert wrong.status == "failed"
    assert "must return an Estimate" in wrong.reason


def test_measures_see_what_the_record_cannot_keep(make_study):
    def with_surrogate(problem, budget, seed):
        return es.Estimate(value=1.0, details={"surrogate": lambda x: 2 * x})

    measures = {"at 3": lambda problem, estimate: estimate.details["surrogate"](3)}
    results = make_study(methods={"fit": with_surrogate}, measures=measures).run()
    assert results.rows[0].details == {"at 3": 6}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": {"m": "monte-karlo"}}, r"methods\['m'\].*Did you mean 'monte-carlo'"),
        ({"methods": {"m": es.MonteCarlo}}, "Call it"),
        ({"methods": {"m": lambda problem: 0}}, r"f\(problem, budget, seed\)"),
        ({"methods": ["random"]}, "methods must be a dict"),
        ({"methods": {}}, "at least one"),
        ({"methods": {1: "random", "1": "random"}}, "distinct"),
        ({"methods": {"m": es.Only("random", problems="sqare")}}, "Did you mean 'square'"),
        ({"problems": {"p": 3}}, r"problems\['p'\] must be"),
        ({"problems": es.sweep("{n}", lambda n: LINE, n=[1])}, "name of a column"),
        ({"budgets": []}, "budgets"),
        ({"budgets": [1e-3]}, "sample sizes or Budgets"),
        ({"repeats": 0}, "repeats"),
        ({"repeats": 10**12}, "past the limit"),
        ({"seed": -1}, "seed"),
        ({"title": " "}, "title"),
        ({"references": {"squar": 1}}, "Did you mean 'square'"),
        ({"references": {"square": np.nan}}, "finite"),
        ({"baseline": "plan"}, "Did you mean 'plain'"),
        ({"claims": [len]}, "list of Claim"),
        ({"plots": {"p": lambda results: 0}}, r"f\(results, axes\)"),
        ({"depends": ["absent.csv"]}, "absent.csv"),
        ({"full": {"repeat": 9}}, "Did you mean 'repeats'"),
        ({"full": {"repeats": 0}}, "At the full size"),
    ],
)
def test_bad_declarations_are_refused_by_name(make_study, changes, message):
    with pytest.raises(es.InvalidInput, match=message):
        make_study(**changes)


@pytest.mark.parametrize(("name", "message"), [("same", "twice"), ("{q}", "format string")])
def test_a_sweep_must_name_each_combination(name, message):
    with pytest.raises(es.InvalidInput, match=message):
        es.sweep(name, lambda p: p, p=[1, 2])


def test_hooks_follow_a_run(make_study):
    events = []

    class Listener:
        @hookimpl
        def estimand_study_start(self, study):
            events.append(study.title)

        @hookimpl
        def estimand_cell_start(self, problem, method, budget, repeat):
            events.append((problem, method, budget.n, repeat))

        @hookimpl
        def estimand_cell_end(self, row):
            events.append(row.status)

        @hookimpl
        def estimand_study_end(self, results):
            events.append(results.passed)

    es.register(listener := Listener())
    try:
        make_study(methods={"plain": "random"}, budgets=200, repeats=1).run()
    finally:
        es.unregister(listener)
    assert events == ["Squares", ("square", "plain", 200, 0), "ok", True]


def test_importing_the_package_leaves_the_heavy_libraries_alone():
    heavy = {"matplotlib", "jinja2", "rich", "loky", "distributed", "pandas"}
    code = f"import sys, estimand; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_too_many_values_are_refused_before_any_is_read(make_study):
    with pytest.raises(es.InvalidInput, match="budgets are past a study's limit of 10,000,000"):
        make_study(budgets=range(1, 10**7 + 2))
    with pytest.raises(es.InvalidInput, match="combinations of a, b are past"):
        es.sweep("{a} {b}", dict, a=range(4000), b=range(4000))
    with pytest.raises(es.InvalidInput, match=r"degree .*65,?536"):
        es.Legendre(65_537)


def test_runs_in_several_threads_leave_the_warning_filters_alone(make_study):
    problem = es.Expectation(lambda x: x[:, 0], [stats.gamma(2.5)])
    study = make_study(problems={"gamma": problem}, methods={"plain": "random"})
    study.run()  # Imports may add filters of their own.
    filters, entries = warnings.filters, list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda _: study.run().passed, range(8)))
    assert warnings.filters is filters
    assert filters == entries
