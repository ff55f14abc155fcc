"""Kernels with qualities and a diagonal, and kernels that are used once, against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jndpp
from tests import reference
from tests.cases import KINDS, METHODS, QUALITIES, SIMILARITIES, slow_except, weighted_kernels

DRAWS = 4000


def is_possible(exact, given, size):
    return any(
        v > -np.inf and set(given) <= set(y) and size in (None, len(y))
        for y, v in zip(reference.all_subsets(7), exact, strict=True)
    )


def drawing_once(identity):
    @jax.jit
    def draw(key, Z, X, diagonal, log_quality, given, size):
        kernel = jndpp.reweight(jndpp.from_features(Z, None if identity else X, diagonal=diagonal), log_quality)
        return jndpp.sample(key, kernel, DRAWS, given=given, size=size)

    return lambda key, k, *request: draw(key, k.features, k.inner, k.diagonal, k.log_quality, *request)


ONCE = {identity: drawing_once(identity) for identity in (False, True)}


@pytest.mark.parametrize("name", slow_except(SIMILARITIES, "tall identity"))
def test_traced_kernels(key, name):
    for kernel in weighted_kernels(name):
        exact = reference.log_probs(kernel)
        for given, size in [([], None), ([6], None), ([2, 5], None), ([], 2), ([], 4), ([6], 2), ([0, 3], 4), ([], 5)]:
            draws = ONCE["identity" in name](key, kernel, jndpp.pad([given], 2)[0], size)
            if not is_possible(exact, given, size):
                assert not draws.ok.any()
                continue
            reference.assert_exact(draws, reference.restricted(exact, given, size))
            assert "identity" not in name or (draws.num_proposals == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMILARITIES)
def test_prepared_kernels(key, name):
    for kernel in weighted_kernels(name):
        exact, sampler = reference.log_probs(kernel), jndpp.prepare(kernel)
        reference.assert_exact(jndpp.sample(key, sampler, DRAWS), reference.restricted(exact))
        reference.assert_exact(
            jndpp.sample(key, sampler, DRAWS, given=[3], size=2), reference.restricted(exact, [3], 2)
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "thinning"])
def test_given_items_with_and_without_a_coin(key, method):
    kernel = next(weighted_kernels("tall with a diagonal"))
    sampler, exact = jndpp.prepare(kernel, method), reference.log_probs(kernel)
    for given in ([5], [1], [6, 4, 0]):
        reference.assert_exact(jndpp.sample(key, sampler, DRAWS, given=given), reference.restricted(exact, given))


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_takes_them(key, method, traced):
    def draw(kernel):
        return jndpp.sample(key, jndpp.prepare(kernel, method), DRAWS)

    draw = jax.jit(draw) if traced else draw
    for kernel in weighted_kernels("tall with a diagonal"):
        reference.assert_exact(draw(kernel), reference.restricted(reference.log_probs(kernel)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tall", "tall with a diagonal", "tall identity with a diagonal"])
def test_seven_items_hidden_in_a_large_catalogue(key, name):
    """Its size brings in thinning, eigenvectors and the Poisson coins."""
    places, count = np.array([3, 500, 1001, 2000, 3333, 4500, 4999]), 5000

    def spread(values, fill):
        whole = np.full((count, *values.shape[1:]), fill, np.float32)
        whole[places] = values
        return whole

    for kernel in weighted_kernels(name):
        diagonal = None if kernel.diagonal is None else spread(kernel.diagonal, 1)
        large = jndpp.Kernel(spread(kernel.features, 1), kernel.inner, diagonal, spread(kernel.log_quality, -np.inf))
        for size in (None, 3):
            draws = large_draws(key, large if "identity" not in name else large._replace(inner=None), size)
            items = np.where(draws.items >= 0, np.searchsorted(places, draws.items), -1)
            assert np.isin(draws.items, [-1, *places]).all()
            reference.assert_exact(
                draws._replace(items=items), reference.restricted(reference.log_probs(kernel), size=size)
            )


@jax.jit
def large_draws(key, kernel, size):
    kernel = jndpp.reweight(
        jndpp.from_features(kernel.features, kernel.inner, diagonal=kernel.diagonal), kernel.log_quality
    )
    return jndpp.sample(key, kernel, 2000, size=size, max_size=7)


@pytest.mark.slow
def test_many_light_coins_need_no_pass_and_are_exact(key):
    rng = np.random.default_rng(0)
    diagonal = np.concatenate([[1e6, 3, 0], rng.lognormal(-7, 1, 5997)])
    features = rng.normal(size=(6000, 2)) / 60
    sampler = jndpp.prepare(jndpp.from_features(features, diagonal=diagonal))
    draws = jndpp.sample(key, sampler, 20_000)
    scaled = features / (1 + diagonal[:, None])
    probs = diagonal / (1 + diagonal) + ((scaled @ np.linalg.inv(np.eye(2) + features.T @ scaled)) * scaled).sum(axis=1)
    assert draws.ok.all() and draws.items.shape[1] < 100
    reference.assert_frequencies(draws.items, probs)
    assert abs(draws.size.mean() - probs.sum()) < 4.5 * draws.size.std() / 20_000**0.5
    program = jax.jit(jndpp.sample).lower(key, sampler).compile()
    assert program.memory_analysis().temp_size_in_bytes < 6000 * 4 * 4


def test_the_chi_square_test_catches_slightly_wrong_qualities(key):
    kernel = jndpp.reweight(SIMILARITIES["tall identity"](), QUALITIES["mild"])
    draws = ONCE[True](key, jndpp.reweight(kernel, 0.4 * np.eye(7)[0]), jnp.full(2, -1), 2)
    assert (
        reference.p_value(draws.items, reference.restricted(reference.log_probs(kernel), size=2))
        < reference.SIGNIFICANCE
    )


@pytest.mark.slow
def test_a_symmetric_kernel_never_retries(key):
    kernel = KINDS["symmetric"]()
    exact, sampler = reference.log_probs(kernel), jndpp.prepare(kernel)
    traced = jax.jit(lambda kernel: jndpp.sample(key, kernel, DRAWS, size=3))(kernel)
    for given, draws in [
        ((), jndpp.sample(key, sampler, DRAWS, size=3)),
        ((4,), jndpp.sample(key, sampler, DRAWS, given=[4], size=3)),
        ((), traced),
    ]:
        assert (draws.num_proposals == 1).all()
        reference.assert_exact(draws, reference.restricted(exact, given, 3))


@pytest.mark.slow
def test_a_bare_kernel_with_rows_of_very_different_lengths(key):
    base, log_quality = SIMILARITIES["tall identity"](), np.array([0, -60, -2, -120, -61, -118, -119.0])
    kernel = jndpp.from_features(base.features * np.exp(log_quality / 2)[:, None])
    exact = reference.log_probs(jndpp.reweight(base, log_quality))
    reference.assert_exact(jndpp.sample(key, kernel, DRAWS, size=3), reference.restricted(exact, size=3))
    assert jndpp.sample(key, kernel, size=4).size == 4
    with pytest.raises(ValueError, match=r"rank.*diagonal="):
        jndpp.sample(key, kernel, size=5)


@pytest.mark.slow
def test_marginal_kernels_take_a_size_and_a_diagonal(key):
    basis = np.linalg.qr(np.asarray(KINDS["symmetric"]().features))[0]
    projection = jndpp.MarginalKernel(basis, np.eye(4))
    draws = jndpp.sample(key, projection, DRAWS, size=4)
    assert (draws.num_proposals == 1).all()
    reference.assert_exact(draws, reference.distribution(basis.astype(float) @ basis.T, size=4))
    with pytest.raises(ValueError, match="probability zero"):
        jndpp.sample(key, projection, DRAWS, size=3)
    kernel = SIMILARITIES["tall with a diagonal"]()
    draws = jndpp.sample(key, jndpp.marginal_kernel(kernel), DRAWS)
    reference.assert_exact(draws, reference.restricted(reference.log_probs(kernel)))


@pytest.mark.slow
@pytest.mark.parametrize("num_features", [2, 4])
def test_factors_joined_inside_a_trace(key, num_features):
    rng = np.random.default_rng(0)
    V, B, D = (rng.normal(size=(rows, num_features)).astype(np.float32) for rows in (7, 7, num_features))
    log_quality, subsets = np.linspace(-3, 3, 7, dtype=np.float32), jndpp.pad(reference.all_subsets(7))

    def build(V, B, D):
        return jndpp.reweight(jndpp.from_factors(V, 0.2 * B, 30 * D), log_quality)

    exact = reference.log_probs(build(V, B, D))
    draws = jax.jit(lambda *factors: jndpp.sample(key, build(*factors), DRAWS, size=3))(V, B, D)
    reference.assert_exact(draws, reference.restricted(exact, [], 3))

    @jax.jit
    def scores(factors, change):
        moved = [factor + change * step for factor, step in zip(factors, (V[::-1], B[::-1], D.T), strict=True)]
        return jndpp.log_prob(build(*moved), subsets[:29])

    def dense(change):
        V2, B2, D2 = (np.float64(each) + change * step for each, step in ((V, V[::-1]), (B, B[::-1]), (D, D.T)))
        L = np.exp((log_quality + log_quality[:, None]) / 2) * (V2 @ V2.T + 1.2 * B2 @ (D2 - D2.T) @ B2.T)
        return np.log([reference.minor(L, y) for y in reference.all_subsets(7)[:29]] / np.linalg.det(np.eye(7) + L))

    values, slopes = jax.jvp(lambda change: scores((V, B, D), change), (0.0,), (1.0,))
    np.testing.assert_allclose(values, dense(0.0), atol=1e-3)
    np.testing.assert_allclose(slopes, (dense(1e-6) - dense(-1e-6)) / 2e-6, atol=1e-2, rtol=1e-3)


@pytest.mark.slow
def test_a_traced_kernel_forgets_its_factors_when_its_inner_matrix_changes():
    V, B, D = np.random.default_rng(0).normal(size=(3, 4, 4)).astype(np.float32)
    size = jax.jit(lambda D: jndpp.expected_size(jndpp.rescale(jndpp.from_factors(V, B, D), 1.5)))(D)
    assert size == pytest.approx(1.5, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tall", "tall, dependent features", "tall with a diagonal"])
@pytest.mark.parametrize("light", [-40, -1e9])
@pytest.mark.parametrize("method", ["auto", "thinning"])
def test_conditional_draws_beside_a_light_item(key, name, light, method):
    kernel = jndpp.reweight(SIMILARITIES[name](), [0.5, -1, 1, light, -0.5, 0.25, -2])
    sampler = jndpp.prepare(kernel, method)
    reference.assert_exact(
        jndpp.sample(key, sampler, DRAWS, given=[0]), reference.restricted(reference.log_probs(kernel), [0])
    )
    # Given the light item, its weight plays no part.
    exact = reference.log_probs(jndpp.reweight(SIMILARITIES[name](), [0.5, -1, 1, 0, -0.5, 0.25, -2]))
    for size in (None, 2):
        reference.assert_exact(
            jndpp.sample(key, sampler, DRAWS, given=[3], size=size), reference.restricted(exact, [3], size)
        )


@pytest.mark.slow
@pytest.mark.parametrize("huge", ["features", "diagonal"])
def test_a_tiny_quality_that_offsets_a_huge_item_is_kept(key, huge):
    features, lengths = np.array([[1, 0], [0, 1], [1, 1], [1, 0.5]]), np.array([1, 1, 1, 1e15])
    if huge == "features":
        moderate, kernel = jndpp.from_features(features), jndpp.from_features(features * lengths[:, None])
    else:
        features[3], diagonal = 0, np.array([0, 0, 0, 1.0])
        moderate, kernel = (jndpp.from_features(features, diagonal=each) for each in (diagonal, diagonal * lengths**2))
    sampler = jndpp.prepare(jndpp.reweight(kernel, -2 * np.log(lengths)))
    reference.assert_exact(jndpp.sample(key, sampler, DRAWS), reference.restricted(reference.log_probs(moderate)))
