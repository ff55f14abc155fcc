"""What a training loop of one's own needs: `init_params`, `to_kernel` and `loss`.

For the paper's models, `loss` is Eq. 14 of Han et al. (2022): the mean of −log(det L_Y / det(L + I)) over the baskets,
plus penalties. Their kernel is L = V Vᵀ + B (D − Dᵀ) Bᵀ, where V and B are `[M, K]` and have the rows vᵢ and bᵢ, and
the skew matrix D − Dᵀ has the eigenvalues ±iσⱼ. The paper samples such a kernel by rejection, and γ penalises the
number of "proposals" that one sample takes. An ONDPP is an orthogonal NDPP, with VᵀB = 0. In a mixture, the log-quality
of an item in a component is a bias plus the product of the component's "tastes" and the item's "traits", two short
vectors.

The functions here check their arguments, and leave the mathematics to a `family`, one of the models in `models/`. A
default such as `DefaultFloat(0.01)` is that number, marked so that a model can tell it from one that the caller chose.
`family.chosen` returns only the latter, and raises for one that does not apply to the model. `family.defaults` gives
the rest. It needs the number of baskets and the batch size only for settings of `fit`, so here it gets placeholders.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jndpp.data.subsets import Subsets, as_subsets
from jndpp.kernels.kernel import Kernel
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.subsets import has_repeat, in_range, size_of
from jndpp.learning.batching import Group
from jndpp.learning.model import DefaultFloat, Penalties, Settings
from jndpp.learning.models import model_named, model_of
from jndpp.numerics.checks import as_count, as_key, as_real, non_negative
from jndpp.numerics.door import compiled, flattened, widened
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_local


def init_params(
    key: jax.Array,
    num_items: int,
    rank: int,
    *,
    model: str = "ondpp",
    item_counts: ArrayLike | None = None,
    components: int | None = None,
) -> Any:
    """Random parameters to start training from: an opaque pytree for `to_kernel`, `loss` and Optax.

    It costs O(MK), and for a mixture O(CM) more.

    Args:
        key: a PRNG key.
        num_items: M.
        rank: K, the width of V and of B. Where K > 3M/4, B is narrowed to about M/2 columns to leave room for V.
        model: `"ondpp"` (V ⊥ B), `"ndpp"` (no such constraint), `"symmetric"` (no B) or `"mixture"`, for which
            `rank` is the width of the shared features.
        item_counts: `[M]`, how many baskets hold each item. Starting from them makes training much faster.
        components: C, for a mixture; by default up to 256, and fewer for a very large catalogue.

    >>> params = jndpp.init_params(jax.random.key(0), num_items=30, rank=4)
    >>> jndpp.to_kernel(params).features.shape
    (30, 8)
    """
    key, num_items, family = as_key(key), as_count("num_items", num_items, 1), model_named(model)
    key = jax.random.clone(key)  # Inside a trace this stages the work, so that `eval_shape` allocates nothing.
    defaults = family.defaults(num_items, num_baskets=None, batch_size=1)
    settings = with_chosen(defaults, family.chosen(rank=as_count("rank", rank, 1), components=components))
    require_memory(f"a model of num_items={num_items:,} and rank={rank:,}", family.num_bytes(num_items, settings), key)
    # There are no baskets here, so their `sizes` are unknown.
    return family.start(key, settings, as_item_counts(item_counts, num_items), sizes=None)


def to_kernel(params: Any) -> Any:
    """The `Mixture` or `Kernel` that `params` stand for, the latter with features [V, B], or V alone if symmetric.

    It is differentiable, and costs O(MK²) or O(CM). BᵀB = I holds for any value of `params`, and so does VᵀB = 0
    for `"ondpp"`.

    >>> Z = jndpp.to_kernel(jndpp.init_params(jax.random.key(0), 30, 4)).features
    >>> bool(jnp.abs(Z[:, :4].T @ Z[:, 4:]).max() < 1e-5)
    True
    """
    model_of(params)  # This raises a clear error for anything but parameters.
    return _to_kernel(params)


def loss(
    params: Any,
    items: Subsets,
    *,
    weights: ArrayLike | None = None,
    item_counts: ArrayLike | None = None,
    alpha: ArrayLike = DefaultFloat(0.01),
    beta: ArrayLike = DefaultFloat(0.01),
    gamma: ArrayLike = DefaultFloat(0.0),
    jitter: ArrayLike = DefaultFloat(1e-5),
) -> jax.Array:
    """The mean negative log-likelihood plus three penalties, a scalar. Costs O(MK²), and O(width² K) a basket.

        α Σᵢ ‖vᵢ‖² / μᵢ  +  β Σᵢ ‖bᵢ‖² / μᵢ  +  γ Σⱼ log(1 + 2σⱼ / (σⱼ² + 1))

    For a mixture, α weighs the squares of its tastes and traits and β those of its features. Both are best near
    5 / (the number of training baskets), and 2.5e-4 by default. `gamma` and `jitter` do not apply to it.

    Args:
        params: from `init_params`.
        items: subsets `[..., width]`, or ragged lists. An empty basket counts like any other.
        weights: `[...]`, for a weighted mean over the baskets. If all are zero, the loss is NaN.
        item_counts: μ `[M]`, how many training baskets hold each item; 1 by default, and a count of 0 is read as 1.
        alpha: shrinks V.
        beta: moves the weight of B away from rare items.
        gamma: weighs the log of an ONDPP's expected number of proposals.
        jitter: added to the diagonal of each L_Y. Without it, a basket larger than the rank of L makes the loss
            infinite. So does a repeated item, with or without it. A basket of weight zero never does.

    >>> params = jndpp.init_params(jax.random.key(0), num_items=30, rank=4)
    >>> value, gradient = jax.value_and_grad(jndpp.loss)(params, [[0, 5], [3], [7, 8, 9]])
    >>> bool(jnp.isfinite(value))
    True
    """
    family = model_of(params)
    chosen = family.chosen(alpha=alpha, beta=beta, gamma=gamma, jitter=jitter)
    items = as_subsets("items", items, params.num_items)
    if not items.size:
        raise ValueError("items holds no baskets")
    if weights is not None:
        weights = non_negative("weights", as_real("weights", weights, items.ndim - 1))
        if weights.shape != items.shape[:-1]:
            raise ValueError(f"weights must have shape {items.shape[:-1]}, one a basket; got {weights.shape}")
    counts = as_item_counts(item_counts, params.num_items)
    if is_local(params, items, weights):  # Padding is done on the host, so not for traced or sharded arrays.
        items, weights = _padded_to_round_shape(items, weights)
    settings = with_chosen(family.defaults(params.num_items, num_baskets=None, batch_size=1), chosen)
    return _loss(params, items, weights, counts, penalties_of(settings))


def with_chosen(defaults: Settings, chosen: Mapping[str, Any]) -> Settings:
    """Return `defaults` with the caller's `chosen` settings in their place.

    `rank`, `components` and `max_steps` are checked here to be positive integers. `penalties_of` checks the penalties.
    """
    integers = {name: as_count(name, chosen[name], 1) for name in ("rank", "components", "max_steps") if name in chosen}
    return defaults._replace(**{**chosen, **integers})


def penalties_of(settings: Settings) -> Penalties:
    """Return α, β, γ and the jitter of `settings`, each checked to be a scalar that is not negative."""
    return Penalties(
        **{name: non_negative(name, as_real(name, getattr(settings, name), 0)) for name in Penalties._fields}
    )


def as_item_counts(item_counts: Any, num_items: int) -> jax.Array:
    """Return the checked counts `[M]`, or ones if there are none."""
    if item_counts is None:
        return jnp.ones(num_items)
    counts = as_real("item_counts", item_counts, 1)
    if counts.shape != (num_items,):
        raise ValueError(f"item_counts must have shape {(num_items,)}, one count an item; got {counts.shape}")
    return non_negative("item_counts", counts)


def _padded_to_round_shape(items: Any, weights: Any) -> tuple[Any, Any]:
    """Return `items` `[..., width]` and `weights` `[...]` with one batch axis, padded with baskets of weight zero.

    The number of baskets and their width are rounded up, so that similar calls share a compiled program.
    """
    shape = items.shape[:-1]
    weights = np.ones(shape, np.float32) if weights is None else jax.device_get(weights)
    items, weights = flattened(widened(items), shape), flattened(weights, shape, trailing=0)
    # `flattened` pads with copies of the last basket, which must not count.
    return items, weights * (np.arange(len(weights)) < np.prod(shape))


@compiled
def _to_kernel(params: Any) -> Kernel | Mixture:
    return model_of(params).to_kernel(params)


@compiled
def _loss(params: Any, items: Any, weights: Any, counts: jax.Array, penalties: Penalties) -> jax.Array:
    """Return the model's loss on the baskets `items` `[..., width]`, with `weights` `[...]` or None for equal ones.

    Traced values cannot raise. So the result is NaN for an item out of range or a NaN weight, and +inf if a basket of
    positive weight has probability zero because it repeats an item or, without jitter, is too large for the rank.
    """
    items, dtype = items.reshape(-1, items.shape[-1]), jax.tree.leaves(params)[0].dtype
    weights = jnp.ones(len(items), dtype) if weights is None else weights.reshape(-1).astype(dtype)
    weights = weights / weights.sum()
    penalties = jax.tree.map(lambda value: value.astype(dtype), penalties)
    family = model_of(params)
    batch = [Group(items=items, weights=weights)]
    value, _log_diagonal_sum = family.objective(params, batch, counts.astype(dtype), penalties, mesh=None)
    largest_possible_size = family.capacity(params.num_items, params.rank)
    impossible = has_repeat(items) | ((size_of(items) > largest_possible_size) & (penalties.jitter == 0))
    valid = in_range(items, params.num_items).all() & ~jnp.isnan(weights).any()
    return value + jnp.where(valid, jnp.where((impossible & (weights > 0)).any(), jnp.inf, 0), jnp.nan)
