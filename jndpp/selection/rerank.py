"""`rerank`: greedy selection on a kernel that is made from embeddings and scores, and that the caller never sees.

Divided by the diversity w, its objective is z_i (1 − w) / w + log r_i. That is the log of a gain, for the log-quality
z_i (1 − w) / w and a similarity with a unit diagonal, to which a small δ is added so that the search can pass its rank.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jndpp.data.subsets import Subsets
from jndpp.kernels.arguments import differences
from jndpp.kernels.masks import as_subsets_or_masks, batch_shape, numbers_of
from jndpp.kernels.similarity import SimilarityKernel, source_of_points
from jndpp.kernels.subsets import PADDING
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_count, as_numeric, require_choice
from jndpp.numerics.memory import require_host_memory
from jndpp.numerics.placement import aligned, constant, is_traced
from jndpp.numerics.status import Status
from jndpp.numerics.wide import Split, widen
from jndpp.selection.request import Request, as_costs, as_counts, as_groups, broadcasts_to, by_grouping, in_two_floats
from jndpp.selection.rules import NO_GROUP
from jndpp.selection.select import round_catalogue, select

Similarity = str | Callable[[jax.Array, jax.Array], ArrayLike]

_DIAGONAL = 1e-4
# Residuals lie between δ and 1 + δ, so no wider gap between two log-qualities changes a step. The least gap is just
# above their rounding error, so that a tie goes to the better score, and then to the lower number.
_DECISIVE_GAP, _LEAST_GAP = 16, 1e-13


def rerank(
    embeddings: ArrayLike,
    scores: ArrayLike | None = None,
    k: ArrayLike | None = 10,
    *,
    diversity: float = 0.5,
    similarity: Similarity = "cosine",
    seen: ArrayLike | None = None,
    given: Subsets | None = None,
    exclude: Subsets | None = None,
    window: int | None = None,
    groups: Any = None,
    max_per_group: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    budget: ArrayLike | None = None,
) -> np.ndarray:
    """The numbers of `k` items that score well and are unlike each other, best first. Costs O(Mk(d + k)) or less.

    It runs on the host, and takes arrays of any library. Inside `jit`, use `greedy_map`.

    Args:
        embeddings: `[..., M, d]`, one row a candidate. Leading axes are a batch of requests, and every other array may
            have them too, or be shared by all.
        scores: `[..., M]`, higher for a better item. Their offset and scale do not matter, and −inf bans an item. Far
            outliers, such as a filler of −1e9, do not count when the scores are standardised.
        k: how many items to return, the given ones included; None for all that are allowed.
        diversity: from 0 for the plain top k, to 1 where the scores only break ties. A step takes the largest
            (1 − diversity) · standardised score + diversity · log(the share of the item that those before it leave
            unexplained).
        similarity: `"cosine"`, `"rbf"` at the candidates' median distance, or a function as in `from_points`.
        seen: `[n, d]`, embeddings from outside the candidates, such as earlier results, for the items to differ from.
        given: items that come first, as numbers or a boolean mask.
        exclude: items never to return, in the same forms. Unlike a score of −inf, theirs count in standardising.
        window: compare each item only with the `window` − 1 before it.
        groups: `[M]` labels, or `[M, G]` for G groupings. An item whose label is −1 or missing is in no group.
        max_per_group: the most items to return from one group. It broadcasts against `groups`.
        costs: `[M]`, none negative.
        budget: the most that the items may cost together.

    Returns:
        A NumPy array `[k]`, which is shorter if fewer items are allowed. For a batch it is `[..., k]`, with -1 there.

    >>> embeddings, scores = [[1.0, 0.0], [1.0, 0.1], [0.0, 1.0]], [0.9, 0.8, 0.5]
    >>> jndpp.rerank(embeddings, scores, 2).tolist(), jndpp.rerank(embeddings, scores, 2, diversity=0).tolist()
    ([0, 2], [0, 1])
    """
    values = embeddings, scores, k, diversity, seen, given, exclude, groups, max_per_group, costs, budget
    if is_traced([each for each in values if isinstance(each, jax.Array)]):
        raise TypeError("rerank runs on the host, and cannot take traced values; inside jit or vmap, use greedy_map")
    if callable(similarity):
        similarity = _with_unit_diagonal(similarity)
    else:
        require_choice("similarity, unless it is a function,", similarity, ("cosine", "rbf"))
    if not 0 <= (weight := float(as_numeric("diversity", diversity, 0))) <= 1:
        raise ValueError(f"diversity must lie between 0 and 1, got {weight:g}")
    window = None if window is None else as_count("window", window, 1)
    embeddings = _as_embeddings("embeddings", embeddings, None)
    num_items, width = embeddings.shape[-2:]
    costs, budget = as_costs(costs, budget, num_items, may_be_batched=True)
    arguments = {  # Each with the number of axes that it has in one request.
        "embeddings": (embeddings, 2),
        "scores": (_as_scores(scores, num_items), 1),
        "seen": (None if seen is None else _as_embeddings("seen", seen, width if num_items else None), 2),
        "k": (as_counts("k", num_items if k is None else k), 0),
        "given": (None if given is None else numbers_of(as_subsets_or_masks("given", given, num_items), num_items), 1),
        "exclude": (None if exclude is None else as_subsets_or_masks("exclude", exclude, num_items), 1),
        "costs": (costs, 2),
        "budget": (budget, 1),
    }
    arguments |= _with_own_axes(*as_groups(groups, max_per_group), batch_shape(**arguments), num_items)
    shape, most = batch_shape(**arguments), int(np.max(arguments["k"][0], initial=0))

    def items_at(index: tuple[int, ...]) -> np.ndarray:
        own = {name: _request_at(index, shape, *each) for name, each in arguments.items()}
        embeddings, scores, seen = own.pop("embeddings"), own.pop("scores"), own.pop("seen")
        own["groups"], own["quotas"] = by_grouping(own["groups"], own.pop("max_per_group"), num_items)
        log_quality = _log_qualities(scores, weight)
        return _reranked(embeddings, seen, log_quality, similarity, Request(**own), window, may_end_soon=k is None)

    if not shape:
        return items_at(())
    require_host_memory(f"k={most:,}", 8 * most * math.prod(shape))
    results = np.full((*shape, most), PADDING)
    for index in np.ndindex(shape):
        items = items_at(index)
        results[index][: len(items)] = items
    return results


def _with_own_axes(groups: Any, quotas: Any, shape: tuple[int, ...], num_items: int) -> dict[str, tuple[Any, int]]:
    """Return groups and quotas with the number of axes that they have in one request of a batch of this `shape`."""
    if groups is None:
        return {"groups": (None, 0), "max_per_group": (None, 0)}
    if groups.shape[: len(shape) + 1] == (*shape, num_items) and groups.ndim <= len(shape) + 2:
        own = groups.ndim - len(shape)
    else:
        own = 1 if groups.shape[-1:] == (num_items,) and groups.shape != (num_items, num_items) else min(groups.ndim, 2)
    is_one_each = quotas.shape == shape and not broadcasts_to(quotas.shape, groups.shape)
    return {"groups": (groups, own), "max_per_group": (quotas, 0 if is_one_each else min(own, quotas.ndim))}


def _request_at(index: Any, shape: tuple[int, ...], array: Any, own: int) -> Any:
    if array is None:
        return None
    return (
        np.broadcast_to(array, shape + array.shape[array.ndim - own :])[(*index, ...)] if shape else np.asarray(array)
    )


def _reranked(
    embeddings: np.ndarray,
    seen: np.ndarray | None,
    log_quality: np.ndarray,
    similarity: Similarity,
    request: Request,
    window: int | None,
    may_end_soon: bool,
) -> np.ndarray:
    """Serve one request. The `seen` points are further items that are given, are in no group, and cost nothing."""
    num_items, num_seen = len(embeddings), 0 if seen is None else len(seen)
    given = np.zeros(0, np.int32) if request.given is None else request.given[request.given >= 0]
    if len(given) > request.k:
        raise ValueError(Status.TOO_MANY_GIVEN.value.format(count=len(given), where="", k=request.k))
    if not num_items:
        return np.zeros(0, int)
    size = num_seen + min(int(request.k), num_items)

    def with_seen(array: np.ndarray | None, fill: int) -> np.ndarray | None:
        if array is None or not num_seen:
            return array
        return np.concatenate([array, np.full((num_seen, *array.shape[1:]), fill, array.dtype)])

    given = np.concatenate([num_items + np.arange(num_seen), given]).astype(np.int32)
    request = request._replace(
        k=np.array(size, np.int32),
        given=given if len(given) else None,
        costs=with_seen(request.costs, 0),
        groups=with_seen(request.groups, NO_GROUP),
        quotas=with_seen(request.quotas, 0),
    )
    points = _padded_points(embeddings, seen if num_seen else embeddings[:0])
    logs = np.concatenate([log_quality, np.zeros(num_seen), np.full(len(points) - num_items - num_seen, -np.inf)])
    source = source_of_points(points, similarity, count=num_items)
    kernel = SimilarityKernel._unchecked(
        source, np.full(len(points), _DIAGONAL, np.float32), Split(*in_two_floats(logs))
    )
    items = np.asarray(select(kernel, request, size, window, -math.inf, may_end_soon).items, int)[num_seen:]
    return items[items >= 0]


def _padded_points(embeddings: np.ndarray, seen: Any) -> Any:
    """Return the candidates, the `seen` points, and copies that make a round number, so that no step compiles for M."""
    with np.errstate(all="ignore"):
        is_held = (seen.astype(embeddings.dtype) == seen).all()
    dtype = embeddings.dtype if is_held else np.result_type(embeddings, seen)
    count = len(embeddings) + len(seen)
    points = aligned((round_catalogue(count), embeddings.shape[1]), dtype)
    points[: len(embeddings)], points[len(embeddings) : count], points[count:] = embeddings, seen, embeddings[0]
    return constant(points) if dtype == np.float32 else points


def _with_unit_diagonal(similarity: Callable[[jax.Array, jax.Array], Any]) -> Similarity:
    def scaled(x: jax.Array, y: jax.Array) -> jax.Array:
        first, second = (lax.rsqrt(linalg.positive_or_one(widen(similarity(each, each)))) for each in (x, y))
        return similarity(x, y) * first * second

    return scaled


def _log_qualities(scores: np.ndarray, diversity: float) -> np.ndarray:
    """Return z (1 − w) / w less its largest value, summed from the gaps between neighbours, which are limited."""
    ascending = np.argsort(scores[::-1], kind="stable")  # Negating would not do for all integers.
    order = (len(scores) - 1 - ascending[::-1])[: np.count_nonzero(scores > -np.inf)]
    logs, gaps = np.full(len(scores), -np.inf), np.full(len(order), float(_DECISIVE_GAP))
    if diversity and len(order):
        descending = _as_floats(scores[order])
        with np.errstate(over="ignore", invalid="ignore"):
            gaps = -np.diff(descending, prepend=descending[0]) / _spread(descending, scores.dtype)
            gaps = np.fmin(np.fmax(gaps * (1 - diversity) / diversity, _LEAST_GAP), _DECISIVE_GAP)
    logs[order] = -np.cumsum(gaps)
    return logs


def _as_floats(descending: np.ndarray) -> np.ndarray:
    """Return sorted scores up to an offset and a scale, such that no difference is rounded away or overflows."""
    if descending.dtype.kind not in "iu":
        return descending.astype(float) / 2
    distinct = np.unique(descending)
    return differences(np, descending, distinct[len(distinct) // 2])


def _spread(scores: np.ndarray, dtype: np.dtype) -> float:
    """Return the standard deviation of the `scores` that are no far outliers, or 1 if they are all equal.

    Going outward from the median of the distinct values, outliers start where the distance jumps: 30-fold if they are
    at most one in twenty, and otherwise 10,000-fold.
    """
    distinct = np.unique(scores)
    median = distinct[len(distinct) // 2]
    distances = np.sort(np.abs(distinct - median))
    share_within = np.arange(1, len(distinct)) / len(distinct)
    rounding = 16 * abs(median) * (np.finfo(dtype).eps if dtype.kind == "f" else 0)
    jumps = distances[1:] > np.where(share_within >= 0.95, 30, 1e4) * distances[:-1]
    jumps &= (share_within >= 0.5) & (distances[:-1] > rounding)
    reach = distances[jumps.argmax() if jumps.any() else -1]
    return reach * ((scores[np.abs(scores - median) <= reach] - median) / reach).std() if reach else 1.0


def _as_embeddings(name: str, value: Any, width: int | None) -> np.ndarray:
    """Return `[..., n, d]`, with d = `width` if that is known. An empty list stands for no rows."""
    array = np.asarray(as_numeric(name, value, None))
    if array.shape == (0,):
        return array.reshape(0, width or 1)
    if array.ndim < 2 or width not in (None, array.shape[-1]) or (array.shape[-2] and not array.shape[-1]):
        wanted = "[M, d]" if width is None else f"[n, {width}]"
        raise ValueError(f"{name} must have shape {wanted}, with one row an item; got {array.shape}")
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    with np.errstate(over="ignore"):
        is_finite = np.isfinite(array.astype(dtype, copy=False))
    if not is_finite.all():
        raise ValueError(f"{name} contains NaN or infinity (as {dtype}) at {np.argwhere(~is_finite)[0].tolist()}")
    return array


def _as_scores(scores: Any, num_items: int) -> np.ndarray:
    values = np.zeros(num_items) if scores is None else np.asarray(as_numeric("scores", scores, None))
    if values.shape[-1:] != (num_items,):
        raise ValueError(f"scores must have {num_items:,} entries, one an item; got shape {values.shape}")
    if not (is_usable := values < np.inf).all():
        raise ValueError(
            f"scores contains NaN or +inf at {np.argwhere(~is_usable)[0].tolist()}; a score must be finite, or −inf "
            "for a ban. To put an item first, pass it in given."
        )
    return values
