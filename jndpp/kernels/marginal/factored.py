"""The marginal kernel K at one scale, in factored form, and the moments that follow from it.

K = diag(p) + G W Gᵀ with G = diag(1 − p)^½ F, where p comes from the diagonal of L and F W Fᵀ from its low-rank part.
P(S ⊆ Y) = det K_S (Kulesza and Taskar 2012, section 2.1).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.marginal.scaled import ScaledMatrix
from jndpp.numerics import linalg


class Bernoulli(NamedTuple):
    """The probabilities `[M]` that the diagonal alone does and does not bring each item into a sample."""

    p: jax.Array
    not_p: jax.Array


class Marginal(NamedTuple):
    """Y is the union of the independent items of the `bernoulli` part and a draw from the marginal kernel F W Fᵀ.

    Attributes:
        log_normalizer: log det(I + L); NaN for an invalid kernel.
        columns: `[M, n]`; F is `columns @ transform`, left unmultiplied so that a further rotation costs nothing.
            Both are None in the primal form, where F is the identity and n is M.
        transform: `[n, n]`, or None for the identity.
        inner: W, `[n, n]`, accurate also in its small entries; None for the identity.
        dual_marginal: `[n, n]`, the matrix W Fᵀ F up to rounding, which has the nonzero eigenvalues of F W Fᵀ.
        bernoulli: None where there is no diagonal, or W includes it.
        core: the matrix whose `solve` gave W, and gives it at lower scales too; None if W was found otherwise.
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
        return self.basis() * jnp.where(not_p > 0, jnp.sqrt(linalg.positive_or_one(not_p)), 0)[:, None]

    def times_inner(self, matrix: jax.Array) -> jax.Array:
        """Return `matrix` `[..., n]` times W."""
        return matrix if self.inner is None else matrix @ self.inner

    def diagonal(self) -> jax.Array:
        """Return the inclusion probabilities K_ii = P(i ∈ Y), `[M]`. A skew part would add only rounding error."""
        if self.columns is None and self.inner is not None:
            return linalg.diagonal_of(self.inner)
        features = self.features()
        mixed = features if self.inner is None else features @ linalg.symmetric_part(self.inner)
        return (mixed * features).sum(axis=1) + (0 if self.bernoulli is None else self.bernoulli.p)

    def size_moments(self) -> tuple[jax.Array, jax.Array]:
        """Return the mean and the variance of a sample's size: tr K, and tr K − tr K²."""
        if self.bernoulli is None:
            # Clipping keeps rounding error from hiding certain items, should a search overshoot.
            probs = linalg.diagonal_of(self.dual_marginal)
            mean = linalg.with_tangent(jnp.clip(probs, 0, 1).sum(), probs.sum())
            return mean, mean - (self.dual_marginal * self.dual_marginal.T).sum()
        (p, not_p), features = self.bernoulli, self.features()
        mixed = self.times_inner(features)
        probs, small = (mixed * features).sum(axis=1), mixed.T @ features
        return (p + probs).sum(), (p * not_p + probs * (1 - 2 * p)).sum() - (small * small.T).sum()
