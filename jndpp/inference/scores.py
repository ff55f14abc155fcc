"""Next-item scores: how much likelier a subset becomes with each other item."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.components import ComponentFactors, Qualities, component_factors
from jndpp.inference.schur import require_exists, way_for
from jndpp.kernels.mixture import AnyKernel, Mixture, structure_of
from jndpp.kernels.parts import Parts
from jndpp.kernels.rounding import can_round, in_round_shapes
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.subsets import Subsets, as_subsets, entries_of, membership
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks
from jndpp.numerics.memory import require_memory
from jndpp.numerics.pytrees import exportable


class Prepared:
    """What `prepare` returns, as far as this layer knows it."""

    _scorer: "Scorer | None"


def next_item_scores(kernel: AnyKernel | Prepared, items: Subsets) -> jax.Array:
    """P(Y = items + i) / P(Y = items) for every item i. Costs O(Md²) once, and O(Md) an item in `items`.

    `kernel` may be the result of `prepare`, which has done the first part.

    Returns:
        `[..., M]` for subsets `[..., width]`; 0 for the items already in. Where det L over the items is zero, as for
        one item of a skew-only kernel, this raises, or gives NaN if traced.

    >>> scores = jndpp.next_item_scores(jndpp.from_dense([[2, 1], [1, 2]]), [0])
    >>> [round(score, 3) for score in scores.tolist()]
    [0.0, 1.5]
    """
    scorer = scorer_of(kernel)
    items = as_subsets("items", items, scorer.parts.num_items)
    count = math.prod(items.shape[:-1])
    num_bytes = count * scorer.parts.num_items * scorer.parts.dtype.itemsize
    require_memory(f"scoring {count:,} baskets", num_bytes, (scorer, items))
    scores, exists = in_round_shapes(_next_item_scores, scorer.told_of(items), items)
    require_exists("items", items, exists, scorer.parts.largest)
    return scores


def component_probs(mixture: Mixture, items: Subsets) -> jax.Array:
    """P(c given Y = items) for subsets `[..., width]`, as `[..., C]`. Costs O(CMd²) once, and O(C) an item.

    A subset of probability zero raises, or gives NaN if traced.

    >>> either = jndpp.Mixture(jndpp.from_features(jnp.eye(2)), [[0.0, -jnp.inf], [0.0, 0.0]])
    >>> [[round(prob, 3) for prob in row] for row in jndpp.component_probs(either, [[0], [1]]).tolist()]
    [[0.667, 0.333], [0.0, 1.0]]
    """
    if not isinstance(mixture, Mixture):
        raise TypeError(f"mixture must be a Mixture, got {type(mixture).__name__}")
    scorer, items = scorer_of(mixture), as_subsets("items", items, mixture.num_items)
    probs, exists = in_round_shapes(_component_probs, scorer, items)
    require_exists("items", items, exists, scorer.parts.largest)
    return probs


class Scores(NamedTuple):
    """The scores are `unit` · exp(`log_scale`), kept apart so that they can be ranked even where they overflow."""

    unit: jax.Array
    log_scale: jax.Array

    def values(self) -> jax.Array:
        return linalg.times_exp(self.unit, self.log_scale)

    def logs(self) -> jax.Array:
        return linalg.safe_log(self.unit) + self.log_scale


@exportable
class Scorer(NamedTuple):
    """What scores subsets.

    Attributes:
        parts: the kernel, or the one that a mixture shares.
        factors: what a mixture adds to that.
        longest: the size of the longest subset to score, where the host knows it.
        alone: the kernel's diagonal, where `prepare` has kept it.
    """

    parts: Parts | Pairwise
    factors: ComponentFactors | None
    longest: Any = None
    alone: Any = None

    def told_of(self, items: jax.Array) -> "Scorer":
        """Rounding the shape of `items` adds padding, which the pass over all items can then skip."""
        if not can_round(self, items):
            return self
        return self._replace(longest=np.int32((jax.device_get(items) >= 0).sum(axis=-1).max(initial=0)))

    def elements(self, width: int, num_scored: int) -> int:
        """About how many array elements one subset needs."""
        own = 0 if self.factors is None else len(self.factors.offsets)
        return way_for(self.parts).elements(self.parts, width, num_scored) + width * own

    def among(self, candidates: jax.Array | None) -> Callable[[jax.Array], tuple[Scores, jax.Array]]:
        """A function from a subset to the scores of the `candidates` or of all items, and whether they exist."""
        log_scale, unit_scores = way_for(self.parts).scores_among(self.parts, candidates, self.alone, self.longest)
        numbers = jnp.arange(self.parts.num_items) if candidates is None else candidates
        if (log_quality := self.parts.log_quality) is not None:
            log_scale += log_quality if candidates is None else entries_of(log_quality, candidates)
        log_mean = None if self.factors is None else self.factors.log_mean_quality(candidates)

        def scores_after(subset: jax.Array) -> tuple[Scores, jax.Array]:
            (scores, exists), own = unit_scores(subset), log_scale
            scores = jnp.where(is_among(numbers, subset, candidates is None), 0 * lax.stop_gradient(scores), scores)
            if self.factors is not None and log_mean is not None:
                log_posterior, held = self.factors.log_posterior(subset)
                own = self.factors.with_hurdle(own + log_mean(log_posterior), subset)
                exists &= held & self.factors.is_allowed(subset)
            return Scores(jnp.where(exists, scores, jnp.nan), own), exists

        return scores_after

    def map(self, function: Callable[..., Any], items: jax.Array, *extras: jax.Array) -> Any:
        """`function(Scores, subset, *extras)` for each subset, never holding all the scores; and whether they exist."""
        scores_after = self.among(None)

        def apply(arrays: tuple[jax.Array, ...]) -> Any:
            scores, exists = scores_after(arrays[0])
            return function(scores, *arrays), exists

        elements = self.elements(items.shape[-1], self.parts.num_items)
        return map_in_chunks(apply, (items, *extras), items.shape[:-1], elements)


def scorer_of(kernel: AnyKernel | Prepared) -> Scorer:
    if not isinstance(kernel, Prepared):
        return Scorer(structure_of(kernel), component_factors(kernel))
    if kernel._scorer is None:
        raise TypeError("kernel was prepared from a MarginalKernel, which has no L to score subsets with")
    return kernel._scorer


def prepared_scorer(kernel: AnyKernel) -> Scorer:
    """With the work that all subsets share done: the kernel's diagonal, and a mixture's qualities."""
    parts, factors, *_ = scorer_of(kernel)
    alone, qualities = _shared_work(parts, None if factors is None else factors.log_quality)
    return Scorer(parts, None if factors is None else factors._replace(qualities=qualities), None, alone)


@compiled
def _shared_work(parts: Parts | Pairwise, log_quality: jax.Array | None) -> tuple[Any, Qualities | None]:
    return way_for(parts).alone(parts), None if log_quality is None else Qualities.of(log_quality)


def is_among(numbers: jax.Array, subset: jax.Array, is_range: bool) -> jax.Array:
    """Which of `numbers` are in `subset`. If they are simply 0, 1, 2, ..., that takes no comparisons."""
    return membership(subset, len(numbers)) if is_range else (numbers[:, None] == subset).any(axis=1)


@compiled
def _next_item_scores(scorer: Scorer, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    return scorer.map(lambda scores, _: scores.values(), items)


@compiled
def _component_probs(scorer: Scorer, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    def posterior(subset: jax.Array) -> tuple[jax.Array, jax.Array]:
        assert scorer.factors is not None
        log_posterior, held = scorer.factors.log_posterior(subset)
        exists = held & scorer.factors.is_allowed(subset) & scorer._replace(factors=None).among(subset[:1])(subset)[1]
        return jnp.where(exists, jnp.exp(log_posterior), jnp.nan), exists

    return map_in_chunks(posterior, items, items.shape[:-1], scorer.elements(items.shape[-1], 1))
