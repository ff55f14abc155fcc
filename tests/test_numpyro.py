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
