"""Ordinary input on which float32 arithmetic goes wrong, against dense float64 algebra."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import jndpp
from tests import reference
from tests.cases import KINDS, SIMILARITIES
from tests.kernels.test_similarity import rbf

SLOW = pytest.mark.slow
CLOSE_POINTS = np.linspace(-0.4, 0.5, 9)[:, None]


def log_normalizer(matrix):
    return np.linalg.slogdet(np.eye(len(matrix)) + matrix)[1]


@pytest.mark.parametrize("kind", ["points", pytest.param("matrix", marks=SLOW)])
def test_close_points_keep_their_digits_through_jit_and_a_file(key, tmp_path, kind):
    matrix, items = rbf(CLOSE_POINTS), [0, 2, 4, 6, 8]
    built = jndpp.from_points(CLOSE_POINTS, length_scale=1.0) if kind == "points" else jndpp.from_similarity(matrix)
    jndpp.save(tmp_path / "kernel.npz", built)
    kernel = jndpp.load(tmp_path / "kernel.npz")
    value = jax.jit(jndpp.log_prob)(kernel, np.array(items))
    assert value.dtype == np.float32
    assert_allclose(value, reference.log_minor(matrix, items) - log_normalizer(matrix), atol=1e-4)
    subsets = list(itertools.combinations(range(9), 5))
    exact = dict(zip(subsets, softmax([reference.log_minor(matrix, y) for y in subsets]), strict=True))
    reference.assert_exact(jndpp.sample(key, kernel, 3000, size=5), exact)


def test_the_gradient_of_a_volume_of_close_points():
    points = np.float64(np.float32(CLOSE_POINTS[::2]))
    exact = 2 * (np.linalg.inv(rbf(points)) * rbf(points) * (points.T - points)).sum(axis=1, keepdims=True)
    gradient = jax.grad(lambda x: jndpp.log_det(jndpp.from_points(x, length_scale=1.0), np.arange(5)))(points)
    assert_allclose(gradient, exact, atol=1e-3)


@pytest.mark.parametrize("scale", [1e6, 1e10])
def test_a_column_in_other_units(key, scale):
    table = np.float64(np.float32(np.random.default_rng(3).random((7, 3)) * [1, scale, 5]))
    triples = list(itertools.combinations(range(7), 3))
    minors = np.array([2 * np.linalg.slogdet(table[list(y)])[1] for y in triples])
    total = np.linalg.slogdet(np.eye(3) + table.T @ table)[1]
    assert_allclose(jndpp.log_prob(jndpp.from_features(table), triples), minors - total, atol=1e-4)
    draws = jndpp.sample(key, jndpp.from_features(table), 3000, size=3)
    reference.assert_exact(draws, dict(zip(triples, softmax(minors), strict=True)))


@pytest.mark.parametrize("log_quality", [0.0, pytest.param(12.0, marks=SLOW)])
def test_the_gradient_in_a_matrix_of_low_rank_points_out_of_its_range_too(log_quality):
    root = np.float32([[1, 0], [1, 1], [2, -1], [0, 3], [1, 1]])

    def total(matrix):
        return jndpp.log_normalizer(jndpp.reweight(jndpp.from_similarity(matrix), np.full(5, log_quality)))

    exact = np.linalg.inv(np.exp(-log_quality) * np.eye(5) + root @ root.T)
    assert_allclose(jax.grad(total)(root @ root.T), exact, rtol=1e-4, atol=1e-5)


@SLOW
def test_the_hessian_at_two_equal_points():
    points, direction = np.array([[0.5], [0.5], [2.0]]), np.array([[1.0], [-2.0], [0.5]])
    exact = np.diff([log_normalizer(rbf(points + t * direction)) for t in (-1e-4, 0, 1e-4)], 2)[0] / 1e-8
    second = jax.hessian(lambda t: jndpp.log_normalizer(jndpp.from_points(points + t * direction, length_scale=1.0)))
    assert_allclose(second(0.0), exact, atol=1e-4)


@SLOW
def test_a_derivative_that_would_cancel_is_nan():
    base = SIMILARITIES["tall identity"]()

    def total(t, heavy):
        kernel = jndpp.from_features(base.features + t * base.features[::-1])
        return jndpp.log_normalizer(jndpp.reweight(kernel, heavy * (jnp.arange(7) == 0).astype(float)))

    second = jax.jit(jax.hessian(total))
    assert_allclose(second(0.0, 22.0), second(0.0, 12.0), atol=1e-3)
    assert np.isnan(second(0.0, 60.0)) and np.isfinite(jax.grad(total)(0.0, 60.0))


@pytest.mark.parametrize("name", ["skew only", pytest.param("odd widths", marks=SLOW)])
def test_heavy_directions_that_the_inner_matrix_ignores(name):
    for log_quality in ([90, 80, 70, -30, -75, -90, 0], [150, 150, 150, -150, -150, -150, -150]):
        kernel = jndpp.reweight(KINDS[name](), log_quality)
        assert_allclose(jndpp.log_normalizer(kernel), -reference.log_probs(kernel)[0], rtol=1e-6)


@SLOW
def test_features_wider_than_the_catalogue(key):
    rng = np.random.default_rng(0)
    features, mixing = np.round(8 * rng.normal(size=(7, 70))) / 64, np.round(rng.normal(size=(70, 70)))
    features[5] = features[2]
    for inner in (None, np.eye(70) + mixing - mixing.T):
        kernel = jndpp.reweight(jndpp.from_features(features, inner), [0, -60, 45, 1, -1, 44.5, 0])
        exact = reference.log_probs(kernel)
        assert_allclose(jndpp.log_prob(kernel, reference.all_subsets(7)), exact, atol=1e-3)
        reference.assert_exact(jndpp.sample(key, kernel, 3000, given=[1], size=3), reference.restricted(exact, [1], 3))


def test_a_marginal_kernel_answers_what_it_can():
    kernel = SIMILARITIES["tall with a diagonal"]()
    marginal, matrix = jndpp.marginal_kernel(kernel), reference.marginal(reference.similarity(kernel))
    assert_allclose(jndpp.inclusion_probs(marginal), matrix.diagonal(), atol=1e-6)
    assert_allclose(jndpp.expected_size(marginal), matrix.trace(), atol=1e-5)
    assert_allclose(jndpp.log_marginal(marginal, [4, 1, 6]), reference.log_minor(matrix, [1, 4, 6]), atol=1e-5)


def test_a_minor_that_is_no_number_names_its_item():
    kernel = jndpp.from_points(np.float32([[1, 2], [3, 1], [0, 0]]), lambda x, y: x @ y / (x @ x + y @ y - x @ y))
    assert np.isfinite(jndpp.log_det(kernel, [1, -1, 0]))
    with pytest.raises(ValueError, match="similarity of item 2"):
        jndpp.log_det(kernel, [0, 2])


@SLOW
def test_a_size_that_is_only_unlikely(key):
    rng = np.random.default_rng(1)
    kernel = jndpp.from_factors(rng.normal(size=(7, 2)) / 3000, rng.normal(size=(7, 4)), rng.normal(size=(4, 4)))
    with pytest.raises(ValueError, match="size 3 is too unlikely"):
        jndpp.sample(key, kernel, size=3)
    exact = reference.restricted(reference.log_probs(kernel), size=3)
    assert_allclose(np.exp(jndpp.log_prob(kernel, list(exact), fixed_size=True)), list(exact.values()), atol=1e-5)


@SLOW
def test_the_walk_takes_two_heavy_copies_that_a_faint_diagonal_allows(key):
    points, log_quality = np.float32([0, 0, 0.5, 4, 8, 12, 16]), np.float32([13, 13, 0, 0, 0, 0, 0])
    kernel = jndpp.reweight(jndpp.from_points(points, length_scale=1.0, diagonal=1e-5), log_quality)
    exact = reference.restricted(reference.log_weights(rbf(points[:, None]) + 1e-5 * np.eye(7), log_quality), size=2)
    assert 0.3 < exact[0, 1] < 0.7
    reference.assert_exact(jndpp.sample(key, jndpp.prepare(kernel, "walk"), 2000, size=2), exact)


@SLOW
def test_a_catalogue_in_chunks(key, monkeypatch):
    monkeypatch.setattr("jndpp.inference.factors._MAX_WHOLE", 0)
    monkeypatch.setattr("jndpp.inference.factors._CHUNK", 0)
    base = SIMILARITIES["tall with a diagonal"]()
    for log_quality in (np.zeros(7), np.array([0, 50, 50, -1, 1, 0, -50])):
        small, rows = jndpp.reweight(base, log_quality), np.arange(19) % 7
        logs = np.where(np.arange(19) < 12, -np.inf, log_quality[rows])
        large = jndpp.Kernel(base.features[rows], base.inner, base.diagonal[rows], logs)
        exact = reference.log_probs(small)
        probs = np.exp(exact) @ [np.isin(range(7), y) for y in reference.all_subsets(7)]
        gradient = jax.grad(jndpp.log_normalizer)(large)
        for found in (jndpp.inclusion_probs(large), gradient.log_quality):
            assert_allclose(np.bincount(rows, found), probs, atol=1e-5)
        draws = jndpp.sample(key, jndpp.prepare(large, "thinning"), 3000)
        items = np.sort(np.where(draws.items >= 0, draws.items % 7, -1), axis=1)
        reference.assert_exact(draws._replace(items=items), reference.restricted(exact))


def test_a_tpu_gets_the_same_program_in_float32():
    traced = jax.jit(jax.grad(lambda kernel: jndpp.log_prob(kernel, [0, 1]))).trace(KINDS["general"]())
    cuda, tpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cuda", "tpu"))
    assert "f64" in cuda and "f64" not in tpu
