"""`condition`: the kernel of the other items, given that some are in the sample and some are out."""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.data.subsets import Subsets
from jndpp.inference.components import log_normalizers
from jndpp.inference.schur import Block, factorized, over_items, tolerance
from jndpp.inference.scores import Components, Prepared, Scorer
from jndpp.kernels.kernel import Kernel
from jndpp.kernels.masks import as_subsets_or_masks, batch_shape, is_selected, is_valid_selection, numbers_of
from jndpp.kernels.mixture import Mixture, Process, shared_kernel
from jndpp.kernels.similarity import SimilarityKernel
from jndpp.kernels.sources import Conditioned
from jndpp.kernels.subsets import PADDING, entries_of, size_of, take
from jndpp.numerics import linalg
from jndpp.numerics.door import door, in_round_shapes
from jndpp.numerics.loops import map_requests
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_traced, summary
from jndpp.numerics.status import Fault, Status, fault, first_of, raise_for
from jndpp.numerics.wide import split, widen


def condition(kernel: Process, *, include: Subsets | None = None, exclude: Subsets | None = None) -> Process:
    """The kernel of the other items, given that Y holds all of `include` and none of `exclude`.

    For the w items A of `include`, that is the Schur complement L − L_{·A} L_A⁻¹ L_{A·}. It costs O((M + d) dw) for
    features, and w rows and O(Mw²) for a `SimilarityKernel`. A mixture also gets new weights, in O(CMd²).

    The result has the same M, with zero rows for the named items. It does not exist where det L_A is zero: that raises,
    or gives NaN if traced. Either argument is subsets `[..., w]` or boolean masks `[..., M]`, whose leading axes give a
    batch of kernels to `vmap` over. For a `SimilarityKernel` of more than 4,096 items, a traced `include` mask may hold
    max(512, 2²⁴ / M) of them; pass more as item numbers.

    >>> kernel = jndpp.condition(jndpp.from_dense([[2, 1], [1, 2]]), include=[0])
    >>> [round(value, 3) for value in jndpp.to_dense(kernel).diagonal().tolist()]
    [0.0, 1.5]
    """
    shared = shared_kernel(kernel)
    num_items = shared.num_items
    most = num_items if isinstance(shared, Kernel) else max(512, 2**24 // num_items)
    include = numbers_of(as_subsets_or_masks("include", [] if include is None else include, num_items), most)
    exclude = as_subsets_or_masks("exclude", [] if exclude is None else exclude, num_items)
    count = math.prod(batch_shape(include=(include, 1), exclude=(exclude, 1)))
    num_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(kernel))
    num_bytes += 0 if isinstance(shared, Kernel) else 32 * include.shape[-1] * num_items
    require_memory(f"conditioning {count:,} kernels on include", count * num_bytes, (kernel, include, exclude))
    # A sample that holds an item is not empty, so `empty_prob` plays no further part.
    has_hurdle = isinstance(kernel, Mixture) and kernel.empty_prob is not None
    has_hurdle &= is_traced(include) or bool(summary(lambda _, each: (each < 0).all(axis=-1).any(), include))
    conditioned, found = in_round_shapes(
        functools.partial(_conditioned, has_hurdle=has_hurdle), kernel, include, exclude
    )
    raise_for(found, "include", include, rank=shared.size_bound)
    return conditioned


@door
def _conditioned(model: Any, include: jax.Array, exclude: jax.Array, *, has_hurdle: bool) -> tuple[Any, Fault]:
    scorer = Scorer.of(Prepared(model))
    kernel: Any = scorer.kernel
    num_items = kernel.num_items

    def for_one(include: jax.Array, exclude: jax.Array) -> tuple[Any, Fault]:
        included, excluded = is_selected(include, None, num_items), is_selected(exclude, None, num_items)
        kept = ~(included | excluded)
        result, singular = (_features_given if isinstance(kernel, Kernel) else _entries_given)(kernel, include, kept)
        result = result._replace(diagonal=None if kernel.diagonal is None else jnp.where(kept, kernel.diagonal, 0))
        # Features with no δ are conditioned on their own axes, which loses no small column.
        by_entries = not isinstance(kernel, Kernel) or kernel.diagonal is not None
        own = scorer.fault_of(include, singular, by_entries)
        # An empty `include` is no condition, even where the empty set cannot be drawn.
        own = own.where((size_of(include) > 0) | ~own.is_(Status.CART_IN_NO_COMPONENT))
        found = first_of(
            fault(~is_valid_selection(exclude, num_items), Status.BAD_REQUEST),
            fault((included & excluded).any(), Status.INCLUDED_AND_EXCLUDED, jnp.argmax(included & excluded)),
            own,
        )
        if isinstance(result, Kernel):
            result = result._replace(inner=found.nan_in(result.inner))
        else:
            result = result._replace(source=result.source._replace(kept=found.nan_in(result.source.kept)))
        if scorer.components is None:
            return result, found
        return _mixture_given(model._replace(kernel=result), scorer.components, include, has_hurdle, found)

    return map_requests(for_one, [(include, 1), (exclude, 1)], 4 * math.prod(kernel.table.shape))


def _entries_given(kernel: SimilarityKernel, subset: jax.Array, kept: jax.Array) -> tuple[Any, jax.Array]:
    """Return S given `subset`, with zero rows outside `kept`, and the item that makes its minor singular."""
    factor, singular = factorized(kernel, subset)
    block = Block.of(kernel, None)
    schur = block.given(factor)
    kept &= block.rests(schur) != 0
    source = Conditioned(kernel.source, split(schur.vectors[0], kernel.dtype), kept.astype(kernel.dtype))
    return kernel._replace(source=source), singular


def _features_given(kernel: Kernel, subset: jax.Array, kept: jax.Array) -> tuple[Any, jax.Array]:
    """Do the same for Z X Zᵀ, in which only X changes: it becomes the Schur complement on the axes of the features.

    The rows of the subset are first made axes themselves. The rank that they take is then whole columns of zeros, which
    no rounding can give back.
    """
    dtype, is_symmetric, (num_items, width) = kernel.dtype, kernel.is_symmetric, kernel.features.shape
    if is_symmetric and num_items < width:  # Z Zᵀ needs no more axes than there are items.
        features = widen(kernel.features)
        kernel = kernel._replace(features=features @ linalg.qr(lax.stop_gradient(features).T)[0])
    inner, subset, too_many = _with_few_left(kernel, subset)
    rows, added = widen(entries_of(kernel.features, subset)), kernel.added(subset)
    axes = _Axes.of(rows, linalg.equilibrium(inner), dtype)
    is_left = (added == 0) @ axes.placement == 0
    # Without a δ, only the span of the rows matters, and their axes are the best basis for it.
    rows = jnp.where((added == 0)[:, None], axes.placement, axes.features(rows, dtype) * is_left)
    small = Kernel._unchecked(rows, axes.inner(inner), added, None)
    factor, singular = factorized(small, jnp.where(subset >= 0, jnp.arange(len(subset), dtype=jnp.int32), PADDING))

    right, left = factor.on_axes(small)
    sizes = jnp.sqrt(linalg.equilibrium(small.inner) + (left**2 + right**2).sum(axis=0))
    errors, rest = tolerance(small) * sizes[:, None] * sizes, small.inner - left.T @ right
    parts = (linalg.symmetric_part,) if is_symmetric else (linalg.symmetric_part, linalg.skew_part)
    inner = jnp.asarray(sum(_zeroed(part(rest), errors) for part in parts), dtype)
    features = over_items(lambda items: axes.features(widen(take(kernel.features, items)), dtype).astype(dtype), kernel)
    result = kernel._replace(features=jnp.where(kept[:, None] & is_left, features, 0), inner=inner)
    return result, jnp.where(singular >= 0, take(subset, singular), too_many)


def _with_few_left(kernel: Kernel, subset: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return X given all but d items of `subset`, those d by rising δ, and any further item that has no δ.

    Items with a δ need no elimination, which for a mask would cost O(M³): they turn X into X (I + Zᵀ Δ⁻¹ Z X)⁻¹.
    """
    inner, width = widen(kernel.inner), kernel.features.shape[1]
    shares = kernel.added(subset) / jnp.maximum(kernel.magnitudes(subset), jnp.finfo(inner.dtype).tiny ** 0.5)
    subset = subset[jnp.argsort(lax.stop_gradient(jnp.where(subset >= 0, shares, jnp.inf)))]
    few, others = subset[:width], subset[width:]
    added = kernel.added(others)
    if len(others) and kernel.diagonal is not None:
        rows = widen(entries_of(kernel.features, others))
        inner @= linalg.inverse(jnp.eye(width) + (rows.T / linalg.positive_or_one(added)) @ rows @ inner)
    return inner, few, jnp.where(added == 0, others, PADDING).max(initial=PADDING)


class _Axes(NamedTuple):
    """A basis of the features in which w vectors, the echelon form of some rows, take the place of as many axes.

    Attributes:
        vectors: `[w, d]`, with zeros for a row that those before it span.
        placement: `[w, d]`, the axis that each replaces. On those axes they are unit upper triangular.
    """

    vectors: jax.Array
    placement: jax.Array

    @classmethod
    def of(cls, rows: jax.Array, scales: jax.Array, dtype: Any) -> Self:
        """Each row takes the axis on which it is largest, at the `scales` of X."""

        def eliminate(rows: jax.Array, index: jax.Array) -> tuple[jax.Array, Self]:
            strengths = rows[index] ** 2 * scales
            axis, has_axis = jnp.argmax(strengths), strengths.max() > 0
            vector = jnp.where(has_axis, rows[index] / jnp.where(has_axis, rows[index, axis], 1), 0)
            change, placement = rows[:, axis, None] * vector, widen(has_axis & (jnp.arange(len(vector)) == axis))
            return _flushed(rows - change, jnp.abs(change), dtype), cls(vector, placement)

        return lax.scan(eliminate, rows, jnp.arange(len(rows)))[1]

    def features(self, rows: jax.Array, dtype: Any) -> jax.Array:
        triangle = self.placement @ self.vectors.T + jnp.diag(~self.placement.any(axis=1))
        coordinates = rows @ linalg.solve_lower(triangle, self.placement).T
        others = _flushed(rows - coordinates @ self.vectors, jnp.abs(coordinates) @ jnp.abs(self.vectors), dtype)
        return jnp.where(self.placement.any(axis=0), coordinates @ self.placement, others)

    def inner(self, inner: jax.Array) -> jax.Array:
        for _ in ("rows", "columns"):
            inner = (inner + self.placement.T @ ((self.vectors - self.placement) @ inner)).T
        return inner


def _flushed(differences: jax.Array, terms: jax.Array, dtype: Any) -> jax.Array:
    """Return differences of features, with zeros for those that the rounding of their `terms` to `dtype` explains."""
    return _zeroed(differences, 2 * float(np.finfo(dtype).eps) * terms)


def _zeroed(values: jax.Array, errors: jax.Array) -> jax.Array:
    """Return `values` with exact zeros for those within their `errors`, and with all their derivatives."""
    return values - lax.stop_gradient(jnp.where(jnp.abs(values) <= errors, values, 0))


def _mixture_given(
    mixture: Mixture, original: Components, include: jax.Array, has_hurdle: bool, found: Fault
) -> tuple[Mixture, Fault]:
    """Return a `mixture` of the conditioned kernel with its new weights, and its odds that no other item joins.

    P(c, Y = A ∪ R) = P(c, Y = A) · det (L′_c)_R, and the sum over R is det(I + L′_c).
    """
    log_normalizer, log_nonempty, own = log_normalizers(mixture)
    joint = original.log_joint(include) + log_normalizer
    log_total = linalg.log_sum_exp(joint)
    # Where `empty_prob` is 1, the weights play no part.
    log_weights = jnp.where(log_total == -jnp.inf, mixture.log_weights, joint - linalg.finite_or_zero(log_total))
    found, log_odds = first_of(found, own), None
    if has_hurdle:
        log_empty, log_others = original.log_total(include), linalg.log_sum_exp(joint + log_nonempty)
        found = first_of(found, fault(jnp.maximum(log_empty, log_others) == -jnp.inf, Status.NOTHING_LEFT))
        log_odds = log_empty - log_others
    empty_prob = None if log_odds is None else jax.nn.sigmoid(log_odds)
    return mixture._replace(
        log_weights=found.nan_in(log_weights), empty_prob=empty_prob, _empty_log_odds=log_odds
    ), found
