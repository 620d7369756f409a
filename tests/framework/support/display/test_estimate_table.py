import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rendered import Rendered

import estimand as es

PIECES = ["<img src=x>", "</td>", "&amp;", "$", "$$", r"\(", r"\begin{a}", '"', "a", "é"]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=6).map("".join))
def test_text_is_shown_as_it_was_written(text):
    method = type("Method", (), {"__repr__": lambda self: text})()
    words = {"names": (text,), "notes": (text,), "warnings": (text,), "method": method}
    page = Rendered(es.Estimate(value=[1.0], stderr=[0.1], **words))
    assert page.rows[1][0] == text
    assert page.text.count(text) >= 4
    assert "img" not in page.tags
    assert not page.formulas


@pytest.mark.parametrize(
    ("numbers", "fields"),
    [
        ({"stderr": 0.01}, ["2.000 ± 0.020", "1.980 to 2.020", "0.010"]),
        ({"bias": 0.25}, ["2.00 ± 0.25", "1.75 to 2.25"]),
        ({}, ["2"]),
        ({"stderr": math.inf}, ["2 (error unknown)", "unknown"]),
        ({"bias": math.nan}, ["2 (error unknown)"]),
        (
            {"stderr": 0.01, "upper": es.Estimate(value=2.5, stderr=0.1)},
            ["2.000 ± 0.020", "2.50 ± 0.20", "0.70", "1.980 to 2.696"],
        ),
        (
            {"bias": 0.25, "_budget": es.Budget(rtol=0.1)},
            ["2.00 ± 0.25", "1.75 to 2.25", "± 0.20 (missed)"],
        ),
    ],
)
def test_each_kind_of_error_has_its_columns(numbers, fields):
    assert Rendered(es.Estimate(value=2.0, **numbers)).rows[1] == fields


def test_a_long_table_keeps_the_outputs_that_need_attention():
    bias = np.full(5000, 0.01)
    bias[1234], bias[4321] = math.inf, 3.0
    page = Rendered(es.Estimate(value=np.ones(5000), bias=bias, _budget=es.Budget(atol=1)))
    assert {"0", "1234", "4321", "4999"} <= {row[0] for row in page.rows}
    assert len(page.rows) < 30
    assert "5,000 outputs. The target is missed for 2. The error is unknown for 1." in page.text
