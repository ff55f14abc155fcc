"""Mixtures against enumeration in float64."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import jndpp
from tests import reference
from tests.cases import SIMILARITIES, mixtures
from tests.inference.test_weighted import CONTAINS, PADDED, SIZES, SUBSETS
from tests.selection.test_greedy import by_determinants

pytestmark = pytest.mark.filterwarnings("ignore:greedy_map found")
CLOSE = {"atol": 1e-3, "rtol": 1e-5}
NAMES = ["tall with a diagonal", "wide identity"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_probabilities_scores_and_greedy(name):
    for mixture in mixtures(name):
        joint, exact = reference.log_joint(mixture), reference.log_probs(mixture)
        assert_allclose(jndpp.log_prob(mixture, PADDED), exact, **CLOSE)
        cart = SUBSETS.index((0, 3))
        assert_allclose(jndpp.component_probs(mixture, [3, 0]), softmax(joint[:, cart]), atol=1e-4)
        gains = np.array([-np.inf if i in (0, 3) else exact[SUBSETS.index(tuple(sorted([0, 3, i])))] for i in range(7)])
        gains, scores = gains - exact[cart], np.asarray(jndpp.next_item_scores(mixture, [3, 0]))
        assert_allclose(scores[np.abs(gains) < 80], np.exp(gains[np.abs(gains) < 80]), rtol=1e-3)
        assert jndpp.recommend(mixture, [3, 0], 3).tolist() == np.argsort(-gains)[:3].tolist()
        assert jndpp.unpad(jndpp.greedy_map(mixture, 5, given=[6])) == by_determinants(exact, 5, [6])

        rest = [y for y in SUBSETS if not {3, 1} & set(y)]
        expected = np.array([exact[SUBSETS.index(tuple(sorted([3, *y])))] for y in rest])
        conditioned = jndpp.condition(mixture, include=[3], exclude=[1])
        assert_allclose(jndpp.log_prob(conditioned, rest), expected - logsumexp(expected), **CLOSE)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_marginals_and_sizes(name):
    for mixture in mixtures(name):
        exact = reference.log_probs(mixture)
        by_size = np.array([logsumexp(exact[size == SIZES]) for size in range(8)])
        contained = np.array([logsumexp(exact[column]) for column in CONTAINS.T])
        fixed = np.where(exact > -np.inf, exact - np.nan_to_num(by_size)[SIZES], -np.inf)
        assert_allclose(jndpp.log_prob(mixture, PADDED, fixed_size=True), fixed, **CLOSE)
        assert_allclose(jndpp.log_marginal(mixture, PADDED), contained, **CLOSE)
        assert_allclose(jndpp.inclusion_probs(mixture), np.exp(contained[1:8]), atol=1e-5)
        assert_allclose(jndpp.size_probs(mixture)[:8], np.exp(by_size), atol=1e-5)
        assert_allclose(jndpp.expected_size(mixture), np.exp(exact) @ SIZES, rtol=1e-4)
        each = softmax(reference.log_joint(jndpp.rescale(mixture, 2.5))[:3], axis=1)
        assert_allclose(each @ SIZES, 2.5, rtol=1e-3)


@pytest.mark.slow
def test_sizes_in_a_large_catalogue():
    log_quality = np.log([[0.01], [0.1]]) + np.random.default_rng(0).normal(size=(2, 300)) / 2
    features = np.random.default_rng(1).normal(size=(300, 3))
    mixture = jndpp.Mixture(jndpp.from_features(features, diagonal=1.0), log_quality)
    roots = np.exp(log_quality / 2)
    each = [
        reference.log_size_weights(np.linalg.eigvalsh(np.outer(r, r) * (np.eye(300) + features @ features.T)))
        for r in roots
    ]
    assert_allclose(jndpp.size_probs(mixture), softmax(each, axis=1).mean(axis=0), atol=3e-6)


@pytest.mark.slow
def test_one_component_is_its_kernel_and_reweighting_keeps_the_weights():
    kernel, log_quality = SIMILARITIES["tall with a diagonal"](), np.linspace(-1, 1, 7)
    single = jndpp.Mixture(kernel, log_quality[None], [3.0])
    assert_allclose(jndpp.log_prob(single, PADDED), reference.log_probs(jndpp.reweight(kernel, log_quality)), **CLOSE)
    mixture = next(mixtures())
    shifted = jndpp.Mixture(kernel, np.asarray(mixture.log_quality) + log_quality, mixture.log_weights)
    assert_allclose(jndpp.log_prob(jndpp.reweight(mixture, log_quality), PADDED), reference.log_probs(shifted), **CLOSE)


@pytest.mark.slow
def test_the_gradient_under_jit_and_vmap_holds_no_array_of_every_component_item_and_feature():
    mixture, rows = next(mixtures()), [SUBSETS.index(y) for y in ((0, 3), (1, 2, 5))]
    function = jax.jit(jax.grad(lambda m: jax.vmap(lambda y: jndpp.log_prob(m, y))(PADDED[np.array(rows)]).sum()))
    gradient, rng = function(mixture), np.random.default_rng(0)
    base = jax.tree.map(lambda leaf: np.asarray(leaf, float), mixture)
    step = jax.tree.map(lambda leaf: 1e-6 * rng.normal(size=leaf.shape) * (leaf != 0), base)
    ahead, behind = (
        reference.log_probs(jax.tree.map(lambda x, d, t=t: x + t * d, base, step))[rows].sum() for t in (1, -1)
    )
    slope = sum(np.vdot(g, d) for g, d in zip(jax.tree.leaves(gradient), jax.tree.leaves(step), strict=True))
    assert_allclose(slope * 1e6, (ahead - behind) / 2e-6, rtol=1e-3)
    large = jndpp.Mixture(jndpp.from_features(np.ones((53, 5)), diagonal=1.0), np.zeros((11, 53)))
    assert not re.search("11x53x5|11x5x53|53x11x5", function.lower(large).as_text())


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (jndpp.to_dense, TypeError, "Mixture, for which this has no meaning"),
        (jndpp.log_normalizer, TypeError, "no meaning"),
        (jndpp.marginal_kernel, TypeError, "no meaning"),
        (jndpp.expected_proposals, TypeError, "no meaning"),
        (lambda m: jndpp.component_probs(m.kernel, [0]), TypeError, "mixture must be a Mixture"),
        (lambda m: jndpp.component_probs(m, [0, 0]), ValueError, "probability zero"),
        (lambda m: jndpp.Mixture(m.kernel, np.zeros(7)), ValueError, "log_quality must have 2 axes"),
        (lambda m: jndpp.Mixture(m.kernel, np.zeros((2, 7)), [0.0]), ValueError, "log_weights must have 2 entries"),
        (lambda m: jndpp.Mixture(m.kernel, np.zeros((1, 7)), [-jnp.inf]), ValueError, "all −inf"),
        (lambda m: jndpp.Mixture(m.kernel, np.zeros((1, 7)), [np.nan]), ValueError, "log_weights contains NaN"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(next(mixtures()))
