import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jndpp
from jndpp.data.baskets import Baskets
from jndpp.learning.batching import Batches
from tests import reference
from tests.cases import slow_except

BASKETS = [[0, 5, 2], [3], [], [7, 8, 9, 1]]
COUNTS = np.arange(12.0)


def assert_constraints(params, rank=4):
    V, B = np.split(np.asarray(jndpp.to_kernel(params).features, float), [rank], axis=1)
    assert_allclose(B.T @ B, np.eye(rank), atol=1e-5)
    assert_allclose(V.T @ B, 0, atol=1e-5 * max(1, np.abs(V).max()))


@pytest.mark.parametrize(("model", "rank"), slow_except([("ondpp", 4), ("ndpp", 3), ("symmetric", 4)], ("ondpp", 4)))
def test_loss_and_its_gradient_match_the_papers_objective(key, x64, model, rank):
    params, weights = jndpp.init_params(key, 12, rank, model=model, item_counts=COUNTS), np.array([1, 2, 0.5, 1])
    settings = {"weights": weights, "item_counts": COUNTS, "alpha": 0.3, "beta": 0.2, "gamma": 0.7, "jitter": 1e-3}

    def objective(params):
        kernel = jndpp.to_kernel(params)
        matrix, (V, B) = reference.dense(kernel), np.split(np.asarray(kernel.features), [rank], axis=1)
        minors = [reference.log_minor(matrix + 1e-3 * np.eye(12), basket) for basket in BASKETS]
        sigma = np.linalg.svd((matrix - matrix.T) / 2, compute_uv=False)[::2]
        shrinkage = ((0.3 * (V**2).sum(axis=1) + 0.2 * (B**2).sum(axis=1)) / np.maximum(COUNTS, 1)).sum()
        likelihood = np.average(minors, weights=weights) - np.linalg.slogdet(np.eye(12) + matrix)[1]
        return -likelihood + shrinkage + 0.7 * np.log1p(2 * sigma / (sigma**2 + 1)).sum()

    value, gradient = jax.jit(jax.value_and_grad(lambda params: jndpp.loss(params, BASKETS, **settings)))(params)
    assert_allclose(value, objective(params), rtol=1e-10)
    direction = optax.tree_utils.tree_random_like(key, params)
    ahead, behind = (objective(jax.tree.map(lambda p, d, t=t: p + t * d, params, direction)) for t in (1e-6, -1e-6))
    assert_allclose(optax.tree_utils.tree_vdot(gradient, direction), (ahead - behind) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_the_constraints_hold_for_any_parameters_and_optimiser(key, lenient_dtypes):
    params = jndpp.init_params(key, 12, 4)
    assert_constraints(jax.tree.map(jnp.zeros_like, params))
    assert_constraints(jax.tree.map(jnp.ones_like, params))
    assert_constraints(jax.tree.map(lambda leaf: 5 * leaf, optax.tree_utils.tree_random_like(key, params)))
    gradient = jax.jit(jax.grad(lambda params: jndpp.loss(params, BASKETS)))
    for optimizer in (optax.sgd(0.1, momentum=0.9), optax.adamw(0.3, weight_decay=0.1)):
        state = optimizer.init(params)
        for _ in range(5):
            updates, state = optimizer.update(gradient(params), state, params)
            params = optax.apply_updates(params, updates)
            assert_constraints(params)


def test_baskets_of_probability_zero(key):
    params, loss = jndpp.init_params(key, 12, 2), jax.jit(jax.value_and_grad(jndpp.loss))
    oversized, repeated, out_of_range = (jnp.array([[0, 1, 2, 3, last]]) for last in (4, 3, 12))
    value, gradient = loss(params, oversized)
    assert np.isfinite(value) and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert jndpp.loss(params, oversized, jitter=0) == loss(params, repeated)[0] == np.inf
    assert np.isnan(loss(params, out_of_range)[0])


def test_batches_are_unbiased():
    sizes = np.random.default_rng(0).geometric(0.15, 300) - 1
    baskets = Baskets(np.concatenate([np.arange(size) for size in sizes]).astype(np.int32), sizes)
    batches = Batches(baskets, 40, seed=0, multiple_of=4)
    groups = [group for step in range(300) for group in batches.at(step)]
    assert all(len(group.items) % 4 == 0 for group in groups)
    assert_allclose(
        sum(group.weights @ (group.items >= 0).sum(axis=1) for group in groups) / 300, sizes.mean(), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"items": [[12]]}, "out of range"),
        ({"items": np.zeros((0, 2), int)}, "no baskets"),
        ({"weights": [1.0]}, "weights must have shape"),
        ({"item_counts": -COUNTS}, "item_counts must not be negative"),
        ({"gamma": np.nan}, "gamma contains NaN"),
    ],
)
def test_bad_input(key, settings, message):
    with pytest.raises(ValueError, match=message):
        jndpp.loss(jndpp.init_params(key, 12, 4), **{"items": BASKETS, **settings})
