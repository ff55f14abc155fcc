"""The numerator of a subset's probability, log det L_Y, for a batch of subsets Y.

A kernel is L = Q^½ S Q^½, with a similarity S and a diagonal matrix Q of qualities (Kulesza and Taskar 2012, section
3.1, whose q_i² is Q_ii). So log det L_Y = log det S_Y + Σ_{i ∈ Y} log Q_ii. The two terms are computed apart, so that
qualities of any range stay in logs.

`Parts` holds S as features, and `Pairwise` computes its entries on demand. Subsets are item numbers `[..., width]`,
with −1 as padding.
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
    """A log-determinant or log-probability for each subset, with two figures for warnings about lost digits.

    Attributes:
        values: `[...]`, the logarithms.
        condition: `[...]`, the factor by which the rounding error of the features grows in det S_Y. It is 0 where there
            is nothing to warn of, as for a determinant that counts as zero.
        sensitivity: `[...]`, the factor by which an error in the entries of S grows in det S_Y, which matters where the
            features were computed from a rounded matrix. It is about the norm of S_Y⁻¹ once S has a unit diagonal. It
            is infinite for more items than the features allow, since the matrix itself may have given those a positive
            determinant. It is 0 for a repeated item, whose determinant is surely zero.
    """

    values: jax.Array
    condition: jax.Array
    sensitivity: jax.Array

    def divided_by(self, log_normalizers: jax.Array) -> "Scored":
        """Return the same with `log_normalizers` subtracted from the values.

        If either is −inf and neither is NaN, the result is −inf. So a subset of an impossible size has probability
        zero, and not 0 / 0.
        """
        impossible = (self.values == -jnp.inf) | (log_normalizers == -jnp.inf)
        impossible &= ~jnp.isnan(self.values) & ~jnp.isnan(log_normalizers)
        return self._replace(values=jnp.where(impossible, -jnp.inf, self.values - log_normalizers))


def log_minors(parts: Parts, items: jax.Array, strict: Any) -> Scored:
    """Return log det S_Y for each subset Y in `items`. It is NaN for an item out of range.

    A determinant that is not positive gives −inf. If `strict`, so does one that is within rounding error of zero.
    """

    def score(subset: jax.Array) -> Scored:
        block = block_of(parts, subset)  # The factorisation of S_Y.
        values = jnp.where(strict & ~block.is_regular() & ~jnp.isnan(block.log_det), -jnp.inf, block.log_det)
        sensitivity = jnp.where(size_of(subset) > parts.size_bound, jnp.inf, block.sensitivity)
        condition = jnp.where(block.is_regular(), block.condition, 0)
        return Scored(values=values, condition=condition, sensitivity=jnp.where(has_repeat(subset), 0, sensitivity))

    return map_in_chunks(score, items, items.shape[:-1], block_elements(parts, items.shape[-1]))


def sizes_among(items: jax.Array, largest: int) -> tuple[jax.Array, int]:
    """Return which sizes occur among the subsets `items`, and a bound, from the shapes alone, on how many sizes do.

    The first is a mask over the sizes 0..min(width, `largest`), and larger subsets are left out. The two results tell
    `k_dpp.size_normalizers` which normalisers to compute.
    """
    sizes, most = size_of(items), min(items.shape[-1], largest)
    return membership(sizes, most + 1), max(1, min(sizes.size, most + 1))


def total_log_quality(log_quality: jax.Array, items: jax.Array, log_c: jax.Array | float = 0.0) -> jax.Array:
    """Return Σ_{i ∈ Y} (log_quality[i] + log_c) for each subset Y in `items`, `[...]`.

    That is the qualities' part of log det (cL)_Y. `log_quality` is `[M]`, and `log_c` is a scalar or `[...]`. It is
    added item by item, so that it cancels a large offset in the log-qualities before they are summed.
    """
    own = entries_of(log_quality, items) + jnp.asarray(log_c)[..., None]
    return jnp.where(items >= 0, own, 0).sum(axis=-1)


@compiled
def log_dets(parts: Parts | Pairwise, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return log det L_Y for each subset Y in `items`, and an estimate of its absolute error, both `[...]`.

    This serves the public `log_det`, which needs no normaliser. So unlike `log_minors` it also takes a `Pairwise`,
    which has entries and no features. A subset with an item of quality zero has exactly −inf, so its error is 0.
    """
    schur = schur_module_for(parts)
    elements = schur.elements(parts, items.shape[-1], 1)
    minors, errors = map_in_chunks(lambda subset: schur.log_minor(parts, subset), items, items.shape[:-1], elements)
    if parts.log_quality is None:
        return minors, errors
    quality = total_log_quality(parts.log_quality, items)
    return minors + quality, jnp.where(quality > -jnp.inf, errors, 0)
