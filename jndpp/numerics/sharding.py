"""On a mesh with explicit axes JAX wants the sharding of each gather stated, so our code runs with automatic ones."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec


def with_inferred_sharding(function: Callable[..., Any], arrays: tuple[Any, ...]) -> Any:
    """Return `function(*arrays)`. An output's first axis that is as long as a sharded input's is sharded likewise."""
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
