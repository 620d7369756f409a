"""Studies of problems whose outputs have names, Greeks among them."""

import csv

import numpy as np
import pytest

import estimand as es

MODEL = es.BlackScholes(100, 0.2, rate=0.03)
CALL = es.Option(MODEL, es.Call(100), 1.0)
MOMENTS = es.Integral(lambda x: {"mean": x[:, 0], "square": x[:, 0] ** 2}, 1)


def moments(**settings):
    return es.Study("Moments", {"p": MOMENTS}, {"plain": "random"}, **settings)


def test_outputs_are_selected_split_and_written_by_name(tmp_path):
    study = moments(budgets=4000, repeats=3, references={"p": {"square": 1 / 3, "mean": 0.5}})
    study.run(tmp_path)
    results = es.Results.load(tmp_path)
    assert results.rows[0].names == ("mean", "square")
    assert results.rmse(output="square") == results.rmse()[1] < 0.03  # Six standard errors.
    assert results.mean("value", output=["square", "mean"]) == pytest.approx([1 / 3, 0.5], abs=0.03)
    parts = results.by("output")
    assert {name: part.mean("reference") for name, part in parts.items()} == pytest.approx(
        {"mean": 0.5, "square": 1 / 3}
    )
    with (tmp_path / "results.csv").open() as file:
        assert [line["output"] for line in csv.DictReader(file)] == ["mean", "square"] * 3
    with pytest.raises(es.InvalidInput, match=r"no output 'cube'.*'mean', 'square'"):
        results.select(output="cube")


def test_references_are_matched_by_name():
    backwards = es.Estimate(value=[1 / 3, 0.5], bias=[1e-6, 2e-6], names=("square", "mean"))
    [row] = moments(budgets=100, references={"p": backwards}).run()
    assert row.reference.tolist() == [0.5, 1 / 3]
    assert row.reference_error == pytest.approx([2e-6, 1e-6])
    with pytest.raises(es.InvalidInput, match="Give one for each"):
        moments(references={"p": {"mean": 0.5}})


def test_a_tolerance_by_name_is_met_and_recorded(tmp_path):
    budgets = [es.Budget(atol={"square": 0.004}), es.Budget(atol={"mean": 0.004})]
    first = moments(budgets=budgets).run(tmp_path, report=False)
    results = es.Results.load(tmp_path)
    assert results.budgets == budgets
    assert results.mean("error", budget=budgets[0], output="square") <= 0.004
    again = moments(budgets=budgets).run(tmp_path)
    assert [row.seconds for row in again] == [row.seconds for row in first]


def test_greeks_get_exact_references_and_are_recomputed_only_when_edited(tmp_path):
    def run(names):
        put = es.Bermudan(MODEL, es.Put(100), 1.0, dates=2)
        problems = {"call": es.Greeks(CALL, names), "put": es.Greeks(put, "delta")}
        return es.Study("Greeks", problems, {"auto": None}, budgets=4096).run(
            tmp_path, report=False
        )

    first = run(["delta", "vega"])
    assert np.all(np.abs(first.array("deviation", output="delta")) < 0.02)
    assert first.mean("reference", output="vega") == pytest.approx(38.6668, abs=1e-3)
    assert [row.seconds for row in run(["delta", "vega"])] == [row.seconds for row in first]
    call, put = run(["vega", "delta"])
    assert (call.names, put.seconds) == (("vega", "delta"), first.rows[1].seconds)
