"""Wide features and large masks, which must not take memory of their size squared."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jndpp
from tests import reference
from tests.cases import attracting_inner

KEY = jax.random.key(0)


def unit_rows(rows, columns):
    embeddings = np.random.default_rng(0).standard_normal((rows, columns), np.float32)
    return embeddings / np.linalg.norm(embeddings, axis=1, keepdims=True)


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, 2])
def test_banned_items_among_wide_features_are_never_drawn(size):
    log_quality = np.where(np.arange(19) < 15, -np.inf, 0.5)
    kernel = jndpp.reweight(jndpp.from_features(unit_rows(19, 30)), log_quality)
    draws = [jndpp.sample(key, kernel, 32, size=size) for key in jax.random.split(KEY, 100)]
    draws = jax.tree.map(lambda *parts: np.concatenate(parts), *draws)
    exact = reference.distribution(np.exp(0.5) * reference.dense(kernel)[15:, 15:], size=size)
    reference.assert_exact(draws._replace(items=np.where(draws.items >= 0, draws.items - 15, -1)), exact)


def temporary_bytes(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.slow
def test_a_traced_mask_is_conditioned_on_in_blocks():
    def given(kernel, mask):
        return jndpp.condition(kernel, include=mask)

    large = jndpp.from_features(unit_rows(20_000, 16), diagonal=1e-4)
    assert temporary_bytes(given, large, np.zeros(20_000, bool)) < 20e6
    kernel = jndpp.from_features(unit_rows(400, 8), attracting_inner(8), diagonal=np.arange(400) % 200 / 20)
    mask, matrix = np.arange(400) % 4 != 1, reference.similarity(kernel)
    exact = matrix - matrix[:, mask] @ np.linalg.solve(matrix[np.ix_(mask, mask)], matrix[mask])
    assert_allclose(jndpp.to_dense(jax.jit(given)(kernel, mask)), exact, atol=1e-4)


@pytest.mark.slow
def test_wide_features_need_no_identity():
    features = unit_rows(6, 100_000) * np.linspace(1, 2, 6, dtype=np.float32)[:, None]
    kernel, matrix = jndpp.from_features(features), np.float64(features) @ features.T
    assert len(jax.tree.leaves(kernel)) == 1 and kernel.inner[99_999, -2:].tolist() == [0, 1]
    assert jndpp.greedy_map(kernel, 3).tolist() == [5, 4, 3] and "inner=None" in repr(kernel)
    assert_allclose(jndpp.to_dense(jndpp.marginal_kernel(kernel)), reference.marginal(matrix), atol=1e-4)
    rest = matrix - np.outer(matrix[0], matrix[0]) / matrix[0, 0]
    assert_allclose(jndpp.to_dense(jndpp.condition(kernel, include=[0])), rest, atol=1e-4)
    assert temporary_bytes(lambda kernel: jndpp.greedy_map(kernel, 10), kernel) < 100e6
