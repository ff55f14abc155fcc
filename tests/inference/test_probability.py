import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jndpp
from jndpp.numerics.wide import enable_x64
from tests import reference
from tests.cases import KINDS, MARKED_KINDS, general

SUBSETS = reference.all_subsets(7)


@pytest.mark.parametrize("double", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", MARKED_KINDS)
def test_every_formula_matches_dense_algebra(kind, double):
    with enable_x64(double):
        kernel, close = KINDS[kind](), {"atol": 1e-11 if double else 1e-5}
        matrix = reference.dense(kernel)
        marginal, probs = reference.marginal(matrix), np.array(list(reference.distribution(matrix).values()))
        sizes = np.array([len(y) for y in SUBSETS])
        by_size = np.bincount(sizes, probs, minlength=11)

        assert jndpp.log_prob(kernel, SUBSETS).dtype == kernel.features.dtype
        assert_allclose(jndpp.to_dense(kernel), matrix, **close)
        assert_allclose(jndpp.log_normalizer(kernel), np.linalg.slogdet(np.eye(7) + matrix)[1], **close)
        assert_allclose(np.exp(jndpp.log_prob(kernel, SUBSETS)), probs, **close)
        fixed = np.divide(probs, by_size[sizes], out=np.zeros(len(probs)), where=by_size[sizes] > 0)
        assert_allclose(np.exp(jndpp.log_prob(kernel, SUBSETS, fixed_size=True)), fixed, **close)
        assert_allclose(jndpp.to_dense(jndpp.marginal_kernel(kernel)), marginal, **close)
        assert_allclose(jndpp.inclusion_probs(kernel), np.diagonal(marginal), **close)
        contained = [reference.minor(marginal, y) for y in SUBSETS]
        assert_allclose(np.exp(jndpp.log_marginal(kernel, SUBSETS)), contained, **close)
        assert_allclose(jndpp.size_probs(kernel), by_size[: len(kernel.inner) + 1], **close)
        assert_allclose(jndpp.expected_size(kernel), np.trace(marginal), **close)
        assert_allclose(np.trace(reference.marginal(reference.dense(jndpp.rescale(kernel, 1.3)))), 1.3, **close)


def test_impossible_subsets():
    values = jndpp.log_prob(general(), [[2, 2], [0, 1, 2, 3, 4], [1, -1, 1], [0, 1]])
    assert (values[:3] == -np.inf).all() and np.isfinite(values[3])
    assert jndpp.log_prob(KINDS["skew only"](), [3]) == -np.inf
    assert jndpp.log_marginal(general(), [2, 2]) == -np.inf


@pytest.mark.slow
def test_batch_axes_and_vmap_agree():
    kernel, items = general(), jndpp.pad(SUBSETS[:24]).reshape(2, 3, 4, -1)
    flat = jndpp.log_prob(kernel, SUBSETS[:24])
    assert_allclose(jndpp.log_prob(kernel, items).ravel(), flat, rtol=1e-6)
    kernels = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), kernel)
    assert_allclose(jax.jit(jax.vmap(jndpp.log_prob))(kernels, items).ravel(), flat, rtol=1e-5)
    assert_allclose(jndpp.log_prob(kernel, []), -jndpp.log_normalizer(kernel))
    assert jndpp.log_prob(kernel, np.zeros((0, 3), int)).shape == (0,)
    with pytest.raises(ValueError, match="vmap"):
        jndpp.log_normalizer(kernels)


def test_a_batch_in_several_chunks(monkeypatch):
    whole = jndpp.log_prob(general(), SUBSETS)
    monkeypatch.setattr("jndpp.numerics.loops.CHUNK_ELEMENTS", 1000)
    assert_allclose(jndpp.log_prob(general(), SUBSETS[:101]), whole[:101], rtol=1e-5)


@pytest.mark.parametrize("function", [jndpp.log_prob, jndpp.log_marginal])
@pytest.mark.parametrize("item", [7, -2])
def test_an_item_out_of_range_raises_or_gives_nan(function, item):
    for items in ([0, item], jnp.array([0, item])):
        with pytest.raises(ValueError, match=f"items holds item {item}"):
            function(general(), items)
    assert np.isnan(jax.jit(function)(general(), jnp.array([0, item])))


@pytest.mark.slow
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_traced_kernel_that_is_not_finite_gives_nan(bad):
    @jax.jit
    def everything(features):
        kernel = jndpp.from_features(features)
        functions = jndpp.log_normalizer, jndpp.inclusion_probs, jndpp.size_probs, jndpp.expected_proposals
        return [jndpp.log_prob(kernel, [1]), *(function(kernel) for function in functions)]

    assert all(np.isnan(value).all() for value in everything(general().features.at[0, 0].set(bad)))


@pytest.mark.slow
@pytest.mark.parametrize("target", [0, 4, -1])
def test_rescale_refuses_a_size_out_of_reach(target):
    with pytest.raises(ValueError, match="expected_size must lie strictly between 0 and the kernel's rank, 4"):
        jndpp.rescale(general(), target)
    assert np.isnan(jax.jit(jndpp.rescale)(general(), target).inner).all()
