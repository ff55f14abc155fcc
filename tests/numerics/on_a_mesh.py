"""Run by test_devices.py in a process of its own, since the number of devices is fixed when JAX starts."""

import re

import chex
import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jndpp

jax.config.update("jax_num_cpu_devices", 4)
NUM_ITEMS = 104
key, items = jax.random.key(0), jndpp.pad([[0, 50, 103], [7]])
params = jndpp.init_params(key, NUM_ITEMS, 4)
kernel = jndpp.to_kernel(params)
sampler, keys = jndpp.prepare(kernel, "thinning"), jax.random.split(key, 8)


def by_item(params, kernel):
    scores, best = jndpp.next_item_scores(kernel, items), jndpp.recommend(kernel, items, 3)
    return jndpp.log_normalizer(kernel), scores, best, jax.value_and_grad(jndpp.loss)(params, items)


draw_each = jax.vmap(jndpp.sample, (0, None))
expected = jax.jit(by_item)(params, kernel), jndpp.sample(key, sampler, 8, given=[3]), draw_each(keys, sampler)

for axis_type in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("x",), axis_types=(axis_type,))
    specs = jax.tree.map(lambda leaf: P("x") if len(leaf) == NUM_ITEMS else P(), (params, kernel))
    sharded = jax.device_put((params, kernel), jax.tree.map(lambda spec, on=mesh: NamedSharding(on, spec), specs))
    with jax.set_mesh(mesh):
        program = jax.jit(by_item).lower(*sharded).compile()
    assert not re.search(rf"f32\[{NUM_ITEMS},[48]\]", program.as_text()), "a whole matrix is on one device"
    chex.assert_trees_all_close(*jax.device_get((program(*sharded), expected[0])), rtol=1e-4, atol=1e-5)

    draws = jndpp.sample(key, sampler, 8, given=[3], mesh=mesh)
    assert [shard.data.shape[0] for shard in draws.items.addressable_shards] == [2] * 4
    np.testing.assert_array_equal(draws.items, expected[1].items)

own_keys = jax.device_put(keys, NamedSharding(mesh, P("x")))
np.testing.assert_array_equal(jax.jit(draw_each)(own_keys, sampler).items, expected[2].items)
in_shards = jax.jit(jax.shard_map(draw_each, mesh=mesh, in_specs=(P("x"), P()), out_specs=P("x")))
np.testing.assert_array_equal(in_shards(own_keys, sampler).items, expected[2].items)
np.testing.assert_allclose(jndpp.log_normalizer(sharded[1]), expected[0][0], rtol=1e-5)

baskets, settings = [[0, 1], [2], [1, 3], [0, 3]] * 2, {"model": "mixture", "max_steps": 3, "progress": False}
alone, split = (jndpp.fit(key, baskets, mesh=each, **settings).history["validation"] for each in (None, mesh))
np.testing.assert_allclose(split, alone, rtol=1e-3)
