"""Running code on arrays that are sharded over a mesh with explicit axes, without annotating each operation.

On a mesh with explicit axes, the default of `jax.make_mesh`, an array's sharding is part of its type. JAX then refuses
any gather or contraction whose output sharding is ambiguous, unless the code states it. With automatic axes the
compiler chooses instead, so the package switches to those while its own code runs.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec


def with_inferred_sharding(function: Callable[..., Any], arrays: tuple[Any, ...]) -> Any:
    """Return `function(*arrays)`, and leave the sharding of its intermediate arrays to the compiler.

    If no array is on a mesh with explicit axes, this is a plain call. Otherwise each output needs a stated sharding,
    which is chosen by length. The first axis of an output that is as long as some sharded input axis is sharded over
    the same mesh axis. An output with no such axis is replicated. So a result with one entry for each item is split
    between the devices as the items were.
    """
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arrays)]
    mesh = next((each.sharding.mesh for each in types if each.sharding.mesh.explicit_axes), None)
    if mesh is None:
        return function(*arrays)
    # For the length of each sharded input axis, the mesh axis that it is split over.
    sharded = {size: axis for each in types for size, axis in zip(each.shape, each.sharding.spec, strict=False) if axis}

    def sharding_of(output: jax.ShapeDtypeStruct) -> NamedSharding:
        first = next((position for position, size in enumerate(output.shape) if size in sharded), None)
        spec = [] if first is None else [None] * first + [sharded[output.shape[first]]]
        return NamedSharding(mesh, PartitionSpec(*spec))

    with jax.sharding.use_abstract_mesh(mesh):
        # A first pass finds only the shapes of the outputs, from which their shardings follow.
        outputs = jax.eval_shape(jax.sharding.auto_axes(function, out_sharding=PartitionSpec()), *arrays)
        return jax.sharding.auto_axes(function, out_sharding=jax.tree.map(sharding_of, outputs))(*arrays)
