import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jndpp
from tests import reference
from tests.cases import KINDS, general, planted_baskets


def test_metrics_match_their_definitions(key):
    kernel, distinct = general(), [[0, 3], [1, 2, 6], [4], []]
    matrix = reference.dense(kernel)
    probs = reference.distribution(matrix)
    metrics = jndpp.evaluate(key, kernel, distinct * 1000)

    def percentile_rank(basket, hidden):
        rest = [item for item in basket if item != hidden]
        rivals = [reference.minor(matrix, [*rest, item]) for item in range(7) if item not in basket]
        return 100 * np.mean(np.less(rivals, reference.minor(matrix, basket)))

    def wins(basket, size):
        own, rivals = probs[tuple(basket)], [p for y, p in probs.items() if len(y) == size]
        return np.mean(np.less(rivals, own) + np.equal(rivals, own) / 2)

    mpr = np.mean([np.mean([percentile_rank(basket, item) for item in basket]) for basket in distinct[:2]])
    assert_allclose(metrics.mpr, mpr, atol=2)
    assert_allclose(metrics.auc, np.mean([wins(a, len(b)) for a in distinct for b in distinct]), atol=0.015)
    values = np.log([probs[tuple(basket)] for basket in distinct])
    assert_allclose(metrics.log_likelihood, values.mean(), rtol=1e-5)
    assert_allclose(np.diff(metrics.log_likelihood_interval), 2 * 1.96 * values.std() / np.sqrt(4000), rtol=0.15)
    assert metrics.mpr_interval[0] <= metrics.mpr <= metrics.mpr_interval[1]
    assert metrics.auc_interval[0] < metrics.auc < metrics.auc_interval[1]
    assert metrics == jndpp.evaluate(key, kernel, distinct[::-1] * 1000)


@pytest.mark.slow
def test_a_model_that_scores_all_items_alike_is_at_chance(key):
    metrics = jndpp.evaluate(key, jndpp.from_features(np.eye(7)), [[0, 1], [2, 3, 4], [6]])
    assert metrics.mpr == 50 and metrics.auc == 0.5


@pytest.mark.slow
def test_labels_and_what_is_left_out(key):
    catalog, baskets = jndpp.Catalog(list("abcdefg")), [["a", "d"], ["b", "z", None], list("abcde")]
    with pytest.raises(TypeError, match="needs catalog="):
        jndpp.evaluate(key, general(), baskets[:1])
    with pytest.warns(UserWarning, match="dropped"):
        metrics = jndpp.evaluate(key, general(), baskets, catalog=catalog, errors="drop")
    assert metrics.dropped == (1, 1, 0) and metrics.log_likelihood == -np.inf
    numbered = jndpp.evaluate(key, general(), [[0, 3], [1], [0, 1, 2, 3, 4]])
    assert metrics == dataclasses.replace(numbered, dropped=metrics.dropped)


def test_an_impossible_basket_gives_minus_infinity_and_no_nan(key):
    metrics = jndpp.evaluate(key, KINDS["skew only"](), [[0, 1], [2]])
    assert metrics.log_likelihood == -np.inf and metrics.mpr == 50
    assert not np.isnan(np.hstack(dataclasses.astuple(metrics)[:-1])).any()


def test_no_baskets(key):
    with pytest.raises(ValueError, match="no baskets"):
        jndpp.evaluate(key, general(), [])


@pytest.mark.slow
def test_recall_and_ndcg_with_ties_and_from_a_fit(key):
    kernel = jndpp.from_features(np.diag([5.0, 4, 3, 3, 3, 1, 1]))
    fit = jndpp.Fit(kernel, None, {}, jndpp.Catalog(list("abcdefg")), "max_steps", (0, 0, 0))
    metrics = jndpp.evaluate(key, fit, [["c", "d"]] * 4, k=3)
    # The hidden item is behind a and b, and shares the third and fourth place with e.
    assert_allclose([metrics.recall, metrics.ndcg, *metrics.recall_interval], [0.5, 0.5 / np.log2(4), 0.5, 0.5])
    assert pickle.loads(pickle.dumps(metrics)).ndcg_interval == metrics.ndcg_interval
    assert jndpp.evaluate(key, fit, [[2, 3]] * 4, k=4).recall == 1


@pytest.mark.slow
def test_the_figures_of_independent_items_are_those_of_a_diagonal_kernel(key, tmp_path):
    train, test = planted_baskets(40), planted_baskets(60, seed=1)
    fit = jndpp.fit(key, train, num_items=24, validation=test, max_steps=1, progress=False)
    jndpp.save(tmp_path / "fit.npz", fit)
    counts = np.bincount([item for basket in train for item in basket], minlength=24)
    odds = (counts + 0.5) / (len(train) + 0.5 - counts)
    expected = jndpp.evaluate(key, jndpp.from_features(np.zeros((24, 1)), diagonal=odds), test, k=3)
    found = jndpp.evaluate(key, jndpp.load(tmp_path / "fit.npz"), test, k=3).independent
    assert expected.independent is None
    assert_allclose(*(np.hstack(dataclasses.astuple(each)[:-1]) for each in (found, expected)), rtol=1e-5)
