"""One answer and one draw: directly, under jit and vmap, on a second device, and with few programs."""

import contextlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import jndpp
from jndpp.numerics import placement
from tests import reference
from tests.cases import attracting_inner, slow_except

KEY, SLOW = jax.random.key(0), pytest.mark.slow
SUBSETS = [[0, 3], [5]]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def dense(kernel):
    return jndpp.to_dense(kernel)


def mixture_of(kernel):
    return kernel if isinstance(kernel, jndpp.Mixture) else jndpp.Mixture(kernel, normal(2, kernel.num_items))


BUILDS = {
    "features": lambda z: jndpp.reweight(jndpp.from_features(z), z[:, 0]),
    "factors": lambda z: jndpp.from_factors(z[:, :2], z[:, 2:], np.float32([[0, 2], [0, 0]])),
    "points": lambda z: jndpp.from_points(z, length_scale=2.0, diagonal=0.1),
    "matrix": lambda z: jndpp.from_similarity(jnp.exp(-jnp.abs(z[:, None] - z[None]).sum(axis=-1) / 4)),
    "dense": lambda z: jndpp.from_dense(z @ np.float32(attracting_inner(4)) @ z.T + np.eye(9, dtype=np.float32)),
}
QUESTIONS = {
    "to_dense": dense,
    "log_prob": lambda kernel: jndpp.log_prob(kernel, SUBSETS),
    "log_det": lambda kernel: jndpp.log_det(kernel, SUBSETS),
    "log_marginal": lambda kernel: jndpp.log_marginal(kernel, SUBSETS),
    "log_normalizer": jndpp.log_normalizer,
    "marginal_kernel": lambda kernel: dense(jndpp.marginal_kernel(kernel)),
    "inclusion_probs": jndpp.inclusion_probs,
    "expected_size": jndpp.expected_size,
    "size_probs": jndpp.size_probs,
    "rescale": lambda kernel: dense(jndpp.rescale(kernel, 1.5)),
    "condition": lambda kernel: dense(jndpp.condition(kernel, include=[1], exclude=[8])),
    "next_item_scores": lambda kernel: jndpp.next_item_scores(kernel, SUBSETS),
    "recommend": lambda kernel: jndpp.recommend(kernel, SUBSETS, 3, exclude=np.arange(9) == 1),
    "component_probs": lambda kernel: jndpp.component_probs(mixture_of(kernel), SUBSETS),
    "greedy_map": lambda kernel: jndpp.to_mask(jndpp.greedy_map(kernel, 3), 9),
    "proposal_kernel": lambda kernel: dense(jndpp.proposal_kernel(kernel)),
    "expected_proposals": jndpp.expected_proposals,
    "sample": lambda kernel: jndpp.sample(KEY, kernel, 3, size=2).items,
}


def assert_one_answer(function, array):
    """`function` builds all that it needs from the array."""
    expected, second = np.asarray(function(array), float), jax.devices()[1]
    moved = function(jax.device_put(array, second))
    assert moved.devices() == {second}
    mapped = jax.jit(jax.vmap(function))(np.stack([array, array]))
    for found in (moved, jax.jit(function)(array), *mapped):
        assert_allclose(np.asarray(found, float), expected, rtol=1e-3, atol=1e-4, strict=True)


@pytest.mark.parametrize("question", slow_except(QUESTIONS, "log_prob", "recommend", "greedy_map", "sample"))
def test_each_public_function(question):
    assert_one_answer(lambda z: QUESTIONS[question](BUILDS["features"](z)), normal(9, 4))


@pytest.mark.parametrize("kind", [kind for kind in BUILDS if kind != "features"])
def test_each_constructor(kind):
    assert_one_answer(lambda z: dense(BUILDS[kind](z)), normal(9, 4))


def fixed_size_log_prob(kernel):
    return jndpp.log_prob(kernel, SUBSETS, fixed_size=True)


@SLOW
@pytest.mark.parametrize("kind", ["features", "factors", "points"])
@pytest.mark.parametrize("question", [QUESTIONS["log_prob"], fixed_size_log_prob])
def test_a_gradient_through_vmap_is_that_of_each_lane(kind, question):
    def score(z):
        return question(BUILDS[kind](z)).sum()

    lanes = normal(3, 9, 4)
    together = jax.jit(jax.grad(lambda lanes: jax.vmap(jax.jit(score))(lanes).sum()))(lanes)
    one_lane = jax.jit(jax.grad(score))
    assert_allclose(together, [one_lane(z) for z in lanes], rtol=1e-3, atol=1e-3)


def test_youla_and_the_loss():
    assert_one_answer(lambda z: jndpp.youla(z, np.triu(np.ones((4, 4), np.float32)))[0], normal(9, 4))
    leaves, tree = jax.tree.flatten(jndpp.init_params(KEY, 9, 4, model="symmetric"))

    def params(z):
        return tree.unflatten([z if leaf.shape == z.shape else leaf for leaf in leaves])

    assert_one_answer(lambda z: jndpp.loss(params(z), SUBSETS) + jndpp.to_kernel(params(z)).features, normal(9, 4))


@SLOW
@pytest.mark.parametrize("kind", ["factors", "points"])
@pytest.mark.parametrize("question", ["log_prob", "marginal_kernel", "size_probs", "condition", "recommend"])
def test_other_kinds_of_kernel(kind, question):
    assert_one_answer(lambda z: QUESTIONS[question](BUILDS[kind](z)), normal(9, 4))


def smooth(count, **options):
    return jndpp.from_points(normal(count, 2), length_scale=1.5, **options)


DRAWS = {
    "symmetric, a size": (lambda: jndpp.from_features(normal(50, 6)), {"size": 3}),
    "nonsymmetric, a size": (lambda: jndpp.from_factors(*normal(2, 50, 3), normal(3, 3)), {"size": 3}),
    "equal eigenvalues": (lambda: jndpp.from_features(np.linalg.qr(normal(21, 21))[0] @ np.eye(21, 30)), {"size": 4}),
    "a diagonal, given": (lambda: jndpp.from_features(normal(70, 4), diagonal=0.02), {"given": [3]}),
    "a diagonal, a size": (lambda: jndpp.from_features(normal(70, 4), diagonal=0.02), {"size": 6}),
    "a faint diagonal": (lambda: jndpp.from_points(normal(300, 8), "cosine", diagonal=0.01), {"size": 6}),
    "tall and symmetric": (lambda: jndpp.from_features(normal(2100, 5) / 30), {}),
    "tall and nonsymmetric": (lambda: jndpp.from_factors(*normal(2, 5000, 3) / 50, normal(3, 3)), {}),
    "smooth, a size": (lambda: smooth(90), {"size": 5, "given": [7]}),
    "smooth, a diagonal": (lambda: smooth(90, diagonal=0.05), {}),
    "a mixture": (lambda: mixture_of(jndpp.from_features(normal(19, 3), diagonal=0.1)), {}),
    "the walk": (lambda: jndpp.from_points(normal(1100, 8), length_scale=2.0), {"size": 5}),
}


@pytest.mark.parametrize("name", slow_except(DRAWS, "symmetric, a size"))
def test_one_key_gives_one_draw_from_a_bare_kernel(name):
    (build, request), keys = DRAWS[name], jax.random.split(KEY, 10)
    kernel, mesh = build(), jax.make_mesh((2,), ("x",))
    direct = [jndpp.unpad(jndpp.sample(key, kernel, **request).items) for key in keys]
    assert len(set(map(tuple, direct))) > 5
    # The kernel is an argument, so its structure is not known, and the request is traced too.
    draw = jax.jit(jax.vmap(lambda key, kernel, request: jndpp.sample(key, kernel, **request), (0, None, None)))
    assert jndpp.unpad(draw(keys, kernel, jax.tree.map(jnp.asarray, request)).items) == direct
    many = jndpp.unpad(jndpp.sample(KEY, kernel, 40, mesh=mesh, **request).items)
    assert many[3] == jndpp.unpad(jndpp.sample(jax.random.fold_in(KEY, 3), kernel, **request).items)


@SLOW
@pytest.mark.parametrize("method", ["leverage", "thinning", "walk"])
def test_a_samplers_draws_do_not_depend_on_their_width_or_device(method):
    sampler = jndpp.prepare(jndpp.from_features(normal(50, 20) / 20), method)
    expected = jndpp.unpad(jndpp.sample(KEY, sampler, 20, size=5).items)
    traced = jax.jit(lambda sampler, size: jndpp.sample(KEY, sampler, 20, size=size, max_size=19))
    moved = jndpp.sample(KEY, jax.device_put(sampler, jax.devices()[1]), 20, size=5).items
    assert jndpp.unpad(traced(sampler, 5).items) == jndpp.unpad(moved) == expected
    assert moved.devices() == {jax.devices()[1]}


def test_a_traced_size_with_steep_qualities():
    kernel = jndpp.reweight(jndpp.from_features(np.eye(7)), scores := np.linspace(0, 60, 7))
    probs = jax.jit(lambda size: jndpp.inclusion_probs(kernel, size=size))(1)
    assert_allclose(probs, np.exp(scores - 60) / np.exp(scores - 60).sum(), atol=1e-5)


@SLOW
def test_rows_of_very_different_lengths_under_jit():
    base = jndpp.from_features(normal(7, 4), attracting_inner(4))
    log_quality = np.array([80, 0, 1, -1, 0, 0.5, 0])
    features = base.features * np.float32(np.exp(log_quality / 2))[:, None]
    exact = reference.log_probs(jndpp.reweight(base, log_quality))[reference.all_subsets(7).index((0, 2))]
    score = jax.jit(jax.value_and_grad(lambda z: jndpp.log_prob(jndpp.from_features(z, base.inner), [0, 2])))
    value, gradient = score(features)
    assert float(value) == pytest.approx(exact, abs=1e-3) and np.isfinite(gradient).all()


def test_a_faint_jitter_is_found_under_jit_too():
    rows = np.float64(normal(40, 4))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    S = np.float32(rows @ rows.T + 1e-6 * np.eye(40))
    choose = lambda S: jndpp.greedy_map(jndpp.from_similarity(S), 9)  # noqa: E731
    assert (choose(S) >= 0).all() and (jax.jit(choose)(S) >= 0).all()


@pytest.mark.parametrize("shape", [(), (40,)])
def test_an_item_whose_only_partner_is_banned(shape):
    kernel = jndpp.reweight(jndpp.from_dense([[0.0, 1.0], [-1.0, 0.0]]), [0, -np.inf])
    with pytest.raises(ValueError, match=r"probability zero.*Item 0 .*banned"):
        jndpp.sample(KEY, kernel, shape, given=[0])


@pytest.mark.parametrize(
    ("given", "cause"),
    [([1, 4, 1], "Item 1 is repeated"), ([0, 2], "Item 2 is banned"), ([3, 0, 6], "Item 6 is a copy")],
)
def test_an_error_names_the_item_and_the_cause(given, cause):
    features = normal(9, 4)
    features[6] = features[3]
    kernel = jndpp.reweight(jndpp.from_features(features), np.where(np.arange(9) == 2, -np.inf, 0))
    with pytest.raises(ValueError, match=cause):
        jndpp.recommend(kernel, given, 1)


@contextlib.contextmanager
def compilations(caplog):
    """A list that gets the names of the programs compiled inside."""
    names = []
    caplog.clear()
    with jax.log_compiles():
        yield names
    names += [record.message for record in caplog.records if "Compiling" in record.message]


@pytest.mark.parametrize("kind", slow_except(["features", "factors", "points", "mixture"], "features"))
def test_similar_requests_share_their_programs(kind, caplog):
    def use(count, k):
        z = normal(count, 4)
        kernel = mixture_of(BUILDS["points"](z)) if kind == "mixture" else BUILDS[kind](z)
        jndpp.greedy_map(kernel, k // 2)

    use(9, 5)
    with compilations(caplog) as programs:
        use(10, 6), use(11, 7)
    assert not programs


WEIGHTS = np.ones(3, np.float32)


def reads_a_global(x, y):
    return jnp.exp(-(jnp.abs(x - y) * WEIGHTS).sum())


def test_functions_that_compute_the_same_share_their_programs(caplog, monkeypatch):
    def entries(scale):
        monkeypatch.setitem(globals(), "WEIGHTS", np.full(3, scale, np.float32))
        functions = (
            reads_a_global,
            lambda x, y: jnp.exp(-jnp.abs(x - y).sum()),
            Partial(lambda scale, x, y: jnp.exp(-scale * jnp.abs(x - y).sum()), scale),
        )
        return [float(dense(jndpp.from_points(np.eye(3), function))[0, 1]) for function in functions]

    entries(1.0)
    with compilations(caplog) as programs:
        assert_allclose(entries(2.0), np.exp([-4, -2, -4]), rtol=1e-5)
    assert not programs


def test_functions_that_differ_only_in_a_constant_do_not():
    def entry(weights):
        inner = jax.jit(lambda x, y: jnp.exp(-(jnp.abs(x - y) * weights).sum()))
        return float(dense(jndpp.from_points(np.eye(3), lambda x, y: inner(x, y)))[0, 1])

    assert_allclose([entry(np.full(3, scale, np.float32)) for scale in (1, 2)], np.exp([-2, -4]), rtol=1e-5)


def laplace(x, y):
    return jnp.exp(-jnp.abs(x - y).sum())


def test_a_named_function_can_still_be_pickled():
    kernel = jndpp.from_points(np.eye(3), laplace)
    assert_allclose(dense(pickle.loads(pickle.dumps(kernel))), dense(kernel))


def test_arrays_that_the_host_cannot_read_are_checked_padded_and_cut_where_they_lie(monkeypatch):
    def use(z):
        kernel = jndpp.reweight(jndpp.from_features(z), z[:, 1])
        return jndpp.next_item_scores(kernel, SUBSETS), jndpp.recommend(kernel, [0], 2, exclude=z[:, 0] > 1)

    expected = use(normal(9, 4))
    monkeypatch.setattr(placement, "_HOST_PLATFORM", "none")
    on_device = jnp.asarray(normal(9, 4))
    assert placement.host_view(on_device) is None
    for found, wanted in zip(use(on_device), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-5)
    with pytest.raises(ValueError, match=r"S must be symmetric, but S\[0, 1\] is 0.5"):
        jndpp.from_similarity(jnp.array([[1, 0.5], [0, 1]]))


@pytest.mark.parametrize("build", slow_except([jndpp.from_features, jndpp.from_points], jndpp.from_features))
def test_sharded_features_take_a_diagonal(build):
    z, by_row = normal(12, 4), jax.NamedSharding(jax.make_mesh((2,), ("x",)), jax.P("x"))
    sharded, whole = build(jax.device_put(z, by_row), diagonal=0.1), build(z, diagonal=0.1)
    for question in ("log_normalizer", "next_item_scores"):
        assert_allclose(QUESTIONS[question](sharded), QUESTIONS[question](whole), rtol=1e-4)


@SLOW
def test_sharded_arguments_are_checked_where_they_lie():
    z, by_row = normal(12, 4), jax.NamedSharding(jax.make_mesh((2,), ("x",)), jax.P("x"))

    def use(place):
        kernel = jndpp.from_factors(place(z[:, :2]), z[:, 2:], np.float32([[0, 1], [0, 0]]), diagonal=0.1)
        given = jndpp.condition(jndpp.reweight(kernel, place(z[:, 0])), include=place(np.arange(12) == 3))
        return jndpp.log_det(given, [0, 1]), jndpp.log_det(jndpp.from_similarity(place(z @ z.T)), [0, 1])

    assert_allclose(use(lambda array: jax.device_put(array, by_row)), use(jnp.asarray), rtol=1e-4)
