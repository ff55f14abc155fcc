"""Letting `jax.export` serialise the package's pytrees."""

import json
from typing import Any, TypeVar

import jax.export

Class = TypeVar("Class", bound=type)


def exportable(cls: Class) -> Class:
    """For a named tuple, or a registered pytree whose static data is made of tuples, numbers and strings."""
    name = f"jndpp.{cls.__name__}"
    if issubclass(cls, tuple):
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=name,
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=lambda data: _as_tuples(json.loads(data)),
        )
    return cls


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
