"""Statistics of samples where enumeration is out of reach."""

import jax
import numpy as np
import pytest

import jndpp
from benchmarks.agreement import agreement
from tests import reference
from tests.cases import attracting_inner

MILLIONS = 3_000_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "orthogonal", "attraction"),
    [
        ("thinning", True, 1),
        ("thinning", False, 1),
        ("cholesky", False, 1),
        ("tree", False, 0.05),
        ("leverage", False, 0.05),
    ],
)
def test_items_pairs_and_sizes_agree_with_the_formulas(key, method, orthogonal, attraction):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(501, 64)) * rng.lognormal(0, 0.7, (501, 1))
    features = np.linalg.qr(features)[0] if orthogonal else features / 36
    inner = attracting_inner(64)
    inner[32:] *= attraction
    kernel = jndpp.from_features(features, inner * 0.7)
    report = agreement(kernel, jndpp.sample(key, jndpp.prepare(kernel, method), 4000))
    assert report.failed == 0
    assert min(report.items, report.pairs, report.sizes) > reference.SIGNIFICANCE


def collision_score(items):
    """How far the number of equal pairs is from that of uniform draws, in standard deviations."""
    counts = np.bincount(np.asarray(items).ravel()).astype(float)
    expected = items.size * (items.size - 1) / 2 / MILLIONS
    return ((counts * (counts - 1) / 2).sum() - expected) / np.sqrt(expected)


def test_the_collision_count_catches_a_float32_uniform(key):
    biased = (jax.random.uniform(key, (800_000,)) * MILLIONS).astype(int)
    assert collision_score(biased) > 5


@pytest.fixture(scope="module")
def equal_items():
    """Exactly one item from each of eight groups of equal items."""
    return jndpp.from_features(np.eye(8, dtype=np.float32)[np.arange(MILLIONS) % 8] * 1e4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tree", "leverage", "thinning"])
def test_no_bias_among_millions_of_items(key, equal_items, method):
    draws = jndpp.sample(key, jndpp.prepare(equal_items, method), 100_000)
    assert (draws.size == 8).all()
    assert abs(collision_score(draws.items)) < 4
    by_position = np.bincount(np.asarray(draws.items).ravel() // 30_000)
    assert reference.chi_square(by_position, np.full(100, 8000)) > reference.SIGNIFICANCE


@pytest.mark.slow
def test_sums_over_millions_of_items_stay_accurate(key):
    kernel = jndpp.from_features(np.full((MILLIONS, 1), MILLIONS**-0.5, np.float32))
    np.testing.assert_allclose(jndpp.log_normalizer(kernel), np.log(2), rtol=1e-4)
    np.testing.assert_allclose(jndpp.inclusion_probs(kernel)[-1], 0.5 / MILLIONS, rtol=1e-4)
    # The scan must reach the last item with the right probability, although each step changes it by one part in 10⁷.
    almost_certain = jndpp.Kernel(kernel.features, 1e4 * kernel.inner)
    draws = jndpp.sample(key, jndpp.prepare(almost_certain, "cholesky"), 20)
    assert (draws.size == 1).all() and 0.25 < draws.items.mean() / MILLIONS < 0.75
