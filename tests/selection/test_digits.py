"""Greedy selection where digits run out: smooth similarities, true ranks, and columns of very different scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jndpp
from tests.cases import attracting_inner, slow_except


def gaussian(x, y):
    return jnp.exp(-2 * ((x - y) ** 2).sum())


def matrix_of(points):
    return np.exp(-2 * cdist(points, points, "sqeuclidean"))


SMOOTH = {
    "rbf": lambda points: jndpp.from_points(points, length_scale=0.5),
    "function": lambda points: jndpp.from_points(points, gaussian),
    "matrix": lambda points: jndpp.from_similarity(matrix_of(points)),
    "float32 matrix": lambda points: jndpp.from_similarity(np.float32(matrix_of(points))),
}


def by_elimination(S, log_quality, least):
    """The picks for as long as the best residual is above `least`."""
    items = []
    while (rest := S.diagonal())[best := (log_quality + np.log(rest.clip(1e-300))).argmax()] > least:
        items.append(int(best))
        S = S - np.outer(S[best], S[best]) / rest[best]
    return items


@pytest.mark.parametrize("kind", slow_except(SMOOTH, "rbf"))
@pytest.mark.parametrize("count", slow_except([110, 500], 500))
def test_a_smooth_similarity_gives_float64s_picks_and_then_spreads_out(kind, count):
    rng = np.random.default_rng(3)
    points, log_quality = rng.random((count, 2)), np.float32(0.1 * rng.normal(size=count))
    items = jndpp.greedy_map(jndpp.reweight(SMOOTH[kind](points), log_quality), 110).tolist()
    exact = by_elimination(matrix_of(points), log_quality, 1e-3 if "32" in kind else 1e-11)
    assert items[: len(exact)] == exact and len(set(items) - {-1}) == 110
    if count == 500:  # The last pick is past what float64 can tell, and is about the farthest from the others.
        distances = cdist(points, points[items[:-1]]).min(axis=1)
        assert distances[items[-1]] > 0.75 * distances.max()


def test_under_an_rbf_only_exact_copies_are_left_out():
    points = np.repeat(np.random.default_rng(0).random((20, 12)), 3, axis=0)
    points[::3] += 1e-11
    with pytest.warns(UserWarning, match="found 40 of k=60"):
        items = jndpp.unpad(jndpp.greedy_map(jndpp.from_points(points), 60))
    assert len(np.unique(points[items], axis=0)) == 40 and len({item // 3 for item in items[:20]}) == 20


@pytest.mark.parametrize("kind", slow_except(["matrix", "float32 matrix", "function", "inner"], "float32 matrix"))
def test_a_true_rank_is_not_passed_even_under_steep_qualities(kind):
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(300, 6))
    rows[:40] = rng.normal(size=(40, 2)) @ rows[:2]  # The heaviest lie in a plane.
    kernel = {
        "matrix": lambda: jndpp.from_similarity(rows @ rows.T),
        "float32 matrix": lambda: jndpp.from_similarity(np.float32(rows @ rows.T)),
        "function": lambda: jndpp.from_points(rows, jnp.dot),
        "inner": lambda: jndpp.from_features(rows @ rng.normal(size=(6, 8)), attracting_inner(8)),
    }[kind]()
    with pytest.warns(UserWarning, match="found 6 of k=9.*rank"):
        items = jndpp.greedy_map(jndpp.reweight(kernel, 100.0 * (np.arange(300) < 40)), 9)
    assert (items[:2] < 40).all() and (items[2:6] >= 40).all()


def table(scale, count=300):
    """A price, a count, a share and a flag."""
    rng = np.random.default_rng(2)
    columns = scale * rng.uniform(0.1, 1, count), rng.integers(1, 9, count), rng.random(count), rng.random(count) < 0.3
    return np.float64(np.float32(np.column_stack(columns)))


def squared_distances_from_span(rows, items):
    return (np.linalg.qr(rows[items].T, mode="complete")[0][:, len(items) :].T @ rows.T) ** 2


@pytest.mark.parametrize("count", [30, 300])
@pytest.mark.parametrize("scales", [(1e3, 1), (1e6, 1), (1e7, 1), (1e9, 1), (1e12, 1e5), (1, 1e-9)])
def test_unscaled_columns_are_no_lack_of_rank(scales, count):
    rows, expected, gains = np.float64(np.float32(table(scales[0], count) * [1, scales[1], 1, 1])), [], []
    while len(expected) < 4:
        squares = squared_distances_from_span(rows, expected).sum(axis=0)
        expected, gains = [*expected, int(squares.argmax())], [*gains, np.log(squares.max())]
    for search in (four_of, jax.jit(four_of)):
        items, found = search(rows)
        assert items.tolist() == expected
        assert_allclose(found, gains, atol=1e-3)
    lanes = jndpp.greedy_map(jndpp.from_features(rows), [1, 4, 4], given=[[-1, -1], [-1, -1], expected[1::-1]])
    assert lanes.tolist() == [[expected[0], -1, -1, -1], expected, expected[1::-1] + expected[2:]]


def four_of(rows):
    return jndpp.greedy_map(jndpp.from_features(rows), 4, return_gains=True)


def test_scores_and_cosines_see_small_columns_or_refuse():
    rows = table(1e5)
    scores = jndpp.next_item_scores(jndpp.from_features(rows), [0])
    assert_allclose(scores, squared_distances_from_span(rows, [0]).sum(axis=0), atol=1e-3)
    assert (jndpp.greedy_map(jndpp.from_points(rows, "cosine"), 4) >= 0).all()
    with pytest.raises(ValueError, match="columns differ in scale so much that, beside column 0,"):
        jndpp.recommend(jndpp.from_features(table(1e10)), [0], 2)
    with pytest.raises(ValueError, match="columns differ in scale"):
        jndpp.greedy_map(jndpp.from_points(table(1e10), "cosine"), 4)


@pytest.mark.slow
@pytest.mark.parametrize("diagonal", [None, 0.01])
@pytest.mark.parametrize("inner", [None, np.tri(4) - np.tri(4, k=-1).T], ids=["identity", "nonsymmetric"])
def test_lost_columns_give_no_wrong_answer(inner, diagonal):
    kernel = jndpp.from_features(table(1e8), inner, diagonal=diagonal)
    calls = [lambda: jndpp.next_item_scores(kernel, [0]), lambda: jndpp.recommend(jndpp.prepare(kernel), [0, 1], 2)]
    calls += [lambda: jndpp.condition(kernel, include=[0, 1])] * (diagonal is not None)
    calls += [lambda: jndpp.greedy_map(kernel, 3)] * (diagonal is not None or inner is not None)
    for call in calls:
        with pytest.raises(ValueError, match="columns differ in scale"):
            call()
    assert np.isnan(jax.jit(jndpp.next_item_scores)(kernel, np.array([0]))).all()
    assert jndpp.greedy_map(kernel, 1) == jndpp.recommend(kernel, [], 1) == table(1e8)[:, 0].argmax()


@pytest.mark.slow
def test_a_dead_column_among_copies_is_no_fault():
    rows = np.tile(np.random.default_rng(0).normal(size=(2, 5)) * [1, 1, 1, 1, 1e-9], (4, 1))
    assert not jndpp.next_item_scores(jndpp.from_features(rows), [0, 1]).any()
    with pytest.warns(UserWarning, match="found 2 of k=3"):
        jndpp.greedy_map(jndpp.from_points(rows, "cosine"), 3)


def test_an_inner_matrix_that_undoes_the_scales_changes_nothing():
    scales, rows = np.array([2.0**30, 1, 2.0**-20, 1]), table(1)
    kernel = jndpp.from_features(rows * scales, (np.eye(4) + 0.25) / np.outer(scales, scales))
    assert (
        jndpp.greedy_map(kernel, 4).tolist()
        == jndpp.greedy_map(jndpp.from_features(rows, np.eye(4) + 0.25), 4).tolist()
    )
