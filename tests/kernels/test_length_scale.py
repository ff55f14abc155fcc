"""The median distance, and the warning for a length scale at which nothing is alike."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import jndpp

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(45, 16)) + 0.5


def median_of(points):
    return jax.tree.leaves(jndpp.from_points(points))[-1]


def test_the_median_ignores_copies_and_outliers():
    awkward = np.vstack([POINTS[np.arange(44) % 20 * (np.arange(44) < 20)] + 100, np.full(16, 1e7)])
    far_off = np.vstack([50 + POINTS[:40] / 1000, np.zeros((5, 16))])
    for route in (median_of, jax.jit(median_of)):
        for points in map(np.float32, (POINTS, awkward, far_off, POINTS * 1e-25)):
            distances = pdist(points)
            assert_allclose(route(points), np.median(distances[distances > 0]), rtol=1e-6)
        assert route(np.ones((45, 16), np.float32)) == 1
    many = RNG.normal(size=(3000, 5)) + 3 * (np.arange(3000) % 2)[:, None] * np.eye(5)[0]
    assert_allclose(median_of(many), np.median(pdist(many)), rtol=0.05)
    assert median_of([[2.0]]) == 1


@pytest.mark.parametrize(("noise", "others"), [(1e-7, 1), (1e-6, 5), (3e-4, 5)])
def test_the_median_survives_a_majority_of_near_copies(noise, others):
    exact = POINTS[np.maximum(np.arange(45) - 44 + others, 0)]
    distances = pdist(exact)
    noisy = np.float32(exact * (1 + noise * RNG.normal(size=exact.shape)))
    assert_allclose(median_of(noisy), np.median(distances[distances > 0]), rtol=0.01)


def test_the_median_has_its_gradient():
    direction = RNG.normal(size=POINTS.shape)
    ahead, behind = (np.median(pdist(POINTS + step * direction)) for step in (1e-7, -1e-7))
    assert_allclose(np.vdot(jax.grad(median_of)(np.float32(POINTS)), direction), (ahead - behind) / 2e-7, rtol=1e-4)
    assert not jax.grad(median_of)(np.ones((45, 16), np.float32)).any()


def test_a_length_scale_at_which_nothing_is_alike_warns():
    for points in (10 * POINTS, np.tile(10 * POINTS, (2, 1))):
        with pytest.warns(UserWarning, match='no two points are alike.*length_scale="median"'):
            jndpp.from_points(points, length_scale=1.0)
    # Here a point has a few neighbours among very many, which no small subsample would show.
    assert jndpp.from_points(RNG.random((50_000, 2)), length_scale=1e-3).num_items == 50_000
