import math

import numpy as np
import pytest

import estimand as es


def known(scale, budget, seed):
    """Its first output is off by scale / n, and its second by -1 / sqrt(n)."""
    value = [1 + scale / budget.n, 2 - budget.n**-0.5]
    return {"value": value, "error": [0.05, 0.05], "evaluations": budget.n, "work": budget.n**2}


def refuses(*_):
    raise es.Unsupported("It does not fit.")


def study(**changes):
    settings = {
        "methods": {"known": known, "unfit": refuses},
        "budgets": [100, 10_000],
        "repeats": 2,
        "references": {"p": [1, 2]},
    }
    return es.Study("Known", {"p": 3.0}, **{**settings, **changes})


@pytest.fixture(scope="module")
def results():
    return study().run()


def test_statistics_have_their_definitions(results):
    assert results.array("value", "p", "known", 100).shape == (2, 2)
    assert results.bias(budget=100) == pytest.approx([0.03, -0.1])
    assert results.rmse() == pytest.approx(np.sqrt([(0.03**2 + 3e-4**2) / 2, (0.01 + 1e-4) / 2]))
    assert results.coverage().tolist() == [1, 0.5]
    assert results.slope() == pytest.approx([-1, -0.5])
    assert results.slope(of="work", against="n") == pytest.approx(2)
    assert results.median("work", budget=es.Budget(100)) == 10_000


def test_selecting_and_splitting(results):
    assert len(results.select(status="skipped")) == 4
    assert len(results.select(budget=[100, 1e4], repeat=1)) == 4
    assert list(results.select(method="known").by("n", "repeat"))[:2] == [(100, 0), (100, 1)]
    assert results.budgets == [es.Budget(100), es.Budget(10_000)]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.rmse(method="knwon"), "Did you mean 'known'"),
        (lambda r: r.rmse(budget=7), "budget must be one of '100', '10000'"),
        (lambda r: r.rmse(repeat=5), "No results match"),
        (lambda r: r.rmse(method="unfit"), "skipped: It does not fit"),
        (lambda r: r.select(repaet=0), "Did you mean 'repeat'"),
        (lambda r: r.array("wrok"), "Did you mean 'work'"),
        (lambda r: r.slope(budget=100), "two or more"),
    ],
)
def test_no_statistic_is_made_of_nothing(results, ask, message):
    with pytest.raises(es.InvalidInput, match=message):
        ask(results)


def test_a_reference_must_exist_and_fit():
    with pytest.raises(es.InvalidInput, match="no reference"):
        study(references={}).run().rmse()
    with pytest.raises(es.InvalidInput, match="one for each output"):
        study(references={"p": [1, 2, 3]}).run()


def test_a_failed_cell_fails_only_the_claims_that_need_it():
    claims = [
        es.Claim("needs all", lambda r: len(r.array("value")) > 0),
        es.Claim("needs one", lambda r: len(r.array("value", method="known")) > 0),
    ]
    results = study(methods={"known": known, "bad": lambda *_: 1 / 0}, claims=claims).run()
    assert [verdict.held for verdict in results.verdicts] == [False, True]
    assert not results.passed


def test_dataframe(results):
    pytest.importorskip("pandas")
    frame = results.to_pandas()
    assert frame.shape[0] == 8
    assert list(frame)[:4] == ["problem", "method", "budget", "repeat"]
    assert frame["work"].iloc[0] == 10_000


@pytest.mark.parametrize(
    ("answer", "bounds", "held", "measured"),
    [
        (True, {}, True, ""),
        (np.array([True, False]), {}, False, ""),
        ((True, False), {}, False, ""),
        ((np.True_, 0.123456), {}, True, "0.1235"),
        ((False, "a few"), {}, False, "a few"),
        (5, {"at_least": 5}, True, "5"),
        ((1.0, 3.0), {"at_least": 0, "at_most": 2}, False, "1, 3"),
        ({"a": 1.0, "b": 2.0}, {"at_most": 2}, True, "a: 1; b: 2"),
        ({"a": 1.0, "b": np.array([1.0, 3.0])}, {"at_most": 2}, False, "a: 1; b: 1, 3"),
        ({"a": True, "b": False}, {}, False, "a: yes; b: no"),
        ({"a": 1.0}.values(), {"at_most": 2}, True, "1"),
        (math.nan, {"at_most": 2}, False, "nan"),
    ],
)
def test_verdicts(answer, bounds, held, measured):
    results = study(claims=es.Claim("It holds", lambda r: answer, **bounds)).run()
    [verdict] = results.verdicts
    assert (verdict.held, verdict.measured, verdict.fault) == (held, measured, "")
    assert results.passed == held


@pytest.mark.parametrize(
    ("answer", "bounds"),
    [
        (0.3, {}),
        (None, {}),
        ("yes", {}),
        ([], {}),
        ([], {"at_most": 1}),
        (True, {"at_most": 1}),
        ({}, {}),
        ({"a": 0, "b": []}, {"at_most": 1}),
    ],
)
def test_an_answer_that_is_no_verdict_fails_its_claim(answer, bounds):
    [verdict] = study(claims=es.Claim("It holds", lambda r: answer, **bounds)).run().verdicts
    assert not verdict.held
    assert "check must return" in verdict.fault


def test_the_papers_value_is_shown_beside_ours_to_as_many_digits():
    printed = es.Printed("Table 1", 10.45071, lambda r: 20.9014321)
    assert "Table 1  10.45071  20.901432" in str(study(printed=printed).run())


def test_a_table_that_raises_fails_the_run_and_shows_its_line():
    results = study(tables={"Broken": lambda r: {}["key"], "Fine": lambda r: [{"a": 1}]}).run()
    assert not results.passed
    assert '{}["key"]' in str(results)
    assert "Fine\na\n-\n1" in str(results)
