"""A `Fit` in place of a kernel, with labels in and out."""

import dataclasses
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jndpp
from tests.test_storage import FIXTURES


@pytest.fixture(scope="module")
def fit():
    """Its labels are integers that are also item numbers, but of other items."""
    return dataclasses.replace(jndpp.load(FIXTURES / "mixture-fit-v2.npz"), catalog=jndpp.Catalog([2, 0, 1]))


def test_recommend_takes_and_gives_labels(fit):
    numbers, scores = jndpp.recommend(fit.kernel, [[0], [1, 2]], 2, return_scores=True)
    labels, own_scores = jndpp.recommend(fit, [[2], [0, 1]], 2, return_scores=True)
    assert labels == fit.catalog.decode(numbers) and labels[1] == [2]
    assert_allclose(own_scores[1], scores[1, :1])
    assert jndpp.recommend(fit, [2], 2, exclude=[0]) == jndpp.recommend(fit, [2], 2, candidates=[1]) == [1]


def test_unknown_labels(fit):
    with pytest.raises(ValueError, match=r"items holds the unknown label '2'.*but it has 2.*leave such entries out"):
        jndpp.recommend(fit, ["2"], 1)
    with pytest.warns(UserWarning, match="unknown labels from candidates"):
        assert jndpp.recommend(fit, [2], 2, candidates=[1, 99]) == [1]
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda cart: jndpp.recommend(fit, cart, 1))(np.array([0]))


def test_sample_and_prepare_take_a_fit(key, fit):
    baskets = fit.catalog.decode(jndpp.sample(key, fit, 5, given=[2]))
    assert len(baskets) == 5 and all(2 in basket for basket in baskets)
    assert "num_items=3" in repr(jndpp.prepare(fit, "cholesky"))


def test_a_fit_prints_in_a_few_lines(fit):
    assert "'mixture', a Mixture of 3 items" in repr(fit) and len(repr(fit)) < 250
    assert repr(jax.tree.map(lambda _: None, fit)).startswith("Fit(")


def test_probabilities_take_labels(fit):
    assert_allclose(jndpp.log_prob(fit, [[2], [1, 0]]), jndpp.log_prob(fit.kernel, [[0], [2, 1]]), rtol=1e-6)
    assert_allclose(jndpp.pair_probs(fit, [1, 2, 1]), jndpp.pair_probs(fit.kernel, [2, 0, 2]))
    assert "_results" not in vars(pickle.loads(pickle.dumps(fit)))


def test_one_label_is_a_cart_and_encoded_ones_stay_numbers(key, fit):
    words = dataclasses.replace(fit, catalog=jndpp.Catalog(["tea", "jam", "egg"]))
    assert jndpp.recommend(words, "tea", 1, exclude="jam") == ["egg"]
    assert jndpp.recommend(fit, fit.catalog.encode([2]), 2) == jndpp.recommend(fit, 2, 2)
    assert jndpp.evaluate(key, fit, fit.catalog.encode([[2, 0]])) == jndpp.evaluate(key, fit, [[2, 0]])


@pytest.mark.parametrize("labels", [[2, 0, 1], ["2", "0", "1"]])
def test_a_prepared_fit_takes_no_number_that_could_be_a_label(key, fit, labels):
    fit = dataclasses.replace(fit, catalog=jndpp.Catalog(labels))
    model, cart = jndpp.prepare(fit, "cholesky"), fit.catalog.encode(labels[:1])
    assert fit.catalog.decode(jndpp.recommend(model, cart, 2)) == jndpp.recommend(fit, labels[:1], 2)
    for call in (
        lambda: jndpp.recommend(model, [2], 1),
        lambda: jndpp.recommend(model, cart, 1, exclude=np.array([1])),
        lambda: jndpp.next_item_scores(model, [2]),
        lambda: jndpp.sample(key, model, given=[2]),
        lambda: jax.jit(jndpp.next_item_scores)(model, cart),
    ):
        with pytest.raises(TypeError, match="could hold item numbers or the labels"):
            call()


@pytest.mark.parametrize(("labels", "wrong"), [(["2", "0", "1"], 2), ([2, 0, 1], "2"), (["a", "b", "c"], 2)])
def test_what_may_stand_for_a_product_is_never_dropped(key, fit, labels, wrong):
    fit = dataclasses.replace(fit, catalog=jndpp.Catalog(labels))
    with pytest.raises(ValueError, match=r"exclude (holds|must hold)"):
        jndpp.recommend(fit, labels[1:2], 1, exclude=[wrong])
    with pytest.raises(ValueError, match=r"baskets (holds|must hold)"):
        jndpp.evaluate(key, fit, [[wrong, labels[1]]], errors="drop")


def test_numbers_of_another_catalogue_and_twins_are_refused(key, fit):
    other, digits = jndpp.Catalog([0, 1, 2]), dataclasses.replace(fit, catalog=jndpp.Catalog(["2", "0", "1"]))
    for call, message in [
        (lambda: jndpp.recommend(fit, other.encode([1]), 1), "another catalogue"),
        (lambda: jndpp.evaluate(key, fit, other.encode([[1]])), "another catalogue"),
        (lambda: jndpp.evaluate(key, fit, [[1]], catalog=other), "catalog differs"),
        (lambda: jndpp.fit(key, pd.DataFrame({"order": [7, 7], "item": [1, 2]}), init=digits), "is no label"),
        (lambda: jndpp.fit(key, [["a", "b"]], validation=[[0, 1]]), "validation must hold labels"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
