"""The step for a nonsymmetric kernel in which no single item has a positive gain, as when it has only a skew part.

The conditional kernel then has a zero diagonal and is skew, so the gain of a pair {i, j} is L_ij².
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.inference.greedy.features import FeatureResiduals
from jndpp.inference.greedy.rules import Rules
from jndpp.kernels.parts import Balanced
from jndpp.numerics import linalg
from jndpp.numerics.loops import while_loop

_NUM_PROBES = 8


class _Attempt(NamedTuple):
    """The best `partner` of the last item tried, the log of their `link`, and the items `[M]` that are `untried`."""

    partner: jax.Array
    link: jax.Array
    untried: jax.Array


def good_pair(
    kernel: Balanced, residuals: FeatureResiduals, log_weights: jax.Array, rules: Rules, given_left: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Two items that the `rules` allow together and that have a large |L_ij|, and the log of their gain, in O(Md).

    It starts from a strong row of L, and takes that row's best partner and then the partner's best. While any given
    items are `given_left`, the pair holds one of them, or two if it can.
    """
    assert residuals.oblique is not None
    rows, noise, roots = kernel.rows, linalg.noise_level(kernel.rows), jnp.sqrt(1 + residuals.oblique.magnitudes)
    is_open = (rules.allowed | given_left) & (residuals.floors > 0) & (log_weights > -jnp.inf)
    eligible = is_open & (given_left | ~given_left.any())

    def skew_links(vectors: jax.Array) -> jax.Array:
        padded = jnp.pad(vectors, ((0, 0), (0, residuals.basis.shape[1] - rows.shape[1])))
        down, across = residuals.times_inner(kernel, padded)
        return rows @ (down - across)[:, : rows.shape[1]].T / 2

    def strongest(strengths: jax.Array, allowed: jax.Array) -> tuple[jax.Array, jax.Array]:
        logs = jnp.where(allowed, log_weights + 2 * jnp.log(strengths), -jnp.inf)
        return jnp.argmax(logs).astype(jnp.int32), logs.max()

    def partner(item: jax.Array, allowed: jax.Array) -> tuple[jax.Array, jax.Array]:
        links = jnp.abs(skew_links(rows[item][None])[:, 0])
        allowed &= (links > noise * roots * roots[item]) & (jnp.arange(len(rows)) != item)
        allowed &= rules.after(item, ~given_left[item]).allowed | given_left
        return strongest(links, jnp.where((allowed & given_left).any(), allowed & given_left, allowed))

    # A few random combinations of the columns of L estimate the length of every row at once. They are drawn item by
    # item, so that padding the catalogue changes none of them.
    probes = jax.random.normal(jax.random.key(0, impl="threefry2x32"), (len(rows), _NUM_PROBES), rows.dtype)
    combinations = (probes.T * is_open) @ rows
    lengths = jnp.linalg.norm(skew_links(combinations), axis=1)
    real = lengths > noise * roots * jnp.linalg.norm(combinations) / rows.shape[1] ** 0.5

    def try_strongest(last: _Attempt) -> _Attempt:
        strong, strength = strongest(lengths, last.untried)
        second, link = partner(strong, is_open)
        link = jnp.where(strength > -jnp.inf, link, -jnp.inf)
        return _Attempt(partner=second, link=link, untried=last.untried.at[strong].set(False))

    none = _Attempt(partner=jnp.int32(0), link=jnp.array(-jnp.inf, rows.dtype), untried=eligible & real)
    if rules.has_limits:  # A quota or the budget may rule out every partner of a strong row.
        found = while_loop(lambda last: (last.link == -jnp.inf) & last.untried.any(), try_strongest, none)
    else:
        found = try_strongest(none)
    first, gain = partner(found.partner, eligible)
    pair = jnp.stack([first, found.partner])
    return pair, jnp.where(found.link > -jnp.inf, gain + log_weights[found.partner], -jnp.inf)
