"""Mixtures with an `empty_prob`, against enumeration in float64."""

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jndpp
from tests import reference
from tests.cases import SIMILARITIES, hurdles, mixtures
from tests.inference.test_weighted import CONTAINS, MASKS, PADDED, SIZES, SUBSETS
from tests.selection.test_greedy import by_determinants

CLOSE, SLOW = {"atol": 1e-3, "rtol": 1e-5}, pytest.mark.slow
EACH = pytest.mark.parametrize("number", [0, 1, pytest.param(2, marks=SLOW)])


def with_empty_prob(prob):
    mixture = next(mixtures())
    return jndpp.Mixture(mixture.kernel, mixture.log_quality, mixture.log_weights, empty_prob=prob)


@EACH
def test_probabilities_scores_and_greedy(number):
    mixture = list(hurdles())[number]
    exact = reference.log_probs(mixture)
    assert_allclose(jndpp.log_prob(mixture, PADDED), exact, **CLOSE)
    assert_allclose(jndpp.next_item_scores(mixture, []), np.exp(exact[1:8] - exact[0]), rtol=1e-3)
    items, gains = jndpp.greedy_map(mixture, 3, return_gains=True)
    assert items.tolist() == by_determinants(exact, 3)
    assert_allclose(gains.sum(), exact[SUBSETS.index(tuple(sorted(items.tolist())))] - exact[0], **CLOSE)


@SLOW
@EACH
def test_marginals_sizes_and_conditioning(number):
    mixture = list(hurdles())[number]
    exact = reference.log_probs(mixture)
    by_size, contained = (
        np.array([logsumexp(exact[each]) for each in masks]) for masks in (np.arange(8)[:, None] == SIZES, CONTAINS.T)
    )
    fixed = np.where(exact > -np.inf, exact - np.nan_to_num(by_size)[SIZES], -np.inf)
    assert_allclose(jndpp.log_prob(mixture, PADDED, fixed_size=True), fixed, **CLOSE)
    assert_allclose(jndpp.log_marginal(mixture, PADDED), contained, **CLOSE)
    assert_allclose(jndpp.inclusion_probs(mixture), np.exp(exact) @ MASKS, atol=1e-4)
    assert_allclose(jndpp.size_probs(mixture), np.exp(by_size), atol=1e-4)
    assert_allclose(np.exp(reference.log_probs(jndpp.rescale(mixture, 1.5))) @ SIZES, 1.5, rtol=1e-3)
    for include in ([], [3]):
        rest = [y for y in SUBSETS if not {1, *include} & set(y)]
        expected = np.array([exact[SUBSETS.index(tuple(sorted([*include, *y])))] for y in rest])
        for conditioned in (
            jndpp.condition(mixture, include=include, exclude=[1]),
            traced_condition(mixture, jndpp.pad([include], 1)[0]),
        ):
            assert_allclose(jndpp.log_prob(conditioned, rest), expected - logsumexp(expected), **CLOSE)


@jax.jit
def traced_condition(mixture, include):
    return jndpp.condition(mixture, include=include, exclude=[1])


@EACH
def test_draws(key, number):
    mixture = list(hurdles())[number]
    reference.assert_exact(jndpp.sample(key, mixture, 4000), reference.restricted(reference.log_probs(mixture)))


@SLOW
@pytest.mark.parametrize(("given", "size"), [([3], None), ([], None), (None, 2), ([6, 0], 4), ([6], 1)])
def test_conditional_draws_prepared_and_bare(key, given, size):
    for mixture in hurdles():
        expected = reference.restricted(reference.log_probs(mixture), given or (), size)
        for each in (mixture, jndpp.prepare(mixture)):
            reference.assert_exact(jndpp.sample(key, each, 4000, given=given, size=size), expected)


@SLOW
def test_a_prepared_mixture_takes_few_tries_and_a_method_keeps_the_hurdle(key):
    mixture = list(hurdles())[1]
    draws = jndpp.sample(key, jndpp.prepare(mixture), 4000, size=2)
    assert 1.5 < draws.num_proposals.mean() < 6
    expected = reference.restricted(reference.log_probs(mixture))
    reference.assert_exact(jndpp.sample(key, jndpp.prepare(mixture, "cholesky"), 4000), expected)


@SLOW
def test_probabilities_of_zero_and_one(key):
    never, always = with_empty_prob(0), with_empty_prob(1)
    assert jndpp.sample(key, never, 4000).size.min() == 1 and not jndpp.sample(key, always, 4000).size.any()
    assert_allclose(jndpp.log_prob(never, PADDED), reference.log_probs(never), **CLOSE)
    assert_allclose(jndpp.log_prob(always, PADDED), reference.log_probs(always), **CLOSE)
    assert jndpp.greedy_map(never, 3).tolist() == jndpp.greedy_map(with_empty_prob(0.5), 3).tolist()


def test_bad_input():
    for prob in (-0.1, 1.5, np.nan, [0.1, 0.2]):
        with pytest.raises(ValueError, match="empty_prob must"):
            with_empty_prob(prob)
    with pytest.raises(ValueError, match=r"empty_prob.*only the empty set"):
        jndpp.Mixture(SIMILARITIES["tall"](), np.full((1, 7), -np.inf), empty_prob=0.5)


@SLOW
def test_traced_bad_input_is_a_value(key):
    @jax.jit
    def use(prob, log_quality):
        mixture = jndpp.Mixture(SIMILARITIES["tall identity"](), log_quality, empty_prob=prob)
        return jndpp.log_prob(mixture, [[], [0]]), jndpp.sample(key, mixture, 20).ok

    values, ok = use(0.5, np.zeros((1, 7)))
    assert np.isfinite(values).all() and ok.all()
    for prob, log_quality in ((1.5, 0.0), (np.nan, 0.0), (0.5, -np.inf)):
        values, ok = use(prob, np.full((1, 7), log_quality))
        assert np.isnan(values).all() and not ok.any()


@SLOW
def test_a_light_component_of_rare_pairs_in_a_narrow_result(key):
    """Scaled until it draws something, it gives far more items than are ever kept."""
    inner = scipy.linalg.block_diag(0.007, *[[[0, 0.012], [-0.012, 0]]] * 10)
    mixture = jndpp.Mixture(jndpp.from_features(np.eye(21), inner), np.zeros((1, 21)), empty_prob=0.0)
    draws = jndpp.sample(key, jndpp.prepare(mixture), 4000, max_size=6)
    assert draws.ok.all()
    assert_allclose((draws.size == 1).mean(), 0.007 / (1.007 * 1.000144**10 - 1), atol=0.025)
    assert not jax.jit(lambda given: jndpp.sample(key, mixture, given=given).ok)(np.array([-2]))
