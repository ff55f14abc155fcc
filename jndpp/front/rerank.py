"""`rerank`: from embeddings and scores to item numbers, by greedy selection on a kernel that the caller never sees.

There are M candidates, each with an embedding of d numbers and a score. S is the similarity of the embeddings, with a
small δ added to its diagonal so that the search can go on past the rank of S. Given the items Y taken so far, the
"residual" of item i is r_i = S_ii − S_iY S_Y⁻¹ S_Yi. A step takes the item with the largest

    (1 − w) z_i + w log r_i,

where w is the `diversity` and z_i is the item's score divided by the standard deviation of the scores. Divided by w,
that is log q_i + log r_i for the log-quality log q_i = z_i (1 − w) / w. It is the log of the "gain" det L_{Y+i} / det
L_Y of the L-ensemble with those qualities, so the search is that of `greedy_map`, as in Chen, Zhang and Zhou (2018).

This file prepares each request in NumPy, and `selected` runs the compiled search. The search takes the kernel as a
`Pairwise`, which holds δ, the log-qualities, and a `Source` that computes entries of S from the embeddings on demand.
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

# δ, as a share of an item's similarity to itself. It is fifty times the rounding error of a float32 residual. An exact
# copy of a chosen item is left with a residual of about 2δ, whose log is −8.5.
_DIAGONAL = 1e-4
# The logs of two positive float32 numbers differ by less than this. So where two log-qualities are this far apart the
# residuals cannot change their order, and a wider gap would change no step.
_DECISIVE_GAP = 256
# A chosen item's log-residual is seldom further below zero than this. A similarity of 0.8 to one earlier item gives
# log(1 − 0.8²) = −1.0. It sets the length of the shortlist, and so affects only the speed.
_USUAL_LOSS = 1
# The least length of a shortlist. Fewer candidates than this are not searched any faster.
_FEWEST_TRIED = 128
# JAX can read host memory in place if it starts at a multiple of this many bytes.
_ALIGNMENT = 64
# The largest buffer that a thread keeps between calls: that of the largest float32 array that is ever padded.
_MOST_KEPT_BYTES = 4 * MAX_PADDED_ELEMENTS
# Holds each thread's buffer for `_scratch`.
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
        exclude: items never to return, in the same forms. Unlike a score of −inf, theirs count in standardising.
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
    # Each argument, and the number of axes that it has in a single request. Any axes before those are the batch's.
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
    shape, request_at = _split_batch(arguments, groups, quotas, num_items)

    def rerank_at(index: tuple[int, ...]) -> np.ndarray:
        return _rerank_one(**request_at(index), diversity=weight, similarity=similarity, window=window)

    return _stacked(rerank_at, shape, int(np.asarray(sizes).max(initial=0))) if shape else rerank_at(())


def _split_batch(
    arguments: dict[str, tuple[Any, int]], groups: Any, quotas: Any, num_items: int
) -> tuple[tuple[int, ...], Callable[[tuple[int, ...]], dict[str, Any]]]:
    """Return the shape of the batch, and a function from an index into it to that request's arrays, by name.

    `arguments` maps a name to its array, or None, and to the number of axes that it has in a single request.
    """
    arrays = {name: (np.asarray(array), own) for name, (array, own) in arguments.items() if array is not None}
    shape = batch_shape({name: array.shape[: max(0, array.ndim - own)] for name, (array, own) in arrays.items()})
    if groups is not None:
        # The number of axes cannot tell `[M, G]` from a batch of `[M]`, so groups are batched only if their shape
        # starts with that of the whole batch and then M.
        is_batched = groups.shape[: len(shape) + 1] == (*shape, num_items)
        own = groups.ndim - len(shape) if is_batched else groups.ndim
        arrays |= {"groups": (np.asarray(groups), own), "quotas": (np.broadcast_to(quotas, groups.shape), own)}

    def request_at(index: Any) -> dict[str, Any]:
        request = {}
        for name, (array, own) in arrays.items():
            own_shape = array.shape[max(0, array.ndim - own) :]
            request[name] = np.broadcast_to(array, shape + own_shape)[(*index, ...)] if shape else array
        return request

    return shape, request_at


def _stacked(items_at: Callable[[tuple[int, ...]], np.ndarray], shape: tuple[int, ...], width: int) -> np.ndarray:
    """Return `items_at` every index of a batch of this `shape`, as one array `[*shape, width]` padded with -1."""
    require_host_memory(f"k={width:,}", 8 * width * np.prod(shape, dtype=float))  # The results are int64.
    results = np.full((*shape, width), PADDING)
    for index in np.ndindex(shape):
        items = items_at(index)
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
    """Return the items for one request, whose arguments are those of `rerank`, checked and with no batch axes.

    The search sees the candidates sorted by falling score, and an item's position in that order is its "rank". The
    search gives a tie to the lowest number, which is then the item with the better score.
    """
    num_items = len(embeddings)
    attributes = attributes_of(groups, quotas, costs, num_items)
    if given is not None:
        require_possible_given(given, k, scores)
    if not (size := min(int(k), num_items)):
        return np.zeros(0, int)
    order = np.argsort(-scores, kind="stable")  # `order[rank]` is the item of that rank.
    log_quality = _log_qualities(scores[order], diversity)
    given_ranks = np.zeros(0, int) if given is None else np.argsort(order)[given[given >= 0]]
    if exclude is not None and exclude.dtype != bool:
        exclude = np.isin(np.arange(num_items), exclude)
    source_of = _source_for(similarity, embeddings)
    num_seen = 0 if seen is None else len(seen)

    def among_the_best(count: int) -> tuple[np.ndarray, float]:
        """Search the `count` best-scoring candidates, and return the items taken and the least of their log-gains.

        That log-gain is −inf if fewer than `size` items were found. The kernel's items are those candidates, then the
        `seen` points, and then items of quality zero that pad it to a round size.
        """
        total = padded_count(count + num_seen, embeddings.shape[1])
        rows = np.concatenate([order[:count], np.zeros(total - count, int)])

        def arranged(array: Any, fill: Any) -> Any:
            """Return an array over the candidates in the kernel's order, with `fill` for seen points and padding."""
            if array is not None:
                array = array[rows]
                array[count:] = fill
            return array

        # The seen points are given items too. They come first, and are cut from the result.
        all_given = np.concatenate([np.arange(count, count + num_seen), given_ranks]).astype(np.int32)
        end = num_seen + size
        logs = np.concatenate([log_quality[:count], np.zeros(num_seen), np.full(total - count - num_seen, -np.inf)])
        points = _points(embeddings, rows, count, seen, similarity)
        scorer = Scorer(parts=_kernel(source_of(points), logs), factors=None)
        request = Request(
            k=np.array(end, np.int32),
            given=all_given if len(all_given) else None,
            exclude=arranged(exclude, False),
            budget=budget,
        )
        # The seen points are in no group and cost nothing.
        own = Attributes(
            groups=arranged(attributes.groups, -1),
            quotas=arranged(attributes.quotas, 0),
            costs=arranged(attributes.costs, 0),
        )
        selection = selected(scorer, total, request, own, end, window, gains=True)
        items, gains = (np.asarray(each)[num_seen:end] for each in (selection.items, selection.gains))
        return order[items[items >= 0]], gains.min()

    # A shortlist of the best-scoring candidates is tried first. For the cosine and the RBF no residual is above 1 + δ,
    # so no log-gain is above the item's log-quality plus δ. If every step within the shortlist beats that bound for the
    # first candidate outside it, with another δ for rounding, the full search would take the same items. A function of
    # the caller's has no such bound.
    count = _shortlist_length(log_quality, size, given_ranks)
    if not callable(similarity) and 2 * count <= num_items:  # It must leave out at least half to be worth trying.
        items, least_gain = among_the_best(count)
        if least_gain > log_quality[count] + 2 * _DIAGONAL:
            return items
    return among_the_best(num_items)[0]


def _shortlist_length(log_quality: np.ndarray, size: int, given_ranks: np.ndarray) -> int:
    """Return how many of the best-scoring candidates are likely to hold all `size` items that the search takes.

    `log_quality` `[M]` is descending. The shortlist must hold the given items, whose positions are `given_ranks`. Its
    length is a power of two, so that few programs are compiled.
    """
    num_likely = np.count_nonzero(log_quality >= log_quality[size - 1] - _USUAL_LOSS)
    return round_up(int(max(num_likely, given_ranks.max(initial=0) + 1, _FEWEST_TRIED)), 1)


def _points(embeddings: np.ndarray, rows: np.ndarray, count: int, seen: Any, similarity: Similarity) -> np.ndarray:
    """Return the kernel's points: `embeddings[rows]`, with the `seen` points written in from position `count` on.

    Integers are converted to floats, unless the similarity is the caller's own function, which gets them as they are.
    The result lies in the memory of `_scratch`.
    """
    dtype = embeddings.dtype if seen is None else np.result_type(embeddings, seen)
    dtype = dtype if callable(similarity) else np.result_type(dtype, np.float32)
    points = _scratch(len(rows) * embeddings.shape[1] * dtype.itemsize).view(dtype).reshape(len(rows), -1)
    np.take(embeddings.astype(dtype, copy=False), rows, axis=0, out=points, mode="clip")
    if seen is not None:
        points[count : count + len(seen)] = seen
    return points


def _scratch(num_bytes: int) -> np.ndarray:
    """Return `num_bytes` bytes that JAX can read without a copy. The next call in this thread may overwrite them.

    Each thread keeps its buffer unless that is large, since getting fresh pages from the system would take half as long
    as the rest of a request.
    """
    buffer = getattr(_THREAD, "buffer", np.zeros(0, np.uint8))
    if len(buffer) < num_bytes + _ALIGNMENT:
        buffer = np.empty(num_bytes + _ALIGNMENT, np.uint8)
        if num_bytes <= _MOST_KEPT_BYTES:
            _THREAD.buffer = buffer
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + num_bytes]


def _log_qualities(descending: np.ndarray, diversity: float) -> np.ndarray:
    """Return the log-qualities `[M]` for scores in `descending` order: z (1 − w) / w, shifted so that the first is 0.

    They are summed from the gaps between neighbours, and no gap is wider than `_DECISIVE_GAP`. That keeps them finite
    as w tends to 0. At w = 0 every gap has that width, which gives the plain order of the scores. A score of −inf stays
    −inf.
    """
    finite = descending[descending > -np.inf]
    if diversity == 0:
        gaps = np.full(len(finite), _DECISIVE_GAP)
    else:
        # The scores are scaled to at most 1 by a power of two, which is exact and keeps their squares from overflowing.
        unit = np.ldexp(finite, -np.frexp(np.abs(finite).max(initial=0))[1])
        spread = (unit - unit[0]).std() if len(unit) else 0
        with np.errstate(over="ignore"):
            standardised_gaps = -np.diff(unit, prepend=unit[:1]) / (spread or 1)
            gaps = np.minimum(standardised_gaps * (1 - diversity) / diversity, _DECISIVE_GAP)
    return np.concatenate([-np.cumsum(gaps), descending[len(finite) :]])


def _source_for(similarity: Similarity, candidates: np.ndarray) -> Callable[[Any], Source]:
    """Return a function from points `[n, d]` to the `Source` of their similarity.

    The length scale of `"rbf"` is the median distance among all the `candidates`, so that a shortlist of them has the
    same similarities as the whole.
    """
    if callable(similarity):
        return lambda points: pairwise_of(from_points(points, similarity)).source
    if similarity == "cosine":
        return Cosine  # `from_points` would check and copy the points, which has been done already.
    scale = median_distance(candidates.astype(np.result_type(np.float32, candidates.dtype), copy=False))
    return lambda points: pairwise_of(from_points(points, length_scale=scale)).source


def _kernel(source: Source, log_quality: Any) -> Pairwise:
    """Return the kernel with the similarity `source`, the diagonal δ, and these log-qualities `[n]`."""
    log_quality = log_quality.astype(source.dtype)
    diagonal: Any = _small_diagonal(source) if isinstance(source, Function) else np.full_like(log_quality, _DIAGONAL)
    return Pairwise(source=source, diagonal=diagonal, log_quality=log_quality)


@compiled
def _small_diagonal(source: Source) -> jax.Array:
    """Return δ `[n]` for a similarity that is the caller's own function, whose S_ii need not be 1.

    It is `_DIAGONAL` times S_ii. Where S_ii is not positive, the least positive S_jj stands in for it, or 1 if that is
    smaller.
    """
    own = source.diagonal(None)
    return _DIAGONAL * jnp.where(own > 0, own, jnp.where(own > 0, own, 1).min())


def _as_embeddings(name: str, value: Any, width: int | None) -> np.ndarray:
    """Return the argument called `name` as a NumPy array `[..., n, d]`, with half precision raised to float32.

    It raises unless d equals `width`, where that is not None, and all entries are finite in the dtype that JAX will
    use. An empty list stands for no rows.
    """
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
    """Return the scores as float64 `[..., M]`, or zeros for None. Raise for a wrong length, NaN or +inf."""
    values = np.zeros(num_items) if scores is None else np.asarray(as_numeric("scores", scores, None), np.float64)
    if values.shape[-1:] != (num_items,):
        raise ValueError(f"scores must have {num_items:,} entries, one an item; got shape {values.shape}")
    if not (is_usable := values < np.inf).all():
        raise ValueError(
            f"scores contains NaN or +inf at {np.argwhere(~is_usable)[0].tolist()}; a score must be finite, or −inf "
            "for a ban. To put an item first, pass it in given."
        )
    return values
