"""Kernels on which DPP code is known to go wrong, in float32 and with default settings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jndpp
from jndpp.numerics.wide import enable_x64
from tests import reference
from tests.cases import KINDS, METHODS, attracting_inner, spread_features


def rbf(lengthscale, dtype):
    points = np.random.default_rng(0).random((300, 2)).astype(dtype)
    squares = (points**2).sum(axis=1)
    return np.exp(-(squares[:, None] + squares - 2 * points @ points.T) / dtype(2 * lengthscale**2))


def low_rank_plus_ridge():
    features = np.random.default_rng(0).normal(size=(200, 5))
    return (features @ features.T + 1e-3 * np.eye(200)).astype(np.float32)


def fixed_size_inclusion(matrix, size):
    """P(i ∈ Y) at a fixed size, for a symmetric kernel."""
    values, vectors = np.linalg.eigh(matrix)
    vectors, values = vectors[:, values > 1e-12 * values[-1]], values[values > 1e-12 * values[-1]]
    without = np.array([reference.log_size_weights(np.delete(values, n))[size - 1] for n in range(len(values))])
    return vectors**2 @ np.exp(np.log(values) + without - reference.log_size_weights(values)[size])


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [lambda: rbf(0.2, np.float32), lambda: rbf(0.5, np.float64), low_rank_plus_ridge],
    ids=["f32", "f64", "ridge"],
)
def test_dense_similarity_matrices(key, make):
    original = make()
    kernel, matrix = jndpp.from_dense(original), np.asarray(original, float)
    values = np.linalg.eigvalsh(matrix)
    weights = reference.log_size_weights(values[values > 0])
    probs = np.asarray(jndpp.size_probs(kernel))
    assert_allclose(probs, np.pad(np.exp(weights - logsumexp(weights)), (0, 300))[: len(probs)], atol=1e-3)

    sampler = jndpp.prepare(kernel)
    draws, fixed = jndpp.sample(key, sampler, 2000), jndpp.sample(key, sampler, 2000, size=10)
    assert draws.ok.all() and (fixed.size == 10).all()
    reference.assert_frequencies(draws.items, reference.marginal(matrix).diagonal())
    reference.assert_frequencies(fixed.items, fixed_size_inclusion(matrix, 10))
    minors = np.array([reference.log_minor(matrix, y) for y in jndpp.unpad(fixed.items[:20])])
    assert_allclose(jndpp.log_prob(kernel, fixed.items[:20]), minors - logsumexp(weights), atol=0.02)
    assert_allclose(jndpp.log_prob(kernel, fixed.items[:20], fixed_size=True), minors - weights[10], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e6, 1e12])
@pytest.mark.parametrize("symmetric", [True, False])
def test_ill_conditioned_and_scaled_features(key, symmetric, scale):
    """Condition number 10⁶ in L. At the size of the rank, every direction counts, however weak."""
    unit = jndpp.from_features(spread_features(7, 4, 1e3), np.eye(4) if symmetric else attracting_inner(4))
    kernel, matrix = jndpp.Kernel(unit.features, scale * unit.inner), 1e3 * reference.dense(unit)
    subsets = [y for y in reference.all_subsets(7) if len(y) <= 4]
    sizes = np.array([len(y) for y in subsets])
    minors = np.array([reference.log_minor(matrix, y) for y in subsets]) + sizes * np.log(scale / 1e3)
    by_size = np.array([logsumexp(minors[sizes == size]) for size in range(5)])
    assert_allclose(jndpp.log_prob(kernel, subsets), minors - logsumexp(minors), atol=0.02)
    assert_allclose(jndpp.log_prob(kernel, subsets, fixed_size=True), minors - by_size[sizes], atol=0.02)
    assert_allclose(jndpp.size_probs(kernel), np.exp(by_size - logsumexp(minors)), rtol=2e-3, atol=1e-30)

    expected = dict(zip(subsets, np.exp(minors - logsumexp(minors)), strict=True))
    for method in METHODS:
        reference.assert_exact(jndpp.sample(key, jndpp.prepare(kernel, method), 3000), expected)
    for method, size in [("thinning", 1), ("thinning", 3), ("thinning", 4), ("leverage", 4)]:
        expected = {
            y: np.exp(value - by_size[size]) for y, value in zip(subsets, minors, strict=True) if len(y) == size
        }
        reference.assert_exact(jndpp.sample(key, jndpp.prepare(kernel, method), 3000, size=size), expected)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
@pytest.mark.parametrize("kind", ["B = V", "odd widths", "skew only with d > M"])
def test_scale_does_not_turn_rounding_error_into_rank(key, kind, scale):
    unit = KINDS[kind]()
    kernel, matrix = jndpp.Kernel(unit.features, scale * unit.inner), reference.dense(unit)
    expected = reference.distribution(matrix, scale=scale)
    assert_allclose(np.exp(jndpp.log_prob(kernel, list(expected))), list(expected.values()), atol=1e-4)
    sampler = jndpp.prepare(kernel, "thinning")
    reference.assert_exact(jndpp.sample(key, sampler, 3000), expected)
    reference.assert_exact(jndpp.sample(key, sampler, 3000, size=2), reference.distribution(matrix, size=2))


@pytest.mark.slow
@pytest.mark.parametrize("symmetric", [True, False])
def test_large_fixed_sizes(key, symmetric):
    inner = np.eye(120) if symmetric else attracting_inner(120)
    kernel = jndpp.from_features(spread_features(200, 120, 1e3), inner)
    matrix, sampler = reference.dense(kernel), jndpp.prepare(kernel)
    features = np.asarray(kernel.features, float)

    full = jndpp.sample(key, sampler, 150, size=120, max_size=120)
    assert (full.size == 120).all()
    reference.assert_frequencies(full.items, (np.linalg.qr(features)[0] ** 2).sum(axis=1))
    expected = [2 * np.linalg.slogdet(features[y])[1] for y in jndpp.unpad(full.items[:5])]
    expected -= np.linalg.slogdet(features.T @ features)[1]
    assert_allclose(jndpp.log_prob(kernel, full.items[:5], fixed_size=True), expected, atol=0.02)

    hundred = jndpp.sample(key, sampler, 150, size=100, max_size=120)
    assert (hundred.size == 100).all()
    if symmetric:
        reference.assert_frequencies(hundred.items, fixed_size_inclusion(matrix, 100))
    minors = [reference.log_minor(matrix, y) for y in jndpp.unpad(hundred.items[:5])]
    assert_allclose(
        jndpp.log_prob(kernel, hundred.items[:5]), minors - np.linalg.slogdet(np.eye(200) + matrix)[1], atol=0.02
    )


DEGENERATE = {
    "one item": lambda: jndpp.from_dense([[3.0]]),
    "rank zero": lambda: jndpp.from_dense(np.zeros((3, 3))),
    "no features": lambda: jndpp.from_features(np.zeros((3, 0))),
    "all duplicates": lambda: jndpp.from_features(np.ones((3, 2))),
    "certain and impossible items": lambda: jndpp.from_dense(np.diag([1e12, 0, 1])),
    "one dominant row": lambda: jndpp.from_features([[3e3, 4e3], [1, 0], [0.5, 1]]),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_kernels(key, case):
    kernel = DEGENERATE[case]()
    features, subsets = np.asarray(kernel.features, float), reference.all_subsets(kernel.num_items)
    rank = np.linalg.matrix_rank(features)
    weights = np.array([max(reference.minor(reference.dense(kernel), y), 0) * (len(y) <= rank) for y in subsets])
    expected = dict(zip(subsets, weights / weights.sum(), strict=True))
    assert_allclose(np.exp(jndpp.log_prob(kernel, subsets)), list(expected.values()), atol=1e-3)
    assert_allclose(jndpp.size_probs(kernel)[0], expected[()], rtol=1e-3)
    for method in METHODS:
        reference.assert_exact(jndpp.sample(key, jndpp.prepare(kernel, method), 3000), expected)
    assert jndpp.sample(key, kernel, size=rank).size == rank


@pytest.mark.slow
def test_features_that_float32_arithmetic_cannot_hold():
    features = spread_features(30, 8, 1e6)
    rounded = np.float64(np.float32(features))
    exact = 2 * np.linalg.slogdet(rounded[:8])[1] - np.log1p(np.linalg.svd(rounded, compute_uv=False) ** 2).sum()
    assert_allclose(jndpp.log_prob(jndpp.from_features(features), list(range(8))), exact, atol=1e-4)
    with enable_x64(True):
        value = jndpp.log_prob(jndpp.from_features(features), list(range(8)), fixed_size=True)
    volume = np.log(np.linalg.svd(features, compute_uv=False)).sum()
    assert_allclose(value, 2 * (np.linalg.slogdet(features[:8])[1] - volume), atol=1e-6)
