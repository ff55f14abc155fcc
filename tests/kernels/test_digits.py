"""Smooth similarities: features from their rows, and right answers or errors where their digits run out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jndpp
from tests import reference
from tests.kernels.test_similarity import rbf

SLOW = pytest.mark.slow
POINTS = np.float32(np.random.default_rng(0).normal(size=(60, 2)))


@pytest.mark.parametrize("diagonal", [1e-6, 1e-8])
def test_log_det_with_a_faint_diagonal(diagonal):
    def volume(points):
        return jndpp.log_det(jndpp.from_points(points, length_scale=2.0, diagonal=diagonal), np.arange(60))

    exact = np.linalg.slogdet(rbf(POINTS, 2.0) + diagonal * np.eye(60))[1]
    assert float(volume(POINTS)) == pytest.approx(exact, abs=0.01)


@SLOW
def test_such_a_log_det_under_jit_has_a_finite_gradient():
    def volume(points):
        return jndpp.log_det(jndpp.from_points(points, length_scale=2.0, diagonal=1e-7), np.arange(60))

    value, gradient = jax.jit(jax.value_and_grad(volume))(POINTS)
    assert float(value) == pytest.approx(np.linalg.slogdet(rbf(POINTS, 2.0) + 1e-7 * np.eye(60))[1], abs=0.01)
    assert np.isfinite(gradient).all() and np.asarray(gradient).any()


def test_log_det_of_one_copy_among_many_distinct_items():
    points = np.float32(np.random.default_rng(0).normal(size=(60, 64)))
    points[1] = points[0]
    similarity, items = rbf(points, 3.0), np.arange(60)
    exact = np.linalg.slogdet(similarity + 1e-8 * np.eye(60))[1]
    value = jndpp.log_det(jndpp.from_points(points, length_scale=3.0, diagonal=1e-8), items)
    assert float(value) == pytest.approx(exact, abs=0.01)
    value = jndpp.log_det(jndpp.from_similarity(np.float32(similarity), diagonal=1e-8), items)
    assert float(value) == pytest.approx(exact, abs=0.01)


def test_a_matrix_has_no_more_digits_to_give():
    kernel = jndpp.from_similarity(np.float32(rbf(POINTS, 2.0)), diagonal=1e-8)
    with pytest.raises(ValueError, match=r"lost to rounding.*float64.*larger diagonal="):
        jndpp.log_det(kernel, np.arange(60))


@SLOW
@pytest.mark.filterwarnings("ignore:greedy_map found")
@pytest.mark.parametrize("from_matrix", [False, True])
def test_the_greedy_set_has_a_finite_log_det(from_matrix):
    for rng in map(np.random.default_rng, range(10)):
        points, log_quality = np.float32(rng.normal(size=(150, 2))), 3 * rng.normal(size=150)
        kernel = jndpp.from_similarity(rbf(points, 2.0)) if from_matrix else jndpp.from_points(points, length_scale=2.0)
        items = jndpp.unpad(jndpp.greedy_map(jndpp.reweight(kernel, log_quality), 40))
        exact = reference.log_minor(rbf(points, 2.0), items)
        assert float(jndpp.log_det(kernel, items)) == pytest.approx(exact, abs=2 if from_matrix else 0.01)


def test_large_qualities_get_the_answer_until_float64_runs_out():
    def probs(kernel, log_quality):
        return jndpp.inclusion_probs(jndpp.reweight(kernel, np.full(60, log_quality)))

    kernel, matrix = jndpp.from_points(POINTS, length_scale=2.0), rbf(POINTS, 2.0)
    for log_quality in (7.0, 15.0, 24.0):
        assert_allclose(
            probs(kernel, log_quality), reference.marginal(np.exp(log_quality) * matrix).diagonal(), atol=1e-4
        )
    for too_coarse, log_quality in ((kernel, 40.0), (jndpp.from_similarity(np.float32(matrix)), 18.0)):
        with pytest.raises(ValueError, match="lost to rounding"):
            probs(too_coarse, log_quality)
        assert np.isnan(jax.jit(probs, static_argnums=1)(too_coarse, log_quality)).all()


@SLOW
def test_a_size_and_a_subset_beyond_the_rank_that_float32_sees(key):
    kernel, matrix = jndpp.from_points(POINTS, length_scale=2.0), rbf(POINTS, 2.0)
    values, vectors = np.linalg.eigh(matrix)
    values, vectors = values[values > 1e-14], vectors[:, values > 1e-14]
    without = [reference.log_size_weights(np.delete(values, n))[21] for n in range(len(values))]
    probs = vectors**2 @ (values * np.exp(without - reference.log_size_weights(values)[22]))
    reference.assert_frequencies(jndpp.sample(key, kernel, 2000, size=22).items, probs)
    exact = reference.log_minor(matrix, range(22)) - np.log1p(values).sum()
    assert_allclose(jndpp.log_prob(kernel, np.arange(22)), exact, atol=0.01)


def grid(side):
    """Points on a grid, whose RBF matrix is a Kronecker product, and the eigenpairs of its factor at ℓ = 0.4."""
    line = np.linspace(0, 1, side)
    return np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2), *np.linalg.eigh(rbf(line[:, None], 0.4))


@SLOW
def test_a_hundred_thousand_points_of_low_rank(key):
    points, values, vectors = grid(317)
    kernel = jndpp.reweight(jndpp.from_points(points, length_scale=0.4), np.full(len(points), -4.0))
    spectrum = np.exp(-4) * np.outer(values, values).clip(0)
    probs = vectors**2 @ (spectrum / (1 + spectrum)) @ vectors.T**2
    assert_allclose(jndpp.log_normalizer(kernel), np.log1p(spectrum).sum(), atol=0.01)
    assert_allclose(jndpp.inclusion_probs(kernel), probs.ravel(), rtol=0.01)
    sizes = np.asarray(jndpp.sample(key, jndpp.prepare(kernel), 500).size)
    assert abs(sizes.mean() - probs.sum()) < 5 * sizes.std() / 500**0.5


@SLOW
def test_features_from_rows_have_a_gradient_under_jit(monkeypatch):
    monkeypatch.setattr("jndpp.inference.factors._MAX_FEATURE_ELEMENTS", 2**24)  # Room for a rank of 256.
    points = grid(250)[0]

    def log_normalizer(length_scale):
        kernel = jndpp.from_points(np.float32(points), length_scale=length_scale)
        return jndpp.log_normalizer(jndpp.reweight(kernel, jnp.full(len(points), -4.0)))

    def exact(length_scale):
        values = np.linalg.eigvalsh(rbf(np.linspace(0, 1, 250)[:, None], length_scale))
        return np.log1p(np.exp(-4) * np.outer(values, values)).sum()

    value, slope = jax.jit(jax.value_and_grad(log_normalizer))(0.4)
    assert_allclose([value, slope], [exact(0.4), (exact(0.4001) - exact(0.3999)) / 2e-4], rtol=5e-3)
