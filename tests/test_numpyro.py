"""test_scripts.py runs the example, which uses NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from numpyro.infer import SVI, Predictive, Trace_ELBO, autoguide

import jndpp
from tests import reference
from tests.cases import general, mixtures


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
