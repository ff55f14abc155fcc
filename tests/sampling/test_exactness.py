"""Every sampler against enumeration, on every kind of kernel."""

import jax
import numpy as np
import pytest

import jndpp
from tests import reference
from tests.cases import KINDS, MARKED_KINDS, METHODS, general

DRAWS = (10_000,)


@pytest.mark.parametrize("method", [*METHODS, "auto"])
@pytest.mark.parametrize("kind", MARKED_KINDS)
def test_samples_follow_the_enumerated_distribution(key, kind, method):
    kernel = KINDS[kind]()
    draws = jndpp.sample(key, jndpp.prepare(kernel, method), DRAWS)
    reference.assert_exact(draws, reference.distribution(reference.dense(kernel)))
    if method in ("tree", "leverage"):
        expected = float(jndpp.expected_proposals(kernel))
        error = np.sqrt(max(expected * (expected - 1), 1e-6) / DRAWS[0])
        assert abs(float(draws.num_proposals.mean()) - expected) < 4.5 * error


@pytest.mark.slow
def test_thinning_never_fails_where_its_rate_underflows(key):
    """A skew kernel's rate falls with the square of the level, so about one draw in 10⁴ meets the smallest floats."""
    draws = jndpp.sample(key, jndpp.prepare(KINDS["skew only with d > M"](), "thinning"), 60_000)
    assert draws.ok.all() and not (draws.size % 2).any()


def test_the_chi_square_test_catches_a_slightly_wrong_sampler(key):
    kernel = general()
    wrong = jndpp.Kernel(kernel.features, 1.15 * kernel.inner)
    draws = jndpp.sample(key, jndpp.prepare(wrong, "thinning"), DRAWS)
    assert reference.p_value(draws.items, reference.distribution(reference.dense(kernel))) < reference.SIGNIFICANCE


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_traced_kernels(key, method):
    draw = jax.jit(lambda kernel: jndpp.sample(key, jndpp.prepare(kernel, method), DRAWS))
    for kind in ["general", "odd widths", "symmetric", "skew only", "zero and duplicate rows"]:
        kernel = KINDS[kind]()
        reference.assert_exact(draw(kernel), reference.distribution(reference.dense(kernel)))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_float64(key, x64, method):
    kernel = general()
    assert kernel.features.dtype == np.float64
    draws = jndpp.sample(key, jndpp.prepare(kernel, method), DRAWS)
    assert draws.items.dtype == draws.size.dtype == draws.num_proposals.dtype == np.int32
    reference.assert_exact(draws, reference.distribution(reference.dense(kernel)))


def test_marginal_kernels(key):
    kernel = general()
    draws = jndpp.sample(key, jndpp.marginal_kernel(kernel), DRAWS)
    reference.assert_exact(draws, reference.distribution(reference.dense(kernel)))

    basis = np.linalg.qr(np.asarray(kernel.features))[0]
    draws = jndpp.sample(key, jndpp.prepare(jndpp.MarginalKernel(basis, np.eye(4)), "cholesky"), DRAWS)
    reference.assert_exact(draws, reference.distribution(basis.astype(float) @ basis.T, size=4))
