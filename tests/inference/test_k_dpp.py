"""Inclusion probabilities at a fixed size, and derivatives beyond the first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln, softmax

import jndpp
from tests import reference
from tests.cases import QUALITIES, SIMILARITIES, general, mixtures, weighted_kernels
from tests.inference.test_weighted import MASKS, SIZES

SLOW = pytest.mark.slow


@SLOW
@pytest.mark.parametrize("name", ["tall identity", "tall", "wide with a diagonal", "mixture"])
def test_inclusion_probabilities_at_a_size(name):
    for kernel in mixtures() if name == "mixture" else weighted_kernels(name):
        exact = softmax(reference.log_probs(kernel)[SIZES == 3]) @ MASKS[SIZES == 3]
        assert_allclose(jndpp.inclusion_probs(kernel, size=3), exact, atol=1e-4)


@SLOW
def test_an_impossible_size_has_no_inclusion_probabilities():
    with pytest.raises(ValueError, match="size 5 has probability zero"):
        jndpp.inclusion_probs(general(), size=5)
    traced = jax.jit(lambda size: jndpp.inclusion_probs(general(), size=size))
    assert np.isnan(traced(5)).all() and not traced(0).any() and float(traced(2).sum()) == pytest.approx(2, abs=1e-4)


@SLOW
def test_half_of_many_items():
    kernel = jndpp.reweight(jndpp.from_features(np.eye(600)), np.zeros(600))
    assert_allclose(jndpp.log_prob(kernel, np.arange(300), fixed_size=True), 2 * gammaln(301) - gammaln(601), rtol=1e-5)


@SLOW
@pytest.mark.parametrize("name", ["tall identity", "tall", "tall with a diagonal", "wide identity, twins"])
def test_the_hessian_at_a_fixed_size_is_a_covariance(name):
    base = SIMILARITIES[name]()
    hessian = jax.jit(jax.hessian(lambda logs: jndpp.log_prob(jndpp.reweight(base, logs), [0, 3], fixed_size=True)))
    for log_quality in (QUALITIES["mild"], [0, -1, 30, 0.5, -20, 0, 1]):
        probs, masks = softmax(reference.log_probs(jndpp.reweight(base, log_quality))[SIZES == 2]), MASKS[SIZES == 2]
        exact = np.outer(probs @ masks, probs @ masks) - (masks.T * probs) @ masks
        assert_allclose(hessian(np.float32(log_quality)), exact, atol=2e-4)


@SLOW
def test_repeated_eigenvalues_have_a_second_derivative_and_no_third():
    def score(t):
        features = jnp.eye(3) + t * jnp.triu(jnp.ones((3, 3)), 1)
        return jndpp.log_prob(jndpp.from_features(features), [0, 1], fixed_size=True)

    def exact(t):
        features = np.eye(3) + t * np.triu(np.ones((3, 3)), 1)
        return np.log(reference.distribution(features @ features.T, size=2)[0, 1])

    assert_allclose(
        jax.jit(jax.grad(jax.grad(score)))(0.0), (exact(1e-4) - 2 * exact(0) + exact(-1e-4)) / 1e-8, atol=1e-3
    )
    with pytest.raises(NotImplementedError, match="only two derivatives"):
        jax.jit(jax.jacfwd(jax.hessian(score))).lower(0.0)


@pytest.mark.parametrize(
    "function",
    [
        lambda kernel: jndpp.rescale(kernel, 1.5).inner.sum(),
        lambda kernel: jndpp.proposal_kernel(kernel).inner.sum(),
        lambda kernel: jndpp.youla(kernel.features, kernel.inner)[0].sum(),
        jndpp.expected_proposals,
    ],
)
def test_a_second_derivative_that_would_be_wrong_is_refused(function):
    kernel = general()
    with pytest.raises(NotImplementedError, match="only a first derivative"):
        jax.eval_shape(jax.hessian(lambda t: function(jndpp.Kernel(t * kernel.features, kernel.inner))), 1.0)


@SLOW
def test_many_sizes_in_one_call_are_not_confused():
    rng = np.random.default_rng(0)
    features, log_quality = np.float32(rng.normal(size=(260, 200)) / 16), np.float32(rng.normal(size=260))
    kernel = jndpp.reweight(jndpp.from_features(features, diagonal=0.05), log_quality)
    roots = np.exp(np.float64(log_quality) / 2)
    dense = (np.float64(features) @ features.T + 0.05 * np.eye(260)) * np.outer(roots, roots)
    items = np.where(np.arange(200) < np.arange(1, 41)[:, None], np.arange(200), -1)
    found = jndpp.log_det(kernel, items) - jndpp.log_prob(kernel, items, fixed_size=True)
    assert_allclose(found, reference.log_size_weights(np.linalg.eigvalsh(dense))[1:41], atol=1e-3)
