"""Invariants over random kernels. Shapes are fixed, so that each test compiles once."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import jndpp
from tests import reference

SUBSETS = np.asarray(jndpp.pad(reference.all_subsets(5)))
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)


def matrices(*shape):
    """Small integers make degenerate cases common: zero and equal rows, and missing rank."""
    return arrays(np.int8, shape, elements=st.integers(-2, 2), fill=st.nothing()).map(lambda array: array / 2)


kernels = st.builds(jndpp.from_factors, matrices(5, 2), matrices(5, 2), matrices(2, 2))


def probabilities(kernel, subsets=SUBSETS):
    return np.exp(jndpp.log_prob(kernel, subsets))


@seeded
@given(kernels)
def test_probabilities_sum_to_one(kernel):
    assert_allclose(probabilities(kernel).sum(), 1, rtol=1e-5)
    by_size = np.bincount((SUBSETS >= 0).sum(axis=1), probabilities(kernel))
    assert_allclose(jndpp.size_probs(kernel), by_size[:5], atol=1e-5)


@seeded
@given(kernels, st.permutations(range(5)))
def test_permuting_items_changes_nothing(kernel, order):
    permuted = jndpp.Kernel(np.asarray(kernel.features)[order], kernel.inner)
    renamed = np.where(SUBSETS >= 0, np.array(order)[SUBSETS], -1)
    assert_allclose(probabilities(permuted), probabilities(kernel, renamed), atol=1e-5)


@seeded
@given(kernels, matrices(4, 4))
def test_the_feature_basis_changes_nothing(kernel, mixing):
    change = mixing + 5 * np.eye(4)
    inverse = np.linalg.inv(change)
    changed = jndpp.Kernel(np.asarray(kernel.features) @ change, inverse @ np.asarray(kernel.inner) @ inverse.T)
    assert_allclose(probabilities(changed), probabilities(kernel), atol=1e-5)


@seeded
@given(kernels, st.permutations(range(5)))
def test_the_position_of_padding_is_irrelevant(kernel, order):
    assert_allclose(probabilities(kernel, SUBSETS[:, order]), probabilities(kernel), atol=1e-6)


@seeded
@given(kernels, st.permutations(range(5)))
def test_conditioning_agrees_with_bayes_rule(kernel, order):
    included, excluded = order[:2]
    if reference.dense(kernel)[included, included] == 0:
        kernel = jndpp.Kernel(kernel.features.at[included, 0].set(1), kernel.inner)
    holds = np.asarray(jndpp.to_mask(SUBSETS, 5))
    joint = probabilities(kernel) * (holds[:, included] & ~holds[:, excluded])
    conditioned = jndpp.condition(kernel, include=[included], exclude=[excluded])
    rest = probabilities(conditioned, np.where(np.isin(SUBSETS, included), -1, SUBSETS))
    assert_allclose(rest * holds[:, included], joint / joint.sum(), atol=1e-5)


@seeded
@given(features=arrays(np.float32, (5, 4), elements=st.floats(allow_nan=False, allow_infinity=False, width=32)))
def test_saving_and_loading_is_the_identity(tmp_path_factory, features):
    path = tmp_path_factory.getbasetemp() / "property.npz"
    jndpp.save(path, jndpp.from_features(features))
    assert_array_equal(np.asarray(jndpp.load(path).features).view(np.uint32), features.view(np.uint32))
