"""Greedy search on weighted kernels, with no k, near the rank and on large catalogues."""

import jax
import numpy as np
import pytest

import jndpp
from tests import reference
from tests.cases import SIMILARITIES, attracting_inner, mixtures, slow_except, spread_features, weighted_kernels

pytestmark = pytest.mark.filterwarnings("ignore:greedy_map found")


def by_determinants(log_probs, k=None, given=()):
    exact, chosen = dict(zip(reference.all_subsets(7), log_probs, strict=True)), list(given)
    while len(chosen) < (7 if k is None else k):
        gains = [exact.get(tuple(sorted([*chosen, i])), -np.inf) - exact[tuple(sorted(chosen))] for i in range(7)]
        if max(gains) <= (0 if k is None else -np.inf):
            break
        chosen.append(int(np.argmax(gains)))
    return chosen


@pytest.mark.parametrize(
    "name", slow_except([name for name in SIMILARITIES if "skew" not in name], "tall", "tall identity", "wide identity")
)
def test_each_step_matches_the_determinants(name):
    for kernel in weighted_kernels(name):
        exact = reference.log_probs(kernel)
        assert jndpp.unpad(jndpp.greedy_map(kernel, 7, given=[6])) == by_determinants(exact, 7, [6])
        assert jndpp.unpad(jndpp.greedy_map(kernel)) == by_determinants(exact)


def test_pairs_follow_the_qualities():
    kernel = jndpp.reweight(SIMILARITIES["tall, skew only"](), [0, 100, -np.inf, 0, 200, 50, 30])
    assert [sorted(pair) for pair in jndpp.greedy_map(kernel, 4).reshape(2, 2).tolist()] == [[1, 4], [5, 6]]


@pytest.mark.parametrize("traced", [False, True])
def test_it_reaches_the_true_rank_and_no_further(traced):
    greedy = jax.jit(jndpp.greedy_map, static_argnums=1) if traced else jndpp.greedy_map
    lengths = np.exp(np.linspace(0, -60, 300))[:, None]
    for features in (spread_features(300, 40, 1e4), spread_features(300, 40, 10) * lengths):
        assert len(set(jndpp.unpad(greedy(jndpp.from_features(features), 40)))) == 40
    narrow = spread_features(300, 12, 10) @ spread_features(40, 12, 1).T * lengths
    assert len(jndpp.unpad(greedy(jndpp.from_features(narrow), 40))) == 12


@pytest.mark.slow
def test_padding_warns_and_a_diagonal_goes_past_the_rank():
    features = spread_features(200, 4, 1) * 7
    with pytest.warns(UserWarning, match="found 4 of k=10.*diagonal="):
        jndpp.greedy_map(jndpp.from_features(features), 10)
    kernel = jndpp.from_features(features, diagonal=np.where(np.arange(200) < 150, 2, 0.01))
    assert (jndpp.greedy_map(kernel, 10) >= 0).all()
    assert set(range(150)) <= set(jndpp.unpad(jndpp.greedy_map(kernel))) != set(range(200))
    assert jndpp.greedy_map(kernel, max_size=5).tolist() == jndpp.greedy_map(kernel, 5).tolist()


@pytest.mark.parametrize("crowded", [False, True])
def test_a_pool_gives_what_the_whole_catalogue_does(crowded):
    rng = np.random.default_rng(0)
    features, log_quality = rng.normal(size=(40_000, 12)), rng.normal(size=40_000)
    if crowded:  # The best 3,000 are all alike, so the first pool is not enough.
        features[:3000], log_quality[:3000] = features[0], log_quality[:3000] + 30
    chosen, left = [17], features.copy()
    while len(chosen) < 6:
        left -= np.outer(left @ left[chosen[-1]], left[chosen[-1]]) / (left[chosen[-1]] ** 2).sum()
        chosen.append(int(np.argmax(np.exp(log_quality) * (left**2).sum(axis=1))))
    assert (
        jndpp.greedy_map(jndpp.reweight(jndpp.from_features(features), log_quality), 6, given=[17]).tolist() == chosen
    )


def by_solves(matrix, log_quality, k, window=None, given=()):
    """Plain greedy in float64, and its gains."""
    chosen, gains = list(given), [0.0] * len(given)
    while len(chosen) < k:
        recent = chosen if window is None else chosen[max(0, len(chosen) - window + 1) :]
        rows = matrix(recent)
        rest = matrix(None) - (np.linalg.solve(rows[:, recent], rows) * rows).sum(axis=0) if recent else matrix(None)
        logs = np.where(np.isin(range(len(rest)), chosen), -np.inf, log_quality + np.log(np.maximum(rest, 1e-300)))
        chosen.append(int(np.argmax(logs)))
        gains.append(logs.max())
    return chosen, gains


def rbf_rows(points):
    def rows(items):
        return (
            np.ones(len(points)) if items is None else np.exp(-((points[items, None] - points) ** 2).sum(axis=-1) / 2)
        )

    return rows


@pytest.mark.parametrize(
    ("window", "given"),
    slow_except([(None, None), (None, [7, 3]), (1, None), (4, None), (3, [7, 3, 9])], (3, [7, 3, 9])),
)
def test_windows_and_gains(window, given):
    rng = np.random.default_rng(0)
    points, log_quality, k = rng.normal(size=(40, 5)), rng.normal(size=40), 5 if window is None else 12
    linear = lambda items: (points**2).sum(axis=1) if items is None else points[items] @ points.T  # noqa: E731
    for kernel, matrix in (
        (jndpp.from_points(points, length_scale=1.0), rbf_rows(points)),
        (jndpp.from_features(points), linear),
    ):
        items, gains = jndpp.greedy_map(
            jndpp.reweight(kernel, log_quality), k, window=window, given=given, max_size=k + 1, return_gains=True
        )
        chosen, expected = by_solves(matrix, log_quality, k, window, given or ())
        assert items.tolist() == [*chosen, -1]
        np.testing.assert_allclose(gains, [*expected, -np.inf], atol=1e-3)


@pytest.mark.slow
def test_the_gains_of_pairs_and_of_a_mixture_add_up():
    for kernel in (SIMILARITIES["tall, skew only"](), next(mixtures())):
        (items, gains), exact = jndpp.greedy_map(kernel, 4, return_gains=True), reference.log_probs(kernel)
        total = exact[reference.all_subsets(7).index(tuple(sorted(items.tolist())))] - exact[0]
        assert float(gains.sum()) == pytest.approx(total, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.02, 0.3])
def test_rounds_of_steps_give_what_plain_greedy_does(spread):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(20, 8))[rng.integers(20, size=17_000)] / 2 + rng.normal(size=(17_000, 8)) / 3
    log_quality = spread * rng.normal(size=17_000)
    kernel = jndpp.reweight(jndpp.from_points(points, length_scale=1.0), log_quality)
    items, gains = jndpp.greedy_map(kernel, 45, given=[5, 1], return_gains=True)
    chosen, expected = by_solves(rbf_rows(points), log_quality, 45, given=[5, 1])
    assert items.tolist() == chosen
    np.testing.assert_allclose(gains, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("k", [None, 4])
@pytest.mark.parametrize("kind", ["identity", "attracting", "matrix"])
def test_lanes_that_stop_at_different_steps_leave_each_other_alone(kind, k):
    """One lane is plain, one needs its digits refreshed, one runs out of rank, and one has only the skew features."""
    plain = np.random.default_rng(0).normal(size=(9, 6))
    lanes = np.float32(
        [plain, 300 * (plain[0] + plain / 100), 3 * np.tile(plain[:3], (3, 1)), 3 * plain * (np.arange(6) > 3)]
    )

    def greedy(features):
        if kind == "matrix":
            kernel = jndpp.from_similarity(features @ features.T)
        else:
            kernel = jndpp.from_features(features, attracting_inner(6) if kind == "attracting" else None)
        return jndpp.greedy_map(kernel, k, return_gains=True)

    items, gains = jax.jit(jax.vmap(greedy))(lanes)
    alone = [jax.jit(greedy)(features) for features in lanes]
    assert items.tolist() == [each.tolist() for each, _ in alone] and len(set(map(int, (items >= 0).sum(1)))) > 1
    np.testing.assert_allclose(gains, [each for _, each in alone], atol=0.02)
