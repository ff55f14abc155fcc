"""The normalisers of the k-DPPs, e_k = Σ det(L_Y) over the subsets Y of size k (Kulesza and Taskar 2012, section 5.2).

e_k is the k-th elementary symmetric polynomial of the eigenvalues of L. This module computes it that way where L is a
Gram matrix and the eigenvalues that matter are not lost in the rounding error of the largest. Other kernels take a
route that needs no eigenvalues of L, and so also runs on an accelerator, which has no nonsymmetric eigensolver:

1. For any scale c > 0, a sample Y of the L-ensemble cL has P(|Y| = k) = cᵏ e_k / det(I + cL). So
   log e_k = log P(|Y| = k) + log det(I + cL) − k log c.
2. The size has the generating function g(z) = E z^|Y| = det(I + zcL) / det(I + cL) = det(I + (z − 1) K), where K is the
   marginal kernel of cL. The mean of z⁻ᵏ g(z) over the n-th roots of unity z, an inverse discrete Fourier transform, is
   the total probability of the sizes k, k ± n, k ± 2n, ... These sizes are "aliases" of each other, and n is the
   "period". The period is chosen so long that the aliases of a likely size have negligible probability.
3. The transform has an absolute error of a few eps, the machine epsilon, so only a large probability has a small
   relative error. Each e_k is therefore read at a scale c at which the size k is likely.

The bounds on the size use that L's eigenvalues are real or come in conjugate pairs, with no negative real part. So g
is a product of linear and quadratic polynomials with no negative coefficient, and |Y| is a sum of independent counts of
0, 1 or 2. Its standard deviation is written σ.

L arrives as `Parts`, the arrays of a kernel in low-rank form. `parts.size_bound` bounds the size of a sample by the
shapes alone. A "static" number is one that is known when the program is compiled.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.scale import scale_near
from jndpp.kernels.marginal import Marginal, form_of, marginal_at
from jndpp.kernels.marginal.spectrum import has_spectrum, spectrum_of
from jndpp.kernels.parts import Parts
from jndpp.numerics import linalg, polynomials
from jndpp.numerics.derivatives import of_eigenvalues
from jndpp.numerics.loops import cond, rarely, scan

# A round bound on the number of scales that one call visits. Each scale settles the sizes over about 2σ, and at least
# one. A size that is still missing after the last scale gets NaN.
_MAX_SCALES = 512
# A size is likely at a scale if P(|Y| = k) · σ exceeds this. A Gaussian's density times σ falls to 0.08 at 1.8σ from
# its mean. A lower value would visit fewer scales, and accept probabilities with a larger relative error.
_MIN_LIKELY_DENSITY = 0.08
# This is added to σ² in that test. Where the size is all but certain and σ is 0, the test is then P > 0.18.
_VARIANCE_FLOOR = 0.2
# A probability from the transform counts as zero up to this many times `linalg.noise_level`, which makes 64 eps. The
# odd sizes of a skew-symmetric L, which are impossible, then get e_k = 0 and not rounding error.
_NOISE_MULTIPLE = 4
# The sizes read at one scale run from the size that it was found for to 3σ + 2 above. That covers the likely ones: the
# mean is at most 0.5σ + 0.3 above that size (see `scale_near`), and the likely sizes end about 1.8σ above the mean.
_WINDOW_DEVIATIONS, _WINDOW_MARGIN = 3, 2
# `rough_size_probs` asks for the sizes within 6σ + 14 of the mean, for the largest σ that the shape allows. By the
# bound in `_size_probs`, each tail beyond 5.3σ + 9.3 has a probability below 1e-6. Of those sizes it gets the ones
# within half a period, which in float32 is about 6.1σ + 7 for the true σ. That is less where σ < 3, but there the bound
# is loose.
_ROUGH_DEVIATIONS, _ROUGH_MARGIN = 6, 14


class SizeNormalizers(NamedTuple):
    """The normalisers e_k of the sizes k = 0, 1, ..., each at a scale c of its own.

    A caller that divides det(L_Y) by e_k can add log c to each log-quality in Y and then subtract `values[k]`. A large
    offset in the log-qualities then cancels before it has cost any digits.

    Attributes:
        log_c: the log of the scale, for each size. It carries no derivative.
        values: log(cᵏ e_k), the log-normaliser of the k-DPP of cL, for each size.
    """

    log_c: jax.Array
    values: jax.Array

    def logs(self) -> jax.Array:
        """Return log e_k of L itself, for each size."""
        return self.values - jnp.arange(len(self.values), dtype=self.values.dtype) * self.log_c


def size_normalizers(parts: Parts, wanted: jax.Array, at_most: int) -> SizeNormalizers:
    """Return the normalisers of the sizes k at which the mask `wanted` is true, in arrays as long as `wanted`.

    log e_k is −inf for an impossible size, and NaN for an invalid kernel. The entry of a size that is not wanted may be
    −inf or inaccurate. `at_most` is a static bound on how many sizes are wanted.
    """
    if not has_spectrum(parts):  # The kernel's structure does not allow one symmetric eigendecomposition.
        return _scale_by_scale(parts, wanted, at_most)
    largest_wanted = jnp.where(wanted, jnp.arange(len(wanted)), 0).max()
    # This holds the eigenpairs of `spectrum.gram`, a symmetric matrix with the nonzero eigenvalues of cL for one c.
    spectrum = spectrum_of(parts, largest_wanted)

    # `rarely` passes both routes the same operand, the kernel and that matrix, and derivatives flow through it.
    def by_eigenvalues(operand: tuple[Parts, jax.Array]) -> SizeNormalizers:
        _, gram = operand
        log_e = functools.partial(polynomials.log_elementary, most=len(wanted) - 1)
        values = of_eigenvalues(log_e, gram, (spectrum.values, spectrum.vectors), in_logs=True)
        return SizeNormalizers(log_c=jnp.full(len(wanted), spectrum.log_c), values=values)

    def by_transform(operand: tuple[Parts, jax.Array]) -> SizeNormalizers:
        kernel, _ = operand
        return _scale_by_scale(kernel, wanted, at_most)

    return rarely(~spectrum.accurate, by_transform, by_eigenvalues, (parts, spectrum.gram))


def log_size_normalizer(parts: Parts, size: jax.Array, most: int) -> jax.Array:
    """Return the scalar log e_k for k = `size`, or −inf if `size` is not between 0 and the static bound `most`."""
    logs = size_normalizers(parts, jnp.arange(most + 1) == size, 1).logs()
    return logs.at[size].get(mode="fill", fill_value=-jnp.inf, wrap_negative_indices=False)


class _Progress(NamedTuple):
    """Loop state of `_scale_by_scale`: the normalisers `known` so far, and a mask of the sizes still `missing`."""

    known: SizeNormalizers
    missing: jax.Array


def _scale_by_scale(parts: Parts, wanted: jax.Array, at_most: int) -> SizeNormalizers:
    """Return what `size_normalizers` does, by the Fourier transform.

    Each round takes the smallest size that is still missing, and finds a scale at which that size is likely. One
    transform at that scale then settles that size, and every larger one that is likely there too.
    """
    most, sizes = len(wanted) - 1, jnp.arange(len(wanted), dtype=jnp.int32)
    form = form_of(parts, most)  # The kernel, arranged so that `marginal_at` can give K at any scale.
    # A count of 0, 1 or 2 has a variance of at most twice its mean, and the mean size will be near `most` or below.
    # A count also has a variance of at most half its largest value.
    max_variance = min(2 * most + 2, parts.size_bound / 2)
    window = math.ceil(_WINDOW_DEVIATIONS * max_variance**0.5) + _WINDOW_MARGIN
    offsets = jnp.arange(1 if at_most == 1 else min(len(wanted), window), dtype=jnp.int32)

    def one_round(progress: _Progress) -> _Progress:
        known, missing = progress

        # Find the scale. The search carries no derivative, and needs none, since step 1 holds for every c. K is
        # computed once more at that scale, with its derivative.
        target = jnp.argmax(missing).astype(jnp.int32)
        scale = scale_near(form, target, most)
        marginal = marginal_at(form, scale.value)
        variance = lax.stop_gradient(jnp.maximum(scale.marginal.size_moments()[1], 0))

        # Read P(|Y| = k) in the window from the target on, and leave zeros for all other sizes.
        probs = _size_probs(parts, marginal, target + offsets, target, variance, max_variance)
        probs = jnp.where(scale.found & (probs > _NOISE_MULTIPLE * linalg.noise_level(probs)), probs, 0)
        probs = jnp.zeros(len(wanted), probs.dtype).at[target + offsets].set(probs, mode="drop")

        # The target is settled even if its probability is zero, so that every round makes progress. The search has a
        # tolerance, so it finds a scale even for the size 0 or the rank. If it found none, the target is above the
        # rank. So are all the other missing sizes, which are settled with e_k = 0.
        is_settled_anyway = (sizes == target) | ~scale.found
        is_likely = probs * jnp.sqrt(variance + _VARIANCE_FLOOR) > _MIN_LIKELY_DENSITY
        settled = missing & (is_settled_anyway | is_likely)
        values = jnp.where(probs > 0, marginal.log_normalizer + linalg.safe_log(probs), -jnp.inf)
        known = SizeNormalizers(
            log_c=jnp.where(settled, scale.value, known.log_c), values=jnp.where(settled, values, known.values)
        )
        return _Progress(known=known, missing=missing & ~settled)

    # A gradient computes each round again, and so does not store the matrices of all the rounds.
    recomputed_round = jax.checkpoint(one_round)

    def round_if_needed(progress: _Progress, _: Any) -> tuple[_Progress, None]:
        return cond(progress.missing.any(), lambda: recomputed_round(progress), lambda: progress), None

    unknown = SizeNormalizers(
        log_c=jnp.zeros(len(wanted), parts.dtype), values=jnp.full(len(wanted), -jnp.inf, parts.dtype)
    )
    start = _Progress(known=unknown, missing=wanted)
    if at_most == 1:
        known, missing = one_round(start)
    else:  # The loop has a fixed length, since JAX cannot differentiate a `while_loop` in reverse.
        (known, missing), _ = scan(round_if_needed, start, jnp.arange(min(at_most, _MAX_SCALES)))
    return known._replace(values=jnp.where(form.kernel.valid & ~missing, known.values, jnp.nan))


def rough_size_probs(parts: Parts) -> jax.Array:
    """Return P(|Y| = k) under L itself for k = 0..`parts.size_bound`, or NaN for an invalid kernel.

    This takes one transform, at c = 1, and no search for a scale. The price is an absolute error of about 1e-6, so that
    small probabilities have no correct digits.
    """
    marginal, max_variance = form_of(parts).at(log_c=0.0), parts.size_bound / 2
    mean, variance = lax.stop_gradient(marginal.size_moments())
    reach, centre = math.ceil(_ROUGH_DEVIATIONS * max_variance**0.5) + _ROUGH_MARGIN, jnp.round(mean)
    sizes = centre.astype(jnp.int32) + jnp.arange(-reach, reach + 1, dtype=jnp.int32)
    # Twice the variance gives a longer period, and so more of both tails lies within half a period of the centre.
    probs = jnp.maximum(_size_probs(parts, marginal, sizes, centre, 2 * jnp.maximum(variance, 0), max_variance), 0)
    # Sizes below 0 or above `parts.size_bound` are dropped here.
    whole = jnp.zeros(parts.size_bound + 1, probs.dtype).at[sizes].set(probs, mode="drop", wrap_negative_indices=False)
    return jnp.where(jnp.isnan(marginal.log_normalizer), jnp.nan, whole)


def _size_probs(
    parts: Parts, marginal: Marginal, sizes: jax.Array, centre: jax.Array, variance: jax.Array, max_variance: float
) -> jax.Array:
    """Return P(|Y| = k) for each k in `sizes`, by the inverse Fourier transform of the generating function.

    A size that is half a period or more from `centre` gets 0, since the transform would give it the probability of a
    likelier alias. That does not apply where the period exceeds `parts.size_bound`, so that no two sizes are aliases.

    Args:
        parts: the kernel, of which only the static structure is read.
        marginal: its marginal kernel K at the scale in question.
        sizes: a vector of integers.
        centre: a whole number near the mean size.
        variance: σ², which decides the period.
        max_variance: a static bound on σ², which decides the longest period that the program allows for.
    """
    log_precision = -math.log(jnp.finfo(variance.dtype).eps)

    def num_pairs(variance: Any, xp: Any) -> Any:
        """Return how many conjugate pairs of roots the transform needs. `xp` is `jax.numpy`, or `numpy` if static.

        By Bernstein's inequality for counts of at most 2, each tail of |Y| beyond σ √(2t) + 2t / 3 from its mean has a
        probability below exp(−t). With t = −log eps that is rounding error. The period must exceed this distance by
        the window of 3σ + 2, so that the aliases of every size in the window lie in those tails.
        """
        deviations = math.sqrt(2 * log_precision) + _WINDOW_DEVIATIONS
        distance = xp.sqrt(variance) * deviations + 2 * log_precision / 3 + _WINDOW_MARGIN
        return xp.ceil(xp.minimum(distance, parts.size_bound) / 2)

    # An odd period leaves out z = −1, where I + (z − 1) K is singular if K has the eigenvalue ½.
    most_pairs = int(num_pairs(max_variance, np))
    period = 2 * jnp.minimum(num_pairs(variance, jnp), most_pairs).astype(jnp.int32) + 1
    indices, matrix = jnp.arange(1, most_pairs + 1, dtype=jnp.int32), marginal.dual_marginal
    if parts.symmetric and marginal.bernoulli is None:  # `matrix` is symmetric, with all of K's nonzero eigenvalues.
        eigenpairs = linalg.eigh(lax.stop_gradient(matrix))
        probs = of_eigenvalues(_transform_of_eigenvalues, matrix, eigenpairs, indices, sizes, period, in_logs=False)
    else:
        probs = _transform_of_determinants(marginal, indices, sizes, period, variance.dtype)
    is_likeliest_alias = (period > parts.size_bound) | (2 * jnp.abs(sizes - centre) < period)
    return jnp.where(is_likeliest_alias, probs, 0)


def _transform_of_determinants(
    marginal: Marginal, indices: jax.Array, sizes: jax.Array, period: jax.Array, dtype: Any
) -> jax.Array:
    """Return the mean of z⁻ᵏ g(z) over the roots of unity z, for each k in `sizes`, with one determinant for each root.

    The root z = 1 adds 1 to the sum, and each conjugate pair of roots adds twice the real part of one of its terms.
    `indices` are 1, 2, ... up to a static bound, and those below `period` / 2 number the pairs. The rest are skipped.
    """

    @jax.checkpoint
    def term(index: jax.Array) -> jax.Array:
        return _term(functools.partial(_log_generating, marginal), index, sizes, period, dtype)

    def add(total: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
        return cond(2 * index < period, lambda: total + term(index), lambda: total), None

    total, _ = scan(add, jnp.zeros(len(sizes), dtype), indices)
    return (1 + 2 * total) / period


def _transform_of_eigenvalues(
    eigenvalues: jax.Array, indices: jax.Array, sizes: jax.Array, period: jax.Array
) -> jax.Array:
    """Return what `_transform_of_determinants` does, from the real `eigenvalues` λ of a symmetric K.

    Here g(z) = Π (1 + (z − 1) λ), which is so cheap that all the roots are taken at once.
    """

    def term(index: jax.Array) -> jax.Array:
        return _term(lambda z: _log1p((z - 1) * eigenvalues).sum(), index, sizes, period, eigenvalues.dtype)

    total = jnp.where(2 * indices[:, None] < period, jax.vmap(term)(indices), 0).sum(axis=0)
    return (1 + 2 * total) / period


def _term(
    log_generating: Callable[..., jax.Array], index: jax.Array, sizes: jax.Array, period: jax.Array, dtype: Any
) -> jax.Array:
    """Return Re(z⁻ᵏ g(z)) for each k in `sizes`, at the root z = exp(2πi · index / period).

    `log_generating` is the function log g, and `dtype` is the real dtype to compute in.
    """
    imaginary_step = 2j * jnp.pi / period.astype(dtype)
    log_g = log_generating(jnp.exp(imaginary_step * index))
    # The angle of zᵏ is reduced to one turn in integers, where that loses no digits.
    return jnp.exp(log_g - imaginary_step * (index * (sizes % period) % period)).real


def _log_generating(marginal: Marginal, z: jax.Array) -> jax.Array:
    """Return log g(z) = log det(I + (z − 1) K), for a complex scalar z.

    `Marginal` holds K as diag(p) + G W Gᵀ, where G is `features()` and W is a small square matrix. Where p is absent,
    `dual_marginal` is a small matrix with the nonzero eigenvalues of K, and can stand in for it. Otherwise p is in
    `bernoulli`, and with D = diag(1 + (z − 1) p) the matrix determinant lemma gives
    g(z) = det D · det(I + (z − 1) Gᵀ D⁻¹ G W).
    """
    identity = linalg.identity_like(marginal.dual_marginal)
    if marginal.bernoulli is None:
        return linalg.log_det(identity + (z - 1) * marginal.dual_marginal)
    (p, not_p), features = marginal.bernoulli, marginal.features()
    ratio = (z - 1) / (not_p + z * p)  # The diagonal of (z − 1) D⁻¹.
    # G is real, so the product over all the items is taken as two real ones.
    real, imag = (marginal.times_inner((features.T * part) @ features) for part in (ratio.real, ratio.imag))
    return _log1p(p * (z - 1)).sum() + linalg.log_det(lax.complex(identity + real, imag))


def _log1p(x: jax.Array) -> jax.Array:
    """Return log(1 + x) for complex x. It is accurate for tiny x, since a sum may have one for each of a million items.

    Its real part is ½ log1p(2 Re x + |x|²). That form cancels where 1 + x is near zero, so log |1 + x| takes over at
    |1 + x| = ½. There the argument of log1p is −¾, and clipping it at that keeps the unused branch finite.
    """
    by_log1p = jnp.log1p(jnp.maximum(2 * x.real + x.real**2 + x.imag**2, -0.75)) / 2
    log_modulus = jnp.where(jnp.abs(1 + x) > 0.5, by_log1p, jnp.log(jnp.abs(1 + x)))
    return lax.complex(log_modulus, jnp.arctan2(x.imag, 1 + x.real))
