import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import estimand as es
from estimand.study.store.encoding import MAX_ARRAY, decode, encode

KEYS = st.text(max_size=3) | st.sampled_from(["$array", "$pairs"]) | st.tuples(st.integers())
DATA = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)


@given(DATA)
def test_plain_data_survives_the_record(data):
    assert repr(decode(encode(data))) == repr(data)


def test_arrays_survive_and_other_objects_are_described():
    arrays = [np.arange(6).reshape(2, 3).T, np.array([np.nan, -np.inf]), np.array([1j]), np.eye(0)]
    for array, back in zip(arrays, decode(encode(arrays)), strict=True):
        np.testing.assert_array_equal(back, array, strict=True)
    others = {"m": es.Random(), "x": np.float32(0.5), "big": np.zeros(MAX_ARRAY + 1, bool)}
    back = decode(encode(others))
    assert (back["m"], back["x"]) == ("Random()", 0.5)
    assert "too large" in back["big"]
