"""What statistics leave out, and that no claim holds for want of data."""

import math

import numpy as np
import pytest

import estimand as es

PAIR = ("problem", "method")


def falling(problem, budget, seed):
    return {"value": 1 + 1 / budget.n, "error": 0.05, "evaluations": budget.n}


def exact(problem, budget, seed):
    return {"value": 1.0, "error": 0.0, "evaluations": budget.n}


def choosy(problem, budget, seed):
    if problem != "known":
        raise es.Unsupported("It does not fit.")
    return falling(problem, budget, seed)


def run(out=None, **changes):
    settings = {
        "problems": {"known": "known", "open": "open"},
        "methods": {"falling": falling, "exact": exact, "choosy": choosy},
        "budgets": [10, 100, 1000],
        "references": {"known": 1},
    }
    return es.Study("First", **settings | changes).run(out)


def verdict(check, *, study=(), **bounds):
    return run(claims=es.Claim("It holds", check, **bounds), **dict(study)).verdicts[0]


@pytest.fixture(scope="module")
def results():
    return run()


def test_splitting_leaves_out_what_was_skipped(results):
    parts = results.by("problem", "method")
    assert len(parts) == 5
    assert all(part.mean("value") >= 1 for part in parts.values())
    assert len(results.by("status")["skipped"]) == 3
    assert list(results.select(status="skipped").by("method")) == ["choosy"]


def test_a_claim_says_what_its_split_left_out():
    found = verdict(lambda r: [p.mean("value") for p in r.by(*PAIR).values()], at_least=1)
    assert found.held
    assert found.caveats == ("Leaves out skipped cells of 'choosy' on 'open': It does not fit.",)


@pytest.mark.parametrize(
    "check",
    [
        lambda r: all(p.mean("value") > 0 for p in r.select("open", "choosy").by("n").values()),
        lambda r: all(
            p.rmse() < 1 for p in r.select("open", "choosy", status="ok").by("n").values()
        ),
        lambda r: all(p.rmse() < 1 for p in r.select(repeat=7).select("known").by("n").values()),
        lambda r: r.coverage("open") >= 0,
        lambda r: r.coverage(["known", "open"]) >= 0,
        lambda r: r.select("open").coverage() >= 0,
        lambda r: not r.slope("known", "exact") > 0,
        lambda r: max(r.slope("known", "falling"), r.slope("known", "exact")) < 0,
    ],
)
def test_no_claim_holds_for_want_of_data(check):
    found = verdict(check)
    assert not found.held
    assert found.fault or "cannot hold" in found.caveats[-1]


def test_that_nothing_failed_is_a_finding():
    assert verdict(lambda r: not r.select(status="failed").by("method")).held


def test_a_problem_without_a_reference_is_left_out_and_named(results):
    with pytest.warns(es.InputWarning, match="Leaves out 'open'") as caught:
        assert results.coverage(method="falling") == pytest.approx(2 / 3)
    assert caught[0].filename == __file__
    found = verdict(lambda r: r.rmse(method="exact"), at_most=0)
    assert (found.held, found.caveats) == (True, ("Leaves out 'open', which has no reference.",))
    with pytest.raises(es.InvalidInput, match="no reference"):
        results.array("deviation")  # A shorter array would not line up with the other columns.


def test_coverage_pools_problems_with_different_outputs():
    methods = {"m": lambda value, *_: {"value": value, "error": np.ones_like(value)}}
    problems, references = {"one": 0, "three": [0, 0, 5]}, {"one": 0, "three": [0, 0, 0]}
    assert run(problems=problems, methods=methods, references=references).coverage() == 0.75


def test_a_method_without_an_interval_is_left_out_of_the_coverage_unless_named():
    study = {"methods": {"exact": exact, "number": lambda *_: 1.0}}
    found = verdict(lambda r: r.coverage("known"), study=study, at_least=1)
    assert (found.held, found.caveats) == (True, ("Leaves out 'number', which gives no interval.",))
    found = verdict(lambda r: r.coverage("known", ["exact", "number"]), study=study, at_least=1)
    assert "gives no interval" in found.fault


@pytest.mark.parametrize(
    ("method", "slope"),
    [
        (exact, math.nan),
        (lambda p, b, s: {"value": 1 + 2e-16 * (b.n % 7), "evaluations": b.n}, math.nan),
        (lambda p, b, s: {"value": 1.5, "evaluations": 8}, math.nan),
        (es.Only(falling, budgets=5), math.nan),
        (lambda p, b, s: {"value": 1 + (b.n < 1000) / b.n**2, "evaluations": b.n}, -2),
        (lambda p, b, s: {"value": 1 + (b.n < 1000) / b.n**2 + 4e-16, "evaluations": b.n}, -2),
    ],
)
def test_the_slope_of_a_method_that_is_or_becomes_exact(method, slope):
    found = verdict(
        lambda r: r.slope("known", "m"),
        study={"methods": {"falling": falling, "m": method}},
        at_most=0,
    )
    assert float(found.measured) == pytest.approx(slope, nan_ok=True)
    assert found.held == (slope < 0)
    assert "slope for 'm' on 'known'" in found.caveats[0]


def test_each_output_has_its_own_slope():
    methods = {"m": lambda p, b, s: {"value": [1, 1 + 1 / b.n], "evaluations": b.n}}
    with pytest.warns(es.InputWarning, match="no slope"):
        slopes = run(methods=methods, references={"known": [1, 1]}).slope("known")
    assert slopes == pytest.approx([math.nan, -1], nan_ok=True)


def test_a_table_keeps_its_other_lines_and_explains_its_gaps(tmp_path):
    def rates(r):
        return [{"pair": p + m, "rate": r.slope(p, m)} for p in r.problems for m in r.methods]

    assert run(tmp_path, tables={"Mine": rates}, budgets=[1, 10]).passed
    [table] = es.Results.load(tmp_path)._findings.tables
    assert [line[1] for line in table.lines] == ["-1", "n/a", "-1", "n/a", "n/a", "n/a"]
    page = (tmp_path / "report.html").read_text("utf-8")
    for reason in ("mere rounding", "has no reference", "was skipped"):
        assert reason in " ".join(table.notes)
        assert reason in page


@pytest.mark.parametrize(
    "table",
    [
        lambda r: [{"a": r.rmse("open")}],
        lambda r: [{"a": r.rmse("known"), "b": r.rmse("open"), "c": r.mean("valeu")}],
    ],
)
def test_a_table_of_nothing_or_with_a_slip_fails(table):
    assert not run(tables={"Mine": table}).passed


def test_a_table_may_fill_its_own_gaps():
    def table(r):
        try:
            return [{"a": r.rmse("open")}]
        except es.InvalidInput:
            return [{"a": "unknown"}]

    assert "unknown" in str(run(tables={"Mine": table}))


@pytest.fixture(scope="module")
def rough():
    """A study whose reference has the error bar e, and whose methods are off by e/10 and 50 e."""
    reference = es.estimate(es.Integral(lambda x: x[:, 0], 1), "random", n=1000, seed=1)
    value, bar = reference.value, reference.error
    methods = {
        "fine": lambda *_: {"value": value + bar / 10, "error": bar / 5},
        "coarse": lambda *_: {"value": value + 50 * bar, "error": 60 * bar},
    }
    return bar, {"methods": methods, "problems": {"p": 0}, "references": {"p": reference}}


@pytest.mark.parametrize("statistic", ["rmse", "bias", "coverage"])
def test_a_rough_reference_is_a_caveat_only_where_it_matters(rough, statistic):
    measure = getattr(run(**rough[1]), statistic)
    with pytest.warns(es.AccuracyWarning, match=f"known only to ±{rough[0]:.2g}.*'fine'"):
        measure(method="fine")
    assert np.isfinite(measure(method="coarse"))


def test_a_verdict_must_hold_wherever_the_reference_lies(rough):
    bar, study = rough

    def gain(r):
        return r.rmse(method="coarse") / r.rmse(method="fine")

    found = [
        verdict(lambda r: r.rmse(method="fine"), study=study, at_most=2 * bar),
        verdict(lambda r: r.rmse(method="fine"), study=study, at_most=bar / 2),
        verdict(lambda r: r.bias(method="fine") > 0, study=study),
        verdict(gain, study=study, at_least=40),
        verdict(gain, study=study, at_least=100),
    ]
    assert [each.held for each in found] == [True, False, False, True, False]
    assert all("known only to" in each.caveats[0] for each in found)
    assert found[-1].measured == "500"


def test_the_report_marks_what_the_reference_cannot_resolve(rough, tmp_path):
    run(tmp_path, **rough[1], budgets=1)
    lines = (tmp_path / "tables/summary.csv").read_text("utf-8").splitlines()
    assert ["reference only" in line for line in lines] == [False, True, False]
    assert "References that are too rough" in (tmp_path / "report.html").read_text("utf-8")
