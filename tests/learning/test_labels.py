"""A `Fit` in place of a kernel, with labels in and out."""

import dataclasses

import jax
import numpy as np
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
