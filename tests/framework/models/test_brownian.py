"""The order in which a construction spends its coordinates."""

import numpy as np
import pytest

from estimand.models.brownian import Construction
from estimand.plugin import TimeGrid


@pytest.mark.parametrize(("steps", "variances"), [(12, [0.3, 1.0, 0.01]), (520, [1.0])])
def test_pca_ranks_dates_and_factors_together(steps, variances):
    times, dim = np.arange(1, steps + 1) / steps, steps * len(variances)
    grid = TimeGrid(np.append(0, times), np.array([steps]))
    normals = Construction("pca", grid, np.array(variances)).normals(np.eye(dim))
    carried = np.sum(np.cumsum(normals, axis=1) ** 2 * variances, axis=(1, 2)) / steps
    covariance = np.kron(np.minimum.outer(times, times), np.diag(variances))
    assert carried == pytest.approx(np.linalg.eigvalsh(covariance)[::-1])


def test_the_bridge_places_the_strongest_factors_end_points_first():
    grid = TimeGrid(np.arange(9) / 8, np.array([8]))
    ends = Construction("bridge", grid, np.array([0.5, 1.0])).normals(np.eye(16)).sum(axis=1)
    assert ends / 8**0.5 == pytest.approx(np.eye(16, 2)[:, ::-1], abs=1e-12)
