"""The raw points: their values, their structure and their limits."""

import itertools
import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

import estimand as es
from estimand.plugin import Noise, Seed, Span
from estimand_lattice_qmc import Halton, Lattice, Sobol, cbc

RANDOMIZED = [
    Sobol(),
    Sobol(randomize="shift"),
    Lattice(),
    Lattice(tent=False),
    Lattice(vector=(1, 374, 421), size=1021),
    Halton(),
    Halton(randomize="shift"),
    Halton(bases=(10, 9, 7)),
]
PLAIN = [Sobol(randomize=False), Lattice(randomize=False), Halton(randomize=False)]


def radical_inverse(index, base):
    value, weight = Fraction(0), Fraction(1, base)
    while index:
        index, digit = divmod(index, base)
        value, weight = value + digit * weight, weight / base
    return float(value)


@pytest.mark.parametrize(("n", "dim"), [(4096, 40), (16, 21_201)])
def test_plain_sobol_is_scipys(n, dim):
    expected = qmc.Sobol(dim, scramble=False).random(n)
    assert np.array_equal(Sobol(randomize=False).points(n, dim), expected)


def test_sobol_recurrence_past_the_initial_numbers_is_scipys():
    engine = qmc.Sobol(300, scramble=False).fast_forward(2**20 - 70)
    ours = Sobol(randomize=False).points(140, 300, start=2**20 - 70)
    assert np.array_equal(ours, engine.random(140))


def test_plain_halton_is_scipys():
    expected = qmc.Halton(200, scramble=False).random(1000)
    assert Halton(randomize=False).points(1000, 200) == pytest.approx(expected, abs=1e-15)


@given(st.integers(2, 2**20), st.integers(0, 2**32 - 3))
def test_van_der_corput_is_exact_in_any_base(base, start):
    points = Halton(bases=base, randomize=False).points(3, 1, start=start)
    assert points[:, 0].tolist() == [radical_inverse(start + i, base) for i in range(3)]


@pytest.mark.parametrize("sampler", PLAIN, ids=repr)
def test_the_first_eight_points_fill_the_eighths_from_the_origin(sampler):
    assert sorted(sampler.points(8, 1)[:, 0]) == [i / 8 for i in range(8)]


@pytest.mark.parametrize(("size", "vector"), [(8, (1, 3)), (7, (1, 3)), (55, (1, 34))])
def test_a_users_vector_gives_its_lattice(size, vector):
    points = Lattice(vector=vector, size=size, randomize=False).points(size, 2)
    expected = [(i / size, vector[1] * i % size / size) for i in range(size)]
    assert sorted(map(tuple, points)) == expected


@pytest.mark.parametrize("n", [2, 64, 1024])
def test_each_power_of_two_of_the_default_sequence_is_a_lattice(n):
    points = Lattice(randomize=False).points(n, 4096)
    points = points[np.argsort(points[:, 0])]
    assert np.array_equal(points, np.outer(np.arange(n), points[1]) % 1)
    assert np.all(points[1] * n % 2 == 1)


@pytest.mark.parametrize("n", [2**8, 2**12, 2**15])
def test_the_default_vector_is_nearly_as_good_as_one_made_for_the_size(n):
    vector = Lattice(randomize=False).points(1, 24, start=2**23)[0] * 2**24
    weights = 1 / np.arange(1, 25)
    error = cbc(n, 24, weights=weights, prefix=vector).error
    assert error < 1.6 * cbc(n, 24, weights=weights).error


@pytest.mark.parametrize("kind", [Lattice, Halton])
def test_a_shift_moves_every_point_alike(kind):
    settings = {"tent": False} if kind is Lattice else {}
    shifted = kind(randomize="shift", **settings).points(64, 5, seed=1)
    moves = np.exp(2j * np.pi * (shifted - kind(randomize=False).points(64, 5)))
    assert np.abs(moves - moves[0]).max() < 1e-12
    assert np.abs(moves[0] - 1).min() > 1e-6


def test_the_tent_folds_the_shifted_points():
    shifted = Lattice(tent=False).points(64, 3, seed=1)
    assert np.array_equal(Lattice().points(64, 3, seed=1), 1 - np.abs(2 * shifted - 1))


@given(st.integers(0, 2**63), st.integers(0, 8), st.integers(0, 2**40))
def test_scrambled_sobol_keeps_one_point_in_each_elementary_box(seed, bits, block):
    x, y = Sobol().points(256, 2, seed=seed, start=256 * block).T
    cells = np.floor(x * 2**bits) * 2 ** (8 - bits) + np.floor(y * 2 ** (8 - bits))
    assert sorted(cells) == list(range(256))


@given(st.integers(0, 2**63))
def test_scrambled_halton_keeps_one_point_in_each_box(seed):
    points = Halton(bases=(4, 3, 5)).points(16 * 9 * 5, 3, seed=seed)
    assert len(np.unique(np.floor(points * [16, 9, 5]), axis=0)) == len(points)


def test_scrambled_sobol_uses_52_bits_and_more_than_a_shift():
    words = (Sobol().points(256, 8, seed=1) * 2**52).astype(np.uint64)
    assert np.bitwise_or.reduce(words ^ words[0], axis=None) == 2**52 - 1


@pytest.mark.parametrize("sampler", RANDOMIZED, ids=repr)
def test_a_point_is_uniform_and_independent_across_replicates_and_coordinates(sampler):
    # Nine checks a sampler, each with a false-alarm rate below 1e-5.
    draw = sampler.bind(Noise.uniforms(3), Seed((5,)))
    points = draw.side_by_side(Span(0, 77, 1), 4000).points
    assert min(stats.kstest(column, "uniform").pvalue for column in points.T) > 1e-5
    pairs = [*itertools.combinations(points.T, 2), *((x[1:], x[:-1]) for x in points.T)]
    assert max(abs(np.corrcoef(*pair)[0, 1]) for pair in pairs) < 4.5 / 4000**0.5


@given(st.sampled_from(RANDOMIZED + PLAIN), st.integers(0, 700), st.integers(0, 300))
def test_a_point_depends_only_on_its_address(sampler, start, n):
    whole = sampler.points(1000, 3, seed=2, replicate=3)
    part = sampler.points(n, 3, seed=2, replicate=3, start=start)
    assert np.array_equal(part, whole[start : start + n])


@pytest.mark.parametrize("sampler", [Sobol(), Lattice(), Halton()], ids=repr)
def test_points_are_those_that_an_estimate_uses(sampler):
    seen = []
    es.estimate(es.Integral(lambda x: seen.append(x) or x[:, 0] ** 2, 3), sampler, n=1024, seed=9)
    expected = [sampler.points(64, 3, seed=9, replicate=k) for k in range(16)]
    assert len(seen) == 1  # The short replicates share one call.
    assert np.array_equal(seen[0], np.vstack(expected))


@pytest.mark.parametrize("sampler", [Sobol(), Lattice(), Halton(), *PLAIN], ids=repr)
def test_the_last_points_are_valid_and_the_next_is_refused(sampler):
    last = sampler.points(100, 20, seed=1, start=sampler.max_points - 100)
    assert np.all((last >= 0) & (last < 1))
    assert len(np.unique(last, axis=0)) == 100
    with pytest.raises(es.InvalidInput, match="ends after"):
        sampler.points(2, 20, start=sampler.max_points - 1)


def test_sobol_does_not_wrap_at_32_bits():
    plain = Sobol(randomize=False)
    assert np.all(plain.points(4, 5, start=2**32) * 2**33 % 2 == 1)


def test_normals_are_finite_at_the_origin_and_over_many_points():
    origin = Sobol(randomize=False).bind(Noise.normals(4), Seed((0,)))(Span(0, 0, 8)).points
    assert origin[0] == pytest.approx(stats.norm.ppf(2.0**-53))
    draw = Sobol().bind(Noise.normals(256), Seed((0,)))
    for start in range(0, 2**20, 2**10):
        assert np.isfinite(draw(Span(0, start, 2**10)).points.sum())


@pytest.mark.parametrize(
    ("sampler", "dim"),
    [
        (Sobol(), 21_202),
        (Lattice(), 4097),
        (Halton(), 2**16 + 1),
        (Lattice(vector=(1, 3)), 3),
        (Halton(bases=7), 2),
    ],
)
def test_too_many_dimensions_are_refused_before_any_evaluation(sampler, dim):
    with pytest.raises(es.Unsupported, match=f"{dim:,}"):
        es.estimate(es.Integral(lambda x: 1 / 0, dim), sampler)
    assert sampler.points(2, dim - 1, seed=0).shape == (2, dim - 1)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: Sobol(replicates=0), "replicates"),
        (lambda: Sobol(randomize="scrambled"), "Did you mean 'scramble'"),
        (lambda: Lattice(randomize="scramble"), "randomize"),
        (lambda: Lattice(vector=(1, 4)), r"vector\[1\]"),
        (lambda: Lattice(vector=(1, 2.5)), "vector"),
        (lambda: Lattice(vector=()), "vector"),
        (lambda: Lattice(size=64), "size"),
        (lambda: Halton(bases=(2, 4)), "coprime"),
        (lambda: Halton(bases=1), "bases"),
        (lambda: Sobol().points(-1, 2), "n, in 2"),
        (lambda: Sobol().points(2**40, 2), "n, in 2"),
        (lambda: Sobol().points(4, 0), "dim"),
    ],
)
def test_bad_settings_are_named(make, named):
    with pytest.raises(es.InvalidInput, match=named):
        make()


@pytest.mark.parametrize("sampler", RANDOMIZED + PLAIN, ids=repr)
def test_a_sampler_is_rebuilt_by_its_repr_and_by_pickle(sampler):
    assert eval(repr(sampler)) == pickle.loads(pickle.dumps(sampler)) == sampler
