"""Any kernel, through the graded forms: with qualities or a diagonal, with more features than items, or used once."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.levels import find_level
from jndpp.inference.size_weights import size_weights
from jndpp.inference.views.subsets import Scored, log_minors, total_quality
from jndpp.kernels.graded import Marginal, form_of, marginal_at
from jndpp.kernels.kernel import MarginalKernel
from jndpp.kernels.minors import block_elements, can_contain, with_unit_padding
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import compact, in_range, rows_of, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled, cond, map_in_chunks

# A minor of K whose inverse, at a unit diagonal, has larger entries than this has lost too many digits.
_MAX_GROWTH = 300


class Weighted(NamedTuple):
    parts: Parts

    def largest(self) -> int:
        return self.parts.largest

    @compiled
    def log_prob(self, items: jax.Array, *, fixed_size: bool) -> Scored:
        scored = log_minors(self.parts, items, strict=True)
        levels, normalizers = self.by_size(items) if fixed_size else (0.0, self.log_normalizer())
        weighted = scored.values + total_quality(self.parts.qualities(), items, levels)
        return scored._replace(values=weighted).divided_by(normalizers)

    def by_size(self, items: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For each subset a level, and the log of the normaliser over subsets of its size at that level."""
        sizes, most = size_of(items), min(items.shape[-1], self.parts.largest)
        wanted = jnp.zeros(most + 1, bool).at[sizes].set(True, mode="drop")
        weights = size_weights(self.parts, wanted, max(1, min(sizes.size, most + 1)))
        return weights.levels.at[sizes].get(mode="clip"), weights.values.at[sizes].get(mode="clip")

    @compiled
    def log_marginal(self, items: jax.Array) -> jax.Array:
        """A minor of K where that is accurate, and otherwise a ratio of normalisers, at the cost of one a subset."""
        marginal, flat = self._marginal(), items.reshape(-1, items.shape[-1])
        features = marginal.features()

        def quickly(subset: jax.Array) -> tuple[jax.Array, jax.Array]:
            possible = can_contain(lax.stop_gradient(self.parts), subset)
            value, accurate = _log_minor(marginal, features, compact(subset, min(len(subset), self.parts.largest)))
            return jnp.where(possible, value, -jnp.inf), accurate | ~possible

        @jax.checkpoint
        def surely(subset: jax.Array) -> jax.Array:
            forced, added = self.parts.forcing(subset)
            view = Weighted(forced)
            held = (rows_of(view.inclusion_probs()[:, None], subset)[:, 0] > 0.99) | (subset < 0)
            return jnp.where(held.all(), view.log_normalizer() - added - marginal.log_normalizer, -jnp.inf)

        def choose(entry: tuple[jax.Array, ...]) -> jax.Array:
            subset, value, accurate = entry
            return cond(accurate, lambda: value, lambda: surely(subset))

        estimates = map_in_chunks(quickly, flat, flat.shape[:1], block_elements(self.parts, items.shape[-1]))
        values = lax.map(choose, (flat, *estimates)).reshape(items.shape[:-1])
        return jnp.where(in_range(items, self.parts.num_items) & ~jnp.isnan(marginal.log_normalizer), values, jnp.nan)

    @compiled
    def log_normalizer(self) -> jax.Array:
        return self._marginal().log_normalizer

    @compiled
    def marginal(self) -> MarginalKernel:
        marginal = self._marginal()
        inner = _nan_with(marginal, marginal.times_inner(linalg.identity_like(marginal.spectrum)))
        spare = self.parts.features.shape[1] - len(inner)  # The result has as many features as the kernel.
        heads = None if marginal.coins is None else marginal.coins.heads
        return MarginalKernel._unchecked(
            jnp.pad(marginal.features(), ((0, 0), (0, spare))), jnp.pad(inner, (0, spare)), heads
        )

    @compiled
    def inclusion_probs(self) -> jax.Array:
        marginal = self._marginal()
        probs = (marginal.times_inner(marginal.features()) * marginal.features()).sum(axis=1)
        probs = probs if marginal.coins is None else probs + marginal.coins.heads
        return _nan_with(marginal, linalg.with_tangent(jnp.clip(probs, 0, 1), probs))

    @compiled
    def expected_size(self) -> jax.Array:
        return self.inclusion_probs().sum()

    @compiled
    def size_probs(self) -> jax.Array:
        marginal, parts = self._marginal(), self.parts
        mean, variance = lax.stop_gradient(marginal.size_moments())
        # By Bernstein's bound, the probabilities of the other sizes underflow.
        depth = -math.log(jnp.finfo(parts.dtype).tiny)
        reach = jnp.sqrt(2 * depth * jnp.maximum(variance, 0)) + 4 * depth / 3
        wanted = jnp.abs(jnp.arange(parts.largest + 1) - mean) <= reach
        probs = jnp.exp(size_weights(parts, wanted, len(wanted)).logs() - marginal.log_normalizer)
        return _nan_with(marginal, jnp.pad(probs, (0, parts.num_sizes - len(probs))))

    @compiled
    def level_for(self, size: jax.Array) -> jax.Array:
        """log c, at which c·L has this mean size; NaN unless that lies strictly between 0 and the rank."""
        parts, size = self.parts, size.astype(self.parts.dtype)
        form, eps = form_of(parts, parts.largest), float(jnp.finfo(parts.dtype).eps)
        level = find_level(form, size, parts.largest, lambda variance: eps**0.5 * variance + 4 * eps * size)
        # Only the next size up shows that a whole number is below the rank.
        beyond = find_level(form, jnp.floor(size) + 0.5, parts.largest, lambda _: jnp.array(0.45))
        # One Newton step polishes the root, and gives it the derivative of the implicit function.
        mean, variance = marginal_at(form, level.value).size_moments()
        correction = (size - mean) / lax.stop_gradient(jnp.maximum(variance, eps**0.5))
        return jnp.where((size > 0) & level.found & beyond.found, level.value + correction, jnp.nan)

    def _marginal(self) -> Marginal:
        return marginal_at(form_of(self.parts), jnp.zeros((), self.parts.dtype))


def _nan_with(marginal: Marginal, values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(marginal.log_normalizer), jnp.nan, values)


def _log_minor(marginal: Marginal, features: jax.Array, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log det K over a subset, and whether it is accurate."""
    rows = rows_of(features, items)
    heads = (
        jnp.zeros(len(items), rows.dtype)
        if marginal.coins is None
        else rows_of(marginal.coins.heads[:, None], items)[:, 0]
    )
    minor = with_unit_padding(marginal.times_inner(rows) @ rows.T + jnp.diag(heads), items >= 0)
    terms = jnp.abs(rows) if marginal.inner is None else jnp.abs(rows) @ jnp.abs(marginal.inner)
    magnitudes = lax.stop_gradient((terms * jnp.abs(rows)).sum(axis=1) + heads + (items < 0))
    usable = magnitudes > jnp.finfo(rows.dtype).tiny ** 0.5
    roots = jnp.sqrt(jnp.where(usable, magnitudes, 1))
    log_det, inverse = linalg.log_det_and_inverse(minor / roots[:, None] / roots)
    return log_det + 2 * jnp.log(roots).sum(), usable.all() & (log_det > -jnp.inf) & (
        jnp.abs(inverse).max() < _MAX_GROWTH
    )
