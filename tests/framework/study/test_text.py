import copy
import pickle

import cloudpickle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estimand as es
from estimand.study.text import joined, paragraphs, pieces, unchecked_math


def runs(text):
    return [tuple(piece) for piece in pieces(text)]


def test_only_wrapped_text_has_formulas():
    source = r"$x^2$ for \$5"
    assert runs(source) == [(source, False)]
    assert runs(es.Math(source)) == [("x^2", True), (" for ", False), ("$", False), ("5", False)]
    assert runs(es.Math(r"\sqrt n \le \tfrac12")) == [(r"\sqrt{n} \leq \frac{1}{2}", True)]
    first, second = paragraphs(es.Math("Let $x$ be.\n\nPlain words."))
    assert (runs(first)[1], runs(second)) == (("x", True), [("Plain words.", False)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("costs $5", r"Write \\\$ for a dollar"),
        (r"$\sigmaa$", r"Unknown symbol: \\sigmaa"),
        ("$\theta$", "raw string"),
        ("$5%$", r"Write \\% for %"),
        ("$x^{2$", "cannot be typeset"),
        (r"$\input{notes}$", "cannot be typeset"),
        (r"$\text{\input{notes}}$", "plain words"),
        (r"$\text{^^5cinput}$", "plain words"),
    ],
)
def test_a_bad_formula_is_refused_and_from_a_record_stays_text(text, message):
    with pytest.raises(es.InvalidInput, match=message):
        es.Math(text)
    assert runs(unchecked_math(text)) == [(text, False)]


@settings(max_examples=50, derandomize=True)
@given(st.text("a$\\ {", max_size=6), st.text("a$\\ {", max_size=6))
def test_plain_text_stays_plain_beside_a_formula(before, after):
    found = pieces(joined(before, es.Math("x"), after))
    assert [piece.text for piece in found if piece.is_formula] == ["x"]
    assert "".join(piece.text for piece in found) == f"{before}x{after}"


def test_a_swept_name_keeps_its_wrapper_and_parameters_when_copied():
    [name] = es.sweep(es.Math("$x^{{{p}}}$"), lambda p: p, p=[10])
    for again in (name, copy.deepcopy(name), pickle.loads(cloudpickle.dumps(name))):
        assert (runs(again), again.parameters) == ([("x^{10}", True)], {"p": 10})


def test_wrapping_a_name_reruns_nothing_and_the_record_keeps_it(make_study, tmp_path, computed):
    make_study(methods={"$m$": "random"}).run(tmp_path, report=False)
    assert computed()
    make_study(methods={es.Math("$m$"): "random"}).run(tmp_path, report=False)
    assert not computed()
    kinds = [type(es.Results.load(tmp_path, run=run).methods[0]) for run in (1, 2)]
    assert kinds == [str, es.Math]
