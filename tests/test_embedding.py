"""Inside other people's programs: keys, guards, shapes, export, and their checkpoints."""

import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization

import jndpp
import jndpp.flax
from jndpp.numerics.memory import capacity_of
from tests import reference
from tests.cases import METHODS, general, mixtures
from tests.test_storage import assert_identical

ROOT, SLOW = Path(__file__).parents[1], pytest.mark.slow


@pytest.fixture(params=["cpu", "accelerator"])
def platform(request):
    if request.param == "accelerator":
        request.getfixturevalue("as_an_accelerator")


@SLOW
@pytest.mark.parametrize("method", METHODS)
def test_every_key_implementation_is_exact_under_vmap(platform, method):
    sampler, size = jndpp.prepare(general(), method), 3 if method == "thinning" else None
    expected = reference.distribution(reference.dense(general()), size=size)
    for impl in ("rbg", "unsafe_rbg"):
        keys = jax.random.split(jax.random.key(0, impl=impl), 3000)
        reference.assert_exact(jax.vmap(lambda key: jndpp.sample(key, sampler, size=size))(keys), expected)


@SLOW
def test_rbg_keys_give_the_same_draws_under_jit_and_vmap():
    sampler, keys = jndpp.prepare(general(), "cholesky"), jax.random.split(jax.random.key(0, impl="unsafe_rbg"), 3)
    alone = [jndpp.sample(key, sampler, 20).items for key in keys]
    np.testing.assert_array_equal(jax.jit(jax.vmap(lambda key: jndpp.sample(key, sampler, 20).items))(keys), alone)


def test_no_implicit_transfer(key):
    kernel, items = general(), jnp.array([0, 3])
    sampler = jndpp.prepare(kernel, "cholesky")

    @jax.jit
    def rerank(features, scores):
        return jndpp.greedy_map(jndpp.reweight(jndpp.from_features(features, diagonal=0.1), scores), 2)

    scores = jnp.zeros(7)
    with jax.transfer_guard("disallow"):
        results = (
            rerank(kernel.features, scores),
            jndpp.recommend(kernel, items, 2),
            jndpp.sample(key, sampler, 64).size,
        )
    assert all((result >= 0).all() for result in results)


def test_shapes_need_no_memory(key):
    huge = jax.ShapeDtypeStruct((10**9, 8), jnp.float32)
    assert jax.eval_shape(lambda z: jndpp.to_dense(jndpp.from_features(z, diagonal=1.0)), huge).shape == (10**9, 10**9)
    assert jax.eval_shape(lambda: jndpp.init_params(key, 10**9, 100)).symmetric.shape == (10**9, 100)


def test_memory_is_that_of_the_devices():
    class Gpu(types.SimpleNamespace):
        __hash__ = object.__hash__

    gpus = {
        Gpu(id=n, platform="gpu", process_index=n // 4, memory_stats=lambda: {"bytes_limit": 80e9}) for n in range(8)
    }
    assert capacity_of(gpus) == 640e9


@pytest.mark.slow
def test_an_exported_function_runs_in_another_process(key, tmp_path):
    def function(key, sampler, mixture):
        return jndpp.sample(key, sampler), sampler, jndpp.reweight(mixture, mixture.log_quality[0])

    arguments = key, jndpp.prepare(general()), next(mixtures())
    (tmp_path / "function").write_bytes(jax.export.export(jax.jit(function))(*arguments).serialize())
    np.savez(tmp_path / "leaves.npz", *jax.tree.leaves(arguments[1:]))
    script = """
import sys, jax, jndpp, numpy as np
function = jax.export.deserialize(bytearray(open(sys.argv[1] + "/function", "rb").read()))
arguments, _ = function.in_tree.unflatten([jax.random.key(0), *np.load(sys.argv[1] + "/leaves.npz").values()])
draw, sampler, mixture = function.call(*arguments)
assert isinstance(draw, jndpp.Sample) and isinstance(mixture, jndpp.Mixture) and "num_items=7" in repr(sampler)
print(draw.items.tolist())
import jndpp.flax
from flax import serialization
assert serialization.from_bytes(mixture, serialization.to_bytes(mixture)).num_items == 7
"""
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path], cwd=ROOT, stdout=subprocess.PIPE, check=True, text=True
    )
    assert done.stdout.strip() == str(jndpp.sample(*arguments[:2]).items.tolist())


@pytest.mark.parametrize("model", ["ondpp", "ndpp", "symmetric", "mixture"])
def test_flax_and_orbax_keep_parameters_and_kernels(key, tmp_path, model):
    params = jndpp.init_params(key, 12, 4, model=model)
    state = {"params": params, "kernels": [jndpp.to_kernel(params), next(mixtures())]}
    blank = jax.tree.map(np.zeros_like, state)
    assert_identical(serialization.from_bytes(blank, serialization.to_bytes(state)), state)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        assert_identical(checkpointer.restore(tmp_path / "state", blank), state)
