"""test_scripts.py runs the example, which uses NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer import SVI, Predictive, Trace_ELBO, TraceGraph_ELBO, autoguide
from numpyro.infer.util import log_density

import jndpp
from tests import reference
from tests.cases import general, mixtures


@pytest.mark.slow
def test_batches_support_and_pytrees():
    kernels = jax.vmap(lambda scale: jndpp.Kernel(general().features * scale, general().inner))(jnp.array([1.0, 2.0]))
    batch = jax.tree.map(lambda leaf: leaf, jndpp.numpyro.NDPP(kernels, validate_args=False))
    assert (batch.batch_shape, batch.event_shape) == ((2,), (4,))
    values = jnp.array([[[0, 3, -1, -1]], [[3, 3, -1, -1]], [[9, -1, -1, -1]]])
    assert batch.support(values).tolist() == [[True], [False], [False]]
    exact = [np.log(reference.distribution(scale * reference.dense(general()))[0, 3]) for scale in (1, 4)]
    assert_allclose(batch.log_prob(values), [exact, [-np.inf] * 2, [-np.inf] * 2], rtol=1e-4)
    mixture = next(mixtures())
    assert_allclose(jndpp.numpyro.NDPP(mixture).log_prob([1]), reference.log_probs(mixture)[2], rtol=1e-4)


@pytest.mark.slow
def test_plates_predictive_and_svi(key):
    def model(chosen=None):
        lean = numpyro.sample("lean", dist.Normal(0, 2))
        kernel = jndpp.reweight(jndpp.from_features(np.eye(5, dtype=np.float32)), lean * jnp.linspace(-1, 1, 5))
        with numpyro.plate("users", 300):
            numpyro.sample("chosen", jndpp.numpyro.NDPP(kernel, size=2), obs=chosen)

    chosen = Predictive(model, {"lean": jnp.array([1.5, 1.5])})(key)["chosen"]
    assert chosen.shape == (2, 300, 2)
    exact = reference.distribution(np.diag(np.exp(1.5 * np.linspace(-1, 1, 5))), size=2)
    assert reference.p_value(chosen.reshape(-1, 2), exact) > reference.SIGNIFICANCE
    svi = SVI(model, autoguide.AutoDelta(model), numpyro.optim.Adam(0.1), Trace_ELBO())
    assert abs(svi.run(key, 150, chosen[0], progress_bar=False).params["lean_auto_loc"] - 1.5) < 0.3


def test_a_width_that_does_not_fit_names_max_size_and_the_support_is_checked():
    def model():
        with numpyro.plate("users", 2):
            numpyro.sample("y", jndpp.numpyro.NDPP(general()), obs=jndpp.pad([[0, 2], [1]]))

    with pytest.raises(ValueError, match="max_size=4"):
        log_density(model, (), {}, {})
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert jndpp.numpyro.NDPP(general(), validate_args=True).log_prob(jnp.array([0, 9])) == -np.inf


@pytest.mark.slow
def test_a_plate_inside_scan():
    points, chosen = np.arange(4.0), np.array([[[0, 1], [2, 3]], [[1, 3], [0, 3]]], np.int32)
    scales = np.float32([1, 3])

    def step(carry, inputs):
        with numpyro.plate("users", 2):
            numpyro.sample(
                "y", jndpp.numpyro.NDPP(jndpp.from_points(points, length_scale=inputs[0]), size=2), obs=inputs[1]
            )
        return carry, None

    found = jax.jit(lambda: log_density(lambda: scan(step, 0.0, (scales, chosen)), (), {}, {})[0])()
    each = [
        reference.distribution(np.exp(-((np.subtract.outer(points, points) / scale) ** 2) / 2), size=2)
        for scale in scales
    ]
    assert_allclose(
        found, sum(np.log(probs[tuple(y)]) for probs, row in zip(each, chosen, strict=True) for y in row), rtol=1e-3
    )


@pytest.mark.slow
def test_a_latent_subset_gets_a_score_function_gradient(key, lenient_dtypes):
    def model():
        y = numpyro.sample("y", jndpp.numpyro.NDPP(jndpp.from_features(np.eye(1))))
        numpyro.factor("reward", 2.0 * (y[0] == 0))

    def guide():
        kernel = jndpp.reweight(jndpp.from_features(np.eye(1)), numpyro.param("lean", 0.0) * jnp.ones(1))
        numpyro.sample("y", jndpp.numpyro.NDPP(kernel))

    loss = lambda lean: TraceGraph_ELBO(num_particles=4000).loss(key, {"lean": lean}, model, guide)  # noqa: E731
    assert_allclose(jax.jit(jax.grad(loss))(0.0), -0.5, atol=0.06)  # The slope of 2 · sigmoid(lean).


def three_items(**options):
    return jndpp.numpyro.NDPP(jndpp.from_features(np.eye(3, dtype=np.float32)), validate_args=False, **options)


def test_supports_are_equal_if_they_hold_the_same_subsets():
    for wrap in (lambda each: each, lambda each: each.expand((2,)).to_event(1)):
        first, second, other = (wrap(three_items(size=size)).support for size in (2, 2, 1))
        assert first == second and first.eq(second) and first != other and not first.eq(other)


@pytest.mark.parametrize(
    "value",
    [
        np.array([2**32, 1]),
        np.array([2**32 - 1, 1]),
        np.array([-(2**32), 1]),
        np.array([2**64 - 1, 1], np.uint64),
        np.array([1e-60, 1]),
        np.array([2 + 1e-9, 1]),
        np.array([np.nan, 1]),
        np.array([2**32 - 1, 1], np.uint32),
        np.array([255, 1], np.uint8),
        [2**70, 1],
        [np.int64(2**32), 1],
    ],
    ids=str,
)
def test_a_number_that_would_wrap_or_round_to_an_item_is_outside_the_support(value):
    assert not three_items().support(value) and three_items().log_prob(value) == -np.inf


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint32, np.float16])
def test_items_of_any_dtype_in_a_catalogue_that_it_cannot_count(dtype):
    support = jndpp.numpyro.NDPP(jndpp.from_features(np.ones((300, 2), np.float32))).support
    values = np.array([[0, 100], [5, 5]], dtype)
    assert support(values).tolist() == jax.jit(support.check)(values).tolist() == [True, False]


def test_ragged_lists_with_an_item_out_of_range():
    assert_allclose(three_items().log_prob([[0], [1, 2**32], [], [3]]), [-np.log(8), -np.inf] * 2, rtol=1e-5)


@pytest.mark.parametrize(("batch", "outer"), [((), (0,)), ((3,), (0,)), ((0,), ()), ((0,), (2,))])
def test_an_empty_batch(key, batch, outer):
    kernels = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape), general())
    distribution = jndpp.numpyro.NDPP(kernels)
    values = distribution.sample(key, outer)
    assert values.shape == (*outer, *batch, 4) and values.dtype == np.int32
    assert distribution.log_prob(values).shape == distribution.support(values).shape == outer + batch


def test_values_of_no_width_are_empty_sets():
    kernels = jax.vmap(jndpp.from_features)(jnp.stack([jnp.eye(2), 2 * jnp.eye(2)]))
    assert_allclose(jndpp.numpyro.NDPP(kernels).log_prob(np.zeros((2, 0), int)), -np.log([4, 25]), rtol=1e-5)
