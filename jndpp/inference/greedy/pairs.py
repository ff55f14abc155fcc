"""Finding two items to add together, when a greedy search on a nonsymmetric kernel finds no single item to add.

Let Y be the items taken so far, and A the Schur complement of the similarity given Y, with its items scaled to order
one. Each of the M items has a "weight" w_i, its quality times that scale. Adding item i multiplies det L_Y by the
"gain" w_i A_ii. All those gains may be zero while larger sets still have a positive probability, as for a kernel with
only a skew-symmetric part.

The symmetric part of A is positive semidefinite, so it is zero if its diagonal is. A is then skew-symmetric, and the
gain of a pair {i, j} is w_i w_j (A_ii A_jj − A_ij A_ji) = w_i w_j A_ij². We call |A_ij| the "link" between i and j.

The similarity is Z X Zᵀ + diag(δ), for features Z `[M, d]`, a matrix X and an optional diagonal δ. Conditioning on Y
replaces X by a matrix X', so that A = Z X' Zᵀ off the diagonal. With a δ, each item of Y has one more feature √δ_i on
an axis of its own. X' then has those axes too, and the rows of all other items are zero along them.

Finding the best pair would take all M² links. One row of A takes only O(Md), so this file
reads a few rows and returns a good pair, which need not be the best.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.inference.greedy.features import FeatureResiduals
from jndpp.inference.greedy.rules import Rules
from jndpp.kernels.parts import Balanced
from jndpp.numerics import linalg
from jndpp.numerics.loops import while_loop

# The number of random vectors that estimate the lengths of the rows of A. It is a round choice: the estimate only
# decides where the search for a pair starts, so a rough one will do.
_NUM_PROBES = 8


class _Attempt(NamedTuple):
    """The state of the search for an item that has a partner.

    Attributes:
        partner: the best partner j of the last item tried.
        log_value: log(w_j · link²) for those two items; −inf if that item had no partner.
        untried: the mask `[M]` of the items that are still to be tried.
    """

    partner: jax.Array
    log_value: jax.Array
    untried: jax.Array


def good_pair(
    kernel: Balanced, residuals: FeatureResiduals, log_weights: jax.Array, rules: Rules, given_left: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return two items `[2]` with a large gain together, and the log of that gain, which is −inf if none was found.

    It starts from the item whose row of A seems longest, allowing for its weight. That item's best partner is the
    second item of the pair, and the best partner of the second is the first.

    Args:
        kernel: the kernel, whose `rows` Z `[M, d]` are the scaled features.
        residuals: what the search holds of Y. It has the matrix X' for which A = Z X' Zᵀ.
        log_weights: `[M]`, log w_i.
        rules: which items may be taken. The two items of the pair must fit its quotas and budget together.
        given_left: the mask `[M]` of the items that the caller requires in the result and that are not yet taken. While
            there are any, the pair holds one of them, and a given partner is preferred for it.
    """
    assert residuals.oblique is not None  # This part of the residuals holds X', and exists if X is not the identity.
    rows, noise = kernel.rows, linalg.noise_level(kernel.rows)
    # The rounding error of A_ij is taken to be noise · error_scales[i] · error_scales[j]. `magnitudes` is the total
    # size of the terms that were summed to give A_ii, and the 1 is for the rounding of the features themselves.
    error_scales = jnp.sqrt(1 + residuals.oblique.magnitudes)
    # An item can be in a pair if it may be taken, has a positive weight, and has features outside the span of those of
    # Y, which `residuals` marks by a positive `floors`. The first item of the pair must also be `eligible`, which means
    # that it is a given item if any is left.
    can_join = (rules.allowed | given_left) & (residuals.floors > 0) & (log_weights > -jnp.inf)
    eligible = can_join & (given_left | ~given_left.any())

    def skew_links(vectors: jax.Array) -> jax.Array:
        """Return Z · (the skew-symmetric part of X') · Vᵀ, `[M, n]`, for the `vectors` V `[n, d]`.

        For the features of an item, that is the item's column of A.
        """
        # V is zero along the axes that X' has for δ.
        padded = jnp.pad(vectors, ((0, 0), (0, residuals.basis.shape[1] - rows.shape[1])))
        by_transpose, by_inner = residuals.times_inner(kernel, padded)  # V X'ᵀ and V X'
        return rows @ (by_transpose - by_inner)[:, : rows.shape[1]].T / 2

    def strongest(strengths: jax.Array, allowed: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the `allowed` item with the largest w_i · `strengths[i]`², and the log of that value."""
        logs = jnp.where(allowed, log_weights + 2 * jnp.log(strengths), -jnp.inf)
        return jnp.argmax(logs).astype(jnp.int32), logs.max()

    def partner(item: jax.Array, allowed: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the best partner j of `item` among the `allowed`, a given one if possible, and log(w_j · link²)."""
        links = jnp.abs(skew_links(rows[item][None])[:, 0])
        allowed &= (links > noise * error_scales * error_scales[item]) & (jnp.arange(len(rows)) != item)
        # The partner must still fit the quotas and the budget once `item` is taken. Given items are counted already.
        allowed &= rules.after(item, counts=~given_left[item]).allowed | given_left
        return strongest(links, jnp.where((allowed & given_left).any(), allowed & given_left, allowed))

    # For a standard normal vector g, the mean square of (A g)_i is the squared length of row i of A. So a few such
    # vectors estimate the lengths of all rows at once. The key is fixed, and the numbers are drawn item by item, so
    # that padding the catalogue changes none of them.
    probes = jax.random.normal(jax.random.key(0, impl="threefry2x32"), (len(rows), _NUM_PROBES), rows.dtype)
    combinations = (probes.T * can_join) @ rows
    lengths = jnp.linalg.norm(skew_links(combinations), axis=1)
    # A dot product over d features is rounded by about the noise times a typical entry of `combinations`.
    is_above_noise = lengths > noise * error_scales * jnp.linalg.norm(combinations) / rows.shape[1] ** 0.5

    def try_strongest(last: _Attempt) -> _Attempt:
        """Look for a partner of the untried item with the longest weighted row."""
        strong, log_weighted_length = strongest(lengths, last.untried)
        second, log_value = partner(strong, can_join)
        log_value = jnp.where(log_weighted_length > -jnp.inf, log_value, -jnp.inf)
        return _Attempt(partner=second, log_value=log_value, untried=last.untried.at[strong].set(False))

    start = _Attempt(partner=jnp.int32(0), log_value=jnp.array(-jnp.inf, rows.dtype), untried=eligible & is_above_noise)
    if rules.has_limits:  # A quota or the budget may rule out every partner of an item, so others are tried.
        found = while_loop(lambda last: (last.log_value == -jnp.inf) & last.untried.any(), try_strongest, start)
    else:
        found = try_strongest(start)
    first, log_first_value = partner(found.partner, eligible)
    pair = jnp.stack([first, found.partner])
    return pair, jnp.where(found.log_value > -jnp.inf, log_first_value + log_weights[found.partner], -jnp.inf)
