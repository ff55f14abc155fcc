"""What a form gives at one level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.graded.core import Core
from jndpp.numerics import linalg


class Coins(NamedTuple):
    """The probabilities `[M]` that each item does and does not come up through the diagonal."""

    heads: jax.Array
    tails: jax.Array


class Marginal(NamedTuple):
    """Y is the union of independent `coins` and a draw from the marginal kernel F W Fᵀ.

    Attributes:
        log_normalizer: log det(I + L); NaN for an invalid kernel.
        columns: `[M, n]`; F is `columns @ turn`, left unmultiplied so that a further rotation costs nothing.
            Both are None on the M×M side, where F is the identity.
        turn: `[n, n]`.
        inner: W, `[n, n]`, accurate also in its small entries; None for the identity.
        spectrum: `[n, n]`, W Fᵀ F up to rounding. One of its two factors is the identity.
        coins: None where there is no diagonal, or W includes it.
        core: gives W at lower levels; None if W is the identity.
    """

    log_normalizer: jax.Array
    columns: jax.Array | None
    turn: jax.Array | None
    inner: jax.Array | None
    spectrum: jax.Array
    coins: Coins | None
    core: Core | None

    def basis(self) -> jax.Array:
        """F."""
        if self.columns is None or self.turn is None:
            return linalg.identity_like(self.spectrum)
        return self.columns @ self.turn

    def features(self) -> jax.Array:
        """G, such that the whole marginal kernel is diag(heads) + G W Gᵀ."""
        if self.coins is None:
            return self.basis()
        tails = self.coins.tails
        return self.basis() * jnp.where(tails > 0, jnp.sqrt(linalg.positive_or_one(tails)), 0)[:, None]

    def times_inner(self, matrix: jax.Array) -> jax.Array:
        return matrix if self.inner is None else matrix @ self.inner

    def size_moments(self) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance of a sample's size."""
        if self.coins is None:
            # Clipping keeps rounding error from hiding certain items, should a search overshoot.
            probs = jnp.diagonal(self.spectrum)
            mean = linalg.with_tangent(jnp.clip(probs, 0, 1).sum(), probs.sum())
            return mean, mean - (self.spectrum * self.spectrum.T).sum()
        (heads, tails), features = self.coins, self.features()
        mixed = self.times_inner(features)
        probs, small = (mixed * features).sum(axis=1), mixed.T @ features
        return (heads + probs).sum(), (heads * tails + probs * (1 - 2 * heads)).sum() - (small * small.T).sum()
