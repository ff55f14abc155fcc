"""Running array code on meshes whose axes are explicit, without annotating each of its operations."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec


def with_inferred_sharding(function: Callable[..., Any], arrays: tuple[Any, ...]) -> Any:
    """Call `function`, leaving the sharding of its intermediates to the compiler.

    A mesh with explicit axes (the default of `jax.make_mesh`) would otherwise want an annotation on every gather and
    contraction. An output axis as long as a sharded input axis is sharded like it.
    """
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arrays)]
    mesh = next((each.sharding.mesh for each in types if each.sharding.mesh.explicit_axes), None)
    if mesh is None:
        return function(*arrays)
    sharded = {size: axis for each in types for size, axis in zip(each.shape, each.sharding.spec, strict=False) if axis}

    def sharding_of(output: jax.ShapeDtypeStruct) -> NamedSharding:
        first = next((position for position, size in enumerate(output.shape) if size in sharded), None)
        spec = [] if first is None else [None] * first + [sharded[output.shape[first]]]
        return NamedSharding(mesh, PartitionSpec(*spec))

    with jax.sharding.use_abstract_mesh(mesh):
        outputs = jax.eval_shape(jax.sharding.auto_axes(function, out_sharding=PartitionSpec()), *arrays)
        return jax.sharding.auto_axes(function, out_sharding=jax.tree.map(sharding_of, outputs))(*arrays)
