"""`rerank`, against its formula in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

import jndpp
from tests.cases import slow_except
from tests.selection.greedy_reference import greedy, log_gains_of_matrix, some_rules

M, RNG = 45, np.random.default_rng(0)
EMBEDDINGS, SCORES, SEEN = RNG.normal(size=(M, 16)) + 0.5, RNG.normal(size=M), RNG.normal(size=(3, 16))
SIMILARITIES = {
    "cosine": ("cosine", lambda x: 1 - cdist(x, x, "cosine")),
    "rbf": ("rbf", lambda x: np.exp(-cdist(x, x, "sqeuclidean") / (2 * np.median(pdist(EMBEDDINGS)) ** 2))),
    "function": (lambda x, y: 1e-6 * x @ y, lambda x: 1 - cdist(x, x, "cosine")),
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
def test_the_formula_holds_beyond_the_best_scoring_candidates(crowded):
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


def test_a_function_counts_in_shares_whatever_its_scale():
    lengths = np.geomspace(1e-25, 1e20, M)[:, None]
    assert jndpp.rerank(EMBEDDINGS * lengths, similarity=jnp.dot).tolist() == by_formula(10, 1, given=[0])


def test_the_formula_holds_past_the_rank_among_near_copies():
    rng = np.random.default_rng(4)
    embeddings, scores = rng.normal(size=(6, 16))[rng.integers(6, size=M)] + 0.02 * EMBEDDINGS, rng.normal(size=M)
    gains = log_gains_of_matrix(
        1 - cdist(embeddings, embeddings, "cosine") + 1e-4 * np.eye(M), 4 * scores / scores.std()
    )
    assert jndpp.rerank(embeddings, scores, 40, diversity=0.2).tolist() == greedy(gains, M, 40)[0]


@pytest.mark.parametrize(
    "outliers", [[-1e9], [-50], [-1e300, -1e6], [-1e9, 1e12], [-999] * 70, -1e9 + np.arange(20.0) / 20]
)
def test_far_outliers_leave_the_other_scores_as_they_are(outliers):
    outliers, extra = np.array(outliers, float), np.tile(SEEN[0], (len(outliers), 1))
    embeddings, scores = np.vstack([EMBEDDINGS, extra]), np.append(SCORES / 5, outliers)
    exclude = np.append(np.zeros(M, bool), outliers > 0)
    assert jndpp.rerank(embeddings, scores, exclude=exclude).tolist() == by_formula(10)


@pytest.mark.parametrize(
    "scores",
    [
        np.exp(2 * SCORES),
        np.where(SCORES > 1, 0.99, 0.001) + SCORES / 5000,
        np.maximum(SCORES - 1, 0),
        np.array([0.3, 0.1 + 0.2, 1])[np.arange(M) % 3],
        SCORES > 0,
    ],
)
def test_skewed_scores_are_standardised_as_usual(scores):
    gains = log_gains_of_matrix(
        1 - cdist(EMBEDDINGS, EMBEDDINGS, "cosine") + 1e-4 * np.eye(M), scores / scores.std() / 4
    )
    first = int(scores.argmax())
    assert jndpp.rerank(EMBEDDINGS, scores, diversity=0.8).tolist() == greedy(gains, M, 10, given=[first])[0]


@pytest.mark.parametrize("offset", [2**62, -(2**62), np.uint64(2**63)])
def test_long_integer_scores_keep_their_differences(offset):
    small = np.argsort(SCORES).astype(np.asarray(offset).dtype)
    for diversity in (0, 0.5):
        wanted = jndpp.rerank(EMBEDDINGS, small.astype(float), diversity=diversity).tolist()
        assert jndpp.rerank(EMBEDDINGS, offset + small, diversity=diversity).tolist() == wanted


def test_quotas_costs_and_sizes_for_each_request():
    groups, costs = np.arange(M) % 3, np.stack([np.full(M, 2**40), np.full(M, 2**40 + 1)])

    def sizes(k=9, **request):
        return (jndpp.rerank(EMBEDDINGS, SCORES, k, **request) >= 0).sum(axis=-1).tolist()

    assert (
        sizes(groups=groups, max_per_group=[[1], [2]]) == sizes([9, 9], groups=groups, max_per_group=[1, 2]) == [3, 6]
    )
    assert sizes(groups=[groups, groups % 2], max_per_group=2) == [6, 4]
    assert sizes(groups=np.stack([groups, groups % 2], axis=1), max_per_group=[[[1, 9]], [[9, 1]]]) == [3, 2]
    assert sizes(costs=costs, budget=2**42) == [4, 3]


@pytest.mark.slow
def test_without_k_the_room_follows_the_result():
    rng = np.random.default_rng(0)
    embeddings, scores = rng.standard_normal((300_000, 4), np.float32), rng.random(300_000)
    assert len(jndpp.rerank(embeddings, scores, None, costs=np.ones(300_000), budget=70)) == 70
    assert len(jndpp.rerank(embeddings, scores, None, groups=np.arange(300_000) % 5, max_per_group=2)) == 10
