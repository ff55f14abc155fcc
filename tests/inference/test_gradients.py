"""Gradients against central differences of dense float64 algebra."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jndpp
from jndpp.numerics.wide import enable_x64
from tests import reference
from tests.cases import KINDS, general

ITEMS = np.array([[0, -1, 3], [-1, -1, -1], [-1, 6, 4]])
PAIRS = [y for y in reference.all_subsets(7) if len(y) == 2]
CASES = KINDS | {"repeated eigenvalues": lambda: jndpp.from_features(np.linalg.qr(np.array(general().features))[0])}


def ours(kernel):
    return jax.numpy.stack(
        [
            jndpp.log_normalizer(kernel),
            jndpp.log_prob(kernel, ITEMS).sum(),
            jndpp.log_prob(kernel, ITEMS, fixed_size=True).sum(),
            jndpp.log_marginal(kernel, ITEMS).sum(),
            jndpp.inclusion_probs(kernel)[3],
            jndpp.expected_size(kernel),
            jndpp.size_probs(kernel)[2],
        ]
    )


def theirs(features, inner):
    matrix = features @ inner @ features.T
    normalizer, marginal = np.linalg.slogdet(np.eye(7) + matrix)[1], reference.marginal(matrix)
    pairs = np.log(sum(reference.minor(matrix, y) for y in PAIRS))
    minors, marginals = (reference.log_minor(m, [0, 3]) + reference.log_minor(m, [4, 6]) for m in (matrix, marginal))
    sums = [minors - 3 * normalizer, minors - 2 * pairs, marginals]
    return np.array([normalizer, *sums, marginal[3, 3], np.trace(marginal), np.exp(pairs - normalizer)])


jacobian = jax.jit(jax.jacrev(ours))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "double"),
    [(kind, True) for kind in CASES if kind not in ("zero sigma", "orthogonal with repeated sigma")]
    + [("orthogonal with repeated sigma", False), ("B = V", False), ("repeated eigenvalues", False)],
)
def test_gradients_match_finite_differences(kind, double):
    with enable_x64(double):
        kernel = CASES[kind]()
        kernel = jndpp.from_features(kernel.features, kernel.inner)  # An identity too gets a gradient.
        gradient = jacobian(kernel)
    features, inner = np.asarray(kernel.features, float), np.asarray(kernel.inner, float)
    rng, step = np.random.default_rng(0), 1e-6
    for weight in (0, 1):
        dz, dx = weight * rng.normal(size=features.shape), (1 - weight) * rng.normal(size=inner.shape)
        ahead, behind = (theirs(features + t * dz, inner + t * dx) for t in (step, -step))
        slope = (np.asarray(gradient.features) * dz).sum((1, 2)) + (np.asarray(gradient.inner) * dx).sum((1, 2))
        tolerance = 1e-5 if double else 3e-3
        assert_allclose(slope, (ahead - behind) / (2 * step), rtol=tolerance, atol=tolerance)


@pytest.mark.slow
def test_an_impossible_subset_does_not_spoil_the_gradient_of_the_others():
    kernel = KINDS["zero and duplicate rows"]()
    items = jndpp.pad([[0, 3], [1], [3, 3], [2, 5], [0, 2, 3, 4, 6]])
    gradient = jax.jit(jax.grad(lambda kernel: jndpp.log_prob(kernel, items)[0]))(kernel)
    alone = jax.jit(jax.grad(lambda kernel: jndpp.log_prob(kernel, [0, 3])))(kernel)
    assert_allclose(gradient.features, alone.features, atol=1e-5)


def test_second_derivatives(x64):
    kernel = KINDS["B = V"]()
    features, inner = np.asarray(kernel.features), np.asarray(kernel.inner)
    direction = np.random.default_rng(0).normal(size=features.shape)
    along = lambda t: jndpp.log_prob(jndpp.Kernel(features + t * direction, inner), ITEMS).sum()  # noqa: E731
    values = [theirs(features + t * direction, inner)[1] for t in (-1e-4, 0, 1e-4)]
    assert_allclose(jax.jit(jax.grad(jax.grad(along)))(0.0), np.diff(values, 2)[0] / 1e-8, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        jndpp.expected_proposals,
        lambda kernel: jndpp.to_dense(jndpp.proposal_kernel(kernel))[0, 3],
        lambda kernel: jndpp.to_dense(jndpp.rescale(kernel, 1.5))[0, 3],
        lambda kernel: jndpp.to_dense(jndpp.condition(kernel, include=[1], exclude=[2]))[0, 3],
        lambda kernel: jndpp.next_item_scores(kernel, [1, -1]).sum(),
        lambda kernel: jndpp.youla(kernel.features, kernel.inner)[0][0],
    ],
)
def test_the_other_functions_against_their_own_finite_differences(x64, function):
    kernel = general()
    direction = np.random.default_rng(0).normal(size=(7, 4))

    @jax.jit
    @jax.value_and_grad
    def along(t):
        return function(jndpp.Kernel(kernel.features + t * direction, kernel.inner * (1 + t)))

    assert_allclose(along(0.0)[1], (along(1e-6)[0] - along(-1e-6)[0]) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("skew_weight", [0, 1])
def test_the_proposal_kernel_has_its_gradient_where_feature_columns_repeat(x64, skew_weight):
    rng = np.random.default_rng(0)
    features, direction = rng.normal(size=(2, 8, 5))
    features[:, 4] = features[:, 0]
    root, skew = rng.normal(size=(2, 5, 5))
    inner, weights = root @ root.T + skew_weight * (skew - skew.T), rng.normal(size=(8, 8))

    def dense_sum(features):
        matrix = features @ inner @ features.T
        _, values, vectors = np.linalg.svd((matrix - matrix.T) / 2)
        return (weights * ((matrix + matrix.T) / 2 + (vectors.T * values) @ vectors)).sum()

    gradient = jax.grad(lambda z: (weights * jndpp.to_dense(jndpp.proposal_kernel(jndpp.Kernel(z, inner)))).sum())
    step = 1e-5
    expected = (dense_sum(features + step * direction) - dense_sum(features - step * direction)) / (2 * step)
    assert_allclose((gradient(features) * direction).sum(), expected, rtol=1e-6)
