"""`given` and `size`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jndpp
from tests import reference
from tests.cases import KINDS, general

DRAWS = (5_000,)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_given_and_size_follow_the_enumerated_distribution(key, kind):
    kernel = KINDS[kind]()
    matrix, sampler = reference.dense(kernel), jndpp.prepare(kernel, "thinning")
    rank = np.linalg.matrix_rank(matrix, tol=1e-6)
    for given in ([3], [6, 0]):
        draws = jndpp.sample(key, sampler, DRAWS, given=jndpp.pad([given], 2)[0])
        reference.assert_exact(draws, reference.distribution(matrix, given))
    for given, size in [([], 0), ([], 2), ([], rank), ([3], 2), ([6, 0], rank)]:
        draws = jndpp.sample(key, sampler, DRAWS, given=jndpp.pad([given], 2)[0], size=size)
        reference.assert_exact(draws, reference.distribution(matrix, given, size))
    for size in (2, rank):
        draws = jndpp.sample(key, jndpp.prepare(kernel, "leverage"), DRAWS, size=size)
        reference.assert_exact(draws, reference.distribution(matrix, size=size))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["general", "symmetric"])
def test_auto_serves_both_whichever_method_it_picked(key, kind):
    kernel = KINDS[kind]()
    matrix, sampler = reference.dense(kernel), jndpp.prepare(kernel)
    assert sampler.method != "thinning"
    reference.assert_exact(jndpp.sample(key, sampler, DRAWS, size=3), reference.distribution(matrix, size=3))
    reference.assert_exact(jndpp.sample(key, sampler, DRAWS, given=[1, -1]), reference.distribution(matrix, [1]))


@pytest.mark.slow
def test_traced_requests_differ_by_lane_on_a_traced_kernel(key):
    kernel, given, sizes = general(), jnp.array([[-1, -1], [-1, 4], [2, 5]]), jnp.array([1, 3, 3])

    @jax.jit
    def draw(kernel, given, sizes):
        lane = lambda key, given, size: jndpp.sample(key, kernel, DRAWS, given=given, size=size)  # noqa: E731
        return jax.vmap(lane)(jax.random.split(key, 3), given, sizes)

    draws = draw(kernel, given, sizes)
    for lane, items in enumerate(jndpp.unpad(given)):
        expected = reference.distribution(reference.dense(kernel), items, int(sizes[lane]))
        reference.assert_exact(jax.tree.map(lambda array, lane=lane: array[lane], draws), expected)


@pytest.mark.slow
def test_leading_axes_broadcast_with_shape(key):
    draws = jndpp.sample(key, general(), (4, 1), given=[[0], [1, 2], []], size=np.array([1, 3, 2]))
    np.testing.assert_array_equal(draws.size, [[1, 3, 2]] * 4)
    assert jndpp.to_mask(draws.items, 7)[:, 1, [1, 2]].all()
    with pytest.raises(ValueError, match="does not broadcast"):
        jndpp.sample(key, general(), (4,), given=[[0], [1], [2]])


IMPOSSIBLE = [
    ("general", [], 5, "above the kernel's rank, 4"),
    ("general", [0, 1], 1, "cannot be less than the 2 in given"),
    ("general", [3, 3], 3, r"given items \[3, 3\]"),
    ("general", [0, 7], 3, "out of range"),
    ("general", [], -1, "must not be negative"),
    ("skew only", [], 3, "odd size"),
    ("zero and duplicate rows", [2, 5], 3, r"given items \[2, 5\] have probability zero"),
    ("zero and duplicate rows", [1], 2, r"given items \[1\] have probability zero"),
]
traced_sample = jax.jit(jndpp.sample)


@pytest.mark.parametrize(("kind", "given", "size", "message"), IMPOSSIBLE)
@pytest.mark.slow
def test_impossible_requests_raise_or_fail(key, kind, given, size, message):
    sampler, given = jndpp.prepare(KINDS[kind](), "thinning"), jndpp.pad([given], 2)[0]
    with pytest.raises(ValueError, match=message):
        jndpp.sample(key, sampler, given=given, size=size)
    draw = traced_sample(key, sampler, given=given, size=size)
    assert not draw.ok and draw.size == 0 and (draw.items == -1).all()


@pytest.mark.slow
def test_a_size_that_the_given_items_rule_out(key):
    # Item 0 is the only source of an odd size.
    kernel = jndpp.from_dense([[1, 0, 0], [0, 0, 1], [0, -1, 0]])
    with pytest.raises(ValueError, match="probability zero"):
        jndpp.sample(key, kernel, given=[0], size=2)
    with pytest.raises(ValueError, match="probability zero"):
        jndpp.sample(key, kernel, given=[1], size=1)


@pytest.mark.slow
def test_leverage_fails_on_impossible_sizes(key):
    sampler = jndpp.prepare(KINDS["skew only"](), "leverage")
    with pytest.raises(ValueError, match="odd size"):
        jndpp.sample(key, sampler, size=1)
    draws = traced_sample(key, sampler, size=jnp.array([-1, 0, 1, 2, 5]))
    np.testing.assert_array_equal(draws.ok, [False, True, False, True, False])


@pytest.mark.parametrize(
    ("method", "request_"), [("cholesky", {"size": 2}), ("tree", {"size": 2}), ("leverage", {"given": [0]})]
)
def test_a_method_that_cannot_serve_a_request_names_one_that_can(key, method, request_):
    with pytest.raises(ValueError, match=f"{method}.*cannot serve.*thinning"):
        jndpp.sample(key, jndpp.prepare(general(), method), **request_)


@pytest.mark.slow
def test_the_width_grows_with_the_request(key):
    sampler = jndpp.prepare(jndpp.from_features(np.eye(40) / 30), "thinning")
    assert jndpp.sample(key, sampler).items.shape[0] <= 8
    assert jndpp.sample(key, sampler, size=30).size == 30
    assert jndpp.sample(key, sampler, given=list(range(20))).size >= 20
    assert traced_sample(key, sampler, size=30).size == 30
    assert not jax.jit(lambda size: jndpp.sample(key, sampler, size=size, max_size=10))(30).ok
    assert jax.jit(lambda size: jndpp.sample(key, sampler, size=size, max_size=30))(30).size == 30
    with pytest.raises(ValueError, match="does not fit in max_size=10"):
        jndpp.sample(key, sampler, size=30, max_size=10)


@pytest.mark.slow
def test_a_request_far_from_what_was_prepared_is_served_in_every_context(key):
    sampler, mesh = jndpp.prepare(jndpp.from_features(1e-6 * np.diag(np.arange(1.0, 7)))), jax.make_mesh((2,), ("x",))
    direct = jndpp.sample(key, sampler, 8, size=3)
    assert (direct.size == 3).all()
    for on in (None, mesh):
        assert np.array_equal(
            jax.jit(lambda on=on: jndpp.sample(key, sampler, 8, size=3, mesh=on))().items, direct.items
        )
