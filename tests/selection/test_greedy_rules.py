"""Exclusions, quotas, budgets and sizes, for every kind of kernel and by every route; and what bad ones are told."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

import jndpp
from tests import reference
from tests.cases import attracting_inner, slow_except
from tests.selection.greedy_reference import (
    allowed_after,
    greedy,
    log_gains_of_matrix,
    log_gains_of_mixture,
    some_rules,
)

pytestmark = pytest.mark.filterwarnings("ignore:greedy_map found")

M, RNG = 29, np.random.default_rng(0)
POINTS, LOG_QUALITY, COMPONENTS = RNG.normal(size=(M, 12)), RNG.normal(size=M), RNG.normal(size=(3, M))
GRAM, RBF = POINTS @ POINTS.T, np.exp(-squareform(pdist(POINTS, "sqeuclidean")) / 32)
KINDS = {
    "features": (lambda x: jndpp.from_features(x), GRAM),
    "diagonal": (
        lambda x: jndpp.from_features(x[:, :3], diagonal=0.5),
        POINTS[:, :3] @ POINTS[:, :3].T + np.eye(M) / 2,
    ),
    "nonsymmetric": (lambda x: jndpp.from_features(x, attracting_inner(12)), POINTS @ attracting_inner(12) @ POINTS.T),
    "matrix": (lambda x: jndpp.from_similarity(x @ x.T), GRAM),
    "rbf": (lambda x: jndpp.from_points(x, length_scale=4.0), RBF),
    "cosine": (lambda x: jndpp.from_points(x, "cosine"), 1 - squareform(pdist(POINTS, "cosine"))),
    "function": (lambda x: jndpp.from_points(x, jnp.dot), GRAM),
    "mixture": (lambda x: jndpp.Mixture(jndpp.from_features(x), COMPONENTS), GRAM),
}
RULES = some_rules(M)


def kernel_of(kind, points=POINTS):
    return jndpp.reweight(KINDS[kind][0](points), LOG_QUALITY)


def expected(kind, k, **request):
    S = KINDS[kind][1]
    gains = (
        log_gains_of_mixture(S, COMPONENTS + LOG_QUALITY) if kind == "mixture" else log_gains_of_matrix(S, LOG_QUALITY)
    )
    return greedy(gains, M, k, **request)


def assert_same(result, wanted, atol=2e-3):
    (items, gains), spare = result, len(result[0]) - len(wanted[0])
    assert items.tolist() == wanted[0] + [-1] * spare
    assert_allclose(gains, wanted[1] + [-np.inf] * spare, atol=atol)


@pytest.mark.parametrize(
    ("kind", "window"),
    slow_except([(kind, window) for kind in KINDS for window in (None, 3)], ("features", None), ("rbf", 3)),
)
def test_all_rules_at_once_directly_and_under_vmap(kind, window):
    """Item 5 is given although it is excluded. The lanes end at k, at the budget and at the quotas."""
    sizes, given, budgets = (
        np.array([4, 11, 11]),
        np.array([[5, -1, 2], [-1, -1, -1], [7, 1, -1]]),
        np.array([15, 9, 99.0]),
    )
    shared = {name: RULES[name] for name in ("exclude", "groups", "max_per_group", "costs")}

    def search(points, shared, k, given, budget):
        request = {"given": given, "budget": budget, "max_size": 11, "window": window, "return_gains": True}
        return jndpp.greedy_map(kernel_of(kind, points), k, **shared, **request)

    for route in (search, jax.jit(jax.vmap(search, (None, None, 0, 0, 0)))):
        results = zip(*route(POINTS, shared, sizes, given, budgets), strict=True)
        for result, k, own, budget in zip(results, sizes, given, budgets, strict=True):
            assert_same(result, expected(kind, k, given=own[own >= 0].tolist(), window=window, budget=budget, **shared))


@pytest.mark.parametrize(
    "names", slow_except(["exclude", "groups max_per_group", "costs budget"], "groups max_per_group", "costs budget")
)
@pytest.mark.parametrize("kind", slow_except(["cosine", "nonsymmetric"], "cosine"))
def test_each_rule_alone_with_and_without_k(kind, names):
    rules = {name: RULES[name] for name in names.split()} | ({"budget": 8.0} if "budget" in names else {})
    assert expected(kind, 10, **rules) != expected(kind, 10)
    for k in (10, None):
        assert_same(jndpp.greedy_map(kernel_of(kind), k, **rules, return_gains=True), expected(kind, k, **rules))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["features", "rbf"])
def test_float64_and_masks(kind, x64):
    masks = {"given": np.isin(np.arange(M), [3, 8]), "exclude": np.arange(M) % 5 == 0}
    wanted = expected(kind, 9, given=[3, 8], **RULES)

    def search(points, request):
        return jndpp.greedy_map(kernel_of(kind, points), 9, **request, return_gains=True)

    for route in (search, jax.jit(search)):
        assert_same(route(POINTS, RULES | masks), wanted, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("given", [None, [3]])
def test_both_items_of_a_pair_obey_the_rules(given):
    rng = np.random.default_rng(1)
    kernel = jndpp.from_factors(None, POINTS, rng.normal(size=(12, 12)))
    matrix, search = reference.dense(kernel), jax.jit(lambda rules: jndpp.greedy_map(kernel, 10, given=given, **rules))
    for seed in range(10):
        rules = some_rules(M, seed) | {"budget": 5.0 + seed, "max_per_group": np.array([1, 2])}
        items = jndpp.unpad(jndpp.greedy_map(kernel, 10, given=given, **rules))
        assert jndpp.unpad(search(rules)) == items and reference.minor(matrix, items) > 1
        assert all(allowed_after(items[:at], M, **rules)[items[at]] for at in range(len(given or ()), len(items)))
        # It has not stopped while two more items would fit.
        last = np.flatnonzero(allowed_after(items, M, **rules))
        assert not any(allowed_after([*items, int(item)], M, **rules).any() for item in last)


def test_labels_of_any_kind_and_a_quota_for_each_group():
    numbers, kernel = RULES["groups"][:, 1], kernel_of("cosine")
    names, quotas = np.array(["a", "b", "c", None])[numbers], np.array([0, 1, 3, 0])[numbers]
    wanted = expected("cosine", 10, groups=numbers, max_per_group=quotas)[0]
    forms = (
        names,
        list(names),
        pd.Series(names, dtype="category"),
        np.where(numbers < 0, -1, numbers * -(2**40)),
        np.where(numbers < 0, np.nan, numbers),
    )
    for groups in (*forms, jnp.asarray(numbers), np.ma.masked_less(numbers, 0)):
        assert jndpp.unpad(jndpp.greedy_map(kernel, 10, groups=groups, max_per_group=quotas)) == wanted


def test_a_budget_is_met_to_the_last_cent_and_given_items_may_overdraw_it():
    kernel = kernel_of("cosine")

    def count(costs, budget, **more):
        return len(jndpp.unpad(jndpp.greedy_map(kernel, 10, costs=np.full(M, costs), budget=budget, **more)))

    assert [count(0.1, 0.3), count(0.1, 0.7), count(0.1, 0.69999), count(0.0, 0), count(1.0, np.inf)] == [
        3,
        7,
        6,
        10,
        10,
    ]
    assert [count(10**8 + 1, 3 * 10**8 + extra) for extra in (2, 3)] == [2, 3]
    assert count(np.arange(M) < 2, 1, given=[0, 1]) == 2


def test_long_ids_stay_apart_in_any_column_or_table():
    numbers, kernel = RULES["groups"][:, 1], kernel_of("cosine")
    ids = [None if each < 0 else 2**61 + int(each) for each in numbers]
    wanted = expected("cosine", 10, groups=numbers, max_per_group=1)[0]
    columns = {"id": ids, "unique": np.arange(M) / 2}
    tables = pd.DataFrame(columns | {"id": pd.array(ids, "Int64")}), pl.DataFrame(columns), pa.table(columns)
    for groups in (ids, *tables, *(table["id"] for table in tables)):
        assert jndpp.unpad(jndpp.greedy_map(kernel, 10, groups=groups, max_per_group=1)) == wanted


def test_only_minus_one_is_in_no_group():
    def count(groups):
        return (jndpp.greedy_map(kernel_of("cosine"), 10, groups=groups, max_per_group=2) >= 0).sum()

    assert [route(np.full(M, label)) for route in (count, jax.jit(count)) for label in (-1, -2)] == [10, 2, 10, 2]


@pytest.mark.parametrize(
    ("cost", "enough", "too_little"),
    [
        (2**60 + 1, 3 * 2**60 + 3, 3 * 2**60 + 2),
        (33_333_334, 100_000_002.0, 1e8),
        (1e9 + 0.25, 3e9 + 0.75, 3e9 + 0.5),
        (np.timedelta64(2, "h"), np.timedelta64(21_600_000, "ms"), datetime.timedelta(hours=6, microseconds=-1)),
    ],
)
def test_costs_keep_their_values(cost, enough, too_little):
    def count(points, budget):
        return (jndpp.greedy_map(kernel_of("cosine", points), 10, costs=np.full(M, cost), budget=budget) >= 0).sum()

    assert [count(POINTS, enough), count(POINTS, too_little)] == [3, 2]
    assert jax.jit(lambda points: count(points, too_little))(POINTS) == 2


def test_a_duration_is_not_compared_with_a_number():
    with pytest.raises(TypeError, match="both be durations"):
        jndpp.greedy_map(kernel_of("cosine"), 3, costs=np.ones(M, "timedelta64[m]"), budget=600)


def test_a_traced_search_without_k_is_never_cut_short():
    def search(points):
        return jndpp.greedy_map(jndpp.from_features(points, diagonal=2.0))

    with pytest.raises(ValueError, match="pass max_size"):
        jax.eval_shape(search, np.ones((5000, 2)))
    assert jax.eval_shape(search, np.ones((4000, 2))).shape == (4000,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"max_per_group": 2}, "max_per_group has no meaning without groups"),
        ({"groups": np.zeros(M, int)}, "groups has no meaning without max_per_group"),
        ({"budget": 2}, "budget has no meaning without costs"),
        ({"costs": np.ones(M)}, "costs has no meaning without budget"),
        ({"costs": 1 - np.arange(M), "budget": 2}, r"costs must not be negative or NaN, got -1 at \[2\]"),
        ({"costs": np.full(M, np.nan), "budget": 2}, "costs must not be negative or NaN"),
        ({"costs": np.ones(M), "budget": np.nan}, "budget must not be negative or NaN"),
        ({"costs": np.ones(M + 1), "budget": 2}, "costs must have 29 entries"),
        ({"groups": [0, 1], "max_per_group": 2}, r"groups must have shape \(29,\)"),
        ({"groups": np.zeros(M, int), "max_per_group": [1, 2]}, r"max_per_group has shape \(2,\).*quotas\[groups\]"),
        ({"groups": np.zeros(M, int), "max_per_group": -1}, "max_per_group must be at least 0"),
        ({"exclude": np.zeros(3, bool)}, "exclude is a boolean mask"),
        ({"given": [[0], [1]], "exclude": [[2]] * 3}, "leading axes.*given.*exclude"),
        ({"given": range(6)}, "given holds 6 items.*k=5"),
        ({"given": [[0, 1], [4, 4]]}, r"given item 4 \(at given\[1\]\).*repeated"),
        ({"given": [0, 9]}, "given item 9 .*banned"),
        ({"given": [0, 3, 7]}, "given item 7 .*a copy.*diagonal="),
    ],
)
def test_bad_requests_name_the_argument(arguments, message):
    points = np.where(np.arange(M)[:, None] == 7, POINTS[3], POINTS)
    kernel = jndpp.reweight(jndpp.from_points(points, "cosine"), np.where(np.arange(M) == 9, -np.inf, 0))
    with pytest.raises(ValueError, match=message):
        jndpp.greedy_map(kernel, 5, **arguments)


@pytest.mark.slow
def test_a_bad_traced_request_gives_only_padding():
    search = jax.jit(lambda request: jndpp.greedy_map(kernel_of("rbf"), max_size=6, **request))
    good = RULES | {"k": 5, "given": np.array([1, 2])}
    faults = {
        "k": [-1, 1, 7],
        "budget": [-1.0, np.nan],
        "costs": [-RULES["costs"]],
        "max_per_group": [np.array([-1, 3])],
    }
    faults |= {"given": [np.array([1, 1]), np.array([1, M])], "exclude": [RULES["exclude"] + 5]}
    assert len(jndpp.unpad(search(good))) == 5
    assert all((search(good | {name: value}) == -1).all() for name, values in faults.items() for value in values)
    with pytest.raises(TypeError, match="max_size"):
        jax.jit(lambda k: jndpp.greedy_map(kernel_of("rbf"), k))(3)


def test_a_short_result_says_why():
    kernel = kernel_of("cosine")
    with pytest.warns(UserWarning, match="found 3 of k=10.*no other item is allowed"):
        jndpp.greedy_map(kernel, 10, costs=np.ones(M), budget=3.0)
    with pytest.warns(UserWarning, match="found 12 of k=14.*rank"):
        jndpp.greedy_map(kernel, 14)
    with pytest.warns(UserWarning, match="found no item.*Pass k"):
        jndpp.greedy_map(jndpp.from_points(POINTS, "cosine"))


@pytest.mark.slow
def test_a_window_goes_on_where_it_runs_out_of_digits():
    kernel = jndpp.from_points(np.random.default_rng(0).normal(size=(200, 1)), length_scale=3.0)
    assert len(set(jndpp.unpad(jndpp.greedy_map(kernel, 60, window=20)))) == 60
    rounded = jndpp.from_similarity(KINDS["cosine"][1].round(3), diagonal=1e-4)
    assert sorted(jndpp.greedy_map(rounded, M, window=20).tolist()) == list(range(M))


def test_neither_a_large_offset_nor_a_pin_rounds_the_similarity_away():
    kernel = jndpp.from_points(POINTS, "cosine")
    assert jndpp.greedy_map(jndpp.reweight(kernel, np.full(M, 1e8)), 8).tolist() == jndpp.greedy_map(kernel, 8).tolist()
    pinned = jndpp.reweight(kernel, np.where(np.arange(M) == 4, 1e9, LOG_QUALITY))
    assert jndpp.greedy_map(pinned, 8).tolist() == expected("cosine", 8, given=[4])[0]


def test_a_request_too_large_for_memory_is_refused():
    kernel = jndpp.from_points(np.arange(10**6, dtype=np.float32), diagonal=0.1)
    with pytest.raises(ValueError, match=r"k=1,000,000 .*GB"):
        jndpp.greedy_map(kernel, 10**6)
    with pytest.raises(ValueError, match=r"carts 500,000 wide.*GB"):
        jndpp.recommend(kernel, np.arange(500_000), 5)
