"""Probabilities under one L-ensemble, P(Y) = det(L_Y) / det(I + L) (Kulesza and Taskar 2012, section 2.2).

The marginal kernel K = L (I + L)⁻¹ gives P(A ⊆ Y) = det(K_A). A k-DPP has the normaliser e_k of `k_dpp.py`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference import eigenvalues
from jndpp.inference.k_dpp import SizeNormalizers, log_size_normalizer, size_normalizers
from jndpp.inference.scale import find_scale
from jndpp.inference.views.subsets import Scored, log_minors, sizes_among, total_quality
from jndpp.kernels.kernel import WIDEST_STORED, MarginalKernel
from jndpp.kernels.marginal import Marginal, form_of, marginal_at
from jndpp.kernels.minors import block_elements, can_contain, with_unit_padding
from jndpp.kernels.orthonormal import Orthonormal, is_wide, marginal_in_basis
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import compact, entries_of, in_range, rows_of, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import cond, map_in_chunks, rarely

# A minor of K whose inverse, at a unit diagonal, has larger entries than this has lost too many digits.
_MAX_GROWTH = 300


def needs_basis(parts: Parts, even_for_the_identity: bool) -> bool:
    """Whether to find K from an orthonormal basis, in a few products, and not by pivots, which take a pass each.

    The pivots of `kernels/marginal/` serve any kernel, and seldom take long unless there is an X.
    """
    return parts.is_plain and not is_wide(parts) and (parts.inner is not None or even_for_the_identity)


def _question(method: Callable[..., Any], optimization: int = 1) -> Callable[..., Any]:
    """Compile a method of `Ensemble`. It is asked again without the orthonormal basis where that may miss rows."""
    program = compiled(method, optimization)

    @functools.wraps(method)
    def ask(view: "Ensemble", *arrays: Any, **static: Any) -> Any:
        def with_basis(view: Ensemble) -> Any:
            return program(view, *arrays, **static)

        if view.orthonormal is None:
            return with_basis(view)
        return rarely(view.orthonormal.may_miss_rows, lambda view: with_basis(Ensemble(view.parts)), with_basis, view)

    return ask


class Ensemble(NamedTuple):
    """A kernel, and its `orthonormal` basis if it `needs_basis`."""

    parts: Parts
    orthonormal: Orthonormal | None = None

    def log_prob(self, items: jax.Array, *, fixed_size: bool) -> Scored:
        """Return log det L_Y − log det(I + L) for each subset Y in `items` `[..., width]`.

        If `fixed_size`, return the k-DPP's log det L_Y − log e_k, where k is the subset's own size.
        """
        score = _log_prob_of_one if items.ndim == 1 else _log_prob_of_many
        return score(self, items, fixed_size=fixed_size)

    def _log_prob(self, items: jax.Array, *, fixed_size: bool) -> Scored:
        log_c: Any = 0.0
        if not fixed_size:
            normalizers = self._marginal().log_normalizer
        else:  # Each size has its own scale c, and e_k is that of cL.
            by_size = self._size_normalizers(*sizes_among(items, self.parts.largest))
            log_c, normalizers = (each.at[size_of(items)].get(mode="clip") for each in by_size)
        scored = self._log_minors(self.parts, items)
        weighted = scored.values + total_quality(self.parts.qualities(), items, log_c)
        return scored._replace(values=weighted).divided_by(normalizers)

    @_question
    def log_marginal(self, items: jax.Array) -> jax.Array:
        """Return log P(A ⊆ Y), `[...]`, for each subset A in `items` `[..., width]`.

        It is log det K_A where that is accurate, and otherwise a ratio of normalisers, which costs one more
        normaliser for each such subset.
        """
        marginal, flat = self._marginal(), items.reshape(-1, items.shape[-1])
        features = marginal.features()
        if self.orthonormal is not None:
            minors = self._log_minors(Parts(features, marginal.inner, None, None, None), items)
            return _nan_with(marginal, minors.values)

        def by_minor(subset: jax.Array) -> tuple[jax.Array, jax.Array]:
            possible = can_contain(lax.stop_gradient(self.parts), subset)
            value, accurate = _log_minor(marginal, features, compact(subset, min(len(subset), self.parts.largest)))
            return jnp.where(possible, value, -jnp.inf), accurate | ~possible

        @jax.checkpoint
        def by_ratio_of_normalizers(subset: jax.Array) -> jax.Array:
            certain, added = self.parts.with_certain(subset)
            view = Ensemble(certain)
            all_included = (entries_of(view.inclusion_probs(), subset) > 0.99) | (subset < 0)
            return jnp.where(all_included.all(), view.log_normalizer() - added - marginal.log_normalizer, -jnp.inf)

        def choose(entry: tuple[jax.Array, ...]) -> jax.Array:
            subset, value, accurate = entry
            return cond(accurate, lambda: value, lambda: by_ratio_of_normalizers(subset))

        estimates = map_in_chunks(by_minor, flat, flat.shape[:1], block_elements(self.parts, items.shape[-1]))
        values = lax.map(choose, (flat, *estimates)).reshape(items.shape[:-1])
        return jnp.where(in_range(items, self.parts.num_items) & ~jnp.isnan(marginal.log_normalizer), values, jnp.nan)

    @_question
    def log_normalizer(self) -> jax.Array:
        return self._marginal().log_normalizer

    @_question
    def marginal(self) -> MarginalKernel:
        marginal = self._marginal()
        inner = _nan_with(marginal, marginal.times_inner(linalg.identity_like(marginal.dual_marginal)))
        spare = self.parts.features.shape[1] - len(inner)  # The result has as many features as the kernel, if it can.
        spare *= self.parts.features.shape[1] <= WIDEST_STORED
        features = jnp.pad(marginal.features(), ((0, 0), (0, spare)))
        return MarginalKernel._unchecked(features, jnp.pad(inner, (0, spare)), marginal.bernoulli_probs)

    @_question
    def inclusion_probs(self) -> jax.Array:
        marginal = self._marginal()
        probs = marginal.diagonal()
        return _nan_with(marginal, linalg.with_tangent(jnp.clip(probs, 0, 1), probs))

    @compiled
    def inclusion_probs_at(self, size: Any, *, most: int) -> tuple[jax.Array, jax.Array]:
        """Return log e_k for k = `size`, and P(i ∈ Y given |Y| = k) `[M]`, its gradient in the log-qualities.

        `most` is a static bound on `size`.
        """

        def log_e(log_quality: jax.Array) -> jax.Array:
            return log_size_normalizer(self.parts.with_quality(log_quality), size, most)

        value, probs = jax.value_and_grad(log_e)(self.parts.qualities())
        probs = jnp.where(size == 0, 0, probs)
        return value, jnp.where(value > -jnp.inf, linalg.with_tangent(jnp.clip(probs, 0, 1), probs), jnp.nan)

    @_question
    def size_probs(self) -> jax.Array:
        """Return P(|Y| = k) = e_k / det(I + L) for each size k."""

        def by_eigenvalues(view: Ensemble) -> jax.Array:
            return jnp.exp(eigenvalues.log_size_weights(view._core(), normalized=True))

        def by_transform(view: Ensemble) -> jax.Array:
            return view.scaled_size_probs(0.0)

        if self.orthonormal is None:
            return by_transform(self)
        return eigenvalues.where_available(by_eigenvalues, by_transform, self)

    @compiled
    def scaled_size_probs(self, log_factor: Any) -> jax.Array:
        """Return P(|Y| = k) · exp(`log_factor`), `[num_sizes]`. The factor is applied in logs, before underflow."""
        marginal, parts = self._marginal(), self.parts
        mean, variance = lax.stop_gradient(marginal.size_moments())
        # By Bernstein's bound, the probabilities of the other sizes underflow.
        depth = -math.log(jnp.finfo(parts.dtype).tiny)
        reach = jnp.sqrt(2 * depth * jnp.maximum(variance, 0)) + 4 * depth / 3
        wanted = jnp.abs(jnp.arange(parts.largest + 1) - mean) <= reach
        logs = size_normalizers(parts, wanted, len(wanted)).logs() - marginal.log_normalizer
        probs = jnp.exp(jnp.minimum(logs + log_factor, 1))
        return _nan_with(marginal, jnp.pad(probs, (0, parts.num_sizes - len(probs))))

    @compiled
    def log_scale_for(self, size: jax.Array) -> jax.Array:
        """log c, at which c·L has this mean size; NaN unless that lies strictly between 0 and the rank."""
        parts, size = self.parts, size.astype(self.parts.dtype)
        form, eps = form_of(parts, parts.largest), float(jnp.finfo(parts.dtype).eps)
        log_c = find_scale(form, size, parts.largest, lambda variance: eps**0.5 * variance + 4 * eps * size)
        # Only the next size up shows that a whole number is below the rank.
        beyond = find_scale(form, jnp.floor(size) + 0.5, parts.largest, lambda _: jnp.array(0.45))
        # One Newton step polishes the root, and gives it the derivative of the implicit function.
        mean, variance = marginal_at(form, log_c.value).size_moments()
        correction = (size - mean) / lax.stop_gradient(jnp.maximum(variance, eps**0.5))
        return jnp.where((size > 0) & log_c.found & beyond.found, log_c.value + correction, jnp.nan)

    def _marginal(self) -> Marginal:
        if self.orthonormal is not None:
            return marginal_in_basis(self.parts, self.orthonormal)
        return form_of(self.parts).at(0.0)

    def _size_normalizers(self, wanted: jax.Array, at_most: int) -> SizeNormalizers:
        def by_eigenvalues(view: Ensemble, _: jax.Array) -> SizeNormalizers:
            log_e = eigenvalues.log_size_weights(view._core(), normalized=False)[: len(wanted)]
            return SizeNormalizers(jnp.zeros_like(log_e), log_e)

        def by_transform(view: Ensemble, wanted: jax.Array) -> SizeNormalizers:
            return size_normalizers(view.parts, wanted, at_most)

        if self.orthonormal is None:
            return by_transform(self, wanted)
        return eigenvalues.where_available(by_eigenvalues, by_transform, self, wanted)

    def _core(self) -> jax.Array:
        assert self.orthonormal is not None
        return self.orthonormal.core()

    def _log_minors(self, parts: Parts, items: jax.Array) -> Scored:
        if self.orthonormal is None:
            return log_minors(parts, items, strict=True)
        values, condition, sensitivity = log_minors(parts, items, strict=False)
        too_large = (size_of(items) > self.orthonormal.rank) & ~jnp.isnan(values)
        # Finding the basis has given any warning about the condition number.
        return Scored(jnp.where(too_large, -jnp.inf, values), jnp.zeros_like(condition), sensitivity)


# One subset of a small kernel takes milliseconds, so optimising its program would pay only after hundreds of calls.
_log_prob_of_one, _log_prob_of_many = _question(Ensemble._log_prob, optimization=0), _question(Ensemble._log_prob)


def _nan_with(marginal: Marginal, values: jax.Array) -> jax.Array:
    """Return `values`, or NaN if the normaliser of `marginal` is NaN."""
    return jnp.where(jnp.isnan(marginal.log_normalizer), jnp.nan, values)


def _log_minor(marginal: Marginal, features: jax.Array, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log det K over a subset, and whether it is accurate."""
    rows, probs = rows_of(features, items), marginal.bernoulli_probs
    bernoulli_probs = jnp.zeros(len(items), rows.dtype) if probs is None else entries_of(probs, items)
    minor = with_unit_padding(marginal.times_inner(rows) @ rows.T + jnp.diag(bernoulli_probs), items >= 0)
    terms = jnp.abs(rows) if marginal.inner is None else jnp.abs(rows) @ jnp.abs(marginal.inner)
    magnitudes = lax.stop_gradient((terms * jnp.abs(rows)).sum(axis=1) + bernoulli_probs + (items < 0))
    usable = magnitudes > jnp.finfo(rows.dtype).tiny ** 0.5
    roots = jnp.sqrt(jnp.where(usable, magnitudes, 1))
    log_det, inverse = linalg.log_det_and_inverse(minor / roots[:, None] / roots)
    accurate = usable.all() & (log_det > -jnp.inf) & (jnp.abs(inverse).max() < _MAX_GROWTH)
    return log_det + 2 * jnp.log(roots).sum(), accurate
