"""The front door: shapes, transformations and failure."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jndpp
from jndpp.numerics.wide import enable_x64
from tests import reference
from tests.cases import METHODS, blocks, general


def hard_kernel():
    """2³² proposals a sample."""
    return jndpp.from_factors(None, np.eye(64), blocks(*[1.0] * 32))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_jit_vmap_and_scan_give_the_same_draws_without_retracing(key, method):
    sampler, keys = jndpp.prepare(general(), method), jax.random.split(key, 6)
    expected = jax.tree.map(lambda *parts: np.stack(parts), *[jndpp.sample(each, sampler) for each in keys])

    @jax.jit
    @chex.assert_max_traces(n=1)
    def transformed(keys, sampler):
        nested = jax.vmap(jax.vmap(lambda key: jndpp.sample(key, sampler)))(keys.reshape(2, 3))
        scanned = jax.lax.scan(lambda _, key: (None, jndpp.sample(key, sampler)), None, keys)[1]
        return jax.tree.map(lambda array: array.reshape(6, *array.shape[2:]), nested), scanned

    chex.clear_trace_counter()
    chex.assert_trees_all_equal(expected, *transformed(keys, sampler))
    chex.assert_trees_all_equal(expected, *transformed(keys, jndpp.prepare(general(), method)))


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
def test_draws_split_between_threads_are_those_of_one_program(key, monkeypatch, double):
    monkeypatch.setattr("jndpp.sampling.sample.NUM_CORES", 3)
    given = np.arange(50, dtype=np.int32).reshape(25, 2, 1) % 7
    with enable_x64(double):
        sampler = jndpp.prepare(general(), "thinning")
        expected = jax.jit(jndpp.sample)(key, sampler, given=given)
        chex.assert_trees_all_equal(jndpp.sample(key, sampler, given=given), expected)


@pytest.mark.slow
def test_a_second_eager_call_compiles_nothing(key, caplog):
    def use(scale):
        kernel = jndpp.from_features(scale * np.arange(21.0).reshape(7, 3) ** 0.5)
        return jndpp.sample(key, kernel, (30,), given=[1]), jndpp.log_prob(kernel, [[0, 1], [2]])

    use(1.0)
    with jax.log_compiles():
        use(1.01)
    assert not caplog.records


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_lockstep_batching_of_accelerators_is_exact(key, as_an_accelerator, method):
    kernel = general()
    sampler = jndpp.prepare(kernel, method)
    requests = [(None, None)] + [(jnp.array([3]), None), (jnp.array([3]), jnp.int32(3))] * (method == "thinning")
    for given, size in requests + [(None, jnp.int32(2))] * (method == "leverage"):
        draws = jndpp.sample(key, sampler, 5000, given=given, size=size)
        expected = reference.distribution(reference.dense(kernel), () if given is None else [3], size and int(size))
        reference.assert_exact(draws, expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_overflow_is_a_failure_and_never_a_cut_sample(key, method):
    kernel = general()
    draws = jndpp.sample(key, jndpp.prepare(kernel, method, max_size=2), (5000,))
    ok, items = np.asarray(draws.ok), np.asarray(draws.items)
    assert items.shape == (5000, 2) and (items[~ok] == -1).all() and not np.asarray(draws.size)[~ok].any()
    fitting = {y: p for y, p in reference.distribution(reference.dense(kernel)).items() if len(y) <= 2}
    share = sum(fitting.values())
    assert abs(ok.mean() - share) < 0.03
    assert reference.p_value(items[ok], {y: p / share for y, p in fitting.items()}) > reference.SIGNIFICANCE


@pytest.mark.slow
def test_default_width_makes_overflow_negligible(key):
    kernel = jndpp.from_features(np.eye(64) / 4)
    width = jndpp.sample(key, kernel).items.shape[0]
    assert width < 64 and jndpp.size_probs(kernel)[width + 1 :].sum() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tree", "leverage"])
def test_hopeless_rejection_is_refused(key, method):
    with pytest.raises(ValueError, match=r"4\.3e\+09 proposals.*thinning"):
        jndpp.prepare(hard_kernel(), method)
    draw = jax.jit(lambda kernel: jndpp.sample(key, jndpp.prepare(kernel, method)))(hard_kernel())
    assert not draw.ok and draw.num_proposals == 0


@pytest.mark.slow
def test_the_rule_of_auto():
    features = np.linalg.qr(np.random.default_rng(0).normal(size=(3000, 64)))[0]
    assert jndpp.prepare(jndpp.from_features(features / 2)).method == "leverage"
    assert jndpp.prepare(jndpp.from_features(features, hard_kernel().inner)).method == "thinning"
    assert jndpp.prepare(hard_kernel()).method == "cholesky"


def test_the_tree_is_no_larger_than_the_features():
    kernel = jndpp.from_features(np.random.default_rng(0).normal(size=(1003, 10)))
    levels = jndpp.prepare(kernel, "tree")._exact.algorithm.levels
    assert len(levels) == 6 and sum(level.nbytes for level in levels) <= kernel.features.nbytes


@pytest.mark.slow
def test_many_draws_need_only_the_output_and_a_chunk(key):
    sampler = jndpp.prepare(hard_kernel(), "thinning")
    program = jax.jit(lambda key, sampler: jndpp.sample(key, sampler, (100_000,))).lower(key, sampler).compile()
    memory = program.memory_analysis()
    assert memory.temp_size_in_bytes < 2 * memory.output_size_in_bytes + 20e6


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_traced_invalid_kernel_fails(key, method):
    features, inner = np.array(general().features), np.array(general().inner)
    draw = jax.jit(lambda Z, X: jndpp.sample(key, jndpp.prepare(jndpp.from_features(Z, X), method)))
    assert draw(features, inner).ok
    assert not draw(features, -inner).ok
    features[3, 1] = np.nan
    assert not draw(features, inner).ok


def test_shapes_and_keys(key):
    sampler = jndpp.prepare(general())
    assert jndpp.sample(key, sampler, (2, 3)).items.shape == (2, 3, 4)
    assert jndpp.sample(key, sampler, 0).items.shape == (0, 4)
    chex.assert_trees_all_equal(jndpp.sample(key, sampler, 5), jndpp.sample(jax.random.PRNGKey(0), sampler, (5,)))
    assert jndpp.sample(jax.random.key(0, impl="rbg"), sampler, 5).ok.all()


def test_a_constant_kernel_inside_jit_is_prepared_as_a_concrete_one(key):
    kernel = general()
    chex.assert_trees_all_equal(jax.jit(lambda key: jndpp.sample(key, kernel, 5))(key), jndpp.sample(key, kernel, 5))


@pytest.mark.slow
def test_sampling_inside_a_gradient(key):
    def score(features):
        kernel = jndpp.from_features(features)
        return jndpp.log_prob(kernel, jndpp.sample(key, kernel, 4).items).mean()

    assert np.isfinite(jax.jit(jax.grad(score))(general().features)).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda key: jndpp.sample(0, general()), TypeError, "key must be one PRNG key"),
        (lambda key: jndpp.sample(jax.random.split(key), general()), TypeError, "key must be one PRNG key"),
        (lambda key: jndpp.sample(key, np.eye(3)), TypeError, "sampler_or_kernel"),
        (lambda key: jndpp.sample(key, general(), -1), ValueError, "shape must be at least 0"),
        (lambda key: jndpp.sample(key, general(), (10**6, 10**6)), ValueError, "GB of memory"),
        (lambda key: jndpp.sample(key, general(), size=1.5), TypeError, "size must be an integer"),
        (lambda key: jndpp.prepare(general(), "gibbs"), ValueError, "method must be one of"),
        (lambda key: jndpp.prepare(general(), max_size=0), ValueError, "max_size"),
        (lambda key: jndpp.prepare(jndpp.marginal_kernel(general()), "tree"), ValueError, "cholesky"),
        (lambda key: jndpp.prepare(jndpp.MarginalKernel(np.eye(2), 2 * np.eye(2))), ValueError, "eigenvalue 2"),
        (lambda key: jndpp.prepare(jax.tree.map(jnp.negative, general())), ValueError, "indefinite"),
        (lambda key: jndpp.prepare(jax.tree.map(lambda x: x * jnp.nan, general())), ValueError, "NaN"),
    ],
)
def test_bad_input(key, call, error, message):
    with pytest.raises(error, match=message):
        call(key)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tree", "leverage"])
def test_a_heavy_skew_part_takes_no_more_proposals_than_expected(key, method):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(90, 60)))[0]
    kernel = jndpp.from_factors(None, basis, np.kron(np.eye(30), [[0, 5e7], [0, 0]]))
    draws = jndpp.sample(key, jndpp.prepare(kernel, method), 20)
    assert draws.ok.all() and (draws.size == 60).all() and np.mean(np.asarray(draws.num_proposals)) < 1.2
