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
from jndpp.kernels.similarity.sources import Cosine, Function, Source
from jndpp.kernels.subsets import PADDING
from jndpp.numerics.checks import as_count, as_numeric, require_choice
from jndpp.numerics.devices import compiled
from jndpp.numerics.memory import require_host_memory
from jndpp.numerics.placement import MAX_PADDED_ELEMENTS, is_traced, on_input_device
from jndpp.numerics.shapes import round_up

Similarity = str | Callable[[jax.Array, jax.Array], ArrayLike]

# The diagonal, as a share of an item's similarity to itself. It is fifty times the rounding error of a float32
# residual, and leaves an exact copy a log-residual of −8.5.
_DIAGONAL = 1e-4
# No two log-residuals in float32 differ by this much, so a wider gap between log-qualities would change no step.
_DECISIVE_GAP = 256
# A chosen item seldom has a log-residual below −1, which is that of a similarity of 0.8. Fewer candidates than the
# second number are not searched any faster.
_USUAL_LOSS, _FEWEST_TRIED = 1, 128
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
    """One request. The candidates are ranked by their scores, so that the search breaks its ties by them."""
    num_items = len(embeddings)
    attributes = attributes_of(groups, quotas, costs, num_items)
    if given is not None:
        require_possible_given(given, k, scores)
    if not (size := min(int(k), num_items)):
        return np.zeros(0, int)
    order = np.argsort(-scores, kind="stable")
    log_quality = _log_qualities(scores[order], diversity)
    given_ranks = np.zeros(0, int) if given is None else np.argsort(order)[given[given >= 0]]
    if exclude is not None and exclude.dtype != bool:
        exclude = np.isin(np.arange(num_items), exclude)
    source_of, num_seen = _source_for(similarity, embeddings), 0 if seen is None else len(seen)

    def among_the_best(count: int) -> tuple[np.ndarray, float]:
        """The items, and the least log-gain of k. The search has `count` candidates, then the seen, then padding."""
        total = padded_count(count + num_seen, embeddings.shape[1])
        rows = np.concatenate([order[:count], np.zeros(total - count, int)])

        def arranged(array: Any, fill: Any) -> Any:
            if array is not None:
                array = array[rows]
                array[count:] = fill
            return array

        first = np.concatenate([np.arange(count, count + num_seen), given_ranks]).astype(np.int32)
        logs = np.concatenate([log_quality[:count], np.zeros(num_seen), np.full(total - count - num_seen, -np.inf)])
        scorer = Scorer(_kernel(source_of(_points(embeddings, rows, count, seen, similarity)), logs), None)
        request = Request(
            k=np.array(end := size + num_seen, np.int32),
            given=first if len(first) else None,
            exclude=arranged(exclude, False),
            budget=budget,
        )
        own = Attributes(*(arranged(each, fill) for each, fill in zip(attributes, (-1, 0, 0), strict=True)))
        selection = selected(scorer, total, request, own, end, window, gains=True)
        items, gains = (np.asarray(each)[num_seen:end] for each in (selection.items, selection.gains))
        return order[items[items >= 0]], gains.min()

    # At a unit diagonal no gain is above its item's quality. So if every step among the best-scoring candidates beats
    # the quality of the next one, the others need not even be copied.
    likely = np.count_nonzero(log_quality >= log_quality[size - 1] - _USUAL_LOSS)
    count = round_up(int(max(likely, given_ranks.max(initial=0) + 1, _FEWEST_TRIED)), 1)
    if not callable(similarity) and 2 * count <= num_items:
        items, least_gain = among_the_best(count)
        if least_gain > log_quality[count] + 2 * _DIAGONAL:
            return items
    return among_the_best(num_items)[0]


def _points(embeddings: np.ndarray, rows: np.ndarray, count: int, seen: Any, similarity: Similarity) -> np.ndarray:
    """These `rows` of the embeddings, with the `seen` after the first `count`. Only a function gets integers."""
    dtype = embeddings.dtype if seen is None else np.result_type(embeddings, seen)
    dtype = dtype if callable(similarity) else np.result_type(dtype, np.float32)
    points = _scratch(len(rows) * embeddings.shape[1] * dtype.itemsize).view(dtype).reshape(len(rows), -1)
    np.take(embeddings.astype(dtype, copy=False), rows, axis=0, out=points, mode="clip")
    if seen is not None:
        points[count : count + len(seen)] = seen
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


def _source_for(similarity: Similarity, candidates: np.ndarray) -> Callable[[Any], Source]:
    """A function from points to their similarity. The median length scale is that of all the `candidates`."""
    if callable(similarity):
        return lambda points: pairwise_of(from_points(points, similarity)).source
    if similarity == "cosine":
        return Cosine  # The points are a checked copy already, which `from_points` would repeat.
    scale = median_distance(candidates.astype(np.result_type(np.float32, candidates.dtype), copy=False))
    return lambda points: pairwise_of(from_points(points, length_scale=scale)).source


def _kernel(source: Source, log_quality: Any) -> Pairwise:
    log_quality = log_quality.astype(source.dtype)
    diagonal: Any = _small_diagonal(source) if isinstance(source, Function) else np.full_like(log_quality, _DIAGONAL)
    return Pairwise(source=source, diagonal=diagonal, log_quality=log_quality)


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
