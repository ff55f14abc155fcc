"""A kernel as the array code sees it: its arrays, and what is known of its structure before they have values.

`Parts` is L = Q^½ S Q^½, the decomposition into quality and similarity of Kulesza and Taskar (2012), section 3.1, where
Q holds the squares of their q. `Balanced` is the same L with rows of unit length and all its scale in logs. Here and in
the other modules, a "constant" is an array that carries no derivative.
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

# In a nonsymmetric kernel an item may be drawn only together with another, its partner. `with_certain` allows for
# partners whose log-weight is up to this far below the top, and lighter ones count as banned. It is a round choice: a
# wider range makes the new log-qualities larger, and so coarser.
_WIDEST_RANGE = 2000.0


@frozen_pytree
class Parts:
    """L = Q^½ S Q^½ with the similarity S = diag(δ) + Z X Zᵀ.

    The constructors and the front door declare the structure. It only spares work: a kernel gives the same answers and
    the same draws when nothing is declared. It is no part of a `Kernel`'s pytree, whose leaves a caller may change.

    Attributes:
        features: Z, `[M, d]`.
        inner: X, `[d, d]`, or None for the identity.
        diagonal: δ, `[M]`, or None for zero.
        log_quality: the log of the diagonal of Q, `[M]`, or None for zero.
        symmetric: whether X is symmetric, or None if only its values can tell.
        skew_block: the rest of an X that is known to start with an identity block. A program that reads only this never
            builds X.
        was_square: whether the features stand for an M×M matrix, so that their number must not decide how to draw.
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
        return len(self.features)

    @property
    def dtype(self) -> np.dtype:
        return self.features.dtype

    @property
    def largest(self) -> int:
        """An upper bound on the size of a sample, from the shapes alone."""
        return min(self.features.shape) if self.diagonal is None else self.num_items

    @property
    def num_sizes(self) -> int:
        """The length of `size_probs`."""
        return 1 + (self.features.shape[1] if self.diagonal is None else self.num_items)

    @property
    def is_plain(self) -> bool:
        """Whether L is just Z X Zᵀ."""
        return self.diagonal is None and self.log_quality is None

    def is_symmetric(self) -> jax.Array | bool:
        """Return whether X is symmetric: a Python boolean if that was declared, and else a test of its values."""
        if self.symmetric is not None:
            return self.symmetric
        if self.skew_block is not None and len(self.skew_block) < self.features.shape[1]:
            return ~self.skew_block.any()  # It is D − Dᵀ from `from_factors`, and this spares a transpose.
        return is_symmetric(lax.stop_gradient(self.inner))

    def inner_or_identity(self) -> jax.Array:
        return jnp.eye(self.features.shape[1], dtype=self.dtype) if self.inner is None else self.inner

    def qualities(self) -> jax.Array:
        """Return the log-qualities `[M]`, which are zeros if the kernel has none."""
        return jnp.zeros(self.num_items, self.dtype) if self.log_quality is None else self.log_quality

    def with_quality(self, log_quality: jax.Array) -> Self:
        return dataclasses.replace(self, log_quality=log_quality)

    def times(self, log_factors: jax.Array) -> Self:
        """Return the kernel with `log_factors` added to its log-qualities: `[M]`, or a scalar log c for cL."""
        return self.with_quality(self.qualities() + log_factors)

    def take(self, items: jax.Array) -> Self:
        """Return the kernel restricted to `items` `[width]`, in which padding is an item of probability zero."""
        diagonal, log_quality = jax.tree.map(lambda each: entries_of(each, items), (self.diagonal, self.log_quality))
        features = rows_of(self.features, items)
        return dataclasses.replace(self, features=features, diagonal=diagonal, log_quality=log_quality)

    def with_certain(self, subset: jax.Array) -> tuple[Self, jax.Array]:
        """Return the kernel in which every sample holds `subset` `[width]`, and the total log-quality added.

        As the qualities of a set A grow, P(Y) tends to P(Y given A ⊆ Y). Unlike the Schur complement, that limit exists
        even where det L_A is zero.
        """
        balanced = self.balanced()
        weights = lax.stop_gradient(balanced.log_weights())
        top = jnp.maximum(weights.max(), 0)
        # Enough for nearly dependent items, and for one that can only come with the lightest as its partner.
        # The factor eps⁻⁴ is a round choice: a larger one is surer, and makes the new log-qualities coarser.
        margin = -4 * np.log(np.finfo(self.dtype).eps).item()
        if not self.symmetric:
            spread = jnp.minimum(top - jnp.where(weights > -jnp.inf, weights, top).min(), _WIDEST_RANGE)
            margin += jnp.where(self.is_symmetric(), 0, spread)
        # The new qualities are set and not added, since a boost of 1e9 would round them away.
        chosen, old = membership(subset, self.num_items) & (weights > -jnp.inf), self.qualities()
        heavy = top + margin - lax.stop_gradient(balanced.log_scale)
        added = jnp.where(chosen, heavy - lax.stop_gradient(old), 0).sum()
        return self.with_quality(linalg.with_tangent(jnp.where(chosen, heavy, old), old)), added

    def equilibrated(self) -> Self:
        """Return the same L with the scale of X moved into the features, so that no entry of X is above 1."""
        if self.inner is None:
            return self
        scales, unit = linalg.equilibrate(self.inner if self.skew_block is None else self.skew_block)
        width = len(self.inner)
        features = self.features * jnp.pad(scales, (width - len(unit), 0), constant_values=1)
        return dataclasses.replace(self, features=features, inner=linalg.after_identity(unit, width), skew_block=unit)

    def balanced(self) -> "Balanced":
        """Return the same L with X equilibrated, and the length of each row moved into its `log_scale`."""
        parts = self.equilibrated()
        norms = linalg.row_norms(lax.stop_gradient(parts.features))
        if parts.diagonal is not None:
            norms = jnp.hypot(norms, jnp.sqrt(lax.stop_gradient(parts.diagonal)))
        log_quality, log_scale, divisors = parts.qualities(), 2 * jnp.log(norms), linalg.positive_or_one(norms)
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
    """A kernel with all its scale in logs: the weight of item i is exp(log_quality + log_scale).

    Attributes:
        features: `[M, d]`.
        shrink: `[M]`, constant; the factor that turns each of them into one of `rows`.
        skew_block: X, with no entry above 1, less any identity block that it starts with; None if that is all of it.
        diagonal: `[M]`, δ times the square of `shrink`, or None.
        log_quality: `[M]`. It stays apart so that a scale can cancel a large offset before any digit is lost.
        log_scale: `[M]`, constant; the log of the squared length that each row had, with its δ. −inf for a zero row.
        valid: False if the kernel holds a NaN, an infinity or a negative diagonal.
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
        """The scaled features, `[M, d]`. Together with the root of its `diagonal`, each has unit length or is zero."""
        return self.features * self.shrink[:, None]

    @property
    def inner(self) -> jax.Array | None:
        """X, `[d, d]`, or None for the identity."""
        return None if self.skew_block is None else linalg.after_identity(self.skew_block, self.features.shape[1])

    def similarity(self, rows: jax.Array) -> jax.Array:
        """Return rows · X · rowsᵀ `[n, n]` for any `rows` `[n, d]`, without building X."""
        if self.skew_block is None:
            return linalg.gram(rows)
        plain, mixed = jnp.split(rows, [rows.shape[1] - len(self.skew_block)], axis=1)
        return linalg.gram(plain) + mixed @ self.skew_block @ mixed.T

    def log_weights(self, log_c: jax.Array | float = 0.0) -> jax.Array:
        """The log of each item's weight in the scaled kernel cL, `[M]`."""
        return (self.log_quality + log_c) + self.log_scale


def parts_of(kernel: Kernel | MarginalKernel) -> Parts:
    """The kernel with the structure that its constructor declared."""
    log_quality, (built, skew_block) = getattr(kernel, "log_quality", None), built_inner(kernel)
    if built and skew_block is None:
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
    """Return whether a NumPy or JAX matrix is symmetric, to within the rounding error that its diagonal suggests."""
    roots = abs(inner.diagonal()) ** 0.5
    return (abs(inner - inner.T) <= linalg.noise_level(inner) * roots[:, None] * roots).all()
