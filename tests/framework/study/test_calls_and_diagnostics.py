import csv
import shutil
from pathlib import Path

import attrs
import numpy as np
import pytest

import estimand as es
from estimand.plugin import Estimator

MISSED, UNRELIABLE = es.Diagnostic.TOLERANCE_MISSED, es.Diagnostic.UNRELIABLE_ERROR


@attrs.frozen
class WithPilot(Estimator):
    """Monte Carlo after a pilot run of the same size, which it leaves out of its evaluations."""

    def estimate(self, problem, run):
        run.estimate(problem, es.MonteCarlo())
        return run.estimate(problem, es.MonteCarlo())


def read_csv(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def test_calls_are_those_that_the_function_saw(make_study):
    sizes = []
    problem = es.Integral(lambda x: (sizes.append(len(x)), np.abs(x[:, 0] - x[:, 1]))[1], 2)
    study = make_study(problems={"p": problem}, methods={"m": None}, budgets=8192, repeats=1)
    sizes.clear()
    [row] = study.run()
    assert row.calls == sum(sizes) > 0


def test_calls_are_recorded_and_used_like_any_column(make_study, tmp_path):
    make_study(methods={"plain": "random", "pilot": WithPilot()}).run(tmp_path)
    results = es.Results.load(tmp_path)
    assert results.array("calls", method="pilot", repeat=0).tolist() == [400, 1600]
    assert results.mean("calls", method="plain") == results.mean("evaluations") == 500
    assert results.slope(method="pilot", of="calls", against="n") == pytest.approx(1)
    assert results.select(calls=400).methods == ["pilot"]
    assert list(results.by("calls")) == [200, 800, 400, 1600]

    cells = read_csv(tmp_path / "results.csv")
    assert list(cells[0])[10:] == ["status", "output", "note", "calls", "diagnostics"]
    assert (cells[-1]["evaluations"], cells[-1]["calls"]) == ("800", "1600")
    summary = read_csv(tmp_path / "tables/summary.csv")
    assert [line.popitem() for line in summary] == [
        ("calls", f"{n}") for n in (200, 800, 400, 1600)
    ]
    assert "calls" not in str(results.select(method="plain"))

    pytest.importorskip("pandas")
    frame = results.to_pandas()
    assert list(frame)[-2:] == ["calls", "diagnostics"]
    assert frame["calls"].iloc[-1] == 1600


@pytest.mark.parametrize(
    ("answer", "calls"),
    [
        (0.5, None),
        (es.Estimate(value=0.5, evaluations=9), None),
        (es.Estimate(value=0.5, calls=9), 9),
        ({"calls": np.int32(9)}, 9),
        ({"calls": 1e4}, 10_000),
        *(({"calls": other}, None) for other in (10.45, -1, True, np.inf, "many", [1, 2])),
    ],
)
def test_a_function_may_give_its_calls(make_study, answer, calls):
    [row] = make_study(methods={"f": lambda *_: answer}, budgets=1, repeats=1).run()
    assert (row.status, row.calls, row.diagnostics) == ("ok", calls, frozenset())
    assert row.details == (answer if isinstance(answer, dict) else {})


def test_a_functions_calls_can_be_compared_with_an_estimators(make_study):
    methods = {"plain": "random", "f": lambda *_: {"calls": 7}, "uncounted": lambda *_: 0.5}
    results = make_study(methods=methods, budgets=200, repeats=1).run()
    assert results.array("calls", method=["plain", "f"]).tolist() == [200, 7]
    with pytest.raises(es.InvalidInput, match="'uncounted' on 'square' has no 'calls'"):
        results.mean("calls")


@pytest.mark.parametrize("name", ["calls", "diagnostics"])
def test_a_swept_parameter_of_that_name_keeps_its_meaning(make_study, name):
    swept = es.sweep(f"m {{{name}}}", lambda **_: "random", **{name: [3, 200]})
    results = make_study(methods={"plain": "random"} | swept, budgets=200, repeats=1).run()
    assert results.select(**{name: 200}).methods == ["m 200"]
    assert list(results.by(name)) == [None, 3, 200]
    assert results.mean(name, method="m 3") == 3
    with pytest.raises(es.InvalidInput, match=f"has no '{name}'"):
        results.select(method="plain").mean(name)
    assert [row.calls for row in results] == [200] * 3


@pytest.mark.parametrize("name", ["calls", "diagnostics"])
def test_a_measure_or_a_detail_of_that_name_keeps_its_meaning(make_study, name):
    measured = make_study(measures={name: lambda problem, estimate: 7}).run()
    assert (measured.mean(name), measured.rows[0].calls) == (7, 200)

    methods = {"plain": "random", "f": lambda *_: {name: 10.45}}
    results = make_study(methods=methods, budgets=200, repeats=1).run()
    assert results.mean(name, method="f") == 10.45
    with pytest.raises(es.InvalidInput, match=f"'plain' on 'square' has no '{name}'"):
        results.mean(name)

    pytest.importorskip("pandas")
    assert set(measured.to_pandas()[name]) == {7}
    assert results.to_pandas()[name].isna().tolist() == [True, False]


def test_diagnostics_are_recorded_and_select_rows(make_study, tmp_path):
    methods = {
        "met": es.Only("random", budgets=es.Budget(atol=0.01)),
        "missed": es.Only("random", budgets=es.Budget(2000, atol=1e-9)),
        "untyped": lambda *_: es.Estimate(value=0.5, warnings=("Beware.",)),
    }
    make_study(methods=methods, budgets=1, repeats=1).run(tmp_path, report=False)
    results = es.Results.load(tmp_path)
    assert [row.diagnostics for row in results] == [set(), {MISSED}, {UNRELIABLE}]
    assert results.select(diagnostics=MISSED).methods == ["missed"]
    assert results.select(diagnostics=[MISSED, UNRELIABLE]).methods == ["missed", "untyped"]
    assert results.by("diagnostics")[frozenset()].methods == ["met"]
    written = [line["diagnostics"] for line in read_csv(tmp_path / "results.csv")]
    assert written == ["", "tolerance missed", "unreliable error"]
    with pytest.raises(es.InvalidInput, match="diagnostics must be a Diagnostic"):
        results.select(diagnostics="missed")


def test_the_first_releases_rows_have_no_calls_and_cautious_diagnostics(tmp_path):
    """Release 0.1.0 wrote this record, so never regenerate it."""
    shutil.copy(Path(__file__).parent / "store/format_1_warned.sqlite", tmp_path / "results.sqlite")
    results = es.Results.load(tmp_path)
    assert {row.method: (row.calls, row.diagnostics) for row in results} == {
        "met": (None, set()),
        "missed": (None, {MISSED, UNRELIABLE}),
        "warned": (None, {UNRELIABLE}),
        "counted": (None, set()),
    }
    assert results.mean("calls", method="counted") == 7
