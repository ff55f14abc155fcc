"""Probabilities of subsets and of items."""

from typing import Any

import jax
import jax.numpy as jnp

from jndpp.inference.sizes import log_size_weights
from jndpp.kernels.canonical import Frame, find_frame, rebase
from jndpp.kernels.kernel import Kernel, MarginalKernel
from jndpp.kernels.minors import log_minor
from jndpp.kernels.subsets import Subsets, as_subsets, compact, has_repeat, in_range, rows_of, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled, map_in_chunks


def log_prob(kernel: Kernel, items: Subsets, *, fixed_size: bool = False) -> jax.Array:
    """log P(Y = items), exactly and with no jitter. Costs O(Md² + d³) once and O(width · d²) a subset.

    Args:
        kernel: the kernel.
        items: subsets `[..., width]`, or ragged lists.
        fixed_size: normalise over the subsets of the same size only.

    Returns:
        `[...]`. It is −inf for a repeated item, more items than the rank or a determinant ≤ 0; a subset that is
        impossible only up to rounding may get a very low value instead. A traced item out of range gives NaN.

    >>> kernel = jndpp.from_features(jnp.eye(2))
    >>> jnp.exp(jndpp.log_prob(kernel, [[0], [0, 1], [1, 1]])).round(3).tolist()
    [0.25, 0.25, 0.0]
    """
    frame = find_frame(kernel)
    return log_prob_in_frame(kernel, frame, as_subsets("items", items, kernel.num_items), fixed_size=bool(fixed_size))


def log_normalizer(kernel: Kernel) -> jax.Array:
    """log det(I + L), the log of det(L_Y) summed over all subsets. Costs O(Md² + d³).

    >>> round(float(jnp.exp(jndpp.log_normalizer(jndpp.from_features(jnp.eye(3))))), 3)
    8.0
    """
    return _log_normalizer(kernel, find_frame(kernel))


def marginal_kernel(kernel: Kernel) -> MarginalKernel:
    """K = L (I + L)⁻¹ in low-rank form, by the Woodbury identity. Costs O(Md² + d³).

    Its features `[M, d]` are those of `kernel` made orthonormal, since in float32 the originals would lose accuracy.

    >>> jndpp.to_dense(jndpp.marginal_kernel(jndpp.from_features([[1.0]]))).tolist()
    [[0.5]]
    """
    return marginal_in_frame(kernel, find_frame(kernel))


def inclusion_probs(kernel: Kernel) -> jax.Array:
    """P(i ∈ Y) for every item, as `[M]`. Costs O(Md² + d³).

    >>> jndpp.inclusion_probs(jndpp.from_features([[1.0], [0.0]])).tolist()
    [0.5, 0.0]
    """
    return _diagonal(marginal_kernel(kernel))


def log_marginal(kernel: Kernel, items: Subsets) -> jax.Array:
    """log P(items ⊆ Y) for subsets `[..., width]`, as `[...]`. Costs and edge cases are those of `log_prob`.

    >>> round(float(jnp.exp(jndpp.log_marginal(jndpp.from_features(jnp.eye(3)), [0, 2]))), 3)
    0.25
    """
    frame = find_frame(kernel)
    return _log_minors(marginal_in_frame(kernel, frame), frame.rank, as_subsets("items", items, kernel.num_items))


@compiled
def log_prob_in_frame(kernel: Kernel, frame: Frame, items: Any, *, fixed_size: bool) -> jax.Array:
    minors = _log_minors(kernel, frame.rank, items)
    if fixed_size:
        normalizers = log_size_weights(kernel, frame).at[size_of(items)].get(mode="clip")
    else:
        normalizers = _log_normalizer(kernel, frame)
    impossible = (minors == -jnp.inf) | (normalizers == -jnp.inf)
    return jnp.where(impossible & ~jnp.isnan(minors) & ~jnp.isnan(normalizers), -jnp.inf, minors - normalizers)


@compiled
def marginal_in_frame(kernel: Kernel, frame: Frame) -> MarginalKernel:
    features, inner, gram = rebase(kernel, frame)
    woodbury = linalg.inverse(linalg.identity_like(inner) + inner @ gram) @ inner
    return MarginalKernel._unchecked(features, woodbury)


@compiled
def _log_normalizer(kernel: Kernel, frame: Frame) -> jax.Array:
    _, inner, gram = rebase(kernel, frame)
    return linalg.log_det(linalg.identity_like(inner) + inner @ gram)


@compiled
def _diagonal(marginal: MarginalKernel) -> jax.Array:
    probs = ((marginal.features @ linalg.symmetric_part(marginal.inner)) * marginal.features).sum(axis=1)
    return linalg.with_tangent(jnp.clip(probs, 0, 1), probs)


@compiled
def _log_minors(kernel: Kernel | MarginalKernel, rank: jax.Array, items: jax.Array) -> jax.Array:
    num_features = len(kernel.inner)
    width = min(items.shape[-1], num_features)

    def log_minor_of(subset: jax.Array) -> jax.Array:
        subset = compact(subset, width)
        return log_minor(rows_of(kernel.features, subset), subset >= 0, kernel.inner)

    minors = map_in_chunks(log_minor_of, items, items.shape[:-1], 8 * width * num_features)
    minors = jnp.where(has_repeat(items) | (size_of(items) > rank), -jnp.inf, minors)
    return jnp.where(in_range(items, kernel.num_items) & jnp.isfinite(kernel.inner).all(), minors, jnp.nan)
