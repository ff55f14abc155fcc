"""The two forms in which the array code takes an L-ensemble: `Parts`, and `Balanced`.

The kernel over M items with d features is

    L = Q^½ S Q^½,   with the similarity S = diag(δ) + Z X Zᵀ.

Z `[M, d]` holds the features, X `[d, d]` is the inner matrix, which need not be symmetric, δ `[M]` is an optional
diagonal, and the diagonal matrix Q holds the items' qualities. This is the decomposition into quality and similarity of
Kulesza and Taskar (2012), section 3.1, except that a quality here is the square of their q.

`Parts` holds these arrays, together with what is known of their structure before they have values, as under `jit`.
`Balanced` holds the same L rescaled, so that all the magnitude of an item is in one number, its "weight", which is kept
in logs. A "subset" `[width]` is an array of item numbers in which −1 is padding.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.kernels.kernel import Kernel, MarginalKernel, built_inner
from jndpp.kernels.subsets import entries_of, membership, rows_of
from jndpp.numerics import linalg
from jndpp.numerics.pytrees import frozen_pytree

# `with_certain` makes its items heavier than all others by the dtype's precision to the power of minus this, so that
# they are certain even if they are nearly dependent. It is a round choice: a larger one is surer, but gives larger
# log-qualities, which have fewer digits after the point.
_CERTAINTY_POWER = 4
# In a nonsymmetric kernel an item may be drawn only together with another, its partner. `with_certain` allows for
# partners whose log-weight is up to this far below the largest, and a given item that needs a lighter one may not
# become certain. It is a round choice with the same trade.
_WIDEST_RANGE = 2000.0


@frozen_pytree
class Parts:
    """The arrays of L = Q^½ (diag(δ) + Z X Zᵀ) Q^½, and what is known of their structure.

    The structure is an `inner` of None, `symmetric` and `skew_block`. `parts_of` fills it in from what the kernel's
    constructor recorded, and the public functions add what they can see in concrete values. It only spares work: a
    kernel gives the same answers and the same draws when nothing is declared. The public `Kernel` does not have it in
    its pytree, because a caller may replace the leaves of a `Kernel`, which would make it untrue.

    Attributes:
        features: Z, `[M, d]`.
        inner: X, `[d, d]`, or None for the identity.
        diagonal: δ, `[M]`, or None for zero.
        log_quality: the log of the diagonal of Q, `[M]`, or None for zero.
        symmetric: whether X is symmetric, or None if only its values can tell.
        skew_block: the square matrix C if X is known to be block diagonal with an identity and then C, and otherwise
            None. `from_factors` builds such an X, with a skew C. After `equilibrated`, C may also be the whole of X,
            and need not be skew then. A compiled program that reads only C never builds X.
        was_square: whether the features come from factorising an M×M similarity matrix. Their number d then depends on
            where that factorisation was cut off, so the choice of a sampling algorithm must not depend on d.
    """

    features: jax.Array
    inner: jax.Array | None
    diagonal: jax.Array | None
    log_quality: jax.Array | None
    symmetric: bool | None = dataclasses.field(metadata={"static": True})
    skew_block: jax.Array | None = None
    was_square: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def num_items(self) -> int:
        """M, the number of items."""
        return len(self.features)

    @property
    def dtype(self) -> np.dtype:
        return self.features.dtype

    @property
    def size_bound(self) -> int:
        """An upper bound on the size of a sample, which is the bound on the rank of L that the shapes give."""
        return min(self.features.shape) if self.diagonal is None else self.num_items

    @property
    def num_sizes(self) -> int:
        """The length of the public `size_probs`: one entry for each size from 0 to d, or to M if there is a δ."""
        return 1 + (self.features.shape[1] if self.diagonal is None else self.num_items)

    @property
    def is_plain(self) -> bool:
        """Whether L is just Z X Zᵀ, with no qualities and no diagonal."""
        return self.diagonal is None and self.log_quality is None

    def is_symmetric(self) -> jax.Array | bool:
        """Return whether X is symmetric: a Python boolean if that was declared, and else a test of its values."""
        if self.symmetric is not None:
            return self.symmetric
        if self.skew_block is not None and len(self.skew_block) < self.features.shape[1]:
            # A block that is only part of X is skew, so X is symmetric just if it is zero. This spares a transpose.
            return ~self.skew_block.any()
        return is_symmetric(lax.stop_gradient(self.inner))

    def inner_or_identity(self) -> jax.Array:
        """Return X as an array `[d, d]`, even where it is the identity."""
        return jnp.eye(self.features.shape[1], dtype=self.dtype) if self.inner is None else self.inner

    def log_qualities(self) -> jax.Array:
        """Return the log-qualities `[M]`, which are zeros if the kernel has none."""
        return jnp.zeros(self.num_items, self.dtype) if self.log_quality is None else self.log_quality

    def with_quality(self, log_quality: jax.Array) -> Self:
        """Return the kernel with `log_quality` `[M]` in place of its own log-qualities."""
        return dataclasses.replace(self, log_quality=log_quality)

    def times(self, log_factors: jax.Array) -> Self:
        """Return the kernel with `log_factors` `[M]` added to its log-qualities. A scalar log c gives the kernel cL."""
        return self.with_quality(self.log_qualities() + log_factors)

    def take(self, items: jax.Array) -> Self:
        """Return the kernel of just the subset `items` `[width]`. Padding becomes an item that is never drawn."""
        diagonal, log_quality = jax.tree.map(lambda each: entries_of(each, items), (self.diagonal, self.log_quality))
        features = rows_of(self.features, items)
        return dataclasses.replace(self, features=features, diagonal=diagonal, log_quality=log_quality)

    def with_certain(self, subset: jax.Array) -> tuple[Self, jax.Array]:
        """Return a kernel whose samples are those of L given that they contain `subset`, and the log-quality added.

        As the qualities of the items in a set A grow, P(Y) tends to P(Y given A ⊆ Y). So this raises them until the
        limit is reached to working precision. Unlike the Schur complement of L_A, the limit exists even where det L_A
        is zero, which in a nonsymmetric kernel does not rule out that a sample contains A.

        The second result is the sum over A of the increases in log-quality. For every Y ⊇ A, log det L_Y has grown by
        that much. An item of weight zero is left as it is. If no sample can contain A, some item of A stays uncertain,
        which the caller must check.
        """
        balanced = self.balanced()
        log_weights = lax.stop_gradient(balanced.log_weights())
        # The items of A must outweigh both the heaviest item and the I in I + L.
        log_top = jnp.maximum(log_weights.max(), 0)
        log_margin = -_CERTAINTY_POWER * np.log(np.finfo(self.dtype).eps).item()
        if not self.symmetric:
            # An item of A may need the lightest item as its partner, and must then make up for that one's weight too.
            log_bottom = jnp.where(log_weights > -jnp.inf, log_weights, log_top).min()
            log_range = jnp.minimum(log_top - log_bottom, _WIDEST_RANGE)
            log_margin += jnp.where(self.is_symmetric(), 0, log_range)

        is_raised, old_logs = membership(subset, self.num_items) & (log_weights > -jnp.inf), self.log_qualities()
        # These log-qualities give each item the log-weight log_top + log_margin. They replace the old ones and are not
        # reached by adding to them, since a sum with an old one such as −1e9 would round them away.
        raised_logs = log_top + log_margin - lax.stop_gradient(balanced.log_scale)
        added = jnp.where(is_raised, raised_logs - lax.stop_gradient(old_logs), 0).sum()
        # The result has the derivative of the old log-qualities, as if constants had been added to them.
        return self.with_quality(linalg.with_tangent(jnp.where(is_raised, raised_logs, old_logs), old_logs)), added

    def equilibrated(self) -> Self:
        """Return the same L with the magnitudes of X moved into the features, so that no entry of X is above 1.

        With X = diag(s) · unit · diag(s), the new features are Z · diag(s) and the new X is `unit`. A leading identity
        block of X keeps s = 1. The result has a `skew_block` unless X is declared to be the identity.
        """
        if self.inner is None:
            return self
        scales, unit = linalg.equilibrate(self.inner if self.skew_block is None else self.skew_block)
        width = len(self.inner)
        features = self.features * jnp.pad(scales, (width - len(unit), 0), constant_values=1)
        return dataclasses.replace(self, features=features, inner=linalg.after_identity(unit, width), skew_block=unit)

    def balanced(self) -> "Balanced":
        """Return the same L with no entry of X above 1, and with each item's magnitude moved into its weight."""
        parts = self.equilibrated()
        norms = linalg.row_norms(lax.stop_gradient(parts.features))
        if parts.diagonal is not None:
            norms = jnp.hypot(norms, jnp.sqrt(lax.stop_gradient(parts.diagonal)))
        log_quality, log_scale, divisors = parts.log_qualities(), 2 * jnp.log(norms), linalg.positive_or_one(norms)
        # A NaN fails this comparison too, and a negative δ has given one through its square root.
        valid = (log_quality + log_scale < jnp.inf).all()
        if parts.skew_block is not None:
            valid &= jnp.isfinite(parts.skew_block.sum())
        diagonal = None if parts.diagonal is None else parts.diagonal / divisors / divisors
        return Balanced(
            features=parts.features,
            shrink=1 / divisors,
            skew_block=parts.skew_block,
            diagonal=diagonal,
            log_quality=log_quality,
            log_scale=log_scale,
            valid=valid,
        )


class Balanced(NamedTuple):
    """The kernel L = diag(w)^½ (diag(`diagonal`) + `rows` · X · `rows`ᵀ) diag(w)^½, where only the weights w are large.

    The "length" of item i is √(|Zᵢ|² + δᵢ), for the Z of `Parts.equilibrated`. The item's features are divided by its
    length, and its weight is its quality times its squared length. Where X is the identity, the weight is L_ii.

    Attributes:
        features: `[M, d]`, the Z of `Parts.equilibrated`, not yet divided by the lengths.
        shrink: `[M]`, the reciprocal of each length, or 1 where that is zero. It has no derivative.
        skew_block: X without the identity block that it is known to start with, if any. No entry is above 1. It is None
            if X is the identity, and need not be skew if it is the whole of X.
        diagonal: `[M]`, δ divided by the squared lengths, or None.
        log_quality: `[M]`. It is kept apart from `log_scale`, for the reason given in `log_weights`.
        log_scale: `[M]`, the log of each squared length, which is −inf for a zero one. It has no derivative.
        valid: False if the kernel holds a NaN, a negative δ, or an infinity other than a log-quality of −inf.
    """

    features: jax.Array
    shrink: jax.Array
    skew_block: jax.Array | None
    diagonal: jax.Array | None
    log_quality: jax.Array
    log_scale: jax.Array
    valid: jax.Array

    @property
    def rows(self) -> jax.Array:
        """The features divided by the lengths, `[M, d]`. |row|² + `diagonal` is 1, or 0 for an item of length zero."""
        return self.features * self.shrink[:, None]

    @property
    def inner(self) -> jax.Array | None:
        """X, `[d, d]`, or None for the identity."""
        return None if self.skew_block is None else linalg.after_identity(self.skew_block, self.features.shape[1])

    def similarity(self, rows: jax.Array) -> jax.Array:
        """Return rows · X · rowsᵀ `[n, n]` for any `rows` `[n, d]`, without building X."""
        if self.skew_block is None:
            return linalg.gram(rows)
        for_identity, for_block = jnp.split(rows, [rows.shape[1] - len(self.skew_block)], axis=1)
        return linalg.gram(for_identity) + for_block @ self.skew_block @ for_block.T

    def log_weights(self, log_c: jax.Array | float = 0.0) -> jax.Array:
        """Return the log of each item's weight in the scaled kernel cL, `[M]`.

        log c is added to the log-qualities first. If it cancels a large offset in them, `log_scale` keeps its digits.
        """
        return (self.log_quality + log_c) + self.log_scale


def parts_of(kernel: Kernel | MarginalKernel) -> Parts:
    """Return the arrays of a public kernel, with the structure that its constructor recorded. No value is read."""
    log_quality = getattr(kernel, "log_quality", None)  # A `MarginalKernel` has none.
    is_block_diagonal, skew_block = built_inner(kernel)
    if is_block_diagonal and skew_block is None:  # The identity block is all of X.
        return Parts(
            features=kernel.features, inner=None, diagonal=kernel.diagonal, log_quality=log_quality, symmetric=True
        )
    return Parts(
        features=kernel.features,
        inner=kernel.inner,
        diagonal=kernel.diagonal,
        log_quality=log_quality,
        symmetric=None,
        skew_block=skew_block,
    )


def is_symmetric(inner: Any) -> Any:
    """Return whether the NumPy or JAX matrix X = `inner` is symmetric up to rounding.

    Xᵢⱼ and Xⱼᵢ may differ by the rounding error of √|Xᵢᵢ Xⱼⱼ|, which bounds both in a positive semidefinite matrix. The
    test therefore does not depend on how the features are scaled.
    """
    roots = abs(inner.diagonal()) ** 0.5
    return (abs(inner - inner.T) <= linalg.noise_level(inner) * roots[:, None] * roots).all()
