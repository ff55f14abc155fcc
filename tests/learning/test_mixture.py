import dataclasses
import pickle
import shutil

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jndpp
from tests import reference
from tests.cases import slow_except
from tests.test_storage import FIXTURES, assert_identical

BASKETS = [[0, 5, 2], [3], [], [6, 4, 1, 0, 2]]


def two_tastes(count, seed):
    """Small baskets from the first ten items, or large ones from the last ten."""
    rng = np.random.default_rng(seed)
    probs = np.kron([[0.15, 0.005], [0.005, 0.7]], np.ones(10))[rng.integers(2, size=count)]
    return [np.flatnonzero(row).tolist() for row in rng.random((count, 20)) < probs]


@pytest.mark.parametrize("rank", [3, pytest.param(4, marks=pytest.mark.slow)])
def test_the_loss_and_its_gradient_match_enumeration(key, x64, rank):
    params = jndpp.init_params(key, 7, rank, model="mixture", components=3)
    params = optax.tree_utils.tree_random_like(key, params)

    def objective(params):
        exact = dict(zip(reference.all_subsets(7), reference.log_probs(jndpp.to_kernel(params)), strict=True))
        parts = params.tastes, params.traits, params.features, params.repulsion
        squares = [(np.asarray(part) ** 2).sum() for part in parts]
        return np.dot([0.3, 0.3, 0.2, 0.05], squares) - np.mean([exact[tuple(sorted(basket))] for basket in BASKETS])

    value, gradient = jax.jit(jax.value_and_grad(lambda params: jndpp.loss(params, BASKETS, alpha=0.3, beta=0.2)))(
        params
    )
    assert_allclose(value, objective(params), rtol=1e-10)
    direction = optax.tree_utils.tree_random_like(jax.random.key(1), params)
    ahead, behind = (objective(jax.tree.map(lambda p, d, t=t: p + t * d, params, direction)) for t in (1e-6, -1e-6))
    assert_allclose(optax.tree_utils.tree_vdot(gradient, direction), (ahead - behind) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_it_learns_tastes_resumes_and_is_saved(key, tmp_path):
    train, test = two_tastes(600, 0), two_tastes(300, 1)
    settings = {"model": "mixture", "validation": test, "progress": False, "checkpoint": tmp_path / "run.npz"}
    fit = jndpp.fit(key, train, **settings)
    probs = np.bincount(np.concatenate(train).astype(int)) / 600
    independent = np.mean([np.log(probs / (1 - probs))[basket].sum() for basket in test]) + np.log1p(-probs).sum()
    assert fit.history["validation"].max() > independent + 2
    assert_allclose(jndpp.log_prob(fit.kernel, test).mean(), fit.history["validation"].max(), rtol=1e-4)
    assert (jndpp.recommend(fit.kernel, [11, 12], 5) >= 10).all()
    assert_identical(jndpp.fit(key, train, **settings), fit)
    for saved in (fit, fit.kernel):
        jndpp.save(tmp_path / "saved.npz", saved)
        assert_identical(jndpp.load(tmp_path / "saved.npz"), saved)


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "mixture", "gamma": 0.15},
        {"model": "mixture", "max_proposals": 9},
        {"model": "ondpp", "components": 2},
    ],
)
def test_a_setting_that_does_not_apply_is_an_error(key, settings):
    with pytest.raises(ValueError, match=f"{list(settings)[-1]} does not apply to model="):
        jndpp.fit(key, BASKETS, **settings)


NEVER_EMPTY, SETTINGS = [[0, 1], [2, 3], [2], [0, 1, 4]], {"model": "mixture", "max_steps": 40, "progress": False}


@pytest.mark.slow
def test_it_learns_how_often_a_basket_is_empty(key, tmp_path):
    fit = jndpp.fit(key, NEVER_EMPTY, checkpoint=tmp_path / "run.npz", **SETTINGS)
    assert 0 < fit.kernel.empty_prob < 0.005 and np.isfinite(jndpp.log_prob(fit.kernel, []))
    assert_allclose(
        -jndpp.loss(fit.params, BASKETS[1:3], alpha=0, beta=0),
        jndpp.log_prob(fit.kernel, BASKETS[1:3]).mean(),
        rtol=1e-4,
    )
    jndpp.save(tmp_path / "fit.npz", fit)
    assert_identical(jndpp.load(tmp_path / "fit.npz"), fit)
    assert_allclose(jndpp.load(FIXTURES / "mixture-v4.npz").empty_prob, 0.25)


def test_what_the_second_release_kept_goes_on(key, tmp_path):
    released = pickle.loads((FIXTURES / "release-2.pickle").read_bytes())
    old = released["fit"]
    assert old.kernel.empty_prob is None and jndpp.to_kernel(old.params).empty_prob is None
    assert_allclose(jndpp.log_prob(old.kernel, [[], [0, 1], [2]]), released["log_probs"], rtol=1e-5)
    assert list(released["orders"]) == [["a", "b"], ["c"]] and released["metrics"].recall == 1
    resumed = jndpp.fit(
        key, NEVER_EMPTY, checkpoint=shutil.copy(FIXTURES / "mixture-checkpoint-v1.npz", tmp_path), **SETTINGS
    )
    assert 0 < resumed.kernel.empty_prob < 0.005
    # It keeps its first two validations, and goes on as today's model, which wastes nothing on the empty set.
    assert_allclose(resumed.history["validation"][:2], old.history["validation"][:2], rtol=1e-6)
    assert resumed.history["step"].tolist() == [0, 20, 40]
    assert resumed.history["validation"][2] > old.history["validation"][2]
    continued = jndpp.fit(key, [*NEVER_EMPTY, []], init=old, max_steps=40, progress=False)
    assert_allclose(continued.kernel.empty_prob, 0.2, atol=0.01)


def lifts(fit, items):
    probs = np.asarray(jndpp.pair_probs(fit, items))
    return probs / np.outer(probs.diagonal(), probs.diagonal())


@pytest.mark.parametrize("seed", slow_except(range(5), 0))
def test_by_default_it_finds_ten_pairs(seed):
    pairs = [[f"a{number}", f"b{number}"] for number in range(10)]
    fit = jndpp.fit(jax.random.key(seed), pairs * 20, progress=False)
    assert jndpp.recommend(fit, [[label] for pair in pairs for label in pair], 1) == [
        [label] for pair in pairs for label in pair[::-1]
    ]
    assert jndpp.log_prob(fit, []) < np.log(0.01)


@pytest.mark.slow
def test_by_default_it_learns_substitutes_and_complements(key):
    rng = np.random.default_rng(1)
    brands = rng.choice(3, (6000, 20), p=[0.6, 0.2, 0.2])
    extras = rng.choice(3, (6000, 5), p=[0.8, 0.04, 0.16])
    masks = np.hstack([brands == 1, brands == 2, extras > 0, extras == 2])
    truth = np.log([0.6, 0.2, 0.2])[brands].sum(axis=1) + np.log([0.8, 0.04, 0.16])[extras].sum(axis=1)
    fit = jndpp.fit(key, masks[:5000], progress=False)
    assert lifts(fit, np.arange(40)).diagonal(20).max() < 0.1 and lifts(fit, np.arange(40, 50)).diagonal(5).min() > 3
    assert jndpp.evaluate(key, fit, masks[5000:]).log_likelihood > truth[5000:].mean() - 0.3


@pytest.mark.slow
def test_a_large_catalogue_learns_neighbouring_pairs_and_the_size_of_its_baskets(key):
    """Its normalisers come from a sample of the items, which must be able to hold both of a pair."""
    rng = np.random.default_rng(0)
    masks = np.repeat(rng.random((4000, 250)) < 0.01, 2, axis=1)
    fit = jndpp.fit(key, masks, rank=64, progress=False)
    assert (
        np.asarray(jndpp.recommend(fit.kernel, np.arange(500)[:, None], 1))[:, 0] == np.arange(500) ^ 1
    ).mean() > 0.9
    assert_allclose(jndpp.expected_size(fit.kernel), masks.sum(axis=1).mean(), rtol=0.1)


@pytest.mark.slow
def test_a_component_that_explains_no_basket_does_not_grow(key):
    """It would hold every popular item, and so be the likeliest once a few are given."""
    masks = np.random.default_rng(0).random((600, 200)) < 1 / np.arange(5, 205)
    fit = jndpp.fit(key, masks, rank=4, max_steps=20, progress=False)
    far_too_large = dataclasses.replace(fit.params, sizes=fit.params.sizes.at[0].set(3))
    later = jndpp.fit(key, masks, init=dataclasses.replace(fit, params=far_too_large), max_steps=100, progress=False)
    assert later.history["validation"].argmax() > 0 and later.params.sizes[0] < 3.01
