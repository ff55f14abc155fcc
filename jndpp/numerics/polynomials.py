"""The elementary symmetric polynomials e_k(λ): the sum of the products of every k of the λ.

Over the eigenvalues of L they are the normalisers of the k-DPPs (Kulesza and Taskar 2012, section 5.2.1).
"""

import jax
import jax.numpy as jnp

from jndpp.numerics import linalg
from jndpp.numerics.loops import scan


def ratios(values: jax.Array, most: int) -> tuple[jax.Array, jax.Array]:
    """Return the ratios r_k = e_k / e_{k−1} for k = 1..most, of the `values` λ ≥ 0 `[n]`.

    The first result `[most]` is over all the values. Row i of the second, `[n, most]`, is over those before number i. A
    `most` of 0 counts as 1.

    One more λ makes e_k ← e_k + λ e_{k−1} (their Algorithm 7), and so r_k ← (r_k + λ) r_{k−1} / (r_{k−1} + λ). The
    ratios stay within the range of the values, where the polynomials would overflow and their logs lose digits.
    """

    def include(earlier: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        shares = earlier[:-1] / linalg.positive_or_one(earlier[:-1] + value)
        return (earlier + value) * jnp.pad(shares, (1, 0), constant_values=1), earlier

    return scan(include, jnp.zeros(max(most, 1), values.dtype), values)


def log_elementary(values: jax.Array, most: int) -> jax.Array:
    """Return log e_k of the `values` `[n]` for k = 0..most, `[most + 1]`."""
    return jnp.pad(jnp.cumsum(linalg.safe_log(ratios(values, most)[0][:most])), (1, 0))
