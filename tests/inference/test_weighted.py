"""Kernels with qualities and a diagonal, against enumeration in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jndpp
from tests import reference
from tests.cases import QUALITIES, SIMILARITIES, general, slow_except, weighted_kernels

SUBSETS = reference.all_subsets(7)
PADDED, MASKS = jndpp.pad(SUBSETS), np.array([np.isin(range(7), y) for y in SUBSETS])
SIZES = MASKS.sum(axis=1)
CONTAINS = (MASKS[:, None] >= MASKS).all(axis=2)


def assert_formulas(kernel, tolerance):
    exact, close = reference.log_probs(kernel), {"atol": tolerance, "rtol": tolerance / 100}
    by_size = np.array([logsumexp(exact[size == SIZES]) for size in range(8)])
    contained = np.array([logsumexp(exact[column]) for column in CONTAINS.T])
    assert_allclose(jndpp.log_prob(kernel, PADDED), exact, **close)
    fixed = np.where(exact > -np.inf, exact - np.nan_to_num(by_size)[SIZES], -np.inf)
    assert_allclose(jndpp.log_prob(kernel, PADDED, fixed_size=True), fixed, **close)
    assert_allclose(jndpp.log_marginal(kernel, PADDED), contained, **close)
    assert_allclose(jndpp.log_normalizer(kernel), -exact[0], **close)
    assert_allclose(jndpp.inclusion_probs(kernel), np.exp(contained[1:8]), rtol=tolerance, atol=tolerance / 1e3)
    probs = np.pad(jndpp.size_probs(kernel), (0, 8))[:8]
    assert_allclose(probs, np.exp(by_size), rtol=tolerance, atol=1e-30)
    marginal = np.asarray(jndpp.to_dense(jndpp.marginal_kernel(kernel)), float)
    assert_allclose([reference.minor(marginal, y) for y in SUBSETS], np.exp(contained), atol=tolerance / 10)
    assert_allclose(np.exp(reference.log_probs(jndpp.rescale(kernel, 1.7))) @ SIZES, 1.7, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMILARITIES)
def test_every_formula_in_float32(name):
    for kernel in weighted_kernels(name):
        assert_formulas(kernel, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tall with a diagonal", "wide, twins"])
def test_every_formula_in_float64(x64, name):
    for kernel in weighted_kernels(name):
        assert_formulas(kernel, 1e-9)


@pytest.mark.parametrize("name", slow_except(["tall", "tall identity with a diagonal", "wide with a diagonal"], "tall"))
def test_scores_and_conditioning(name):
    for kernel in weighted_kernels(name):
        exact = dict(zip(SUBSETS, reference.log_probs(kernel), strict=True))
        gains = np.array([exact.get(tuple(sorted([0, 3, i])), -np.inf) - exact[0, 3] for i in range(7)])
        scores = np.asarray(jndpp.next_item_scores(kernel, [3, 0]))
        assert_allclose(scores[np.abs(gains) < 80], np.exp(gains[np.abs(gains) < 80]), rtol=1e-3)
        assert jndpp.unpad(jndpp.recommend(kernel, [3, 0], 7)) == np.argsort(-gains)[: (gains > -np.inf).sum()].tolist()

        rest = [y for y in SUBSETS if not {0, 3, 6} & set(y)]
        expected = np.array([exact[tuple(sorted([0, 3, *y]))] for y in rest])
        conditioned = jndpp.condition(kernel, include=[0, 3], exclude=[6])
        assert_allclose(jndpp.log_prob(conditioned, rest), expected - logsumexp(expected), atol=1e-3, rtol=1e-5)


ITEMS = np.array([[2, -1, 3], [-1, 6, 0]])


def ours(kernel):
    scores = jndpp.log_prob(kernel, ITEMS).sum(), jndpp.log_prob(kernel, ITEMS[0], fixed_size=True)
    return jnp.stack([*scores, jndpp.log_marginal(kernel, ITEMS).sum(), jndpp.inclusion_probs(kernel)[3]])


def theirs(features, inner, diagonal, log_quality):
    matrix = features @ inner @ features.T + np.diag(diagonal)
    # Signed, since a step may leave the valid kernels, and without minors that are zero all along it.
    minors = np.array([reference.minor(matrix, y) for y in SUBSETS])
    minors, logs = (
        minors * [reference.is_regular(matrix, y) for y in SUBSETS],
        np.where(MASKS, log_quality, 0).sum(axis=1),
    )

    def total(chosen):
        return logsumexp(logs[chosen & (minors != 0)], b=minors[chosen & (minors != 0)])

    rows = [SUBSETS.index(y) for y in ((2, 3), (0, 6))]
    own, whole = [np.log(minors[row]) + logs[row] for row in rows], total(SIZES >= 0)
    marginals = sum(total(CONTAINS[:, row]) - whole for row in rows)
    return np.array([sum(own) - 2 * whole, own[0] - total(SIZES == 2), marginals, np.exp(total(MASKS[:, 3]) - whole)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "tall",
        "tall, singular X",
        "tall, dependent features",
        "tall identity",
        "tall with a diagonal",
        "wide with a diagonal",
        "wide identity",
    ],
)
def test_gradients_match_finite_differences(name):
    base, rng = SIMILARITIES[name](), np.random.default_rng(0)
    for log_quality in (QUALITIES["mild"], [0.5, -200, 200, 0, -np.inf, 100, -0.5]):
        arrays = [
            np.asarray(x, float)
            for x in (
                base.features,
                base.inner,
                np.diagonal(reference.similarity(base) - reference.dense(base)),
                log_quality,
            )
        ]
        if log_quality[2] > 100 and "," in name:
            continue  # The derivative towards a higher rank overflows there.
        gradient = jacobians["identity" in name](
            *jax.tree.map(np.float32, arrays[:2]), base.diagonal, np.float32(log_quality)
        )
        for position, part in enumerate(gradient):
            if part is None or (position == 1 and "identity" in name):
                continue
            step = 1e-6 * rng.normal(size=arrays[position].shape) * (arrays[2] > 0 if position == 2 else 1)
            ahead, behind = (
                theirs(*(x + t * step if i == position else x for i, x in enumerate(arrays))) for t in (1, -1)
            )
            assert_allclose(np.tensordot(part, step, step.ndim) * 1e6, (ahead - behind) / 2e-6, rtol=3e-3, atol=3e-3)


def jacobian_for(identity):
    def function(Z, X, diagonal, log_quality):
        return ours(jndpp.reweight(jndpp.from_features(Z, None if identity else X, diagonal=diagonal), log_quality))

    return jax.jit(jax.jacrev(function, (0, 1, 2, 3)))


jacobians = {identity: jacobian_for(identity) for identity in (False, True)}


def test_the_gradient_in_log_quality_is_the_surprise_of_each_item():
    for kernel in weighted_kernels("tall identity"):
        gradient = jax.grad(lambda w: jndpp.log_prob(jndpp.reweight(kernel, w), [2, 3]))(jnp.zeros(7))  # noqa: B023
        assert_allclose(gradient, np.isin(range(7), [2, 3]) - np.exp(reference.log_probs(kernel)) @ MASKS, atol=1e-4)


def test_reweighting_adds_up_and_leaves_plain_kernels_two_leaves():
    once = jndpp.reweight(jndpp.from_factors(np.eye(7), diagonal=0.5), np.arange(7.0))
    twice = jndpp.reweight(once, -np.arange(7.0) / 2)
    assert_allclose(jndpp.to_dense(twice), np.diag(1.5 * np.exp(np.arange(7) / 2)), rtol=1e-5)
    assert general().diagonal is None and general().log_quality is None and len(jax.tree.leaves(general())) == 2


@pytest.mark.slow
def test_an_identity_is_no_leaf_unless_it_is_passed():
    declared = jndpp.reweight(SIMILARITIES["tall identity"](), np.ones(7))
    passed = jndpp.Kernel(declared.features, np.eye(4), log_quality=np.ones(7))
    for kernel, scale in ((declared, 1), (passed, 2)):
        kernel = jax.tree.map(lambda leaf: 2 * leaf, kernel)
        assert len(jax.tree.leaves(kernel)) == 1 + scale and (kernel.inner == scale * np.eye(4, dtype="f")).all()
        assert_allclose(jndpp.log_prob(kernel, PADDED), reference.log_probs(kernel), atol=1e-3)


@pytest.mark.slow
def test_the_proposal_kernel():
    kernel = jndpp.reweight(SIMILARITIES["tall with a diagonal"](), QUALITIES["mild"])
    matrix = np.asarray(jndpp.to_dense(kernel), float)
    vectors, values, _ = np.linalg.svd((matrix - matrix.T) / 2)
    proposal = (matrix + matrix.T) / 2 + (vectors * values) @ vectors.T
    assert_allclose(jndpp.to_dense(jndpp.proposal_kernel(kernel)), proposal, atol=1e-4)
    ratio = np.linalg.det(np.eye(7) + proposal) / np.linalg.det(np.eye(7) + matrix)
    assert_allclose(jndpp.expected_proposals(kernel), ratio, rtol=1e-4)


@pytest.mark.slow
def test_plain_rows_of_very_different_lengths():
    base, log_quality = SIMILARITIES["tall"](), np.array([0, -60, -2, -120, -61, -118, -119.0])
    kernel = jndpp.Kernel(base.features * np.exp(log_quality / 2)[:, None], base.inner)
    exact = reference.log_probs(jndpp.reweight(base, log_quality))
    for log_prob in (jndpp.log_prob, jax.jit(jndpp.log_prob)):
        assert_allclose(log_prob(kernel, PADDED), exact, atol=1e-3)


def test_a_large_catalogue_with_a_diagonal_forms_no_square():
    features = np.random.default_rng(0).normal(size=(100_000, 3)) / 300
    kernel = jndpp.from_features(features, diagonal=2e-5)
    values = np.concatenate([np.linalg.eigvalsh(features.T @ features), np.zeros(99_997)]) + 2e-5
    assert_allclose(jndpp.log_normalizer(kernel), np.log1p(values).sum(), rtol=1e-4)
    assert_allclose(jndpp.expected_size(kernel), (values / (1 + values)).sum(), rtol=1e-4)


@pytest.mark.slow
def test_input_with_few_digits_gets_the_answer_for_those_digits():
    points = np.random.default_rng(1).random((12, 2))
    rbf = np.exp(-2 * ((points[:, None] - points) ** 2).sum(axis=-1)).astype(np.float32)
    for matrix in (rbf, jnp.asarray(rbf[:5, :5], jnp.bfloat16)):
        exact = np.asarray(matrix, float)
        expected = np.linalg.slogdet(exact)[1] - np.linalg.slogdet(np.eye(len(exact)) + exact)[1]
        assert_allclose(jndpp.log_prob(jndpp.from_dense(matrix), np.arange(len(exact))), expected, atol=1e-3)
    value = jndpp.log_prob(jndpp.reweight(jndpp.from_features([[1, 0], [1, 1e-5]]), [0, 0]), [0, 1])
    assert_allclose(value, np.log(1e-10 / 3), atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jndpp.reweight(general(), [np.nan] * 7), "log_quality contains NaN or"),
        (lambda: jndpp.reweight(general(), [np.inf] * 7), "log_quality contains NaN or"),
        (lambda: jndpp.reweight(general(), np.zeros(6)), "log_quality must have 7 entries"),
        (lambda: jndpp.reweight(general(), np.zeros((2, 7))), "log_quality must have 1 axes"),
        (lambda: jndpp.from_features(np.eye(2), diagonal=-1), "diagonal must not be negative"),
        (lambda: jndpp.from_features(np.eye(2), diagonal=np.inf), "diagonal contains NaN or infinity"),
        (lambda: jndpp.from_factors(np.eye(2), diagonal=[1, 2, 3]), "diagonal must be a scalar or have shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_traced_bad_input_gives_nan_and_no_items(key):
    @jax.jit
    def use(diagonal, log_quality):
        kernel = jndpp.reweight(jndpp.from_features(np.eye(3), diagonal=diagonal), log_quality)
        return jndpp.log_prob(kernel, [0]), jndpp.sample(key, kernel).ok, jndpp.greedy_map(kernel, 2)

    value, ok, items = use(1.0, np.zeros(3))
    assert np.isfinite(value) and ok and (items >= 0).all()
    for diagonal, last in [(-1.0, 0), (1.0, np.nan), (1.0, np.inf)]:
        value, ok, items = use(diagonal, np.array([0.0, 0.0, last]))
        assert np.isnan(value) and not ok and (items == -1).all()
