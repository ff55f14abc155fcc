"""Conditioning a kernel on items that are in, and on items that are out."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.inference.components import ComponentFactors, Components, component_factors
from jndpp.inference.schur import Schur, require_exists, schur_of
from jndpp.kernels.build import with_stored_inner
from jndpp.kernels.kernel import Kernel, largest_size
from jndpp.kernels.masks import as_selection, is_sound, mask_of, numbers_of
from jndpp.kernels.minors import bilinear
from jndpp.kernels.mixture import Mixture, Process, shared_kernel
from jndpp.kernels.parts import parts_of
from jndpp.kernels.rounding import in_round_shapes
from jndpp.kernels.subsets import PADDING, Subsets, has_repeat
from jndpp.numerics import linalg
from jndpp.numerics.checks import is_traced
from jndpp.numerics.devices import compiled, cond, map_in_chunks, scan
from jndpp.numerics.memory import require_memory

_BLOCK = 128


def condition(kernel: Process, *, include: Subsets | None = None, exclude: Subsets | None = None) -> Process:
    """The kernel of the other items, given that Y holds all of `include` and none of `exclude`. Costs O(Md + wd²).

    For A = `include`, that is the Schur complement L − L_{·A} L_A⁻¹ L_{A·}.

    The result has the same M, with zero rows for the named items. Subsets `[..., w]` with leading axes give a batch of
    kernels to `vmap` over. It does not exist where det L over `include` is zero: that raises, or gives NaN if traced.
    A mixture also gets new weights, which costs O(CMd²). Either argument may be a boolean mask `[..., M]`.

    >>> kernel = jndpp.condition(jndpp.from_dense([[2, 1], [1, 2]]), include=[0])
    >>> [round(value, 3) for value in jndpp.to_dense(kernel).diagonal().tolist()]
    [0.0, 1.5]
    """
    shared = shared_kernel(kernel)
    include = numbers_of(
        as_selection("include", [] if include is None else include, kernel.num_items), largest_size(shared)
    )
    exclude = as_selection("exclude", [] if exclude is None else exclude, kernel.num_items)
    try:
        shape = np.broadcast_shapes(include.shape[:-1], exclude.shape[:-1])
    except ValueError:
        raise ValueError(f"include {include.shape} and exclude {exclude.shape} differ in their leading axes") from None
    require_memory(
        f"a batch of {math.prod(shape):,} conditioned kernels",
        math.prod(shape) * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(kernel)),
        (kernel, include, exclude),
    )
    conditioned, exists, disjoint = in_round_shapes(
        _condition, (with_stored_inner(shared), component_factors(kernel)), include, exclude
    )
    if not is_traced(disjoint) and not np.asarray(disjoint).all():
        raise ValueError("include and exclude name the same item, which has probability zero")
    require_exists("include", include, exists, largest_size(shared))
    return conditioned


@compiled
def _condition(
    whole: tuple[Kernel, ComponentFactors | None], include: jax.Array, exclude: jax.Array
) -> tuple[Any, jax.Array, jax.Array]:
    (kernel, factors), shape = whole, np.broadcast_shapes(include.shape[:-1], exclude.shape[:-1])

    def condition_one(named: tuple[jax.Array, jax.Array]) -> tuple[Any, jax.Array, jax.Array]:
        included, excluded = (mask_of(subset, kernel.num_items) for subset in named)
        (inner, exists), disjoint = _inner_given(kernel, named[0]), ~(included & excluded).any()
        valid = exists & disjoint & is_sound(named[1], kernel.num_items)
        conditioned = kernel._replace(
            features=jnp.where((included | excluded)[:, None], 0, kernel.features),
            inner=jnp.where(valid, inner, jnp.nan),
            diagonal=None if kernel.diagonal is None else jnp.where(included | excluded, 0, kernel.diagonal),
        )
        if factors is None:
            return conditioned, exists, disjoint
        # A component's weight is now that of the included items alone, times all the ways to go on from them.
        log_posterior, held = factors.log_posterior(named[0])
        ways = Components(parts_of(conditioned), factors.log_quality, log_posterior).log_normalizers()
        log_weights = jnp.where(held, log_posterior + ways - linalg.log_sum_exp(log_posterior + ways), jnp.nan)
        return Mixture._unchecked(conditioned, factors.log_quality, log_weights), exists & held, disjoint

    named = tuple(jnp.broadcast_to(subset, (*shape, subset.shape[-1])) for subset in (include, exclude))
    return map_in_chunks(condition_one, named, shape, kernel.features.size)


def _inner_given(kernel: Kernel, subset: jax.Array) -> tuple[jax.Array, jax.Array]:
    """X given the subset, and whether that exists.

    With a diagonal a subset may be as wide as the catalogue, as a traced mask is, so it is taken a block at a time.
    """

    def given(inner: jax.Array, items: jax.Array) -> tuple[jax.Array, jax.Array]:
        schur = schur_of(parts_of(kernel._replace(inner=inner)), items)
        return _conditional_inner(inner, schur), schur.exists

    block = max(_BLOCK, kernel.features.shape[1])
    if kernel.diagonal is None or len(subset) <= 2 * block:
        return given(kernel.inner, subset)

    @jax.checkpoint
    def include(inner: jax.Array, items: jax.Array) -> tuple[jax.Array, jax.Array]:
        return cond((items != PADDING).any(), lambda: given(inner, items), lambda: (inner, jnp.array(True)))

    # Items with no diagonal may exist only in pairs, so they go first, and together. There can be at most d of them.
    ordered = subset[jnp.argsort(jnp.where(subset >= 0, kernel.diagonal[subset] > 0, 2))]
    blocks = jnp.pad(ordered, (0, -len(subset) % block), constant_values=PADDING).reshape(-1, block)
    inner, exist = scan(include, kernel.inner, blocks)
    return inner, exist.all() & ~has_repeat(subset)


def _conditional_inner(inner: jax.Array, schur: Schur) -> jax.Array:
    """X − left · right, as a congruence of X, which rounding cannot make indefinite."""
    (scales, unit), basis, added = linalg.equilibrate(inner), schur.block.basis, schur.block.added
    left = schur.left / scales[:, None]
    oblique = linalg.identity_like(unit) - left @ basis
    if added is None:
        # The included rows are its null vectors, and are projected out once more so that no rounding counts as rank.
        clean = bilinear(oblique - basis.T @ (basis @ oblique), unit)
    else:
        clean = bilinear(oblique, unit) + linalg.symmetric_part(left @ added @ left.T)
    real = jnp.maximum(jnp.abs(clean).max(axis=0), jnp.abs(clean).max(axis=1)) > linalg.noise_level(unit)
    return linalg.with_tangent(clean * (real * scales)[:, None] * (real * scales), inner - schur.left @ schur.right)
