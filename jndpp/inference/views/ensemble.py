"""Probabilities under one L-ensemble, P(Y) = det(L_Y) / det(I + L) (Kulesza and Taskar 2012, section 2.2).

The marginal kernel K = L (I + L)⁻¹ gives P(A ⊆ Y) = det(K_A). The k-DPP, which is the L-ensemble given |Y| = k, has the
normaliser e_k = Σ det(L_Y) over the subsets of size k.

The kernel is a `Parts`: L = Q^½ (diag(δ) + Z X Zᵀ) Q^½ over M items, with features Z `[M, d]`, an inner matrix X that
need not be symmetric, and optional diagonal qualities Q and diagonal δ. `parts.size_bound` bounds the size of a sample
by the shapes alone. Subsets are item numbers `[..., width]`, with −1 as padding.

K and log det(I + L) come as a `Marginal`, which holds K = diag(p) + G W Gᵀ: p is `bernoulli_probs` or absent, G is
`features()`, and W is `inner`. Its log-normaliser is NaN for an invalid kernel. There are two ways to compute it:

- The general way, `form_of(parts).at(log_c)`, serves cL for any kernel and any scale c. It first eliminates the items
  of large weight, one at a time and with a pass over all the items for each.
- A kernel with no Q and no δ can be written L = U C Uᵀ, with orthonormal columns in U and a d×d "core" C. This
  `Orthonormal` basis takes a few matrix products, and also gives the rank of L and, through C, its eigenvalues.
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
from jndpp.inference.views.subsets import Scored, log_minors, sizes_among, total_log_quality
from jndpp.kernels.kernel import WIDEST_STORED, MarginalKernel
from jndpp.kernels.marginal import Marginal, form_of, marginal_at
from jndpp.kernels.minors import block_elements, can_contain, with_unit_padding
from jndpp.kernels.orthonormal import Orthonormal, is_wide, marginal_in_basis
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import compact, entries_of, in_range, rows_of, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import cond, map_in_chunks, rarely

# Rounding errors in K_A reach log det K_A multiplied by the entries of its inverse. `_log_marginal_minor` trusts a
# minor while those are below this, which keeps each product near 4e-5 in float32. It is a round choice: a lower one
# sends more subsets to the slower ratio of normalisers.
_MAX_GROWTH = 300
# An item whose quality was raised to make it certain must then have an inclusion probability above this round value.
_CERTAIN = 0.99
# `log_scale_for` shows that the rank exceeds a whole number n by finding a scale whose mean size is within this of
# n + ½. Any value below ½ would show that.
_RANK_TEST_TOLERANCE = 0.45


def needs_basis(parts: Parts, even_for_the_identity: bool) -> bool:
    """Return whether an `Ensemble` of this kernel should be given an orthonormal basis.

    The kernel must have no Q and no δ, and not so many more features than items that a d×d factorisation is wasteful.
    Where X is the identity, the general way seldom takes long, so the basis is then used only if the caller asks for it
    with `even_for_the_identity`.
    """
    return parts.is_plain and not is_wide(parts) and (parts.inner is not None or even_for_the_identity)


def _question(method: Callable[..., Any], optimization: int = 1) -> Callable[..., Any]:
    """Return a method of `Ensemble` compiled at XLA's `optimization` level, with a fallback for an unreliable basis.

    An orthonormal basis can mistake rows of Z that are far shorter than the others for rounding error, and its flag
    `may_miss_rows` says when it may have. The method is then run on the same kernel without the basis.
    """
    program = compiled(method, optimization)

    @functools.wraps(method)
    def ask(view: "Ensemble", *arrays: Any, **static: Any) -> Any:
        def run(view: Ensemble) -> Any:
            return program(view, *arrays, **static)

        if view.orthonormal is None:
            return run(view)
        return rarely(view.orthonormal.may_miss_rows, lambda view: run(Ensemble(view.parts)), run, view)

    return ask


class Ensemble(NamedTuple):
    """One L-ensemble, with a method for each question about its distribution.

    Attributes:
        parts: the kernel L.
        orthonormal: its orthonormal basis, or None to compute in the general way. `needs_basis` says which to choose.
    """

    parts: Parts
    orthonormal: Orthonormal | None = None

    def log_prob(self, items: jax.Array, *, fixed_size: bool) -> Scored:
        """Return log det L_Y − log det(I + L) for each subset Y in `items` `[..., width]`.

        If `fixed_size`, return the k-DPP's log det L_Y − log e_k, where k is the subset's own size. `Scored` holds
        the values `[...]`, and figures for how many digits each may have lost.
        """
        score = _log_prob_of_one if items.ndim == 1 else _log_prob_of_many
        return score(self, items, fixed_size=fixed_size)

    def _log_prob(self, items: jax.Array, *, fixed_size: bool) -> Scored:
        """Compute `log_prob`. This is compiled twice, below the class: for one subset and for a batch."""
        log_c: Any = 0.0
        if not fixed_size:
            normalizers = self._marginal().log_normalizer
        else:
            # Each size's normaliser is that of cL, for a scale c of its own. The k-DPPs of L and cL are the same, so
            # the determinant is taken of cL too. `log_minors` leaves out Q and c, which `total_log_quality` puts back.
            by_size = self._size_normalizers(*sizes_among(items, self.parts.size_bound))
            log_c, normalizers = (each.at[size_of(items)].get(mode="clip") for each in by_size)
        scored = self._log_minors(self.parts, items)
        weighted = scored.values + total_log_quality(self.parts.log_qualities(), items, log_c)
        return scored._replace(values=weighted).divided_by(normalizers)

    @_question
    def log_marginal(self, items: jax.Array) -> jax.Array:
        """Return log P(A ⊆ Y), `[...]`, for each subset A in `items` `[..., width]`.

        The value is log det K_A. Without an orthonormal basis, that determinant may lose its digits to cancellation or
        underflow. Such a subset is computed as a ratio of normalisers instead, at the cost of one more normaliser.
        """
        marginal, flat = self._marginal(), items.reshape(-1, items.shape[-1])
        features = marginal.features()
        if self.orthonormal is not None:
            # K = G W Gᵀ has the form of a kernel, so the code for the minors of L serves it too.
            as_kernel = Parts(features=features, inner=marginal.inner, diagonal=None, log_quality=None, symmetric=None)
            return _nan_with(marginal, self._log_minors(as_kernel, items).values)

        def by_minor(subset: jax.Array) -> tuple[jax.Array, jax.Array]:
            """Return log det K_A, and whether it is accurate. A subset that no sample can hold is exactly −inf."""
            possible = can_contain(lax.stop_gradient(self.parts), subset)
            without_gaps = compact(subset, min(len(subset), self.parts.size_bound))
            value, accurate = _log_marginal_minor(marginal, features, without_gaps)
            return jnp.where(possible, value, -jnp.inf), accurate | ~possible

        @jax.checkpoint
        def by_ratio_of_normalizers(subset: jax.Array) -> jax.Array:
            """Return log P(A ⊆ Y) = log Σ_{Y ⊇ A} det(L_Y) − log det(I + L).

            `with_certain` multiplies the qualities of A by huge factors, whose product is exp(`added`). The subsets
            that hold all of A then outweigh the others, so the new kernel's normaliser is exp(`added`) times the sum
            wanted. If the items of A have not become certain even so, no sample holds them all.
            """
            certain, added = self.parts.with_certain(subset)
            view = Ensemble(certain)
            all_included = (entries_of(view.inclusion_probs(), subset) > _CERTAIN) | (subset < 0)
            return jnp.where(all_included.all(), view.log_normalizer() - added - marginal.log_normalizer, -jnp.inf)

        def choose(entry: tuple[jax.Array, ...]) -> jax.Array:
            subset, value, accurate = entry
            return cond(accurate, lambda: value, lambda: by_ratio_of_normalizers(subset))

        estimates = map_in_chunks(by_minor, flat, flat.shape[:1], block_elements(self.parts, items.shape[-1]))
        # A loop and not a `vmap`, which would run both branches for every subset.
        values = lax.map(choose, (flat, *estimates)).reshape(items.shape[:-1])
        return jnp.where(in_range(items, self.parts.num_items) & ~jnp.isnan(marginal.log_normalizer), values, jnp.nan)

    @_question
    def log_normalizer(self) -> jax.Array:
        """Return the scalar log det(I + L)."""
        return self._marginal().log_normalizer

    @_question
    def marginal(self) -> MarginalKernel:
        """Return K as the public `MarginalKernel`, with the features G, the inner matrix W and the diagonal p."""
        marginal = self._marginal()
        identity = linalg.identity_like(marginal.dual_marginal)  # That matrix has the shape of W, which may be None.
        inner = _nan_with(marginal, marginal.times_inner(identity))
        # G has only M columns where M < d. Zeros pad it to the kernel's own d, so that the result has the kernel's
        # shape, unless a d×d matrix is too large to store.
        num_features = self.parts.features.shape[1]
        spare = num_features - len(inner) if num_features <= WIDEST_STORED else 0
        features = jnp.pad(marginal.features(), ((0, 0), (0, spare)))
        return MarginalKernel._unchecked(features, jnp.pad(inner, (0, spare)), marginal.bernoulli_probs)

    @_question
    def inclusion_probs(self) -> jax.Array:
        """Return P(i ∈ Y) = K_ii, `[M]`. The values are clipped to [0, 1], and their derivatives are not."""
        marginal = self._marginal()
        probs = marginal.diagonal()
        return _nan_with(marginal, linalg.with_tangent(jnp.clip(probs, 0, 1), probs))

    @compiled
    def inclusion_probs_at(self, size: Any, *, most: int) -> tuple[jax.Array, jax.Array]:
        """Return log e_k for k = `size`, and P(i ∈ Y given |Y| = k), `[M]`, which is NaN if e_k is zero.

        det(L_Y) is proportional to Q_ii for each item i in Y. So the derivative of log e_k in log Q_ii is the share of
        e_k that comes from the subsets that hold i, which is the probability wanted. `most` is a bound on `size` that
        is known at compile time.
        """

        def log_e(log_quality: jax.Array) -> jax.Array:
            return log_size_normalizer(self.parts.with_quality(log_quality), size, most)

        value, probs = jax.value_and_grad(log_e)(self.parts.log_qualities())
        probs = jnp.where(size == 0, 0, probs)
        return value, jnp.where(value > -jnp.inf, linalg.with_tangent(jnp.clip(probs, 0, 1), probs), jnp.nan)

    @_question
    def size_probs(self) -> jax.Array:
        """Return P(|Y| = k) = e_k / det(I + L) for the sizes k = 0, 1, ..., `[parts.num_sizes]`.

        The eigenvalues of the core give all sizes at once, but only on a CPU and with no derivative. The Fourier
        transform of `k_dpp.py` serves everywhere else.
        """

        def by_eigenvalues(view: Ensemble) -> jax.Array:
            return jnp.exp(eigenvalues.log_size_weights(view._core(), normalized=True))

        def by_transform(view: Ensemble) -> jax.Array:
            return view.scaled_size_probs(0.0)

        if self.orthonormal is None:
            return by_transform(self)
        return eigenvalues.where_available(by_eigenvalues, by_transform, self)

    @compiled
    def scaled_size_probs(self, log_factor: Any) -> jax.Array:
        """Return P(|Y| = k) · exp(`log_factor`) for each size k, `[parts.num_sizes]`, by `k_dpp.size_normalizers`.

        A mixture passes a component's weight as the factor. It is applied in logs, so that a huge factor can make up
        for a probability that would underflow. Every result that is used is a probability. But a mixture that sets P(∅)
        separately discards the result for size 0, where its factor could overflow. So all are capped at exp(1).
        """
        marginal, parts = self._marginal(), self.parts
        mean, variance = lax.stop_gradient(marginal.size_moments())
        # Only the sizes within `reach` of the mean are computed. The size is distributed as a sum of independent counts
        # of at most 2, one for each real eigenvalue of K and one for each conjugate pair. So by Bernstein's inequality
        # any other has a probability below exp(−depth), which underflows.
        depth = -math.log(jnp.finfo(parts.dtype).tiny)
        reach = jnp.sqrt(2 * depth * jnp.maximum(variance, 0)) + 4 * depth / 3
        wanted = jnp.abs(jnp.arange(parts.size_bound + 1) - mean) <= reach
        logs = size_normalizers(parts, wanted, len(wanted)).logs() - marginal.log_normalizer
        probs = jnp.exp(jnp.minimum(logs + log_factor, 1))
        return _nan_with(marginal, jnp.pad(probs, (0, parts.num_sizes - len(probs))))

    @compiled
    def log_scale_for(self, size: jax.Array) -> jax.Array:
        """Return the scalar log c at which samples of cL have the mean size `size`.

        It is NaN unless `size` lies strictly between 0 and the rank, which are the limits of the mean.
        """
        parts, size = self.parts, size.astype(self.parts.dtype)
        form, eps = form_of(parts, parts.size_bound), float(jnp.finfo(parts.dtype).eps)
        # The derivative of the mean in log c is the variance. So this tolerance leaves an error of about √eps in log c,
        # which the Newton step below squares. Its second term allows for the rounding error of the mean itself.
        root = find_scale(form, size, parts.size_bound, lambda variance: eps**0.5 * variance + 4 * eps * size)
        # A size equal to the rank passes that search, since the mean comes within any tolerance of it. So a second
        # search checks that the mean can exceed ⌊size⌋.
        beyond = find_scale(form, jnp.floor(size) + 0.5, parts.size_bound, lambda _: jnp.array(_RANK_TEST_TOLERANCE))
        # The searches carry no derivative. This Newton step gives the root the derivative that the implicit function
        # theorem prescribes, (d size − d mean) / variance. The floor of √eps keeps the step from magnifying the
        # rounding error of the mean, and makes the derivative too small for a variance below it.
        mean, variance = marginal_at(form, root.value).size_moments()
        correction = (size - mean) / lax.stop_gradient(jnp.maximum(variance, eps**0.5))
        return jnp.where((size > 0) & root.found & beyond.found, root.value + correction, jnp.nan)

    def _marginal(self) -> Marginal:
        """Return K and log det(I + L), from the orthonormal basis if there is one."""
        if self.orthonormal is not None:
            return marginal_in_basis(self.parts, self.orthonormal)
        return form_of(self.parts).at(log_c=0.0)

    def _size_normalizers(self, wanted: jax.Array, at_most: int) -> SizeNormalizers:
        """Return the normalisers e_k of the sizes in the mask `wanted`, which holds no more than `at_most` of them.

        They come from the eigenvalues of the core where `size_probs` would use those, and otherwise from `k_dpp.py`.
        """

        def by_eigenvalues(view: Ensemble, _: jax.Array) -> SizeNormalizers:
            log_e = eigenvalues.log_size_weights(view._core(), normalized=False)[: len(wanted)]
            return SizeNormalizers(log_c=jnp.zeros_like(log_e), values=log_e)

        def by_transform(view: Ensemble, wanted: jax.Array) -> SizeNormalizers:
            return size_normalizers(view.parts, wanted, at_most)

        if self.orthonormal is None:
            return by_transform(self, wanted)
        return eigenvalues.where_available(by_eigenvalues, by_transform, self, wanted)

    def _core(self) -> jax.Array:
        """Return the core C `[d, d]`, which has the nonzero eigenvalues of L."""
        assert self.orthonormal is not None
        return self.orthonormal.core()

    def _log_minors(self, parts: Parts, items: jax.Array) -> Scored:
        """Return the log-minors of `parts`, which is L or K, over the subsets `items`. Qualities are left out.

        Without a basis, a determinant within rounding error of zero counts as zero. A basis knows the rank, so with one
        a tiny determinant is kept, and a subset with more items than the rank gets −inf.
        """
        if self.orthonormal is None:
            return log_minors(parts, items, strict=True)
        values, condition, sensitivity = log_minors(parts, items, strict=False)
        too_large = (size_of(items) > self.orthonormal.rank) & ~jnp.isnan(values)
        values = jnp.where(too_large, -jnp.inf, values)
        # A `condition` of zero asks for no warning. An ill-conditioned kernel got one when its basis was computed.
        return Scored(values=values, condition=jnp.zeros_like(condition), sensitivity=sensitivity)


# One subset of a small kernel takes milliseconds, so optimising its program would pay only after hundreds of calls.
_log_prob_of_one, _log_prob_of_many = _question(Ensemble._log_prob, optimization=0), _question(Ensemble._log_prob)


def _nan_with(marginal: Marginal, values: jax.Array) -> jax.Array:
    """Return `values`, or NaN if the kernel is invalid, which the log-normaliser of `marginal` shows by being NaN."""
    return jnp.where(jnp.isnan(marginal.log_normalizer), jnp.nan, values)


def _log_marginal_minor(marginal: Marginal, features: jax.Array, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return log det K_A for the subset A = `items` `[width]`, and whether that value is accurate.

    `features` is G, `marginal.features()`, which the caller computes once for all its subsets.
    """
    rows, probs = rows_of(features, items), marginal.bernoulli_probs
    bernoulli_probs = jnp.zeros(len(items), rows.dtype) if probs is None else entries_of(probs, items)
    minor = with_unit_padding(marginal.times_inner(rows) @ rows.T + jnp.diag(bernoulli_probs), items >= 0)

    # Scale each item by the sum of the magnitudes of the terms in its K_ii, to which rounding error is proportional.
    # The scaled entries then have errors of about eps. A sum whose square would underflow is too small to rely on.
    terms = jnp.abs(rows) if marginal.inner is None else jnp.abs(rows) @ jnp.abs(marginal.inner)
    magnitudes = lax.stop_gradient((terms * jnp.abs(rows)).sum(axis=1) + bernoulli_probs + (items < 0))
    usable = magnitudes > jnp.finfo(rows.dtype).tiny ** 0.5
    roots = jnp.sqrt(jnp.where(usable, magnitudes, 1))
    log_det, inverse = linalg.log_det_and_inverse(minor / roots[:, None] / roots)
    accurate = usable.all() & (log_det > -jnp.inf) & (jnp.abs(inverse).max() < _MAX_GROWTH)
    return log_det + 2 * jnp.log(roots).sum(), accurate
