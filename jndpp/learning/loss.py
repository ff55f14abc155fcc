"""The paper's regularised objective (its section 5)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from jndpp.kernels.subsets import Subsets, as_subsets, has_repeat, in_range, size_of
from jndpp.learning.params import Factors, Params, as_item_counts, factors_of, non_negative, require_params
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_real
from jndpp.numerics.devices import compiled


class Group(NamedTuple):
    """Baskets of one width: `items` `[n, width]`, and `weights` `[n]`, their shares of the mean."""

    items: Any
    weights: Any


class Penalties(NamedTuple):
    alpha: Any
    beta: Any
    gamma: Any
    jitter: Any


def loss(
    params: Params,
    items: Subsets,
    *,
    weights: ArrayLike | None = None,
    item_counts: ArrayLike | None = None,
    alpha: ArrayLike = 0.01,
    beta: ArrayLike = 0.01,
    gamma: ArrayLike = 0.0,
    jitter: ArrayLike = 1e-5,
) -> jax.Array:
    """The mean negative log-likelihood plus three penalties, a scalar. Costs O(MK²), and O(width² K) a basket.

        α Σᵢ ‖vᵢ‖² / μᵢ  +  β Σᵢ ‖bᵢ‖² / μᵢ  +  γ Σⱼ log(1 + 2σⱼ / (σⱼ² + 1))

    Args:
        params: from `init_params`.
        items: subsets `[..., width]`, or ragged lists. An empty basket counts like any other.
        weights: `[...]`, for a weighted mean over the baskets.
        item_counts: μ `[M]`, how many training baskets hold each item; 1 by default, and never less.
        alpha: shrinks V.
        beta: moves the weight of B away from rare items.
        gamma: weighs the log of an ONDPP's expected number of proposals.
        jitter: added to the diagonal of each L_Y. Without it, a basket larger than the rank makes the loss infinite,
            as a repeated item always does.

    >>> params = jndpp.init_params(jax.random.key(0), num_items=30, rank=4)
    >>> value, gradient = jax.value_and_grad(jndpp.loss)(params, [[0, 5], [3], [7, 8, 9]])
    >>> bool(jnp.isfinite(value))
    True
    """
    require_params(params)
    items = as_subsets("items", items, params.num_items)
    if not items.size:
        raise ValueError("items holds no baskets")
    if weights is not None:
        weights = non_negative("weights", as_real("weights", weights, items.ndim - 1))
        if weights.shape != items.shape[:-1]:
            raise ValueError(f"weights must have shape {items.shape[:-1]}, one a basket; got {weights.shape}")
    counts = as_item_counts(item_counts, params.num_items)
    return _loss(params, items, weights, counts, as_penalties(alpha=alpha, beta=beta, gamma=gamma, jitter=jitter))


def as_penalties(**values: Any) -> Penalties:
    return Penalties(**{name: non_negative(name, as_real(name, value, 0)) for name, value in values.items()})


def objective(
    factors: Factors, groups: Sequence[Group], counts: jax.Array, penalties: Penalties, mesh: Mesh | None = None
) -> jax.Array:
    """The loss over several groups of baskets whose weights sum to one, and which may be split across a mesh."""
    V, B, sigma = factors.V, factors.B, factors.sigma
    if mesh is None:
        log_minors = _mean_log_minor(factors, groups, penalties.jitter)
    else:
        whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
        log_minors = jax.shard_map(
            lambda *own: _mean_log_minor(*own)[None], in_specs=(whole, split, whole), out_specs=split, check_vma=False
        )(factors, groups, penalties.jitter).sum()
    shrinkage = (penalties.alpha * (V**2).sum(axis=1) + penalties.beta * (B**2).sum(axis=1)) / jnp.maximum(counts, 1)
    return _log_normalizer(factors) - log_minors + shrinkage.sum() + penalties.gamma * log_proposals(sigma)


def log_proposals(sigma: jax.Array) -> jax.Array:
    """The log of an ONDPP's expected number of proposals (Theorem 2)."""
    return jnp.log1p(2 * sigma / (sigma**2 + 1)).sum()


@compiled
def _loss(params: Params, items: jax.Array, weights: Any, counts: jax.Array, penalties: Penalties) -> jax.Array:
    items, dtype = items.reshape(-1, items.shape[-1]), params.log_lengths.dtype
    weights = jnp.ones(len(items), dtype) if weights is None else weights.reshape(-1).astype(dtype)
    weights = weights / weights.sum()
    penalties = jax.tree.map(lambda value: value.astype(dtype), penalties)
    value = objective(factors_of(params), [Group(items, weights)], counts.astype(dtype), penalties)
    impossible = has_repeat(items) | ((size_of(items) > params.capacity) & (penalties.jitter == 0))
    valid = in_range(items, params.num_items).all() & ~jnp.isnan(weights).any()
    return value + jnp.where(valid, jnp.where((impossible & (weights > 0)).any(), jnp.inf, 0), jnp.nan)


def _mean_log_minor(factors: Factors, groups: Sequence[Group], jitter: jax.Array) -> jax.Array:
    V, B, sigma = factors.V, factors.B, factors.sigma
    # Splitting the features before the gather, which repeats their rows many times, spares most of the copying.
    parts = V, B[:, : len(sigma)] * sigma, B[:, len(sigma) : 2 * len(sigma)]
    # One gather for all groups, since the gradient of each gather is an array as large as the features.
    every = jnp.concatenate([items.reshape(-1) for items, _ in groups])
    gathered = (part.at[every].get(mode="clip", wrap_negative_indices=False) for part in parts)
    by_group = zip(*(lax.split(rows, [items.size for items, _ in groups]) for rows in gathered), strict=True)
    values = [_log_minors(rows, group.items, jitter) for group, rows in zip(groups, by_group, strict=True)]
    weights = jnp.concatenate([group.weights for group in groups])
    return jnp.where(weights > 0, weights * jnp.concatenate(values), 0).sum()


def _log_minors(parts: Sequence[jax.Array], items: jax.Array, jitter: jax.Array) -> jax.Array:
    """log det(L_Y + jitter · I), formed directly: learned kernels do not need the slower care of `log_prob`."""
    v, first, second = (part.reshape(*items.shape, part.shape[1]) for part in parts)
    symmetric, links, present = linalg.gram(v), first @ second.mT, items >= 0
    # A few units in the last place keep rounding from making a nearly singular determinant negative.
    rounding = 4 * jnp.finfo(v.dtype).eps * jnp.diagonal(lax.stop_gradient(symmetric), axis1=1, axis2=2)
    ridge = jnp.where(present, jitter + rounding, 1)[..., None] * jnp.eye(items.shape[1], dtype=v.dtype)
    minors = jnp.where(present[..., None] & present[:, None], symmetric + links - links.mT, 0)
    return jax.vmap(linalg.log_det)(minors + ridge)


def _log_normalizer(factors: Factors) -> jax.Array:
    if factors.orthogonal:  # The two parts of L then have a determinant each.
        gram = linalg.gram(factors.V.T)
        return linalg.log_det(linalg.identity_like(gram) + gram) + jnp.log1p(factors.sigma**2).sum()
    kernel = factors.kernel()
    return linalg.log_det(linalg.identity_like(kernel.inner) + kernel.inner @ linalg.gram(kernel.features.T))
