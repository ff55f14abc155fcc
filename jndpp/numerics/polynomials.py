"""The elementary symmetric polynomials e_k(λ): the sum of the products of every k of the values λ, with e_0 = 1.

Over the eigenvalues of an L-ensemble, e_k is the normaliser of its k-DPP (Kulesza and Taskar 2012, section 5.2.1).
Their Algorithm 7 includes the values one at a time: one more λ turns e_k into e_k + λ e_{k−1}. The polynomials soon
overflow, and their logs lose digits, so this module keeps the ratios r_k = e_k / e_{k−1} instead. Dividing the update
of e_k by that of e_{k−1} gives

    r_k ← (r_k + λ) · r_{k−1} / (r_{k−1} + λ) for k ≥ 2, and r_1 ← r_1 + λ.

No ratio exceeds r_1, the sum of the values, and nothing is subtracted. r_k is 0 while fewer than k values are positive.
"""

import jax
import jax.numpy as jnp

from jndpp.numerics import linalg
from jndpp.numerics.loops import scan


def ratios(values: jax.Array, most: int) -> tuple[jax.Array, jax.Array]:
    """Return the ratios r_1, ..., r_most of the `values` λ ≥ 0 `[n]`, both for all values and for every prefix.

    The first result, `[most]`, is for all n values. Row i of the second, `[n, most]`, is for `values[:i]`. A `most` of
    0 counts as 1.
    """

    def include(earlier: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Update the ratios `earlier` with one more value, and record them as they were."""
        shares = earlier[:-1] / linalg.positive_or_one(earlier[:-1] + value)
        return (earlier + value) * jnp.pad(shares, (1, 0), constant_values=1), earlier

    return scan(include, jnp.zeros(max(most, 1), values.dtype), values)


def log_elementary(values: jax.Array, most: int) -> jax.Array:
    """Return log e_k of the `values` `[n]` for k = 0, ..., most, `[most + 1]`, from e_k = r_1 ⋯ r_k."""
    of_all_values, _ = ratios(values, most)
    return jnp.pad(jnp.cumsum(linalg.safe_log(of_all_values[:most])), (1, 0))
