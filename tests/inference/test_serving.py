"""Filters, scores, failures and compilation in `recommend`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jndpp
from tests.cases import attracting_inner, general, slow_except

RNG = np.random.default_rng(0)
KERNEL_ARRAYS = RNG.normal(size=(60, 8)) / 3, attracting_inner(8)
CARTS = [[1, 2, 3], [7], []]


@pytest.fixture(scope="module")
def mixture():
    return jndpp.Mixture(
        jndpp.from_features(*KERNEL_ARRAYS, diagonal=1.0), np.random.default_rng(1).normal(size=(3, 60))
    )


@pytest.mark.slow
def test_candidates_and_exclusions_in_every_form(mixture):
    scores, each = np.asarray(jndpp.next_item_scores(mixture, CARTS)), [[5, 9, 9, 2, 40], [8], [1, 30, 59]]
    masks, everything = np.asarray(jndpp.to_mask(each, 60)), np.ones(60, bool)
    for candidates, exclude, allowed in [
        (each, [40, 1], masks & ~np.isin(range(60), [40, 1])),
        (each[0], masks[::-1], masks[0] & ~masks[::-1]),
        (masks, None, masks),
        (None, each, everything & ~masks),
    ]:
        items, values = jndpp.recommend(mixture, CARTS, 4, candidates=candidates, exclude=exclude, return_scores=True)
        best = -np.sort(-scores * allowed)[:, :4]
        assert_array_equal(items, np.where(best > 0, np.argsort(-scores * allowed)[:, :4], -1))
        assert_allclose(values, best, rtol=1e-4)


def test_the_cost_follows_the_candidates():
    kernel = jndpp.from_features(np.ones((100_000, 8)), attracting_inner(8))
    serve = jax.jit(lambda kernel, cart, candidates: jndpp.recommend(kernel, cart, 3, candidates=candidates))
    assert serve.lower(kernel, np.arange(2), np.arange(50)).compile().memory_analysis().temp_size_in_bytes < 100_000


@pytest.mark.slow
def test_an_impossible_cart_is_named_or_alone_in_failing():
    carts = jndpp.pad([[0], [1, 1], [0, 1, 2, 3, 4]])
    with pytest.raises(ValueError, match=r"\[1, 1\] \(at items\[1\], items\[2\]\)"):
        jndpp.recommend(general(), carts, 2)
    with pytest.raises(ValueError, match=r"outnumber the kernel's rank, 4.*diagonal="):
        jndpp.recommend(general(), carts[2], 2)
    items, scores = jax.jit(lambda carts: jndpp.recommend(general(), carts, 2, return_scores=True))(carts)
    assert (items[0] >= 0).all() and (items[1:] == -1).all() and np.isnan(scores[1:]).all()


def test_condition_takes_masks():
    masks = {"include": np.isin(range(7), [0, 3]), "exclude": np.isin(range(7), [5])}
    expected = jndpp.to_dense(jndpp.condition(general(), include=[0, 3], exclude=[5]))
    for condition in (jndpp.condition, jax.jit(jndpp.condition)):
        assert_allclose(jndpp.to_dense(condition(general(), **masks)), expected, atol=1e-5)
    with pytest.raises(ValueError, match="boolean mask, so its last axis must have 7"):
        jndpp.condition(general(), exclude=[True, False])


@pytest.mark.slow
def test_a_stream_of_carts_compiles_few_programs(mixture, caplog):
    rng = np.random.default_rng(0)
    with jax.log_compiles():
        for _ in range(200):
            carts = [rng.permutation(60)[: rng.integers(1, 31)] for _ in range(rng.integers(1, 9))]
            assert jndpp.recommend(mixture, jndpp.pad(carts), 5).shape == (len(carts), 5)
    assert 0 < sum("Finished XLA compilation" in record.message for record in caplog.records) <= 12


@pytest.mark.slow
def test_other_functions_share_programs_between_shapes(key, caplog):
    sampler, params = jndpp.prepare(general(), "thinning"), jndpp.init_params(key, 7, 2)

    def use(carts):
        kernel = general()
        jndpp.log_prob(kernel, carts), jndpp.next_item_scores(kernel, carts), jndpp.to_mask(carts, 7)
        jndpp.greedy_map(kernel, 4, given=carts), jndpp.sample(key, sampler, given=carts), jndpp.loss(params, carts)

    use([[0], [1]])
    with jax.log_compiles():
        use([[0, 1], [2], [3, 4, 5]])
    assert not [record for record in caplog.records if "Compiling" in record.message]


def test_scores_of_carts_of_every_length_match_dense_algebra(x64):
    rng = np.random.default_rng(2)
    kernel = jndpp.from_features(rng.normal(size=(60, 50)), attracting_inner(50))
    matrix = np.asarray(jndpp.to_dense(kernel))
    for length in range(1, 32):
        cart, spread = rng.permutation(60)[:length], np.full(31 if length > 8 else 8, -1)
        spread[rng.permutation(len(spread))[:length]] = cart
        drop = matrix[:, cart] @ np.linalg.solve(matrix[np.ix_(cart, cart)], matrix[cart])
        scores = jndpp.next_item_scores(kernel, np.stack([np.where(spread == cart[0], spread, -1), spread]))
        assert_allclose(scores[1], np.diagonal(matrix - drop), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 300])
def test_a_prepared_model_recommends_the_same(mixture, offset):
    for model in (mixture, mixture.kernel):
        model = jndpp.reweight(model, offset + np.linspace(-1, 1, 60))
        prepared, filters = jndpp.prepare(model), {"exclude": [40, 1], "return_scores": True}
        expected = jndpp.recommend(model, CARTS, 4, **filters)
        for serve in (jndpp.recommend, jax.jit(jndpp.recommend, static_argnums=2, static_argnames="return_scores")):
            items, scores = serve(prepared, jndpp.pad(CARTS), 4, **filters)
            assert_array_equal(items, expected[0])
            assert_allclose(scores, expected[1], rtol=1e-4)
    assert_allclose(jndpp.next_item_scores(prepared, CARTS), jndpp.next_item_scores(model, CARTS), rtol=1e-4)


def test_neither_a_pin_nor_an_offset_blurs_the_order():
    lengths = 1 + np.random.default_rng(0).permutation(500) / 10_000
    for log_quality in (np.full(500, 1e9), np.where(lengths == 1, 1e9, 0)):
        best = jndpp.recommend(jndpp.reweight(jndpp.from_features(lengths[:, None]), log_quality), [], 20)
        assert best.tolist() == np.argsort(-(log_quality + np.log(lengths)))[:20].tolist()


def test_a_catalogue_of_several_chunks():
    rng = np.random.default_rng(0)
    kernel, cart = (
        jndpp.from_features(rng.normal(size=(20_001, 8)), attracting_inner(8), diagonal=0.5),
        [20_000, 3, 9000],
    )
    rows, inner = np.float64(kernel.features), np.float64(kernel.inner)
    rest = inner - inner @ rows[cart].T @ np.linalg.solve(
        rows[cart] @ inner @ rows[cart].T + np.eye(3) / 2, rows[cart] @ inner
    )
    expected = ((rows @ rest * rows).sum(axis=1) + 0.5) * ~np.isin(np.arange(20_001), cart)
    assert_allclose(jndpp.next_item_scores(kernel, cart), expected, rtol=1e-6)


def test_an_unknown_label_can_be_dropped_from_a_cart(key):
    fit = jndpp.fit(key, [["tea", "jam"], ["egg", "ham"]] * 2, model="symmetric", rank=3, max_steps=1, progress=False)
    with pytest.warns(UserWarning, match="unknown labels from items"):
        assert jndpp.recommend(fit, ["tea", "new"], 2, errors="drop") == jndpp.recommend(fit, ["tea"], 2)
    with pytest.raises(ValueError, match="unknown label"):
        jndpp.recommend(fit, ["tea", "new"], 2)


@pytest.mark.parametrize("kind", slow_except(["mixture", "ties", "near copies"], "mixture"))
def test_a_long_catalogue_gets_the_best_of_all_its_scores(kind):
    """Most carts are settled by a shortlist. Ties, and residuals below float32's rounding, are not."""
    rng = np.random.default_rng(0)
    Z, mixing = rng.normal(size=(1500, 6)), rng.normal(size=(6, 6))
    model = {
        "mixture": lambda: jndpp.Mixture(
            jndpp.from_features(Z, np.eye(6) + mixing - mixing.T, diagonal=1.0), rng.normal(size=(3, 1500)) - 6
        ),
        "ties": lambda: jndpp.from_features(np.tile(Z[:5], (300, 1))),
        "near copies": lambda: jndpp.from_features(Z * [1, 1, 1e-4, 1e-4, 1e-4, 1e-4]),
    }[kind]()
    carts, exclude = [[0, 1], [7], [], [3, 9, 11]], rng.random(1500) < 0.3
    scores = np.where(exclude, 0, jndpp.next_item_scores(model, carts))
    items, found = jndpp.recommend(jndpp.prepare(model), carts, 10, exclude=exclude, return_scores=True)
    assert_allclose(found, -np.sort(-scores)[:, :10], rtol=1e-5)
    assert_allclose(np.take_along_axis(scores, np.asarray(items), 1), found, rtol=1e-5)
