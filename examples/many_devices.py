"""Fit, sample and recommend across several devices, and compare each result with that of one device.

    python examples/many_devices.py

To use two processes, run this twice, with --process 0 and --process 1:

    python examples/many_devices.py --coordinator 127.0.0.1:8476 --processes 2 --process 0
"""

import argparse

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jndpp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coordinator", help="the address of process 0")
parser.add_argument("--processes", type=int, default=1)
parser.add_argument("--process", type=int, default=0)
arguments = parser.parse_args()

jax.config.update("jax_num_cpu_devices", 2)  # Virtual devices, in case there is no accelerator.
if arguments.coordinator:
    jax.distributed.initialize(
        arguments.coordinator, arguments.processes, arguments.process, coordinator_bind_address=arguments.coordinator
    )
mesh = jax.make_mesh((jax.device_count(),), ("devices",))
print(f"{mesh.size} devices in {jax.process_count()} processes")


def compare(name, result, expected):
    whole = jax.device_put(result, NamedSharding(mesh, PartitionSpec())) if not result.is_fully_addressable else result
    np.testing.assert_allclose(whole, expected, atol=1e-3)
    print(f"{name} matches one device")


# Every process passes the same key and the same data.
key, rng = jax.random.key(0), np.random.default_rng(0)
baskets = [rng.choice(16 * mesh.size, 3, replace=False) for _ in range(200)]
settings = {"model": "ondpp", "num_items": 16 * mesh.size, "rank": 4, "max_steps": 10, "progress": False}

kernel = jndpp.fit(key, baskets, mesh=mesh, **settings).kernel
compare("fit, with each batch split,", kernel.features, jndpp.fit(key, baskets, **settings).kernel.features)

sampler, shape = jndpp.prepare(kernel), (100 * mesh.size,)
draws = jndpp.sample(key, sampler, shape, mesh=mesh)
compare("sample, with the draws split,", draws.items, jndpp.sample(key, sampler, shape).items)

by_item = jndpp.Kernel(jax.device_put(kernel.features, NamedSharding(mesh, PartitionSpec("devices"))), kernel.inner)
compare("recommend, with the items split,", jndpp.recommend(by_item, [0, 1], 5), jndpp.recommend(kernel, [0, 1], 5))
