"""The marginal kernel K of an L-ensemble over M items in factored form, and the moments that follow from it.

A sample Y contains a set S with probability det K_S (Kulesza and Taskar 2012, section 2.1). Where L is a diagonal plus
a matrix of low rank, Y is the union of two independent sets, as `bernoulli.py` derives:

- the "Bernoulli part", which holds each item i independently with probability pᵢ;
- a sample of a DPP with the marginal kernel F W Fᵀ, for F `[M, n]` and W `[n, n]`, where either F has orthonormal
  columns or W is the identity.

Together they have K = diag(p) + G W Gᵀ, with G = diag(1 − p)^½ F. Without a Bernoulli part, K is just F W Fᵀ.

In the "dual form", n is the number of features. In the "primal form", n is M, F is the identity and W is K itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.marginal.scaled import ScaledMatrix
from jndpp.numerics import linalg


class Bernoulli(NamedTuple):
    """The Bernoulli part of a sample.

    Attributes:
        p: `[M]`, the probability that it holds each item.
        not_p: `[M]`, 1 − p. It is computed separately, so that it keeps its digits where p is near 1.
    """

    p: jax.Array
    not_p: jax.Array


class Marginal(NamedTuple):
    """The marginal kernel K = diag(p) + G W Gᵀ of an L-ensemble L, and its normaliser.

    Attributes:
        log_normalizer: log det(I + L), or NaN for an invalid kernel.
        columns: `[M, n]`, or None in the primal form. F is `columns @ transform`. The two are kept apart so that a
            caller who needs F times another n×n matrix pays for only one product with M rows.
        transform: `[n, n]`, or None for the identity.
        inner: W, `[n, n]`, accurate also in its small entries, or None for the identity.
        dual_marginal: `[n, n]`, W FᵀF. It has the same nonzero eigenvalues as F W Fᵀ, and so determines the
            distribution of that DPP's sample size. Entries below the dtype's precision may be lost.
        bernoulli: the Bernoulli part, or None if L has no diagonal or W already includes it.
        core: the n×n matrix A for which W = A (I + A)⁻¹, or None if W was computed in another way. It is held as a
            `ScaledMatrix`, with its magnitudes in logs. Its method `solve` also gives the W of cA, for any c ≤ 1: it
            was prepared for the entries that are large at c = 1, and a larger c could make others large.
    """

    log_normalizer: jax.Array
    columns: jax.Array | None
    transform: jax.Array | None
    inner: jax.Array | None
    dual_marginal: jax.Array
    bernoulli: Bernoulli | None
    core: ScaledMatrix | None

    @property
    def bernoulli_probs(self) -> jax.Array | None:
        """The probabilities p `[M]`, or None if there is no Bernoulli part."""
        return None if self.bernoulli is None else self.bernoulli.p

    def basis(self) -> jax.Array:
        """Return F, `[M, n]`."""
        if self.columns is None:
            return linalg.identity_like(self.dual_marginal)
        return self.columns if self.transform is None else self.columns @ self.transform

    def features(self) -> jax.Array:
        """Return G `[M, n]`, such that the whole marginal kernel is diag(p) + G W Gᵀ."""
        if self.bernoulli is None:
            return self.basis()
        not_p = self.bernoulli.not_p
        # The square root is kept away from zero, where its derivative is infinite.
        return self.basis() * jnp.where(not_p > 0, jnp.sqrt(linalg.positive_or_one(not_p)), 0)[:, None]

    def times_inner(self, matrix: jax.Array) -> jax.Array:
        """Return `matrix` `[..., n]` times W."""
        return matrix if self.inner is None else matrix @ self.inner

    def diagonal(self) -> jax.Array:
        """Return the inclusion probabilities K_ii = P(i ∈ Y), `[M]`."""
        if self.columns is None and self.inner is not None:
            return linalg.diagonal_of(self.inner)
        features = self.features()
        # The skew part of W adds nothing to the diagonal but rounding error, so it is left out.
        times_inner = features if self.inner is None else features @ linalg.symmetric_part(self.inner)
        return (times_inner * features).sum(axis=1) + (0 if self.bernoulli is None else self.bernoulli.p)

    def size_moments(self) -> tuple[jax.Array, jax.Array]:
        """Return the mean and the variance of a sample's size, which are tr K and tr K − tr K²."""
        if self.bernoulli is None:
            # The powers of `dual_marginal` have the same traces as those of K. Its diagonal entries lie between 0 and
            # 1, since it is K written in an orthonormal basis. But rounding can push them far outside if the kernel is
            # scaled very high. So the mean has the value of the clipped sum, with the derivative of the plain one.
            diagonal = linalg.diagonal_of(self.dual_marginal)
            mean = linalg.with_tangent(jnp.clip(diagonal, 0, 1).sum(), diagonal.sum())
            return mean, mean - (self.dual_marginal * self.dual_marginal.T).sum()

        # With q the diagonal of G W Gᵀ, tr K = Σ (p + q) and tr K² = Σ (p² + 2pq) + tr (Wᵀ GᵀG)².
        (p, not_p), features = self.bernoulli, self.features()
        times_inner = self.times_inner(features)  # G W
        q = (times_inner * features).sum(axis=1)
        dual = times_inner.T @ features  # Wᵀ GᵀG
        mean = (p + q).sum()
        return mean, (p * not_p + q * (1 - 2 * p)).sum() - (dual * dual.T).sum()
