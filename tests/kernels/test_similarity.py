"""Kernels from a matrix, from points and from a function, against dense float64 algebra and enumeration."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jndpp
from tests import reference
from tests.cases import slow_except
from tests.inference.test_weighted import CONTAINS, MASKS, PADDED, SIZES, SUBSETS
from tests.numerics.test_devices import assert_fit_for_accelerators, lowered
from tests.test_storage import FIXTURES, assert_identical

SLOW = pytest.mark.slow
POINTS = np.float32(np.random.default_rng(0).normal(size=(7, 3)))
POINTS[5] = POINTS[2]
STEEP = np.float32([0.5, -60, 40, 0, -np.inf, 39.5, -0.5])


def rbf(points, length_scale=1.0):
    scaled = np.asarray(points, float) / length_scale
    return np.exp(-((scaled[:, None] - scaled) ** 2).sum(axis=-1) / 2)


def cauchy(width, x, y):
    return 1 / (1 + ((x - y) ** 2).sum() / width)


UNIT = np.float64(POINTS) / np.linalg.norm(np.float64(POINTS), axis=1, keepdims=True)
# How to build each kind from an array, that array, and its S.
KINDS = {
    "matrix": (jndpp.from_similarity, np.float32(rbf(POINTS)), rbf(POINTS)),
    "rbf": (lambda x, **rest: jndpp.from_points(x, length_scale=[1, 2, 3], **rest), POINTS, rbf(POINTS, [1, 2, 3])),
    "cosine": (lambda x, **rest: jndpp.from_points(x, "cosine", **rest), POINTS, UNIT @ UNIT.T),
    "function": (
        lambda x, **rest: jndpp.from_points(x, Partial(cauchy, 2.0), **rest),
        POINTS,
        1 / (1 - np.log(rbf(POINTS))),
    ),
}
QUICK_OR_SLOW = slow_except(KINDS, "rbf")


def case(name, diagonal=None, log_quality=STEEP):
    build, array, S = KINDS[name]
    weights = reference.log_weights(S + (diagonal or 0) * np.eye(7), log_quality)
    return (lambda x=array: jndpp.reweight(build(x, diagonal=diagonal), log_quality)), array, weights


@pytest.mark.parametrize("name", slow_except(KINDS, "matrix"))
@pytest.mark.parametrize("diagonal", [None, pytest.param(0.25, marks=SLOW)])
def test_minors_scores_and_conditioning(name, diagonal):
    build, _, weights = case(name, diagonal)
    kernel, exact = build(), dict(zip(SUBSETS, weights, strict=True))
    assert_allclose(jndpp.log_det(kernel, PADDED), weights, atol=2e-3)
    gains = np.array([exact.get(tuple(sorted([0, 2, i])), -np.inf) - exact[0, 2] for i in range(7)])
    assert_allclose(jndpp.next_item_scores(kernel, [2, 0]), np.exp(gains), rtol=2e-3)
    assert jndpp.recommend(kernel, [2, 0], 2, candidates=[1, 3, 6]).tolist() == sorted([3, 6], key=lambda i: -gains[i])
    conditioned = jndpp.condition(jndpp.condition(kernel, include=[0]), include=[2], exclude=[6])
    assert_allclose(jnp.diagonal(jndpp.to_dense(conditioned)), np.exp(gains) * (np.arange(7) != 6), rtol=2e-3)


@pytest.mark.parametrize("name", QUICK_OR_SLOW)
@pytest.mark.parametrize("diagonal", [None, pytest.param(0.25, marks=SLOW)])
def test_probabilities(name, diagonal):
    build, _, weights = case(name, diagonal)
    kernel, exact = build(), weights - logsumexp(weights)
    assert_allclose(jndpp.log_prob(kernel, PADDED), exact, atol=2e-3)
    assert_allclose(jndpp.inclusion_probs(kernel), np.exp(exact) @ MASKS, atol=1e-4)
    assert_allclose(jndpp.log_normalizer(kernel), logsumexp(weights), atol=1e-3)


@SLOW
@pytest.mark.parametrize("name", ["matrix", "cosine"])
def test_sizes_marginals_and_mixtures(name):
    build, _, weights = case(name, 0.25, np.linspace(-1, 1, 7))
    kernel, probs = build(), np.exp(weights - logsumexp(weights))
    assert_allclose(jndpp.size_probs(kernel), np.bincount(SIZES, probs), atol=1e-5)
    assert_allclose(np.exp(jndpp.log_marginal(kernel, PADDED)), probs @ CONTAINS, atol=1e-5)
    assert_allclose(jndpp.expected_size(jndpp.rescale(kernel, 2.5)), 2.5, rtol=1e-3)
    assert jndpp.expected_proposals(kernel) == 1 and jndpp.proposal_kernel(kernel) is kernel
    mixture, other = jndpp.Mixture(kernel, [np.zeros(7), -np.arange(7.0)]), weights - MASKS @ np.arange(7.0)
    mixed = (probs + np.exp(other - logsumexp(other))) / 2
    assert_allclose(np.exp(jndpp.log_prob(mixture, PADDED)), mixed, atol=1e-5)
    assert_allclose(jndpp.next_item_scores(mixture, []), mixed[1:8] / mixed[0], rtol=1e-3)
    given = np.exp(jndpp.log_prob(jndpp.condition(mixture, include=[0]), []))
    assert_allclose(given, mixed[1] / (mixed @ MASKS[:, 0]), rtol=1e-3)


@pytest.mark.parametrize("name", QUICK_OR_SLOW)
def test_traced_draws(key, name):
    build, array, weights = case(name)
    draws = jax.jit(lambda x: jndpp.sample(key, build(x), 4000, size=3))(array)
    assert draws.items.shape == (4000, 3)
    reference.assert_exact(draws, reference.restricted(weights, size=3))


@SLOW
@pytest.mark.parametrize("name", ["matrix", "rbf", "function"])
@pytest.mark.parametrize("diagonal", [None, 0.25])
@pytest.mark.parametrize(("given", "size"), [(None, None), ([1], None), ([1], 4)])
def test_draws_with_every_request(key, name, diagonal, given, size):
    build, array, weights = case(name, diagonal)

    def draw(x):
        return jndpp.sample(key, build(x), 4000, given=given, size=size)

    for draws in (draw(array), jax.jit(draw)(array)):
        assert size in (None, draws.items.shape[1])
        reference.assert_exact(draws, reference.restricted(weights, given or (), size))


@SLOW
def test_gradients_match_finite_differences(x64):
    rng, items = np.random.default_rng(1), [[0, 3, 6], [1, 2, -1]]
    arrays = rng.normal(size=(7, 3)), np.array([1.0, 2.0, 3.0]), rng.normal(size=7), np.array(0.1), np.array(2.0)

    def ours(points, length_scale, log_quality, diagonal, width):
        kernels = (
            jndpp.from_points(points, length_scale=length_scale, diagonal=diagonal),
            jndpp.from_points(points, Partial(cauchy, width)),
            jndpp.from_points(points, lambda x, y: cauchy(width, x, y)),
        )
        kernels = [jndpp.reweight(kernel, log_quality) for kernel in kernels]
        return sum(jndpp.log_det(kernel, items).sum() for kernel in kernels) - jndpp.log_normalizer(kernels[0])

    def theirs(points, length_scale, log_quality, diagonal, width):
        heavy_tailed = 1 / (1 - 2 * np.log(rbf(points)) / width)
        each = [
            reference.log_weights(S, log_quality)
            for S in (rbf(points, length_scale) + diagonal * np.eye(7), heavy_tailed)
        ]
        return (each[0] + 2 * each[1])[[SUBSETS.index(y) for y in ((0, 3, 6), (1, 2))]].sum() - logsumexp(each[0])

    value, gradient = jax.jit(jax.value_and_grad(ours, range(5)))(*arrays)
    assert_allclose(value, theirs(*arrays), rtol=1e-9)
    for position, part in enumerate(gradient):
        step = 1e-6 * rng.normal(size=part.shape)
        ahead, behind = (theirs(*(x + t * step if i == position else x for i, x in enumerate(arrays))) for t in (1, -1))
        assert_allclose(np.vdot(part, step), (ahead - behind) / 2, rtol=1e-5)


@pytest.mark.slow
def test_it_lowers_for_accelerators(key):
    def use(points):
        kernel = jndpp.from_points(points)
        items = jndpp.greedy_map(kernel, 3), jndpp.greedy_map(kernel, 3, window=2), jndpp.sample(key, kernel, size=3)
        return jndpp.log_det(kernel, items[0]) + jndpp.log_prob(kernel, items[1]), items

    assert_fit_for_accelerators(lowered(jax.grad(use, has_aux=True), POINTS))
    assert_fit_for_accelerators(lowered(lambda x: jndpp.greedy_map(jndpp.from_points(x), 50), jnp.ones((20_000, 3))))


@pytest.mark.slow
def test_many_points_never_form_the_matrix(key):
    def use(points):
        kernel = jndpp.from_points(points)
        return jndpp.log_det(kernel, jndpp.greedy_map(kernel, 1000))

    program = jax.jit(use).lower(jax.ShapeDtypeStruct((100_000, 64), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1.2e9
    with pytest.raises(ValueError, match=r"1,000,000×1,000,000 matrix.*greedy_map"):
        jndpp.sample(key, jndpp.from_points(np.arange(10**6, dtype=np.float32), length_scale=1.0))


@SLOW
def test_a_traced_kernel_of_too_high_a_rank_gives_nan(monkeypatch):
    monkeypatch.setattr("jndpp.inference.factors._MAX_FEATURE_ELEMENTS", 2**23)
    assert np.isnan(
        jax.jit(lambda x: jndpp.log_prob(jndpp.from_points(x, length_scale=1.0), [0]))(
            np.arange(10**5, dtype=np.float32)
        )
    )


def test_map_coordinates_keep_their_differences():
    points = np.array([5.4e6, 4.5e5]) + POINTS[:, :2] / 10
    assert_allclose(jndpp.to_dense(jndpp.from_points(points, length_scale=0.1)), rbf(points, 0.1), atol=1e-5)
    rounded = np.float32(np.array([48.85, 2.35]) + POINTS[:, :2] / 1000)
    assert_allclose(jndpp.to_dense(jndpp.from_points(rounded, length_scale=1e-3)), rbf(rounded, 1e-3), atol=1e-5)


@SLOW
@pytest.mark.parametrize("rounded", [lambda S: S.round(3), np.float16, np.float32])
def test_rounded_matrices_simply_work(key, rounded):
    S = rbf(np.random.default_rng(0).normal(size=(300, 2)))
    kernel = jndpp.from_similarity(rounded(S))
    assert_allclose(jndpp.inclusion_probs(kernel), np.diagonal(reference.marginal(S)), atol=4e-3)
    assert jndpp.sample(key, kernel, size=10).ok and len(set(jndpp.greedy_map(kernel, 15).tolist())) == 15


@SLOW
def test_a_smooth_kernel_with_the_usual_jitter(key):
    kernel = jndpp.from_points(np.random.default_rng(0).normal(size=(300, 2)), length_scale=2.0, diagonal=1e-6)
    items, gains = jndpp.greedy_map(kernel, 100, return_gains=True)
    assert len(set(items.tolist()) - {-1}) == 100 and gains.min() > np.log(0.99e-6)
    assert np.isfinite(jndpp.log_det(kernel, items)) and jndpp.sample(key, kernel, size=100).ok


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_jitter_that_was_added_to_the_matrix(dtype):
    points = np.linspace(0, 1, 300)
    S = (np.exp(-((points[:, None] - points) ** 2) / 2) + 1e-6 * np.eye(300)).astype(dtype)
    before, kernel = S.copy(), jndpp.from_similarity(S)
    assert len(set(jndpp.greedy_map(kernel, 30).tolist()) - {-1}) == 30 and (before == S).all()
    assert_allclose(jndpp.to_dense(kernel), S, rtol=2e-7)


def test_saving_and_pickling(tmp_path):
    kernels = [case(name, 0.25)[0]() for name in ("matrix", "rbf", "cosine")]
    for kernel in (*kernels, jndpp.Mixture(kernels[1], np.zeros((2, 7))), jndpp.from_features(np.ones((2, 5000)))):
        jndpp.save(tmp_path / "k.npz", kernel)
        assert_identical(jndpp.load(tmp_path / "k.npz"), kernel)
        assert_identical(pickle.loads(pickle.dumps(kernel)), kernel)
        assert (tmp_path / "k.npz").stat().st_size < 50_000
    assert_allclose(
        jndpp.to_dense(jndpp.load(FIXTURES / "rbf-v3.npz")), rbf([[0], [1], [3]], 2) + np.eye(3) / 2, rtol=1e-6
    )
    with pytest.raises(TypeError, match="function of your own"):
        jndpp.save(tmp_path / "k.npz", case("function")[0]())


DISTANCES, LOPSIDED = np.float32(-np.log(rbf(POINTS))), np.float32(rbf(POINTS) + np.tri(7, k=-1) / 10)
INDEFINITE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jndpp.from_similarity(DISTANCES), "its diagonal has 0.*distances"),
        (lambda: jndpp.from_similarity(LOPSIDED), "symmetric.*from_dense"),
        (lambda: jndpp.from_similarity(POINTS), "S must be a square"),
        (lambda: jndpp.from_similarity([[np.nan]]), "S contains NaN"),
        (lambda: jndpp.from_similarity([[1.0]], diagonal=-1), "diagonal must not be negative"),
        (lambda: jndpp.log_normalizer(jndpp.from_similarity(INDEFINITE)), "not positive semidefinite"),
        (lambda: jndpp.from_points(POINTS * np.nan), "points contains NaN"),
        (lambda: jndpp.from_points(np.ones((2, 2, 2))), "points must have shape"),
        (lambda: jndpp.from_points(POINTS, length_scale=0), "length_scale must be positive"),
        (lambda: jndpp.from_points(POINTS, length_scale=[1, 2]), "length_scale must be a scalar or"),
        (lambda: jndpp.from_points(POINTS, "cosine", length_scale=2), "length_scale applies only"),
        (lambda: jndpp.from_points(POINTS, "matern"), "similarity.*must be one of"),
        (lambda: jndpp.from_points(POINTS, lambda x, y: x * y), "similarity must return one real number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@SLOW
def test_traced_bad_input_is_a_value(key):
    def use(kernel):
        return jndpp.greedy_map(kernel, 3), jndpp.log_prob(kernel, [0]), jndpp.sample(key, kernel, size=2).ok

    of_matrix = jax.jit(lambda S: use(jndpp.from_similarity(S, diagonal=0.01)))
    of_points = jax.jit(lambda x, scale: use(jndpp.from_points(x, length_scale=scale)))
    assert of_matrix(KINDS["matrix"][1])[2] and of_points(POINTS, 1.0)[2]
    failures = [of_matrix(S) for S in (DISTANCES, LOPSIDED, np.where(np.eye(7), 1, np.nan).astype(np.float32))]
    failures += [of_points(POINTS, 0.0), of_points(POINTS, -1.0), of_points(np.where(POINTS > 1, np.nan, POINTS), 1.0)]
    for items, value, ok in failures:
        assert (items == -1).all() and np.isnan(value) and not ok
