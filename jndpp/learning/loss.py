"""The models by name, and what a training loop of one's own needs: `init_params`, `to_kernel` and `loss`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jndpp.data.subsets import Subsets, as_subsets
from jndpp.kernels.subsets import has_repeat, in_range, size_of
from jndpp.learning.batching import Group
from jndpp.learning.mixture import MixtureModel
from jndpp.learning.model import Model, Penalties
from jndpp.learning.paper import PaperModel
from jndpp.numerics.checks import as_count, as_key, as_real, non_negative, require_choice
from jndpp.numerics.door import compiled, flattened, with_round_width
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_local

MODELS: dict[str, Model] = {
    "mixture": MixtureModel(),
    "ondpp": PaperModel("ondpp", attracts=True, orthogonal=True),
    "ndpp": PaperModel("ndpp", attracts=True, orthogonal=False),
    "symmetric": PaperModel("symmetric", attracts=False, orthogonal=True),
}


def model_named(name: str) -> Model:
    require_choice("model", name, MODELS)
    return MODELS[name]


def _model_of(params: Any) -> Model:
    if getattr(params, "model", None) not in MODELS:
        raise TypeError(f"params must come from init_params or Fit.params, got {type(params).__name__}")
    return MODELS[params.model]


def init_params(
    key: jax.Array,
    num_items: int,
    rank: int,
    *,
    model: str = "ondpp",
    item_counts: ArrayLike | None = None,
    components: int | None = None,
) -> Any:
    """Random parameters to start training from: an opaque pytree for `to_kernel`, `loss` and Optax. Costs O(MK).

    Args:
        key: a PRNG key.
        num_items: M.
        rank: K, the width of V and of B. Where K > 3M/4, B is narrowed to about M/2 columns to leave room for V.
            For a mixture it is the width of Z, and its V has up to half as many columns.
        model: `"ondpp"` (V ⊥ B), `"ndpp"` (no such constraint), `"symmetric"` (no B) or `"mixture"`.
        item_counts: `[M]`, how many baskets hold each item. Starting from them makes training much faster.
        components: C, for a mixture; by default 64.

    >>> params = jndpp.init_params(jax.random.key(0), num_items=30, rank=4)
    >>> jndpp.to_kernel(params).features.shape
    (30, 8)
    """
    key, num_items, family = as_key(key), as_count("num_items", num_items, 1), model_named(model)
    key = jax.random.clone(key)  # Inside a trace this stages the work, so that `eval_shape` allocates nothing.
    chosen = family.chosen(rank=as_count("rank", rank, 1), components=components)
    settings = family.defaults(num_items, None, 1, chosen["rank"])._replace(**chosen)
    require_memory(f"a model of num_items={num_items:,} and rank={rank:,}", family.num_bytes(num_items, settings), key)
    return family.start(key, settings, _as_counts(item_counts, num_items), None)


def to_kernel(params: Any) -> Any:
    """The `Mixture` or `Kernel` that `params` stand for, the latter with features [V, B], or V alone if symmetric.

    It is differentiable, and costs O(MK²) or O(CM). BᵀB = I holds for any value of `params`, and so does VᵀB = 0
    for `"ondpp"`.

    >>> Z = jndpp.to_kernel(jndpp.init_params(jax.random.key(0), 30, 4)).features
    >>> bool(jnp.abs(Z[:, :4].T @ Z[:, 4:]).max() < 1e-5)
    True
    """
    return _to_kernel(params, family=_model_of(params))


@compiled
def _to_kernel(params: Any, *, family: Model) -> Any:
    return family.to_kernel(params)


def loss(
    params: Any,
    items: Subsets,
    *,
    weights: ArrayLike | None = None,
    item_counts: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    gamma: ArrayLike | None = None,
    jitter: ArrayLike | None = None,
) -> jax.Array:
    """The mean negative log-likelihood plus three penalties, a scalar. Costs O(MK²), and O(width² K) a basket.

        α Σᵢ ‖vᵢ‖² / μᵢ  +  β Σᵢ ‖bᵢ‖² / μᵢ  +  γ Σⱼ log(1 + 2σⱼ / (σⱼ² + 1))

    A mixture costs O(CMK²). Its α weighs the squares of its tastes and traits, and its β those of its features. By
    default they are 2.5e-4 and 1e-4, which suit 20,000 baskets. `gamma` and `jitter` do not apply to it.

    Args:
        params: from `init_params`.
        items: subsets `[..., width]`, or ragged lists. An empty basket counts like any other.
        weights: `[...]`, for a weighted mean over the baskets. If all are zero, the loss is NaN.
        item_counts: μ `[M]`, how many training baskets hold each item; 1 by default, and a count of 0 is read as 1.
        alpha: shrinks V; 0.01 by default.
        beta: moves the weight of B away from rare items; 0.01 by default.
        gamma: weighs the log of an ONDPP's expected number of proposals; 0 by default.
        jitter: added to the diagonal of each L_Y; 1e-5 by default. Without it, a basket larger than the rank of L
            makes the loss infinite. So does a repeated item, with or without it. A basket of weight zero never does.

    >>> params = jndpp.init_params(jax.random.key(0), num_items=30, rank=4)
    >>> value, gradient = jax.value_and_grad(jndpp.loss)(params, [[0, 5], [3], [7, 8, 9]])
    >>> bool(jnp.isfinite(value))
    True
    """
    family = _model_of(params)
    chosen = family.chosen(alpha=alpha, beta=beta, gamma=gamma, jitter=jitter)
    items = as_subsets("items", items, params.num_items)
    if not items.size:
        raise ValueError("items holds no baskets")
    shape, own = items.shape[:-1], np.ones(items.shape[:-1], np.float32)
    own = own if weights is None else non_negative("weights", as_real("weights", weights, len(shape)))  # type: ignore[assignment]
    if own.shape != shape:
        raise ValueError(f"weights must have shape {shape}, one a basket; got {own.shape}")
    if is_local(params, items, own):  # Similar calls share a program, and the copies that pad them get no weight.
        items, own = flattened(with_round_width(items), shape), flattened(jax.device_get(own), shape, trailing=0)
        own = own * (np.arange(len(own)) < np.prod(shape))
    penalties = family.defaults(params.num_items, None, 1, params.rank)._replace(**chosen).penalties
    return _loss(params, items, own, _as_counts(item_counts, params.num_items), penalties, family=family)


def _as_counts(item_counts: Any, num_items: int) -> jax.Array:
    counts = jnp.ones(num_items) if item_counts is None else as_real("item_counts", item_counts, 1)
    if counts.shape != (num_items,):
        raise ValueError(f"item_counts must have shape {(num_items,)}, one count an item; got {counts.shape}")
    return non_negative("item_counts", counts)


@compiled
def _loss(params: Any, items: Any, weights: Any, counts: Any, penalties: Penalties, *, family: Model) -> jax.Array:
    items, dtype = items.reshape(-1, items.shape[-1]), jax.tree.leaves(params)[0].dtype
    weights, counts, penalties = jax.tree.map(lambda each: each.astype(dtype), (weights.ravel(), counts, penalties))
    weights /= weights.sum()
    value, _ = family.objective(params, [Group(items, weights)], counts, penalties)
    is_oversized = (size_of(items) > family.capacity(params.num_items, params.rank)) & (penalties.jitter == 0)
    is_impossible = ((has_repeat(items) | is_oversized) & (weights > 0)).any()
    is_valid = in_range(items, params.num_items).all() & ~jnp.isnan(weights).any()
    return value + jnp.where(is_valid, jnp.where(is_impossible, jnp.inf, 0), jnp.nan)
