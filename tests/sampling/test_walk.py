"""The down-up walk, against enumeration and against large cases whose answer is known."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import jndpp
from jndpp.sampling import walk
from tests import reference
from tests.cases import QUALITIES, SIMILARITIES, general, mixtures
from tests.kernels.test_similarity import case

DRAWS, SLOW = 3000, pytest.mark.slow


@pytest.mark.parametrize(("given", "size"), [(None, 3), pytest.param([5], 4, marks=SLOW)])
def test_draws_follow_the_enumerated_distribution(key, given, size):
    build, _, weights = case("rbf", log_quality=np.float32(QUALITIES["mild"]))
    draws = jndpp.sample(key, jndpp.prepare(build(), "walk"), DRAWS, given=given, size=size)
    assert draws.items.shape == (DRAWS, size)
    reference.assert_exact(draws, reference.restricted(weights, given or (), size))


@SLOW
def test_the_start_alone_fails_that_test(key, monkeypatch):
    monkeypatch.setattr(walk, "num_mixing_steps", lambda *_: 0)
    build, _, weights = case("rbf", log_quality=np.float32(QUALITIES["mild"]))
    jax.clear_caches()
    draws = jndpp.sample(key, jndpp.prepare(build(), "walk"), DRAWS, size=3)
    jax.clear_caches()
    assert draws.ok.all()
    assert reference.p_value(draws.items, reference.restricted(weights, size=3)) < reference.SIGNIFICANCE


@pytest.mark.parametrize(("dtype", "distance"), [(np.float32, 1e-6), (np.float64, 1e-12)])
def test_the_number_of_steps_meets_the_bound(x64, dtype, distance):
    for size in (2, 10, 100, 5000):
        entropy = math.lgamma(size + 1) * (1 - 1 / size) ** int(walk.num_mixing_steps(jnp.int32(size), dtype))
        assert math.sqrt(entropy / 2) <= distance and (size < 100 or math.sqrt(entropy / 2) > distance / 2)


@SLOW
@pytest.mark.parametrize("name", ["tall identity, twins", "tall identity with a diagonal"])
def test_traced_kernels_with_steep_qualities_and_bans(key, name):
    @jax.jit
    def draw(kernel, given, size):
        return jndpp.sample(key, jndpp.prepare(kernel, "walk"), 1000, given=given, size=size, max_size=4)

    for quality in ("spread", "more heavy items than the rank"):
        kernel = jndpp.reweight(SIMILARITIES[name](), QUALITIES[quality])
        for given, size in ([], 2), ([], 3), ([6], 3), ([0, 3], 2):
            exact = reference.restricted(reference.log_probs(kernel), given, size)
            reference.assert_exact(draw(kernel, jndpp.pad([given], 2)[0], size), exact)
    for given, size in ([0, 0], 3), ([0, 7], 3), ([0, 1], 1), ([], 5):
        draws = draw(kernel, jndpp.pad([given], 2)[0], size)
        assert not draws.ok.any() and (draws.items == -1).all()
    assert not draw(
        jndpp.Kernel(kernel.features, general().inner, kernel.diagonal, kernel.log_quality), jnp.full(2, -1), 2
    ).ok.any()


@SLOW
def test_float64(key, x64):
    kernel = jndpp.reweight(SIMILARITIES["wide identity, twins"](), QUALITIES["mild"])
    draws = jndpp.sample(key, jndpp.prepare(kernel, "walk"), DRAWS, size=3)
    reference.assert_exact(draws, reference.restricted(reference.log_probs(kernel), size=3))


@SLOW
@pytest.mark.parametrize("boost", [0, 30])
def test_sixty_thousand_copies_of_six_points(key, boost):
    """The points are drawn as six items with their copies' total weights, and a copy in proportion to its own."""
    rng = np.random.default_rng(0)
    centres, owners = rng.normal(size=(6, 3)), rng.integers(6, size=60_000)
    log_quality = np.float32(rng.normal(size=60_000) + boost * (owners == 0))
    kernel = jndpp.reweight(jndpp.from_points(np.float32(centres[owners]), length_scale=1.5), log_quality)
    draws = jndpp.sample(key, kernel, 1500, size=3)
    assert draws.ok.all()
    totals = np.sqrt(np.bincount(owners, np.exp(np.float64(log_quality))))
    matrix = np.exp(-((centres[:, None] - centres) ** 2).sum(axis=-1) / 4.5) * np.outer(totals, totals)
    subsets = list(itertools.combinations(range(6), 3))
    exact = dict(zip(subsets, softmax([reference.log_minor(matrix, y) for y in subsets]), strict=True))
    assert reference.p_value(np.sort(owners[np.asarray(draws.items)]), exact) > reference.SIGNIFICANCE
    # In proportion to its weight, a standard normal log-quality becomes one with a mean of 1.
    assert abs((log_quality - boost * (owners == 0))[np.asarray(draws.items)].mean() - 1) < 5 / 4500**0.5


@SLOW
def test_steep_qualities_among_many_unlike_items(key):
    """With a diagonal similarity, the inclusion probabilities come from elementary symmetric polynomials."""
    log_quality = np.float32(10 * np.random.default_rng(0).normal(size=50_000))
    kernel = jndpp.reweight(jndpp.from_points(np.arange(50_000), lambda x, y: jnp.float32(x == y)), log_quality)
    draws, top = jndpp.sample(key, jndpp.prepare(kernel, "walk"), 200, size=8), np.argsort(-log_quality)[:150]
    weights = np.exp(np.float64(log_quality[top]))
    without = [reference.log_size_weights(np.delete(weights, n))[7] for n in range(150)]
    probs = np.zeros(50_000)
    probs[top] = weights * np.exp(without - reference.log_size_weights(weights)[8])
    assert draws.ok.all()
    reference.assert_frequencies(
        np.argsort(np.argsort(-log_quality))[np.asarray(draws.items)].clip(max=149), probs[top]
    )


@SLOW
def test_a_smooth_kernel_falls_back_on_its_features(key):
    points = np.float32(np.random.default_rng(0).random((3000, 2)))
    kernel = jndpp.from_points(points, length_scale=0.3)
    direct = jndpp.sample(key, kernel, size=40)
    traced = jax.jit(lambda points: jndpp.sample(key, jndpp.from_points(points, length_scale=0.3), size=40))(points)
    assert direct.ok and traced.items.tolist() == direct.items.tolist()
    with pytest.raises(ValueError, match=r"walk could not reach size 90.*diagonal="):
        jndpp.sample(key, jndpp.prepare(kernel, "walk"), size=90)
    with pytest.raises(ValueError, match=r"size 900 has probability zero"):
        jndpp.sample(key, kernel, size=900)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_square_of_the_items(key):
    def draw(points):
        return jndpp.sample(key, jndpp.prepare(jndpp.from_points(points), "walk"), size=100)

    program = jax.jit(draw).lower(jax.ShapeDtypeStruct((10**6, 8), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 500 * 10**6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: jndpp.prepare(general(), "walk"), "needs a symmetric kernel.*thinning"),
        (lambda key: jndpp.prepare(next(mixtures()), "walk"), "not a Mixture.*auto"),
        (lambda key: jndpp.sample(key, jndpp.prepare(case("rbf")[0](), "walk")), "needs size=.*auto"),
        (lambda key: jndpp.sample(key, jndpp.prepare(case("rbf")[0](), "walk"), size=8), "above the kernel's rank, 7"),
    ],
)
def test_bad_input(key, call, message):
    with pytest.raises(ValueError, match=message):
        call(key)
