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
_NO_CART = (
    "cannot condition on {name} {subset}{where}: det L over them is zero, so they have probability zero as a basket of "
    "their own. "
)
_NOT_GIVEN = "given item {item}{where} has probability zero: "
_NOT_TOGETHER = "given items {subset} have probability zero of appearing together{where}. "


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
    UNLIKELY_SIZE = (
        "size {size}{where} is too unlikely to draw at any scale of this kernel, as odd sizes are where its skew part "
        "far outweighs its symmetric part. Ask for one item more or less, or build the kernel with diagonal=."
    )
    STUCK_WALK = (
        "the walk could not reach size {size}{where}: that is near or above the kernel's numerical rank, the given "
        "items have probability zero, or the similarity is not positive semidefinite. Use a smaller size, a shorter "
        'length_scale or diagonal=0.01, or for a smooth kernel the method "auto".'
    )
    DECLINED = "the request is too far from what was prepared"
    NO_SUCH_MEAN = (
        "expected_size must lie strictly between 0 and the kernel's rank, {rank}, and with empty_prob above "
        "1 − empty_prob; got {target:g}"
    )
    NO_SUCH_SET = "{name} {subset}{where} have probability zero, so they say nothing of the component"
    GIVEN_TWICE = _NOT_TOGETHER + "Item {item} is repeated."
    GIVEN_ALONE = _NOT_TOGETHER + "Item {item} is banned, has no similarity to itself, or comes only with banned items."
    GIVEN_TOGETHER = _NOT_TOGETHER + "Item {item} is a copy or a combination of the others. " + PAST_THE_RANK
    NOT_EMPTY = "every set{where} but the empty one has probability zero, since the mixture's empty_prob is 1"
    TOO_STEEP = "kernel's qualities or rows are too far apart to find |skew L|, which must multiply them in"
    BAD_REQUEST = "an item is out of range, or a size, a quota, a cost or the budget is negative or NaN"
    INVALID_ENTRIES = (
        "kernel contains NaN or infinity, a negative diagonal, or a similarity that is not symmetric or is larger "
        "between two items than on its diagonal"
    )
    UNSCALED = (
        "kernel's columns differ in scale so much that, beside column {item}, the small ones are lost to rounding in "
        "the entries of L. Divide each column by its spread."
    )
    REPEATED_IN_CART = _NO_CART + "Item {item} is repeated."
    CART_ABOVE_RANK = _NO_CART + "They outnumber the kernel's rank, {rank}. " + PAST_THE_RANK
    BANNED_IN_CART = _NO_CART + "Item {item} is banned."
    SINGULAR_CART = _NO_CART + (
        "Item {item} is a copy or a combination of those before it, to within rounding: leave it out, or build the "
        "kernel with diagonal=. Or it comes only with a partner, which sample(given=...) and greedy_map(given=...) "
        "can find."
    )
    CART_IN_NO_COMPONENT = (
        "cannot condition on {name} {subset}{where}, which have probability zero: the mixture's empty_prob rules them "
        "out, or no component allows them all"
    )
    INCLUDED_AND_EXCLUDED = "include and exclude name the same item, {item}{where}, which has probability zero"
    NOTHING_LEFT = "exclude{where} leaves only the empty set, which has probability zero, since empty_prob is 0"
    TOO_MANY_GIVEN = (
        "given holds {count:,} items{where}, which have probability zero of being in a set of at most k={k:,}. That "
        "size, or max_size, includes the given items, so raise it."
    )
    GIVEN_ABOVE_RANK = (
        "given holds {count:,} items{where}, which have probability zero, since the kernel's rank is at most {rank:,}. "
        + PAST_THE_RANK
    )
    REPEATED_GIVEN = _NOT_GIVEN + "it is repeated. Give it once."
    BANNED_GIVEN = _NOT_GIVEN + "it is banned, by a score or log-quality of −inf. Leave it out, or lift the ban."
    DEPENDENT_GIVEN = _NOT_GIVEN + (
        "it is a copy or a combination of other given items, has no similarity to itself, or is in no component of a "
        "mixture that allows them. Leave it out, or build the kernel with diagonal=0.01 or so."
    )
    GIVEN_WITHOUT_PARTNER = _NOT_GIVEN + (
        "it is a copy or a combination of other given items, or comes only with a partner, for which k, a window, the "
        "bans or the rules leave no room. Leave it out, loosen those, or build the kernel with diagonal=0.01 or so."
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

    def where(self, counts: Any) -> "Fault":
        """Return this fault where it `counts`, and none elsewhere."""
        return self._replace(code=self.code * counts)

    def nan_in(self, values: Any) -> Any:
        """Return the float arrays of a pytree with NaN at the faults, also in their derivatives."""
        factor = jnp.where(self.ok, 1.0, jnp.nan)
        return jax.tree.map(
            lambda each: each * factor.reshape(factor.shape + (1,) * (each.ndim - factor.ndim)).astype(each.dtype),
            values,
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


def has_status(found: Fault, status: Status) -> bool:
    """Return whether any of a concrete batch of faults has this cause."""
    return bool(summary(lambda _, codes: (codes == _CODES.index(status)).any(), found.code))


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
    where = positions(name, codes != 0)
    raise ValueError(_CODES[codes[at]].value.format(name=name, where=where, item=items[at], **fields))


def _listed(subset: np.ndarray) -> str:
    items = subset[subset >= 0].tolist()
    return str(items) if len(items) <= 12 else f"[{', '.join(map(str, items[:4]))}, and {len(items) - 4:,} more]"
