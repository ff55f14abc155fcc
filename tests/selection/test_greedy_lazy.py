"""Lazy selection picks what plain greedy picks, on catalogues of many pools."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jndpp
from tests.cases import slow_except, spread_features
from tests.selection.greedy_reference import greedy, log_gains_of_matrix, some_rules

pytestmark = pytest.mark.filterwarnings("ignore:greedy_map found")

M, RNG = 700, np.random.default_rng(0)
POINTS = RNG.normal(size=(12, 40))[RNG.integers(12, size=M)] + 0.7 * RNG.normal(size=(M, 40))
LOG_QUALITY, INNER = 0.2 * RNG.normal(size=M), np.diag(np.geomspace(1, 30, 40)) + 0.5
GRAM, SQUARES = POINTS @ POINTS.T, cdist(POINTS, POINTS, "sqeuclidean")
PLANAR = cdist(POINTS[:, :2], POINTS[:, :2], "sqeuclidean")
KINDS = {
    "rbf": (lambda x: jndpp.from_points(x, length_scale=8.0), np.exp(-SQUARES / 128)),
    "narrow rbf": (lambda x: jndpp.from_points(x[:, :2], length_scale=0.2), np.exp(-PLANAR / 0.08)),
    "cosine": (
        lambda x: jndpp.from_points(x, "cosine", diagonal=0.1),
        1 - cdist(POINTS, POINTS, "cosine") + np.eye(M) / 10,
    ),
    "matrix": (lambda x: jndpp.from_similarity(x @ x.T, diagonal=4.0), GRAM + 4 * np.eye(M)),
    "function": (lambda x: jndpp.from_points(x, jnp.dot, diagonal=4.0), GRAM + 4 * np.eye(M)),
    "features": (jndpp.from_features, GRAM),
    "diagonal": (lambda x: jndpp.from_features(x, diagonal=4.0), GRAM + 4 * np.eye(M)),
    "inner": (lambda x: jndpp.from_features(x, INNER), POINTS @ INNER @ POINTS.T),
}


def assert_greedy(result, S, log_quality, k, atol=2e-3, **request):
    items, gains = greedy(log_gains_of_matrix(S, log_quality), len(S), k, **request)
    assert jndpp.unpad(result[0]) == items
    assert_allclose(result[1][: len(items)], gains, atol=atol)


@pytest.mark.parametrize("kind", slow_except(KINDS, "rbf", "features"))
def test_every_rule_over_several_rounds(kind):
    (build, S), k = KINDS[kind], 38 if kind in ("features", "inner") else 150
    rules = some_rules(M) | {"max_per_group": np.array([k // 6, k // 4]), "budget": 1.75 * k}
    request = rules | {"given": np.arange(k // 2)[::-1] * 3}
    result = jndpp.greedy_map(jndpp.reweight(build(POINTS), LOG_QUALITY), k, **request, return_gains=True)
    assert_greedy(result, S, LOG_QUALITY, k, **request)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rbf", "diagonal"])
def test_lanes_with_their_own_qualities_and_sizes_in_float64(kind, x64):
    (build, S), sizes = KINDS[kind], np.array([140, 70, 0, 130])
    qualities = np.array([1e-6, 1, 1, 100])[:, None] * LOG_QUALITY

    def search(log_quality, k):
        return jndpp.greedy_map(jndpp.reweight(build(POINTS), log_quality), k, max_size=140, return_gains=True)

    results = zip(*jax.jit(jax.vmap(search))(qualities, sizes), strict=True)
    for result, log_quality, k in zip(results, qualities, sizes, strict=True):
        assert_greedy(result, S, log_quality, k, atol=1e-8)


@pytest.mark.slow
def test_no_k_ties_copies_and_a_pin():
    build, S = KINDS["rbf"]
    result = jndpp.greedy_map(jndpp.reweight(build(POINTS), LOG_QUALITY + 1.2), return_gains=True)
    assert_greedy(result, S, LOG_QUALITY + 1.2, None)
    copies = jndpp.from_similarity(np.kron(np.eye(100), np.ones((7, 7))))
    assert jndpp.unpad(jndpp.greedy_map(copies, 120)) == list(range(0, M, 7))
    pinned = np.where(np.arange(M) >= M - 2, 1e9, LOG_QUALITY)
    kernel = jndpp.reweight(build(np.vstack([POINTS[:-1], POINTS[-2]])), pinned)
    wanted = greedy(log_gains_of_matrix(S, LOG_QUALITY), M, 100, given=[M - 2], exclude=[M - 1])[0]
    assert jndpp.greedy_map(kernel, 100).tolist() == wanted
    with pytest.raises(ValueError, match=f"given item {M - 1} .*a copy"):
        jndpp.greedy_map(kernel, 128, given=np.arange(M - 100, M))


@pytest.mark.slow
def test_kernels_that_run_out_of_digits():
    smooth = np.exp(-PLANAR / 8)
    for S, diagonal in ((smooth, 1e-6), (smooth.round(3), 1e-4), (KINDS["cosine"][1].round(2) - np.eye(M) / 10, 1e-6)):
        items, gains = jndpp.greedy_map(jndpp.from_similarity(S, diagonal=diagonal), 200, return_gains=True)
        assert len(set(jndpp.unpad(items))) == 200 and gains.min() > np.log(0.99 * diagonal)
    lengths = np.exp(np.linspace(30, -60, M))[:, None]
    narrow = spread_features(M, 12, 10) @ spread_features(40, 12, 1).T * lengths
    for features, rank in ((spread_features(M, 40, 1e4), 40), (narrow, 12), (narrow * 1e12, 12)):
        assert len(set(jndpp.unpad(jndpp.greedy_map(jndpp.from_features(features), 40)))) == rank


@pytest.mark.slow
@pytest.mark.parametrize("build", [KINDS["rbf"][0], jndpp.from_features, jndpp.from_similarity])
def test_a_traced_nan_gives_only_padding(build):
    array = GRAM.copy() if build is jndpp.from_similarity else POINTS.copy()
    search = jax.jit(lambda array: jndpp.greedy_map(build(array), 20))
    assert (search(array) >= 0).all()
    array[-1, -1] = np.nan
    assert (search(array) == -1).all()


def test_a_million_points_need_no_array_of_k_by_m():
    points = jax.ShapeDtypeStruct((10**6, 64), np.float32)
    program = jax.jit(lambda x: jndpp.greedy_map(jndpp.from_points(x), 1000)).lower(points).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e8
