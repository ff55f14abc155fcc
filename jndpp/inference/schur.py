"""The Schur complement of the similarity: what is left of it once some items are in. Qualities play no part."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.kernels.minors import Block, block_of
from jndpp.kernels.parts import Parts
from jndpp.numerics import linalg
from jndpp.numerics.checks import is_traced, positions

PAST_THE_RANK = 'To go past the rank, build the kernel with diagonal=, or fit a higher rank or model="mixture".'


class Schur(NamedTuple):
    """Given the subset of `block`, the inner matrix is X − left · right. It `exists` if that has a probability."""

    left: jax.Array
    right: jax.Array
    block: Block
    exists: jax.Array


def schur_of(parts: Parts, subset: jax.Array) -> Schur:
    block = block_of(parts, subset)
    exists = block.is_regular() & (lax.stop_gradient(parts.take(subset).qualities()) > -jnp.inf).all()
    inverse = jnp.where(exists, block.inverse, 0)
    if parts.inner is None:
        return Schur(block.basis.T @ inverse, block.basis, block, exists)
    scales, unit = linalg.equilibrate(parts.inner)
    return Schur(unit @ block.basis.T @ inverse * scales[:, None], block.basis @ unit * scales, block, exists)


def require_exists(name: str, items: Any, exists: jax.Array, largest: int) -> None:
    if is_traced(exists) or np.asarray(exists).all():
        return
    failed = ~np.asarray(exists)
    subset = np.broadcast_to(items, (*failed.shape, items.shape[-1]))[failed][0]
    advice = "sample(given=...) and greedy_map(given=...) can complete a part of one."
    if (subset >= 0).sum() > largest:
        advice = f"They outnumber the kernel's rank, {largest}. {PAST_THE_RANK}"
    raise ValueError(
        f"cannot condition on {name} {subset[subset >= 0].tolist()}{positions(name, failed)}: det L over them is zero, "
        f"so they have probability zero as a basket of their own. An item is repeated or banned, or they are linearly "
        f"dependent. {advice}"
    )
