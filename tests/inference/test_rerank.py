"""`rerank`, against its formula in float64; and the length scale that its RBF similarity uses."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, pdist

import jndpp
from tests.cases import slow_except
from tests.inference.greedy_reference import greedy, log_gains_of_matrix, some_rules

M, RNG = 45, np.random.default_rng(0)
EMBEDDINGS, SCORES, SEEN = RNG.normal(size=(M, 16)) + 0.5, RNG.normal(size=M), RNG.normal(size=(3, 16))
SIMILARITIES = {
    "cosine": ("cosine", lambda x: 1 - cdist(x, x, "cosine")),
    "rbf": ("rbf", lambda x: np.exp(-cdist(x, x, "sqeuclidean") / (2 * np.median(pdist(EMBEDDINGS)) ** 2))),
    "function": (lambda x, y: 1e-6 * x @ y, lambda x: 1e-6 * x @ x.T),
}


def by_formula(k, diversity=0.5, similarity="cosine", seen=SEEN[:0], given=(), window=None, **rules):
    S, first = SIMILARITIES[similarity][1](np.vstack([EMBEDDINGS, seen])), list(range(M, M + len(seen)))
    residuals, z = log_gains_of_matrix(S + 1e-4 * np.diag(S.diagonal())), (SCORES - SCORES.mean()) / SCORES.std()

    def objective(chosen):
        recent = first + chosen if window is None else (first + chosen)[1 - window :]
        return (1 - diversity) * z + diversity * residuals(recent)[:M]

    return greedy(objective, M, k, given=given, **rules)[0]


@pytest.mark.parametrize("similarity", slow_except(SIMILARITIES, "cosine"))
def test_each_step_follows_the_formula(similarity):
    for diversity in (0.1, 0.5, 0.9):
        items = jndpp.rerank(EMBEDDINGS, SCORES, 12, diversity=diversity, similarity=SIMILARITIES[similarity][0])
        assert isinstance(items, np.ndarray) and items.tolist() == by_formula(12, diversity, similarity)


@pytest.mark.parametrize(("similarity", "window"), slow_except([("cosine", None), ("rbf", 4)], ("cosine", None)))
def test_seen_given_and_every_rule_together(similarity, window):
    request = some_rules(M) | {
        "seen": SEEN,
        "given": [7, 5],
        "window": window,
        "diversity": 0.7,
        "similarity": similarity,
    }
    wanted = by_formula(20, **request)
    assert len(wanted) < 20 and jndpp.rerank(EMBEDDINGS, SCORES, 20, **request).tolist() == wanted
    assert jndpp.rerank(EMBEDDINGS, SCORES, None, **request).tolist() == wanted


@pytest.mark.parametrize("crowded", [False, True])
def test_the_best_scoring_candidates_are_searched_alone_only_where_that_is_enough(crowded):
    rng = np.random.default_rng(1)
    embeddings, scores = rng.normal(size=(300, 16)), -np.log1p(np.arange(300.0))[rng.permutation(300)]
    if crowded:
        embeddings[scores > -np.log(200)] = embeddings[0] + rng.normal(size=(199, 16)) / 20
    residuals = log_gains_of_matrix(
        1 - cdist(embeddings, embeddings, "cosine") + 1e-4 * np.eye(300), scores / scores.std()
    )
    rules = {"given": [int(np.argsort(-scores)[90])], "groups": np.arange(300) % 7, "max_per_group": 2}
    wanted = greedy(residuals, 300, 8, **rules)[0]
    assert jndpp.rerank(embeddings, scores, 8, **rules).tolist() == wanted
    assert (scores[wanted].min() < -np.log(129)) == crowded


def test_the_ends_of_the_knob_and_the_scale_of_the_scores():
    close = np.round(SCORES) + 1e-12 * np.round(3 * np.sin(np.arange(M)))
    assert jndpp.rerank(EMBEDDINGS, close, M, diversity=0).tolist() == np.argsort(-close, kind="stable").tolist()
    assert jndpp.rerank(EMBEDDINGS, SCORES, diversity=1e-300).tolist() == np.argsort(-SCORES)[:10].tolist()
    assert jndpp.rerank(EMBEDDINGS, SCORES, diversity=1).tolist() == by_formula(10, 1, given=[SCORES.argmax()])
    assert jndpp.rerank(EMBEDDINGS).tolist() == by_formula(10, 1, given=[0])
    for scores in (SCORES + 1e9, SCORES * 1e300, SCORES * 1e-300, pd.Series(SCORES), jnp.asarray(SCORES)):
        assert jndpp.rerank(EMBEDDINGS.tolist(), scores).tolist() == by_formula(10)


def test_it_goes_past_copies_and_the_rank_and_returns_no_padding():
    copies, scores = (
        EMBEDDINGS[np.arange(M) % 4] * (np.arange(M) != 9)[:, None],
        np.where(np.arange(M) < 40, 1, -np.inf),
    )
    items = jndpp.rerank(copies, scores, 99)
    assert sorted(items) == list(range(40)) and sorted(items[:4] % 4) == [0, 1, 2, 3]
    for nothing in ([], np.zeros((0, 16))):
        assert jndpp.rerank(nothing, [], groups=[], max_per_group=1).shape == jndpp.rerank(nothing).shape == (0,)
    assert jndpp.rerank(EMBEDDINGS, k=0).shape == jndpp.rerank(EMBEDDINGS, np.full(M, -np.inf)).shape == (0,)


def test_a_batch_is_its_requests_one_by_one():
    embeddings, scores = np.stack([EMBEDDINGS, EMBEDDINGS[::-1]]), np.stack([SCORES, -SCORES])
    groups = np.stack([np.arange(M) % 9, np.arange(M) % 2])
    batch = jndpp.rerank(embeddings, scores, 8, groups=groups, max_per_group=2)
    for row, *request, own in zip(batch, embeddings, scores, groups, strict=True):
        assert row[row >= 0].tolist() == jndpp.rerank(*request, 8, groups=own, max_per_group=2).tolist()
    assert batch.shape == (2, 8) and (batch >= 0).sum(axis=1).tolist() == [8, 4]
    assert jndpp.rerank(EMBEDDINGS, scores[None], 5)[0, 0].tolist() == by_formula(5)


@pytest.mark.slow
def test_varied_requests_share_a_few_programs(caplog):
    rng = np.random.default_rng(0)
    with jax.log_compiles():
        for count, k in zip(rng.integers(200, 1001, 150), rng.integers(3, 41, 150), strict=True):
            assert len(set(jndpp.rerank(rng.normal(size=(count, 24)), rng.random(count), k))) == k
    assert 0 < sum("Finished XLA compilation" in record.message for record in caplog.records) <= 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"embeddings": SCORES}, "embeddings must have shape"),
        ({"embeddings": EMBEDDINGS * np.nan}, "embeddings contains NaN"),
        ({"scores": SCORES[1:]}, "scores must have 45 entries"),
        ({"scores": np.where(np.arange(M) == 3, np.nan, 0)}, r"scores contains NaN or \+inf at \[3\]"),
        ({"scores": np.where(np.arange(M) == 3, -np.inf, 0), "given": [3]}, "given item 3 .*banned"),
        ({"diversity": 1.5}, "diversity must lie between 0 and 1"),
        ({"similarity": "dot"}, "similarity.*must be one of"),
        ({"seen": SEEN[:, 1:]}, r"seen must have shape \[n, 16\]"),
        ({"seen": SEEN * np.inf}, "seen contains NaN or infinity"),
        ({"given": range(11)}, "given holds 11 items.*k=10"),
        ({"budget": 3}, "budget has no meaning without costs"),
        ({"groups": [1, 2], "max_per_group": 1}, "groups must have shape"),
    ],
)
def test_bad_input_names_the_argument(arguments, message):
    with pytest.raises(ValueError, match=message):
        jndpp.rerank(**{"embeddings": EMBEDDINGS} | arguments)


def test_inside_jit_it_points_to_greedy_map():
    with pytest.raises(TypeError, match="use greedy_map"):
        jax.jit(jndpp.rerank)(EMBEDDINGS)


def median_of(points):
    return jax.tree.leaves(jndpp.from_points(points, length_scale="median"))[1]


def test_the_median_length_scale_ignores_copies_and_outliers():
    awkward = np.vstack([EMBEDDINGS[np.arange(M - 1) % 20 * (np.arange(M - 1) < 20)] + 100, np.full(16, 1e7)])
    for route in (median_of, jax.jit(median_of)):
        for points in (EMBEDDINGS, awkward, EMBEDDINGS * 1e-25):
            distances = pdist(points)
            assert_allclose(route(np.float32(points)), np.median(distances[distances > 0]), rtol=1e-4)
        assert route(np.ones((M, 16), np.float32)) == 1
    many = RNG.normal(size=(3000, 5)) + 3 * (np.arange(3000) % 2)[:, None] * np.eye(5)[0]
    assert_allclose(median_of(many), np.median(pdist(many)), rtol=0.05)
    assert median_of([[2.0]]) == 1 and not jax.grad(median_of)(jnp.asarray(EMBEDDINGS)).any()


def test_a_length_scale_at_which_nothing_is_alike_warns():
    for points in (10 * EMBEDDINGS, np.tile(10 * EMBEDDINGS, (2, 1))):
        with pytest.warns(UserWarning, match='no two points are alike.*length_scale="median"'):
            jndpp.from_points(points)
    # Here a point has a few neighbours among very many, which no small subsample would show.
    assert jndpp.from_points(RNG.random((50_000, 2)), length_scale=1e-3).num_items == 50_000
