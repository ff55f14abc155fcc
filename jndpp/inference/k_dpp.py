"""The k-DPP normalisers e_k = Σ det(L_Y) over the subsets of size k (Kulesza and Taskar 2012, section 5.2).

They are polynomials in the eigenvalues of L, but those serve only a symmetric L with even weights: small ones are lost
beside large ones, and an accelerator cannot solve a nonsymmetric eigenproblem.

At a scale c where the size k is likely, e_k is P(size = k) · det(I + cL) / cᵏ. And E z^size = det(I + (z − 1) K),
so a discrete Fourier transform over the unit circle gives P(size).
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

# Each scale serves the sizes within about two standard deviations, so this many are enough for any range of sizes.
_MAX_SCALES = 512


class SizeNormalizers(NamedTuple):
    """log e_k is `values[k]` − k · `log_c[k]`. Kept apart, large qualities cancel exactly."""

    log_c: jax.Array
    values: jax.Array

    def logs(self) -> jax.Array:
        return self.values - jnp.arange(len(self.values), dtype=self.values.dtype) * self.log_c


def size_normalizers(parts: Parts, wanted: jax.Array, at_most: int) -> SizeNormalizers:
    """Return log e_k for the sizes k where the mask `wanted` is true. The other entries are not to be used.

    `at_most` is a static bound on how many sizes are wanted.
    """
    if not has_spectrum(parts):
        return _scale_by_scale(parts, wanted, at_most)
    spectrum = spectrum_of(parts, jnp.where(wanted, jnp.arange(len(wanted)), 0).max())

    def by_eigenvalues(operand: tuple[Parts, jax.Array]) -> SizeNormalizers:
        log_e = functools.partial(polynomials.log_elementary, most=len(wanted) - 1)
        values = of_eigenvalues(log_e, operand[1], (spectrum.values, spectrum.vectors), in_logs=True)
        return SizeNormalizers(log_c=jnp.full(len(wanted), spectrum.log_c), values=values)

    def by_transform(operand: tuple[Parts, jax.Array]) -> SizeNormalizers:
        return _scale_by_scale(operand[0], wanted, at_most)

    return rarely(~spectrum.accurate, by_transform, by_eigenvalues, (parts, spectrum.gram))


def log_size_normalizer(parts: Parts, size: jax.Array, most: int) -> jax.Array:
    """log e_k for one size; −inf if that is not between 0 and `most`."""
    logs = size_normalizers(parts, jnp.arange(most + 1) == size, 1).logs()
    return logs.at[size].get(mode="fill", fill_value=-jnp.inf, wrap_negative_indices=False)


def _scale_by_scale(parts: Parts, wanted: jax.Array, at_most: int) -> SizeNormalizers:
    """Find a scale for the smallest size still missing, keep every size that is likely there, and repeat."""
    most, sizes = len(wanted) - 1, jnp.arange(len(wanted), dtype=jnp.int32)
    form = form_of(parts, most)
    max_variance = min(2 * most + 2, parts.largest / 2)  # The variance is largest where items come in pairs.
    nearby = jnp.arange(1 if at_most == 1 else min(len(wanted), math.ceil(3 * max_variance**0.5) + 2), dtype=jnp.int32)

    @(jax.checkpoint if at_most > 1 else lambda function: function)
    def fill(known: SizeNormalizers, missing: jax.Array) -> tuple[SizeNormalizers, jax.Array]:
        size = jnp.argmax(missing).astype(jnp.int32)
        scale = scale_near(form, size, most)
        marginal = marginal_at(form, scale.value)
        variance = lax.stop_gradient(jnp.maximum(scale.marginal.size_moments()[1], 0))
        probs, period = _size_probs(marginal, size + nearby, variance, max_variance, parts)
        # A size more than half a period away would be given the probability of a likelier one.
        unaliased = (period > parts.largest) | (2 * nearby < period)
        probs = jnp.where(scale.found & unaliased & (probs > 4 * linalg.noise_level(probs)), probs, 0)
        probs = jnp.zeros(len(wanted), probs.dtype).at[size + nearby].set(probs, mode="drop")
        # The last test keeps sizes within about two standard deviations, where P · σ is above a Gaussian's 0.08.
        # A size that cannot be reached is above the rank, and so are all after it.
        served = missing & ((sizes == size) | ~scale.found | (probs * jnp.sqrt(variance + 0.2) > 0.08))
        values = jnp.where(probs > 0, marginal.log_normalizer + linalg.safe_log(probs), -jnp.inf)
        filled = jnp.where(served, scale.value, known.log_c), jnp.where(served, values, known.values)
        return SizeNormalizers(*filled), missing & ~served

    def visit(state: tuple[SizeNormalizers, jax.Array], _: Any) -> tuple[tuple[SizeNormalizers, jax.Array], None]:
        return cond(state[1].any(), lambda: fill(*state), lambda: state), None

    start = SizeNormalizers(jnp.zeros(len(wanted), parts.dtype), jnp.full(len(wanted), -jnp.inf, parts.dtype)), wanted
    known, missing = fill(*start) if at_most == 1 else scan(visit, start, jnp.arange(min(at_most, _MAX_SCALES)))[0]
    return known._replace(values=jnp.where(form.kernel.valid & ~missing, known.values, jnp.nan))


def rough_size_probs(parts: Parts) -> jax.Array:
    """P(size = 0..largest) from one transform, and so only to within about 1e-6."""
    marginal, max_variance = form_of(parts).at(0.0), parts.largest / 2
    mean, variance = lax.stop_gradient(marginal.size_moments())
    reach = math.ceil(6 * max_variance**0.5) + 14
    sizes = jnp.round(mean).astype(jnp.int32) + jnp.arange(-reach, reach + 1, dtype=jnp.int32)
    probs, period = _size_probs(marginal, sizes, 2 * jnp.maximum(variance, 0), max_variance, parts)
    nearest = (sizes >= 0) & ((period > parts.largest) | (2 * jnp.abs(sizes - jnp.round(mean)) < period))
    probs = jnp.where(nearest, jnp.maximum(probs, 0), 0)
    whole = jnp.zeros(parts.largest + 1, probs.dtype).at[sizes].set(probs, mode="drop", wrap_negative_indices=False)
    return jnp.where(jnp.isnan(marginal.log_normalizer), jnp.nan, whole)


def _size_probs(
    marginal: Marginal, sizes: jax.Array, variance: jax.Array, max_variance: float, parts: Parts
) -> tuple[jax.Array, jax.Array]:
    """Return P(|Y| = k) for k in `sizes`, by an inverse discrete Fourier transform, and its number of points n.

    Sizes that differ by a multiple of n are added together. n grows with `variance`, that of the size, and
    `max_variance` is a static bound on that variance.
    """
    digits = -math.log(jnp.finfo(variance.dtype).eps)

    def num_pairs(variance: Any, xp: Any) -> Any:
        """Sizes that differ by the number of points are confused, so by Bernstein's bound none that far is likely."""
        reach = xp.sqrt(variance) * (math.sqrt(2 * digits) + 3) + 2 * digits / 3 + 2
        return xp.ceil(xp.minimum(reach, parts.largest) / 2)

    # The points are 1 and conjugate pairs. An odd number avoids −1, where a probability of ½ would divide by zero.
    most_pairs = int(num_pairs(max_variance, np))
    count = 2 * jnp.minimum(num_pairs(variance, jnp), most_pairs).astype(jnp.int32) + 1
    indices, matrix = jnp.arange(1, most_pairs + 1, dtype=jnp.int32), marginal.dual_marginal
    if parts.symmetric and marginal.bernoulli is None:
        eigenpairs = linalg.eigh(lax.stop_gradient(matrix))
        return of_eigenvalues(_from_eigenvalues, matrix, eigenpairs, indices, sizes, count, in_logs=False), count

    @jax.checkpoint
    def term(index: jax.Array) -> jax.Array:
        return _term(functools.partial(_log_generating, marginal), index, sizes, count, variance.dtype)

    def add(total: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
        return cond(2 * index < count, lambda: total + term(index), lambda: total), None

    return (1 + 2 * scan(add, jnp.zeros(len(sizes), variance.dtype), indices)[0]) / count, count


def _term(
    log_generating: Callable[..., jax.Array], index: jax.Array, sizes: jax.Array, count: jax.Array, dtype: Any
) -> jax.Array:
    """Re(z^−size · E z^|Y|) at z = exp(2πi · index / count)."""
    imaginary_step = 2j * jnp.pi / count.astype(dtype)
    return jnp.exp(
        log_generating(jnp.exp(imaginary_step * index)) - imaginary_step * (index * (sizes % count) % count)
    ).real


def _from_eigenvalues(probs: jax.Array, indices: jax.Array, sizes: jax.Array, count: jax.Array) -> jax.Array:
    """For a symmetric K the determinant is a product, and all points can be taken at once."""

    def term(index: jax.Array) -> jax.Array:
        return _term(lambda z: _log1p((z - 1) * probs).sum(), index, sizes, count, probs.dtype)

    return (1 + 2 * jnp.where(2 * indices[:, None] < count, jax.vmap(term)(indices), 0).sum(axis=0)) / count


def _log_generating(marginal: Marginal, z: jax.Array) -> jax.Array:
    """log E z^|Y| = log det(I + (z − 1) K)."""
    identity = linalg.identity_like(marginal.dual_marginal)
    if marginal.bernoulli is None:
        return linalg.log_det(identity + (z - 1) * marginal.dual_marginal)
    (p, not_p), features = marginal.bernoulli, marginal.features()
    ratio = (z - 1) / (not_p + z * p)
    real, imag = (marginal.times_inner((features.T * part) @ features) for part in (ratio.real, ratio.imag))
    return _log1p(p * (z - 1)).sum() + linalg.log_det(lax.complex(identity + real, imag))


def _log1p(z: jax.Array) -> jax.Array:
    """Accurate for tiny z, of which there may be a million to add up."""
    near = jnp.log1p(jnp.maximum(2 * z.real + z.real**2 + z.imag**2, -0.75)) / 2
    modulus = jnp.where(jnp.abs(1 + z) > 0.5, near, jnp.log(jnp.abs(1 + z)))
    return lax.complex(modulus, jnp.arctan2(z.imag, 1 + z.real))
