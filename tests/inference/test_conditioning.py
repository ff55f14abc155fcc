import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jndpp
from tests import reference
from tests.cases import KINDS, MARKED_KINDS, attracting_inner, general

# test_greedy.py checks this warning.
pytestmark = pytest.mark.filterwarnings("ignore:greedy_map found")


def dense_scores(matrix, items):
    extended = [0 if i in items else reference.minor(matrix, [*items, i]) for i in range(len(matrix))]
    return np.array(extended) / reference.minor(matrix, items)


def wide_kernel():
    return jndpp.from_features(np.random.default_rng(0).normal(size=(60, 16)), attracting_inner(16))


@pytest.mark.parametrize("kind", MARKED_KINDS)
def test_scores_and_conditioning_match_dense_algebra(kind):
    kernel = KINDS[kind]()
    matrix, baskets = reference.dense(kernel), [[], [0, 3], [6, 4]]
    expected = [dense_scores(matrix, basket) for basket in baskets]
    assert_allclose(jndpp.next_item_scores(kernel, baskets), expected, rtol=1e-3, atol=1e-4)

    conditioned, rest = jndpp.condition(kernel, include=[3, -1, 0], exclude=[5]), [1, 2, 4, 6]
    schur = matrix - matrix[:, [0, 3]] @ np.linalg.solve(matrix[np.ix_([0, 3], [0, 3])], matrix[[0, 3]])
    assert_allclose(reference.dense(conditioned)[np.ix_(rest, rest)], schur[np.ix_(rest, rest)], rtol=1e-3, atol=1e-4)
    assert not np.asarray(conditioned.features)[[0, 3, 5]].any()


@pytest.mark.slow
def test_conditioning_lowers_the_rank(key):
    conditioned = jndpp.condition(general(), include=[0, 3])
    assert not jndpp.size_probs(conditioned)[3:].any()
    draws = jndpp.sample(key, conditioned, (5000,))
    expected = reference.distribution(reference.dense(general()), given=[0, 3])
    reference.assert_exact(draws, {tuple(sorted(set(y) - {0, 3})): p for y, p in expected.items()})


@pytest.mark.slow
def test_batches_jit_and_vmap_agree():
    kernel, baskets = wide_kernel(), jndpp.pad([[1, 2, 3], [7], [], [9, 4]])
    expected = np.array([dense_scores(reference.dense(kernel), basket) for basket in jndpp.unpad(baskets)])
    assert_allclose(jax.jit(jax.vmap(jndpp.next_item_scores, (None, 0)))(kernel, baskets), expected, rtol=1e-4)
    assert_array_equal(jndpp.recommend(kernel, baskets, 5), np.argsort(-expected)[:, :5])
    assert_array_equal(
        jax.jit(jax.vmap(lambda b: jndpp.recommend(kernel, b, 5)))(baskets), np.argsort(-expected)[:, :5]
    )
    diagonals = jax.vmap(lambda kernel: jndpp.to_dense(kernel).diagonal())(jndpp.condition(kernel, include=baskets))
    assert_allclose(diagonals, expected, rtol=1e-4)


def test_recommend_pads_instead_of_naming_an_impossible_item():
    best = jndpp.recommend(KINDS["zero and duplicate rows"](), [2], 9)
    assert sorted(best[:4].tolist()) == [0, 3, 4, 6] and (best[4:] == -1).all()
    with pytest.warns(UserWarning, match="fills the kernel's rank.*diagonal="):
        assert (jndpp.recommend(KINDS["B = V"](), [0, 1, 2, 3], 2) == -1).all()


@pytest.mark.parametrize(
    ("kind", "items"),
    [("skew only", [3]), ("skew only", [0, 1, 2]), ("general", [1, 1]), ("zero and duplicate rows", [2, 5])],
)
def test_a_zero_determinant_raises_or_gives_nan(kind, items):
    kernel = KINDS[kind]()
    calls = (
        jndpp.next_item_scores,
        lambda k, s: jndpp.condition(k, include=s).inner,
        lambda k, s: jndpp.recommend(k, s, 2),
    )
    for call in calls:
        with pytest.raises(ValueError, match="det L over them is zero"):
            call(kernel, items)
    scores, inner, best = jax.jit(lambda *args: [call(*args) for call in calls])(kernel, jnp.array(items))
    assert np.isnan(scores).all() and np.isnan(inner).all() and (best == -1).all()


def test_include_and_exclude_must_differ():
    with pytest.raises(ValueError, match="same item"):
        jndpp.condition(general(), include=[1], exclude=[1])


@pytest.mark.slow
@pytest.mark.parametrize("given", [[], [5, 2]])
@pytest.mark.parametrize(
    "make", [wide_kernel, KINDS["B = V"], KINDS["d > M"], KINDS["odd widths"], KINDS["zero sigma"]]
)
def test_each_greedy_step_matches_dense_algebra(make, given):
    kernel = make()
    matrix, expected = reference.dense(kernel), list(given)
    while len(expected) < np.linalg.matrix_rank(matrix):
        expected.append(int(dense_scores(matrix, expected).argmax()))
    assert jndpp.greedy_map(kernel, 20, given=jndpp.pad([given], 2)[0]).tolist() == expected + [-1] * (
        20 - len(expected)
    )


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_greedy_takes_good_pairs_from_a_skew_kernel(scale):
    rng = np.random.default_rng(0)
    kernel = jndpp.from_factors(None, rng.normal(size=(40, 7)), scale * rng.normal(size=(7, 7)))
    matrix = reference.dense(kernel) / scale
    chosen = jndpp.greedy_map(kernel, 8).tolist()
    assert len(set(chosen[:6])) == 6 and chosen[6:] == [-1, -1]
    assert reference.minor(matrix, chosen[:2]) > 0.4 * (matrix**2).max() and reference.minor(matrix, chosen[:6]) > 1
    assert jndpp.greedy_map(kernel, 3).tolist() == [*chosen[:2], -1]
    assert jndpp.greedy_map(kernel, 2, given=[9]).tolist() == [9, np.abs(matrix[9]).argmax()]
    assert jndpp.greedy_map(kernel, 4, given=[9, 1, 4])[3] >= 0


@pytest.mark.slow
def test_greedy_under_vmap_and_with_impossible_given():
    kernel, given = KINDS["zero and duplicate rows"](), jndpp.pad([[0], [2, 5], [3, 3], [1], [0, 2, 3, 4]])
    batch = jax.jit(jax.vmap(lambda items: jndpp.greedy_map(kernel, 3, given=items)))(given)
    assert_array_equal(batch[0], jndpp.greedy_map(kernel, 3, given=given[0]))
    assert (batch[0] >= 0).all() and (batch[1:] == -1).all()
    for items in given[1:]:
        with pytest.raises(ValueError, match="probability zero"):
            jndpp.greedy_map(kernel, 3, given=items)


def schur_complement(matrix, items):
    return matrix - matrix[:, items] @ np.linalg.solve(matrix[np.ix_(items, items)], matrix[items])


@pytest.mark.parametrize("inner", [None, attracting_inner(4)], ids=["identity", "nonsymmetric"])
def test_conditioning_keeps_light_columns_and_leaves_exact_zeros(inner):
    rows = np.float32(np.random.default_rng(0).random((9, 4)) * [1, 1e9, 1, 1e-3])
    rows[8] = rows[1] / 4
    conditioned = jndpp.condition(jndpp.from_features(rows, inner), include=[1, 5])
    # The Schur complement is that of the features off the span of the two rows, for the inverse of X there.
    rest = np.linalg.qr(np.float64(rows[[1, 5]]).T, mode="complete")[0][:, 2:]
    middle = np.eye(2) if inner is None else np.linalg.inv(rest.T @ np.linalg.inv(inner) @ rest)
    assert_allclose(reference.dense(conditioned), rows @ rest @ middle @ rest.T @ rows.T, atol=1e-5)
    assert np.asarray(conditioned.features).any(axis=0).sum() == 2 and not np.asarray(conditioned.features)[8].any()


def test_a_tiny_diagonal_survives_conditioning():
    rows = np.random.default_rng(0).normal(size=(7, 4))[[0, 1, 2, 3, 4, 5, 0]]
    conditioned = jndpp.condition(jndpp.from_features(rows, diagonal=1e-10), include=[0, 2])
    assert_allclose(jndpp.to_dense(conditioned)[6, 6], 2e-10, rtol=1e-3)


@pytest.mark.slow
def test_a_traced_mask_may_hold_any_of_a_thousand_points():
    points, mask = np.arange(1000.0), np.arange(1000) % 50 > 0
    matrix = np.exp(-((points[:, None] - points) ** 2) / 2)
    dense = jax.jit(
        lambda mask: jndpp.to_dense(jndpp.condition(jndpp.from_points(points, length_scale=1.0), include=mask))
    )
    assert_allclose(dense(mask), schur_complement(matrix, np.flatnonzero(mask)), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["points", "features", "skew", "diagonal"])
def test_two_derivatives_of_scores_and_conditioning(kind, x64):
    rng = np.random.default_rng(0)
    (start, direction), weights, cart = (
        rng.normal(size=(2, 9, 4)),
        rng.random(9),
        [4, 1, 7, 2, 0][: 5 if kind == "diagonal" else 2],
    )
    weights[cart], mixing = 0, rng.normal(size=(4, 4))
    build = {
        "points": jndpp.from_points,
        "features": jndpp.from_features,
        "skew": lambda rows: jndpp.from_factors(None, rows, mixing, diagonal=(np.arange(9) > 4) / 2),
        "diagonal": lambda rows: jndpp.from_features(rows, attracting_inner(4), diagonal=rows[:, 0] ** 2),
    }[kind]
    questions = (
        lambda kernel: jndpp.next_item_scores(kernel, cart),
        lambda kernel: jndpp.to_dense(jndpp.condition(kernel, include=cart))[3],
    )

    def ours(t):
        return sum(question(build(start + t * direction)) @ weights for question in questions)

    def exact(t):
        rest = schur_complement(np.asarray(jndpp.to_dense(build(start + t * direction))), cart)
        return (rest.diagonal() + rest[3]) @ weights

    values = [exact(t) for t in (-1e-4, 0, 1e-4)]
    found = jax.jit(lambda t: jax.jvp(jax.value_and_grad(ours), (t,), (1.0,)))(0.0)
    expected = values[1], (values[2] - values[0]) / 2e-4, np.diff(values, 2)[0] / 1e-8
    assert_allclose([*found[0], found[1][1]], expected, rtol=1e-4)


def test_the_gradient_of_scores_after_a_long_cart(x64):
    start, direction = np.random.default_rng(0).normal(size=(2, 30, 24))

    def exact(t):
        rows = start + t * direction
        return schur_complement(rows @ attracting_inner(24) @ rows.T, np.arange(20)).trace()

    def ours(t):
        return jndpp.next_item_scores(jndpp.from_features(start + t * direction, attracting_inner(24)), range(20)).sum()

    assert_allclose(jax.jit(jax.value_and_grad(ours))(0.0), [exact(0), (exact(1e-6) - exact(-1e-6)) / 2e-6], rtol=1e-6)
