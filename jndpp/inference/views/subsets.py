"""The numerator of a subset's probability: log det L_Y = log det S_Y + Σ log q_i over Y, for a batch of subsets.

S is the similarity and q the qualities. Subsets are item numbers `[..., width]`, with negative padding.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jndpp.inference.schur import schur_module_for
from jndpp.kernels.minors import block_elements, block_of
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.subsets import entries_of, has_repeat, membership, size_of
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks


class Scored(NamedTuple):
    """Log-probabilities `[...]`, with the `condition` and `sensitivity` of each subset as in `Block`."""

    values: jax.Array
    condition: jax.Array
    sensitivity: jax.Array

    def divided_by(self, log_normalizers: jax.Array) -> "Scored":
        """Return these values less `log_normalizers`. If either is −inf and neither is NaN, the result is −inf."""
        impossible = (self.values == -jnp.inf) | (log_normalizers == -jnp.inf)
        impossible &= ~jnp.isnan(self.values) & ~jnp.isnan(log_normalizers)
        return self._replace(values=jnp.where(impossible, -jnp.inf, self.values - log_normalizers))


def log_minors(parts: Parts, items: jax.Array, strict: Any) -> Scored:
    """log det S over each subset. If `strict`, a determinant that may be rounding error counts as zero."""

    def score(subset: jax.Array) -> Scored:
        block = block_of(parts, subset)
        values = jnp.where(strict & ~block.is_regular() & ~jnp.isnan(block.log_det), -jnp.inf, block.log_det)
        sensitivity = jnp.where(size_of(subset) > parts.largest, jnp.inf, block.sensitivity)
        condition = jnp.where(block.is_regular(), block.condition, 0)
        return Scored(values=values, condition=condition, sensitivity=jnp.where(has_repeat(subset), 0, sensitivity))

    return map_in_chunks(score, items, items.shape[:-1], block_elements(parts, items.shape[-1]))


def sizes_among(items: jax.Array, largest: int) -> tuple[jax.Array, int]:
    """Return a mask of the sizes up to `largest` that the subsets have, and a static bound on how many it holds."""
    sizes, most = size_of(items), min(items.shape[-1], largest)
    return membership(sizes, most + 1), max(1, min(sizes.size, most + 1))


def total_quality(log_quality: jax.Array, items: jax.Array, log_c: jax.Array | float = 0.0) -> jax.Array:
    """Return Σ (log_quality[i] + log_c) over each subset, `[...]`. `log_c` is a scalar, or one for each subset."""
    own = entries_of(log_quality, items) + jnp.asarray(log_c)[..., None]
    return jnp.where(items >= 0, own, 0).sum(axis=-1)


@compiled
def log_dets(parts: Parts | Pairwise, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log det L over each subset, qualities included, and an estimate of its error."""
    schur = schur_module_for(parts)
    elements = schur.elements(parts, items.shape[-1], 1)
    minors, errors = map_in_chunks(lambda subset: schur.log_minor(parts, subset), items, items.shape[:-1], elements)
    if parts.log_quality is None:
        return minors, errors
    quality = total_quality(parts.log_quality, items)
    return minors + quality, jnp.where(quality > -jnp.inf, errors, 0)
