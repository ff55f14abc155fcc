"""The probabilities of pairs: P(i ∈ Y and j ∈ Y) = K_ii K_jj − K_ij K_ji.

For a size k they are Fourier coefficients, as in `sizes.py`. The mean of [i, j ∈ Y] z^|Y| is det(I + (z − 1) K) times
that minor of the marginal kernel of zL.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.data.catalog import Labelled
from jndpp.data.entries import ItemNumbers
from jndpp.data.inputs import as_list
from jndpp.data.subsets import Subsets, as_subsets, is_collection
from jndpp.inference.components import log_priors, shared, weighted
from jndpp.inference.factors import Factors, with_factors
from jndpp.inference.labels import numbers_for
from jndpp.inference.marginal import Marginal, marginal
from jndpp.inference.scale import scale_for
from jndpp.inference.sizes import as_size, count_node_pairs
from jndpp.kernels.kernel import MarginalKernel
from jndpp.kernels.mixture import AnyKernel, Mixture, ensemble_of
from jndpp.kernels.subsets import in_range
from jndpp.numerics import linalg
from jndpp.numerics.door import door
from jndpp.numerics.loops import only_if
from jndpp.numerics.memory import require_memory
from jndpp.numerics.status import Fault, Status, any_of, fault, first_of, raise_for
from jndpp.numerics.wide import widen


def pair_probs(
    kernel: AnyKernel | MarginalKernel | Labelled, items: Subsets | None = None, *, size: Any = None
) -> jax.Array:
    """P(i ∈ Y and j ∈ Y) for all pairs of n items, as `[n, n]`, with P(i ∈ Y) on the diagonal.

    The lift `P / outer(P.diagonal(), P.diagonal())` is above 1 for items that attract, and below 1 for items that
    repel. Costs O(Md² + n²d), for each component of a mixture, and with a `size` some tens of times that.

    Args:
        kernel: any kind of kernel, or a `Fit`.
        items: n item numbers, or labels for a `Fit`; by default all, in their order. Padding gets zeros.
        size: a k, to condition on |Y| = k. A size of probability zero raises, or gives NaN if traced.

    >>> jndpp.pair_probs(jndpp.from_features([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]]), [0, 1]).round(2)[0, 1].item()
    0.0
    """
    if isinstance(kernel, Labelled):
        # Each label is a basket of its own, so that a repeated one keeps its place.
        is_list = is_collection(items) and kernel.catalog is not None and not isinstance(items, ItemNumbers | jax.Array)
        numbers = numbers_for(kernel, "items", [[each] for each in as_list(items)] if is_list else items)  # type: ignore[arg-type]
        kernel, items = kernel.kernel, numbers.ravel() if is_list else numbers
    num_items = ensemble_of(kernel).num_items
    items = None if items is None else as_subsets("items", items, num_items)
    if items is not None and items.ndim != 1:
        raise ValueError(f"items must be one list of items, got shape {items.shape}")
    count = num_items if items is None else len(items)
    require_memory(f"the pairs of {count:,} items", 48 * count**2, (kernel, items), advice="Pass fewer as items")
    probs, found = _pair_probs(kernel, items, as_size(kernel, size))
    raise_for(found, size=size, num_items=num_items)
    return probs


@door
def _pair_probs(model: Any, items: jax.Array | None, size: jax.Array | None) -> tuple[jax.Array, Fault]:
    items = jnp.arange(model.num_items, dtype=jnp.int32) if items is None else items
    if isinstance(model, MarginalKernel):
        K = model.entries.between(items, items) + jnp.diag(model.entries.added(items))
        probs, found = _minors(K), fault()
    else:
        probs, found = with_factors(shared(model), lambda factors: _over_components(model, factors, items, size))
    probs = jnp.where(items[:, None] == items, linalg.diagonal_of(probs), probs if size is None else probs * (size > 1))
    probs = jnp.where((items[:, None] >= 0) & (items >= 0), linalg.symmetric_part(probs), 0)
    found = first_of(found, fault(~in_range(items, model.num_items), Status.INVALID))
    return found.nan_in(linalg.with_tangent(probs.clip(0, 1), probs)), found


def _minors(K: jax.Array) -> jax.Array:
    diagonal = linalg.diagonal_of(K)
    return jnp.outer(diagonal, diagonal) - K * K.T + jnp.diag(diagonal)


def _over_components(model: Any, factors: Factors, items: jax.Array, size: jax.Array | None) -> tuple[jax.Array, Fault]:
    """Keep a running mean, since the components' matrices would not fit in memory together."""

    @jax.checkpoint
    def add(so_far: tuple[jax.Array, jax.Array], component: tuple[Any, jax.Array]) -> Any:
        (log_total, mean), (log_quality, log_weight) = so_far, component
        own = marginal(tilted := factors if log_quality is None else factors.tilted(widen(log_quality)))
        if size is None:
            probs, found = _at_node(own, items, None)[1], own.fault
        else:
            log_sum, probs, found = _at_size(tilted, items, size)
            if isinstance(model, Mixture):
                log_weight, found = log_weight - own.log_normalizer, first_of(own.fault, found)
            log_weight += log_sum
        log_total = linalg.log_sum_exp(jnp.stack([log_total, log_weight]))
        mean += jnp.exp(log_weight - linalg.finite_or_zero(log_total)) * (probs - mean)
        return (log_total, mean), (own.log_normalizer, own.log_nonempty(), found)

    start = jnp.full((), -jnp.inf), jnp.zeros((len(items), len(items)))
    qualities = model.log_quality if isinstance(model, Mixture) else None
    (log_total, mean), (logs, log_nonempty, faults) = lax.scan(add, start, (qualities, log_priors(model)))
    if not isinstance(model, Mixture):
        log_share, log_empty, found = jnp.zeros(()), jnp.zeros(()), any_of(faults)
    else:
        log_weights, log_empty, found = weighted(model, logs, log_nonempty, any_of(faults))
        log_share = linalg.log_sum_exp(log_weights + logs)  # Only an `empty_prob` makes this other than zero.
    if size is None:
        return mean * jnp.exp(log_share), found
    is_possible = jnp.where(size == 0, log_empty, log_total + log_share) > -jnp.inf
    return mean, first_of(found, fault(~is_possible, Status.NO_SUCH_SIZE))


def _at_node(own: Marginal, items: jax.Array, z: jax.Array | None) -> tuple[Any, jax.Array]:
    """Return the mean of z^|Y|, and the `_minors` of the marginal kernel of zL. None stands for 1."""
    rows, coins = own.rows(items) * own.misses(items, 0.5)[:, None], own.coins(items)
    if z is None:
        return 1.0, _minors(rows @ own.inner @ rows.T + jnp.diag(coins))
    log_flips, small = own.shifted(z - 1)
    log_det, inverse = linalg.log_det_and_inverse(small)
    flips, inner = 1 + (z - 1) * coins, inverse @ (own.inner + 0j)
    low_rank = lax.complex(rows @ inner.real @ rows.T, rows @ inner.imag @ rows.T) / jnp.outer(flips, flips)
    return jnp.exp(log_flips + log_det), _minors(z * (low_rank + jnp.diag(coins / flips)))


def _at_size(factors: Factors, items: jax.Array, size: jax.Array) -> tuple[jax.Array, jax.Array, Fault]:
    """Return log e_k, which is −inf if the size is impossible, the probabilities given that size, and a fault."""
    scaled = scale_for(factors, size)
    own = scaled.differentiable(factors).with_rows()
    num_pairs, most_pairs = count_node_pairs(own, scaled.moments)
    num_nodes = 2 * num_pairs + 1

    @jax.checkpoint
    def add(sums: Any, node: jax.Array) -> tuple[Any, None]:
        def with_node(sums: Any) -> Any:
            angle = 2 * jnp.pi * node / num_nodes
            mean, minors = _at_node(own, items, jnp.exp(1j * angle))
            weight = jnp.where(node == 0, 1, 2) / num_nodes * mean * jnp.exp(-1j * angle * size)
            return sums[0] + weight.real, sums[1] + (weight * minors).real

        return only_if(node <= num_pairs, with_node, sums), None

    start = jnp.zeros(()), jnp.zeros((len(items), len(items)))
    prob, joint = lax.scan(add, start, jnp.arange(most_pairs + 1))[0]
    is_possible = scaled.is_reached & (size > 0) & (size <= factors.size_bound) & (prob > 64 * own.error)
    prob = jnp.where(is_possible, prob, 1)
    log_sum = jnp.log(prob) + own.log_normalizer - size * (scaled.log_scale - scaled.offset)
    found = own.fault.where(is_possible | ~own.fault.is_(Status.LOST_DIGITS))
    return jnp.where(is_possible, log_sum, -jnp.inf), jnp.where(is_possible, joint / prob, 0), found
