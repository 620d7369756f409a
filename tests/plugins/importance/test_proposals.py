"""Whatever a proposal has learnt, its weights are likelihood ratios, and are bounded."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from estimand.plugin import Noise
from estimand_importance._mixture import Mixture, Normal, parts_at
from estimand_importance._separable import Separable


def random_normal(generator, dim):
    centre = generator.normal(size=dim)
    if generator.random() < 0.5:
        return Normal.round(centre, generator.uniform(0.5, 1.5))
    axes = np.linalg.qr(generator.normal(size=(dim, dim)))[0]
    return Normal(centre, generator.uniform(0.2, 1.5, dim), axes)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.booleans(), min_size=1, max_size=3), st.integers(0, 999), st.booleans())
def test_weighted_points_have_the_original_law(normal, seed, separable):
    generator, noise = np.random.default_rng(seed), Noise(tuple(normal))
    normals = [random_normal(generator, noise.dim) for _ in range(3)]
    proposal = Mixture(noise, normals, generator.random(4), widened=bool(seed % 2))
    if separable:
        proposal = Separable.through(
            noise, lambda u: -9 * np.abs(u - 0.4).sum(axis=1), np.full(noise.dim, 0.5)
        )
    cube = stats.qmc.Sobol(noise.dim + 1, rng=generator).random(2**14)
    driving = proposal.driving_noise.from_unit_cube(cube[:, 1:].copy())
    points, ratios = proposal.draw(parts_at(proposal.shares, cube[:, 0]), driving)
    uniforms = np.where(noise.mask, special.ndtr(points), points)
    assert proposal.shares.sum() == pytest.approx(1)
    assert ratios.max() <= 16 * (1 + 1e-12)
    # Weights below 16 have a deviation below 4, so this is three standard errors of random points.
    assert ratios.mean() == pytest.approx(1, abs=0.1)
    assert ratios @ uniforms / len(ratios) == pytest.approx(0.5, abs=0.1)


def test_a_fit_keeps_a_real_change_of_shape_and_ignores_noise():
    generator, start = np.random.default_rng(1), Normal.round(np.zeros(10))
    rows, weights = generator.normal(size=(10, 2000)), np.ones(2000)
    assert start.fitted(rows, weights).axes is None
    rows[3] *= 0.5
    fitted = start.fitted(rows, weights)
    assert fitted.scales == pytest.approx([0.5] + 9 * [1], abs=0.03)
    assert abs(fitted.axes[3, 0]) > 0.99


def test_a_separable_map_interpolates_its_edges_and_spares_the_original_part():
    generator = np.random.default_rng(1)
    levels = np.linspace(0, 1, 1025)
    edges, cube = np.array([levels**2, levels**0.5]), generator.random((200, 2))
    parts = generator.integers(2, size=200)
    points, ratios = Separable(Noise.uniforms(2), edges).draw(parts, cube)
    moved = np.column_stack([np.interp(cube[:, k], levels, edges[k]) for k in range(2)])
    assert points == pytest.approx(np.where(parts[:, np.newaxis], cube, moved))
    widths = [np.diff(edges[k])[edges[k].searchsorted(points[:, k]) - 1] for k in range(2)]
    assert 1 / ratios == pytest.approx(1 / 16 + 15 / 16 / np.prod(widths, axis=0) / 1024**2)
