"""What can go wrong inside a program, and the one table of messages for it."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.numerics.checks import positions
from jndpp.numerics.placement import is_traced, summary
from jndpp.numerics.pytrees import exportable

PAST_THE_RANK = 'To go past the rank, build the kernel with diagonal=, or fit a higher rank or model="mixture".'


class Status(enum.Enum):
    """A cause of failure, with its message. `raise_for` fills in the fields."""

    OK = ""
    INVALID = "kernel contains NaN or infinity or a negative diagonal, or its symmetric part is indefinite"
    NOT_FINITE = "the similarity of item {item} with itself or another is NaN or infinite"
    INDEFINITE = (
        "kernel's similarity is not positive semidefinite, by more than rounding explains, so some sets would have a "
        "negative probability. Keep more digits of it, or use RBF or cosine."
    )
    LOST_DIGITS = (
        "the answer{where} depends on directions of kernel that were lost to rounding. Build it from float64 or from "
        "points, or with a larger diagonal=, or lower its qualities."
    )
    HIGH_RANK = (
        "kernel's similarity has too high a rank to factorise from its rows, and its {num_items:,}×{num_items:,} "
        "matrix is too large for memory. greedy_map, log_det and sample(size=) need neither."
    )
    ONLY_EMPTY = "empty_prob leaves some probability to other subsets, but this mixture can draw only the empty set"
    NO_SUCH_SIZE = (
        "size {size}{where} has probability zero, as far as the kernel's digits tell: it is above the kernel's rank, "
        "an odd size from a skew-only kernel, or ruled out by given items or empty_prob. " + PAST_THE_RANK
    )


_CODES = list(Status)


@exportable
class Fault(NamedTuple):
    """A `Status` as a number, which is 0 if all is well, and the item at fault or −1. Both may be batches."""

    code: jax.Array
    item: jax.Array

    @property
    def ok(self) -> jax.Array:
        return self.code == 0

    def is_(self, status: Status) -> jax.Array:
        return self.code == _CODES.index(status)

    def nan_in(self, values: Any) -> Any:
        """Return the float arrays of a pytree with NaN at the faults, also in their derivatives."""
        factor = jnp.where(self.ok, 1.0, jnp.nan)
        return jax.tree.map(
            lambda each: each * factor.reshape(factor.shape + (1,) * (each.ndim - factor.ndim)).astype(each.dtype), values
        )


def fault(happened: Any = False, status: Status = Status.OK, item: Any = -1) -> Fault:
    code = jnp.where(happened, np.int32(_CODES.index(status)), np.int32(0))
    return Fault(code, jnp.broadcast_to(jnp.asarray(item, jnp.int32), code.shape))


def first_of(*faults: Fault) -> Fault:
    """Return the first of `faults` that happened, at each position of their batches."""
    first = faults[-1]
    for each in faults[-2::-1]:
        first = Fault(jnp.where(each.ok, first.code, each.code), jnp.where(each.ok, first.item, each.item))
    return first


def any_of(faults: Fault) -> Fault:
    """Return one fault of a batch, if it has any."""
    at = jnp.argmax(faults.code.ravel())
    return Fault(faults.code.ravel()[at], faults.item.ravel()[at])


def raise_for(found: Fault, name: str = "items", subsets: Any = None, **fields: Any) -> None:
    """Raise for the first fault of a concrete batch.

    A message may use `name`, the argument that has the batch's axes; `where`, the positions in it that failed; `item`;
    `subset`, the first of `subsets` that failed; and `fields`, of which arrays are read at that position.
    """
    if is_traced(found) or not summary(lambda _, codes: codes.any(), found.code):
        return
    codes, items = summary(lambda _, *both: both, *found)
    at = tuple(np.argwhere(codes)[0]) if codes.ndim else ()
    for key, value in fields.items():
        fields[key] = np.broadcast_to(value, codes.shape)[at] if hasattr(value, "shape") else value
    if subsets is not None:
        fields["subset"] = _listed(np.broadcast_to(subsets, (*codes.shape, subsets.shape[-1]))[at])
    where = positions(name, codes == codes[at])
    raise ValueError(_CODES[codes[at]].value.format(name=name, where=where, item=items[at], **fields))


def _listed(subset: np.ndarray) -> str:
    items = subset[subset >= 0].tolist()
    return str(items) if len(items) <= 12 else f"[{', '.join(map(str, items[:4]))}, and {len(items) - 4:,} more]"
