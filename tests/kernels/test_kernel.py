import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jndpp
from jndpp.numerics.wide import enable_x64
from tests import reference
from tests.cases import KINDS, general

V, B, D = (np.random.default_rng(0).normal(size=shape) for shape in [(5, 2), (5, 3), (3, 3)])


def test_from_factors():
    skew = B @ (D - D.T) @ B.T
    for factors, expected in [((V, B, D), V @ V.T + skew), ((V,), V @ V.T), ((None, B, D), skew)]:
        assert_allclose(jndpp.to_dense(jndpp.from_factors(*factors)), expected, atol=1e-5)
        assert_allclose(jndpp.to_dense(jax.jit(jndpp.from_factors)(*factors)), expected, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", KINDS)
def test_from_dense_finds_the_rank(kind, dtype):
    matrix = reference.dense(KINDS[kind]())
    kernel = jndpp.from_dense(matrix.astype(dtype))
    assert kernel.features.shape == (7, np.linalg.matrix_rank(matrix, tol=1e-6))
    assert_allclose(reference.dense(kernel), matrix, atol=1e-5)


def test_from_dense_traced():
    matrix = reference.dense(general())
    gradient = jax.jit(jax.grad(lambda L: jndpp.log_normalizer(jndpp.from_dense(L))))(matrix)
    assert_allclose(gradient, np.linalg.inv(np.eye(7) + matrix).T, atol=1e-5)


@pytest.mark.parametrize("double", [False, True])
def test_dtypes(double):
    values, default = [[1, 0], [1, 2]], np.float64 if double else np.float32
    with enable_x64(double):
        for features, dtype in [
            (values, default),
            (np.array(values, np.int8), default),
            (np.array(values, np.float64), default),
            (np.array(values, np.float32), np.float32),
            (jnp.array(values, jnp.bfloat16), np.float32),
        ]:
            kernel = jndpp.from_features(features)
            assert kernel.features.dtype == kernel.inner.dtype == dtype
            assert_allclose(jndpp.log_prob(kernel, np.array([0, 1], np.uint8)), np.log(4 / 11), rtol=1e-5)
        assert jndpp.from_dense(jnp.eye(2, dtype=jnp.bfloat16)).features.dtype == np.float32


def test_rounding_error_is_not_refused():
    assert_allclose(jndpp.expected_size(jndpp.from_features(np.eye(2), np.diag([1, -1e-8]))), 0.5, atol=1e-6)
    assert jndpp.from_dense(np.diag([1, -1e-8])).features.shape == (2, 1)


def test_kernels_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        general().features = V


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jndpp.from_features(V * np.nan), ValueError, "Z contains NaN"),
        (lambda: jndpp.from_features(V * 1e300), ValueError, "Z contains NaN or infinity"),
        (lambda: jndpp.from_features(V * 1j), TypeError, "Z must be real"),
        (lambda: jndpp.from_features(V[0]), ValueError, "Z must have 2 axes"),
        (lambda: jndpp.from_features([[1], [1, 2]]), ValueError, "Z must be a rectangular"),
        (lambda: jndpp.from_features([["a"]]), TypeError, "Z must hold numbers"),
        (lambda: jndpp.from_features(V[:0]), ValueError, "Z must have between 1"),
        (lambda: jndpp.from_features(V, D), ValueError, r"X must have shape \(2, 2\)"),
        (lambda: jndpp.from_features(V, [[1, 3], [0, 1]]), ValueError, "symmetric part of X"),
        (lambda: jndpp.Kernel(V, -np.eye(2)), ValueError, "symmetric part of inner"),
        (lambda: jndpp.from_factors(None), ValueError, "both None"),
        (lambda: jndpp.from_factors(V, B), ValueError, "D is None"),
        (lambda: jndpp.from_factors(V[1:], B, D), ValueError, "V and B must both have one row an item"),
        (lambda: jndpp.from_dense(V), ValueError, "L must be a square"),
        (lambda: jndpp.from_dense([[1, 2], [2, 1]]), ValueError, "symmetric part of L"),
        (lambda: jndpp.to_dense(jndpp.from_features(np.ones((10**6, 1)))), ValueError, "4,000 GB"),
        (lambda: jndpp.from_factors(np.ones((1, 10**6)), [[1]], [[1]]), ValueError, "GB of memory"),
        (lambda: jndpp.log_normalizer(np.eye(2)), TypeError, "kernel must be a Kernel"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_importing_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
import jndpp
assert before == jax.config.values
assert not {"pandas", "polars", "flax", "matplotlib", "chex"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # This raises once a backend has started.
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_dense_matrix_whose_rows_differ_in_scale():
    roots = np.exp([0, -0.5, -16, -15, -17, -14, -58])
    for inner in (np.eye(7) + 1, np.eye(7) + 1 + np.tri(7, k=-1) - np.tri(7, k=-1).T):
        matrix = np.float32(inner * np.outer(roots, roots))  # Its last diagonal entry underflows.
        exact = reference.log_weights(inner, 2 * np.log(roots))[reference.all_subsets(7).index((0, 2, 3, 5))]
        for call in (lambda f: f, jax.jit):
            found = call(lambda L: jndpp.log_det(jndpp.from_dense(L), [0, 2, 3, 5]))(matrix)
            assert float(found) == pytest.approx(exact, abs=1e-3)


def test_a_dense_matrix_takes_a_diagonal():
    matrix = np.kron(np.eye(3), np.ones((3, 3)))
    np.testing.assert_allclose(
        jndpp.to_dense(jndpp.from_dense(matrix, diagonal=0.5)), matrix + np.eye(9) / 2, atol=1e-6
    )
