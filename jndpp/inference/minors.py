"""Principal minors of L, from the entries or features of one subset."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.factors import equilibrating, exact_noise, features_of
from jndpp.kernels.sources import MAX_ASYMMETRY
from jndpp.kernels.subsets import has_repeat, in_range, size_of, with_unit_padding
from jndpp.numerics import linalg
from jndpp.numerics.loops import map_in_chunks
from jndpp.numerics.status import Fault, Status, fault, first_of
from jndpp.numerics.wide import wide_eps, widen


def log_minors(kernel: Any, items: jax.Array, noise: Any = None) -> tuple[jax.Array, Fault]:
    """Return `log_minor` for subsets `[..., w]`."""
    width = items.shape[-1]
    elements = 8 * width * (width + (kernel.table.shape[-1] if kernel.table.shape[-1] != kernel.num_items else 0))
    return map_in_chunks(lambda subset: log_minor(kernel, subset, noise), items, items.shape[:-1], elements)


def log_minor(kernel: Any, items: jax.Array, noise: Any = None) -> tuple[jax.Array, Fault]:
    """Return log det L_Y, or −inf if it is within rounding of zero. `noise` is the error of a similarity's entries.

    For a constant triangular T that whitens the minor, log det L_Y = log det(T L_Y Tᵀ) − 2 log det T. Features are
    whitened before they are multiplied, which keeps twice the digits.
    """
    is_item = items >= 0
    added = jnp.where(is_item, kernel.added(items), 1)
    if (declared := features_of(kernel)) is None:
        whitener, whitened, is_regular, found = _from_entries(kernel, items, added, noise)
    else:
        rows = jnp.where(is_item[:, None], widen(declared[0](items)), 0)
        whitener, whitened, is_regular, found = _from_features(rows, declared[1], added)
    log_det, inverse = linalg.log_det_and_inverse(whitened)
    # What X makes of orthonormal rows may be singular too.
    is_regular &= (log_det > -jnp.inf) & (jnp.abs(inverse) * wide_eps() < 1 / 256).all()
    is_allowed = ~has_repeat(items) & (size_of(items) <= kernel.size_bound)
    log_quality = jnp.where(is_item, kernel.log_qualities(items), 0).sum()
    value = log_det - 2 * jnp.log(jnp.abs(linalg.diagonal_of(whitener))).sum()
    found = first_of(
        fault(~(in_range(items, kernel.num_items) & (log_quality < jnp.inf) & (added >= 0).all()), Status.INVALID),
        found,
        fault(is_allowed & ~is_regular & (added > 0).all(), Status.LOST_DIGITS),
    )
    return jnp.where(is_allowed & is_regular & (log_quality > -jnp.inf), value + log_quality, -jnp.inf), found


def _from_features(rows: jax.Array, inner: jax.Array | None, added: jax.Array) -> tuple[Any, ...]:
    scaled = rows if inner is None else rows * equilibrating(inner)
    whole = lax.stop_gradient(jnp.concatenate([scaled, jnp.diag(jnp.sqrt(added))], axis=1))
    lengths = jnp.linalg.norm(whole, axis=1)
    whitener = linalg.row_orthonormalizer(whole)
    is_regular = (jnp.abs(whitener * lengths) * wide_eps() < 1 / 256).all()
    whitener = jnp.where(is_regular, whitener, linalg.identity_like(whitener))
    rows = whitener @ rows
    whitened = (linalg.gram(rows) if inner is None else rows @ inner @ rows.T) + (whitener * added) @ whitener.T
    return whitener, whitened, is_regular, fault(~jnp.isfinite(lengths.sum() + whitened.sum()), Status.INVALID)


def _from_entries(kernel: Any, items: jax.Array, added: jax.Array, noise: Any) -> tuple[Any, ...]:
    minor = with_unit_padding(kernel.between(items, items) + jnp.diag(added), items)
    constant = lax.stop_gradient(minor)
    roots = jnp.sqrt(jnp.where(items >= 0, lax.stop_gradient(kernel.source.magnitudes(items) + added), 1))
    whitener = linalg.inverse_cholesky(linalg.symmetric_part(constant))
    is_regular = (
        ((whitener * roots) ** 2).sum(axis=1) * (exact_noise(kernel) if noise is None else noise) < 1 / 4
    ).all()
    whitener = jnp.where(is_regular, whitener, linalg.identity_like(whitener))
    is_finite = jnp.isfinite(constant)
    found = first_of(
        fault(~is_finite.all(), Status.NOT_FINITE, items[jnp.argmin(is_finite.sum(axis=1))]),
        fault(
            ~(jnp.abs(constant - constant.T) <= 2 * MAX_ASYMMETRY * jnp.outer(roots, roots)).all(), Status.INDEFINITE
        ),
    )
    return whitener, whitener @ linalg.symmetric_part(minor) @ whitener.T, is_regular, found
