"""Frozen pytrees that `jax.export` can serialise."""

import copy
import dataclasses
import json
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax.export

Class = TypeVar("Class", bound=type)


class Frozen:
    """Ways to build a `pytree` without the checks of its constructor."""

    __match_args__: ClassVar[tuple[str, ...]]

    @classmethod
    def _unchecked(cls, *values: Any) -> Self:
        instance = object.__new__(cls)
        vars(instance).update(zip(cls.__match_args__, values, strict=False))
        return instance

    def _replace(self, **changes: Any) -> Self:
        instance = copy.copy(self)
        vars(instance).update(changes)
        return instance

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={vars(self).get(name)!r}' for name in self.__match_args__)})"


def static(**options: Any) -> Any:
    """Declare a field of a `pytree` that is part of its structure."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: Class) -> Class:
    """Make `cls` a frozen dataclass and a pytree. JAX rebuilds it without calling its constructor."""
    dataclasses.dataclass(frozen=True, eq=False, repr=False, init="__init__" not in vars(cls))(cls)
    fixed = [field.name for field in dataclasses.fields(cls) if field.metadata.get("static")]
    children = [field.name for field in dataclasses.fields(cls) if field.name not in fixed]

    def flatten(instance: Any) -> tuple[list[Any], tuple[Any, ...]]:
        fields = vars(instance)
        return [fields.get(name) for name in children], tuple(fields[name] for name in fixed)

    def flatten_with_keys(instance: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values, structure = flatten(instance)
        return list(zip(map(jax.tree_util.GetAttrKey, children), values, strict=True)), structure

    def unflatten(structure: Any, values: Any) -> Any:
        instance: Any = object.__new__(cls)
        vars(instance).update(zip(fixed + children, (*(structure or ()), *values), strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return exportable(cls)


def exportable(cls: Class) -> Class:
    """Register a named tuple, or a pytree whose static data is tuples, numbers and strings, with `jax.export`."""
    name = f"jndpp.{cls.__name__}"
    if issubclass(cls, tuple):
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=name,
            serialize_auxdata=lambda structure: json.dumps(structure).encode(),
            deserialize_auxdata=lambda data: _as_tuples(json.loads(data)),
        )
    return cls


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
