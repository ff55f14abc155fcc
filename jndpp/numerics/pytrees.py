"""Class decorators that declare pytrees in such a way that `jax.export` can serialise them.

An exported function records the tree structure of its arguments and results, so every custom class among them must be
registered under a name.
"""

import dataclasses
import json
from typing import Any, TypeVar, dataclass_transform

import jax.export

Class = TypeVar("Class", bound=type)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def frozen_pytree(cls: Class) -> Class:
    """Make `cls` a frozen dataclass and an exportable pytree.

    Its fields are the pytree's children, except those declared with `metadata={"static": True}`, which are part of the
    tree's structure. Instances compare and hash by identity, since arrays cannot be compared as a whole with `==`.
    """
    dataclasses.dataclass(frozen=True, eq=False)(cls)
    return exportable(jax.tree_util.register_dataclass(cls))


def exportable(cls: Class) -> Class:
    """Register `cls` with `jax.export` under the name `jndpp.<class>`, and return it.

    It must be a named tuple, or a registered pytree whose static data is made of tuples, numbers and strings.
    """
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
    """Return `value` with its nested lists turned back into tuples, which JSON had stored as lists."""
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
