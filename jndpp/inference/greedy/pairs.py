"""The step for a nonsymmetric kernel in which no single item has a positive gain, as when it has only a skew part."""

import jax
import jax.numpy as jnp

from jndpp.inference.greedy.features import FeatureResiduals
from jndpp.kernels.parts import Balanced
from jndpp.numerics import linalg

_NUM_PROBES = 8


def good_pair(
    kernel: Balanced,
    residuals: FeatureResiduals,
    log_weights: jax.Array,
    is_open: jax.Array,
    eligible: jax.Array,
    pending: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Two items with a large conditional |L_ij|, and the log of their gain, in O(Md).

    It starts from a strong row of L, and takes that row's best partner and then the partner's best.
    """
    assert residuals.oblique is not None
    rows, noise, roots = kernel.rows, linalg.noise_level(kernel.rows), jnp.sqrt(1 + residuals.oblique.magnitudes)
    is_open &= (residuals.floors > 0) & (log_weights > -jnp.inf)

    def skew_links(vectors: jax.Array) -> jax.Array:
        padded = jnp.pad(vectors, ((0, 0), (0, residuals.basis.shape[1] - rows.shape[1])))
        down, across = residuals.times_inner(kernel, padded)
        return rows @ (down - across)[:, : rows.shape[1]].T / 2

    def strongest(strengths: jax.Array, allowed: jax.Array) -> tuple[jax.Array, jax.Array]:
        logs = jnp.where(allowed, log_weights + 2 * jnp.log(strengths), -jnp.inf)
        return jnp.argmax(logs).astype(jnp.int32), logs.max()

    def partner(item: jax.Array, allowed: jax.Array) -> tuple[jax.Array, jax.Array]:
        links = jnp.abs(skew_links(rows[item][None])[:, 0])
        allowed &= is_open & (links > noise * roots * roots[item]) & (jnp.arange(len(rows)) != item)
        return strongest(links, jnp.where((allowed & pending).any(), allowed & pending, allowed))

    # A few random combinations of the columns of L estimate the length of every row at once.
    probes = jax.random.normal(jax.random.key(0, impl="threefry2x32"), (_NUM_PROBES, len(rows)), rows.dtype) * is_open
    combinations = probes @ rows
    lengths = jnp.linalg.norm(skew_links(combinations), axis=1)
    real = lengths > noise * roots * jnp.linalg.norm(combinations) / rows.shape[1] ** 0.5
    strong, strength = strongest(lengths, eligible & is_open & real)
    second, link = partner(strong, is_open)
    first, gain = partner(second, eligible)
    return jnp.stack([first, second]), jnp.where(strength + link > -jnp.inf, gain + log_weights[second], -jnp.inf)
