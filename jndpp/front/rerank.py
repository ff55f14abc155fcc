"""`rerank`: from embeddings and scores to item numbers, by greedy selection on a kernel that the caller never sees.

A step takes the largest (1 − w) z_i + w log r_i, for the diversity w, the standardised score z_i and the residual r_i.
That is the step of `greedy_map` for the log-qualities z (1 − w) / w, as in Chen, Zhang and Zhou (2018).
"""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jndpp.data.subsets import Subsets
from jndpp.front.greedy import selected
from jndpp.front.greedy_request import as_costs, as_counts, as_groups, attributes_of, batch_shape
from jndpp.front.greedy_verdicts import require_possible_given
from jndpp.front.length_scale import median_distance
from jndpp.front.masks import as_selection, numbers_of
from jndpp.front.padding import padded_count
from jndpp.front.similarity import from_points
from jndpp.inference.greedy.request import Attributes, Request
from jndpp.inference.scores import Scorer
from jndpp.kernels.similarity.kernel import Pairwise, pairwise_of
from jndpp.kernels.similarity.sources import Cosine, Source
from jndpp.kernels.subsets import PADDING
from jndpp.numerics.checks import as_count, as_numeric, require_choice
from jndpp.numerics.devices import compiled
from jndpp.numerics.memory import require_host_memory
from jndpp.numerics.placement import MAX_PADDED_ELEMENTS, is_traced, on_input_device

Similarity = str | Callable[[jax.Array, jax.Array], ArrayLike]

# The diagonal, as a share of an item's similarity to itself. It is fifty times the rounding error of a float32
# residual, and leaves an exact copy a log-residual of −8.5.
_DIAGONAL = 1e-4
# No two log-residuals in float32 differ by this much, so a wider gap between log-qualities would change no step.
_DECISIVE_GAP = 256
_THREAD = threading.local()


@on_input_device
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
    """The numbers of `k` items that score well and are unlike each other, best first. Costs O(Mk(d + k)) at most.

    It runs on the host, and takes arrays of any library. Inside `jit`, use `greedy_map`.

    Args:
        embeddings: `[..., M, d]`, one row a candidate. Leading axes are a batch of requests, and every other array may
            have them too, or be shared by all.
        scores: `[..., M]`, higher for a better item. Their offset and scale do not matter, and −inf bans an item.
        k: how many items to return, the given ones included; None for all that are allowed.
        diversity: from 0 for the plain top k, to 1 where the scores only break ties. A step takes the largest
            (1 − diversity) · standardised score + diversity · log(the share of the item that those before it leave
            unexplained).
        similarity: `"cosine"`, `"rbf"` at the candidates' median distance, or a function as in `from_points`.
        seen: `[n, d]`, embeddings from outside the candidates, such as earlier results, for the items to differ from.
        given: items that come first, as numbers or a boolean mask.
        exclude: items never to return, in the same forms.
        window: compare each item only with the `window` − 1 before it.
        groups: `[M]` labels, or `[M, G]` for G groupings.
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
    if not callable(similarity):
        require_choice("similarity, unless it is a function,", similarity, ("cosine", "rbf"))
    if not 0 <= (weight := float(as_numeric("diversity", diversity, 0))) <= 1:
        raise ValueError(f"diversity must lie between 0 and 1, got {weight:g}")
    window = None if window is None else as_count("window", window, 1)
    embeddings = _as_embeddings("embeddings", embeddings, None)
    num_items, width = embeddings.shape[-2:]
    costs, budget = as_costs(costs, budget)
    groups, quotas = as_groups(groups, max_per_group)
    sizes = np.array(num_items) if k is None else as_counts("k", k)
    # Each argument, and the number of its own axes.
    arguments = {
        "embeddings": (embeddings, 2),
        "scores": (_as_scores(scores, num_items), 1),
        "k": (sizes, 0),
        "seen": (None if seen is None else _as_embeddings("seen", seen, width if num_items else None), 2),
        "given": (None if given is None else numbers_of(as_selection("given", given, num_items), num_items), 1),
        "exclude": (None if exclude is None else as_selection("exclude", exclude, num_items), 1),
        "costs": (costs, 1),
        "budget": (budget, 0),
    }
    arrays = {name: (np.asarray(array), own) for name, (array, own) in arguments.items() if array is not None}
    shape = batch_shape({name: array.shape[: max(0, array.ndim - own)] for name, (array, own) in arrays.items()})
    if groups is not None:
        own = groups.ndim - len(shape) * (groups.shape[: len(shape) + 1] == (*shape, num_items))
        arrays |= {"groups": (np.asarray(groups), own), "quotas": (np.broadcast_to(quotas, groups.shape), own)}

    def one(index: Any) -> np.ndarray:
        request = {
            name: np.broadcast_to(array, shape + array.shape[max(0, array.ndim - own) :])[(*index, ...)]
            if shape
            else array
            for name, (array, own) in arrays.items()
        }
        return _rerank_one(**request, diversity=weight, similarity=similarity, window=window)

    if not shape:
        return one(())
    longest = int(np.asarray(sizes).max(initial=0))
    require_host_memory(f"k={longest:,}", 8 * longest * np.prod(shape, dtype=float))
    results = np.full((*shape, longest), PADDING)
    for index in np.ndindex(shape):
        items = one(index)
        results[index][: len(items)] = items
    return results


def _rerank_one(
    embeddings: np.ndarray,
    scores: np.ndarray,
    k: np.ndarray,
    *,
    diversity: float,
    similarity: Similarity,
    window: int | None,
    seen: Any = None,
    given: Any = None,
    exclude: Any = None,
    groups: Any = None,
    quotas: Any = None,
    costs: Any = None,
    budget: Any = None,
) -> np.ndarray:
    """One request. The search gets the candidates best first, which breaks its ties, then the seen, then padding."""
    num_items, num_seen = len(embeddings), 0 if seen is None else len(seen)
    attributes = attributes_of(groups, quotas, costs, num_items)
    if given is not None:
        require_possible_given(given, k, scores)
    if not (size := min(int(k), num_items)):
        return np.zeros(0, int)
    order = np.argsort(-scores, kind="stable")
    total = padded_count(num_items + num_seen, embeddings.shape[1])
    rows = np.concatenate([order, np.zeros(total - num_items, int)])

    def arranged(array: Any, fill: Any) -> Any:
        if array is not None:
            array = array[rows]
            array[num_items:] = fill
        return array

    points, log_quality = _points(embeddings, rows, seen, similarity), np.full(total, -np.inf)
    log_quality[:num_items] = _log_qualities(scores[order], diversity)
    first = np.zeros(0, int) if given is None else np.argsort(order)[given[given >= 0]]
    if num_seen:
        extra = np.arange(num_items, num_items + num_seen)
        log_quality[extra], first = 0, np.concatenate([extra, first])
    if exclude is not None and exclude.dtype != bool:
        exclude = np.isin(np.arange(num_items), exclude)
    request = Request(
        k=np.array(size + num_seen, np.int32),
        given=first.astype(np.int32) if len(first) else None,
        exclude=arranged(exclude, False),
        budget=budget,
    )
    attributes = Attributes(*(arranged(each, fill) for each, fill in zip(attributes, (-1, 0, 0), strict=True)))
    scorer = Scorer(_kernel(points, log_quality, similarity, embeddings), None)
    items = np.asarray(selected(scorer, total, request, attributes, size + num_seen, window).items)[num_seen:]
    return order[items[items >= 0]]


def _points(embeddings: np.ndarray, rows: np.ndarray, seen: np.ndarray | None, similarity: Similarity) -> np.ndarray:
    """These `rows` of the embeddings, with the `seen` after the candidates. Only a function gets integers."""
    dtype = embeddings.dtype if seen is None else np.result_type(embeddings, seen)
    dtype = dtype if callable(similarity) else np.result_type(dtype, np.float32)
    points = _scratch(len(rows) * embeddings.shape[1] * dtype.itemsize).view(dtype).reshape(len(rows), -1)
    np.take(embeddings.astype(dtype, copy=False), rows, axis=0, out=points, mode="clip")
    if seen is not None:
        points[len(embeddings) :][: len(seen)] = seen
    return points


def _scratch(num_bytes: int) -> np.ndarray:
    """Memory that JAX can read in place, since it starts at a multiple of 64 bytes. It is good until the next call.

    Each thread keeps a small one, since fresh pages would take half as long as the rest of a request.
    """
    buffer = getattr(_THREAD, "buffer", np.zeros(0, np.uint8))
    if len(buffer) < num_bytes + 64:
        buffer = np.empty(num_bytes + 64, np.uint8)
        if num_bytes <= 4 * MAX_PADDED_ELEMENTS:
            _THREAD.buffer = buffer
    return buffer[-buffer.ctypes.data % 64 :][:num_bytes]


def _log_qualities(descending: np.ndarray, diversity: float) -> np.ndarray:
    """z (1 − diversity) / diversity for sorted scores, less its largest, and with no gap wider than matters."""
    finite = descending[descending > -np.inf]
    if diversity == 0:
        gaps = np.full(len(finite), _DECISIVE_GAP)
    else:
        # Scaling by a power of two is exact, and keeps the squares in range.
        unit = np.ldexp(finite, -np.frexp(np.abs(finite).max(initial=0))[1])
        spread = (unit - unit[0]).std() if len(unit) else 0
        with np.errstate(over="ignore"):
            gaps = np.minimum(
                -np.diff(unit, prepend=unit[:1]) / (spread or 1) * (1 - diversity) / diversity, _DECISIVE_GAP
            )
    return np.concatenate([-np.cumsum(gaps), descending[len(finite) :]])


def _kernel(points: Any, log_quality: Any, similarity: Similarity, candidates: np.ndarray) -> Pairwise:
    """The median length scale is that of the `candidates`, whatever else the `points` hold."""
    if isinstance(similarity, str) and similarity == "rbf":
        scale = median_distance(candidates.astype(np.result_type(np.float32, candidates.dtype), copy=False))
        source = pairwise_of(from_points(points, length_scale=scale)).source
    elif isinstance(similarity, str):  # The points are a checked copy already, which `from_points` would repeat.
        source = Cosine(points)
    else:
        source = pairwise_of(from_points(points, similarity)).source
    dtype = source.dtype
    diagonal: Any = np.full(len(points), _DIAGONAL, dtype) if isinstance(similarity, str) else _small_diagonal(source)
    return Pairwise(source, diagonal, log_quality.astype(dtype))


@compiled
def _small_diagonal(source: Source) -> jax.Array:
    """A function may have any scale. An item that is not even like itself gets the diagonal of the least that is."""
    own = source.diagonal(None)
    return _DIAGONAL * jnp.where(own > 0, own, jnp.where(own > 0, own, 1).min())


def _as_embeddings(name: str, value: Any, width: int | None) -> np.ndarray:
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
    return array.astype(np.float32) if jnp.issubdtype(array.dtype, jnp.floating) and array.itemsize < 4 else array


def _as_scores(scores: Any, num_items: int) -> np.ndarray:
    values = np.zeros(num_items) if scores is None else np.asarray(as_numeric("scores", scores, None), np.float64)
    if values.shape[-1:] != (num_items,):
        raise ValueError(f"scores must have {num_items:,} entries, one an item; got shape {values.shape}")
    if not (is_usable := values < np.inf).all():
        raise ValueError(
            f"scores contains NaN or +inf at {np.argwhere(~is_usable)[0].tolist()}; a score must be finite, or −inf "
            "for a ban. To put an item first, pass it in given."
        )
    return values
