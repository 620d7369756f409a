"""Labelled inputs are put in one order, and a mismatch is refused."""

import numpy as np
import pandas as pd
import pytest

import estimand as es
from estimand.support.labels import aligned, common_labels, labels_of

ORDER = ("a", "b", "c")
MATRIX = pd.DataFrame([[1, 2, 3], [2, 4, 5], [3, 5, 6]], index=ORDER, columns=ORDER)


@pytest.mark.parametrize("plain", [1.0, [1, 2], (1, 2), np.ones(2), "ab", None, range(2)])
def test_plain_values_have_no_labels(plain):
    assert labels_of(plain) is None
    assert aligned("x", plain, ORDER, "y") is plain


@pytest.mark.parametrize("kind", [dict, pd.Series, lambda row: pd.DataFrame([row])])
def test_entries_are_put_in_order(kind):
    values = kind({"c": 3, "a": 1, "b": 2})
    assert np.ravel(aligned("x", values, ORDER, "y")).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "table",
    [
        MATRIX.loc[["c", "a", "b"], ["b", "c", "a"]],
        MATRIX.loc[["c", "a", "b"], ["b", "c", "a"]].to_dict(),
        MATRIX.loc[["c", "a", "b"], ["c", "a", "b"]].reset_index(drop=True),
        MATRIX.loc[["c", "a", "b"], ["c", "a", "b"]].reset_index(drop=True).T,
    ],
)
def test_both_axes_of_a_square_table_are_put_in_order(table):
    assert np.array_equal(aligned("x", table, ORDER, "y", square=True), MATRIX)


@pytest.mark.parametrize(
    ("index", "fault"),
    [("abd", r"lacks \['c'\] and also has \['d'\]"), ("ab", "lacks"), ("abca", "repeated")],
)
def test_a_mismatch_is_refused(index, fault):
    with pytest.raises(es.InvalidInput, match=fault):
        aligned("x", pd.Series(1.0, index=list(index)), ORDER, "y")


def test_a_default_index_counts_only_beside_the_same_numbers():
    assert common_labels((0, 1), None) is None
    assert common_labels((0, 1), ("b", "a")) == ("b", "a")
    assert common_labels((0, 1), (1, 0)) == (0, 1)
    assert aligned("x", pd.Series([3, 2, 1]), ORDER, "y").tolist() == [3, 2, 1]
