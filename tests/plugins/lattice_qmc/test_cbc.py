"""The fast construction against the definition, summed over every set of coordinates."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import estimand as es
from estimand_lattice_qmc import cbc

WEIGHTS = [0.9, 1.7, 0.4, 0.25]


def squared_error(vector, n, weights, orders=None):
    x = np.outer(np.arange(n), vector) % n / n
    terms = (x * x - x + 1 / 6) * weights[: len(vector)]
    return sum(
        factor * terms[:, subset].prod(axis=1).mean()
        for size, factor in enumerate(orders or [1] * len(vector), 1)
        for subset in itertools.combinations(range(len(vector)), size)
    )


def units(n):
    return [z for z in range(1, n) if math.gcd(z, n) == 1]


@pytest.mark.parametrize("n", [2, 3, 4, 5, 8, 13, 31, 64, 101, 128])
@pytest.mark.parametrize("orders", [None, [1.0], [1.0, 0.5], [0.2, 2.0, 6.0, 24.0]])
def test_each_component_is_as_good_as_brute_force_finds(n, orders):
    vector, error = cbc(n, 4, weights=WEIGHTS, order_weights=orders)
    for j in range(1, 4):
        best = min(squared_error([*vector[:j], z], n, WEIGHTS, orders) for z in units(n))
        assert squared_error(vector[: j + 1], n, WEIGHTS, orders) == pytest.approx(best, rel=1e-9)
    assert error**2 == pytest.approx(best, rel=1e-9)


def test_an_embedded_rule_minimises_its_relative_errors_over_the_sizes():
    vector = cbc(256, 4, weights=WEIGHTS, embedded_from=16).vector
    for j in range(1, 4):
        errors = np.array(
            [
                [squared_error([*vector[:j], z], 2**m, WEIGHTS) for m in range(4, 9)]
                for z in units(256)
            ]
        )
        criterion = (errors / errors.min(axis=0)).sum(axis=1)
        assert criterion[units(256).index(vector[j])] == pytest.approx(criterion.min(), rel=1e-9)


@given(st.sampled_from([32, 37]), st.lists(st.sampled_from([1, 3, 11, 31, 99]), min_size=4))
def test_a_prefix_is_kept_and_measured(n, components):
    vector, error = cbc(n, 4, weights=WEIGHTS, prefix=components[:4])
    assert vector.tolist() == components[:4]
    assert error**2 == pytest.approx(squared_error(vector, n, WEIGHTS), rel=1e-9)


@pytest.mark.parametrize("n", [89, 233, 1597])
def test_it_finds_the_fibonacci_lattices(n):
    assert cbc(n, 2).vector.tolist() == [1, round(n * (3 - 5**0.5) / 2)]


def test_a_tiny_error_is_not_lost_to_rounding():
    n = 2**18
    (_, z), error = cbc(n, 2, weights=1)
    kernel = [6 * k * (k - n) + n * n for k in range(n)]
    exact = sum(kernel[k] * kernel[k * z % n] for k in range(n)) / (36 * n**5) + 2 / (6 * n * n)
    assert error**2 == pytest.approx(exact, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("n", "settings", "named"),
    [
        (1000, {}, "prime or a power of 2"),
        (2**40, {}, "n must"),
        (64, {"weights": [1, 2]}, "weights"),
        (64, {"weights": -1}, "weights"),
        (64, {"weights": 1e200}, "overflows"),
        (61, {"embedded_from": 8}, "powers of 2"),
        (64, {"prefix": [1, 2]}, "prefix"),
        (64, {"prefix": [1] * 9}, "prefix"),
        (2**26, {"order_weights": [1] * 5}, "order_weights"),
    ],
)
def test_bad_input_is_named(n, settings, named):
    with pytest.raises(es.InvalidInput, match=named):
        cbc(n, 5, **settings)
