"""Next-item scores: P(A + i) / P(A) for a subset A and each other item i.

For one kernel this is det L_{A+i} / det L_A: the item's quality times its diagonal entry in the Schur complement of
`schur/`. A mixture multiplies it by the item's mean quality under the posterior over the components.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.components import ComponentFactors, Qualities
from jndpp.inference.schur import schur_module_for
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.subsets import entries_of, membership, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks
from jndpp.numerics.pytrees import exportable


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
        longest: the size of the longest subset to score, where the front door has padded the subsets.
        scaled_diagonal: the kernel's diagonal, where `prepare` has kept it.
    """

    parts: Parts | Pairwise
    factors: ComponentFactors | None
    longest: Any = None
    scaled_diagonal: Any = None

    def with_shared_work(self) -> "Scorer":
        """Return this scorer with the kernel's diagonal and a mixture's qualities computed once, for all subsets."""
        scaled_diagonal, qualities = _shared_work(
            self.parts, None if self.factors is None else self.factors.log_quality
        )
        factors = None if self.factors is None else self.factors._replace(qualities=qualities)
        return self._replace(factors=factors, scaled_diagonal=scaled_diagonal)

    @compiled
    def can_occur(self, items: jax.Array) -> jax.Array:
        """For each subset, whether some sample holds it. That takes a pass over the items, for the bans."""

        def possible(subset: jax.Array) -> jax.Array:
            allowed, has_probability = self.parts.qualities() > -jnp.inf, jnp.array(True)
            if self.factors is not None:
                log_posterior, has_probability = self.factors.log_posterior(subset)
                allowed &= (log_posterior[:, None] + self.factors.log_quality > -jnp.inf).any(axis=0)
                has_probability &= (size_of(subset) == 0) | self.factors.is_allowed(subset)
            return has_probability & schur_module_for(self.parts).can_occur(self.parts, subset, allowed)

        return map_in_chunks(possible, items, items.shape[:-1], self.elements(items.shape[-1], self.parts.num_items))

    def elements(self, width: int, num_scored: int) -> int:
        """About how many array elements one subset needs."""
        own = 0 if self.factors is None else len(self.factors.offsets)
        return schur_module_for(self.parts).elements(self.parts, width, num_scored) + width * own

    def among(self, candidates: jax.Array | None) -> Callable[[jax.Array], tuple[Scores, jax.Array]]:
        """A function from a subset to the scores of the `candidates` or of all items, and whether they exist."""
        log_scale, unit_scores = schur_module_for(self.parts).scores_among(
            self.parts, candidates, self.scaled_diagonal, self.longest
        )
        numbers = jnp.arange(self.parts.num_items) if candidates is None else candidates
        if (log_quality := self.parts.log_quality) is not None:
            log_scale += log_quality if candidates is None else entries_of(log_quality, candidates)
        log_mean = None if self.factors is None else self.factors.log_mean_quality(candidates)

        def scores_after(subset: jax.Array) -> tuple[Scores, jax.Array]:
            (scores, exists), own = unit_scores(subset), log_scale
            scores = jnp.where(is_among(numbers, subset, candidates is None), 0 * lax.stop_gradient(scores), scores)
            if self.factors is not None and log_mean is not None:
                log_posterior, has_posterior = self.factors.log_posterior(subset)
                own = self.factors.with_hurdle(own + log_mean(log_posterior), subset)
                exists &= has_posterior & self.factors.is_allowed(subset)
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


@compiled
def _shared_work(parts: Parts | Pairwise, log_quality: jax.Array | None) -> tuple[Any, Qualities | None]:
    return schur_module_for(parts).scaled_diagonal(parts), None if log_quality is None else Qualities.of(log_quality)


def is_among(numbers: jax.Array, subset: jax.Array, is_range: bool) -> jax.Array:
    """Which of `numbers` are in `subset`. If they are simply 0, 1, 2, ..., that takes no comparisons."""
    return membership(subset, len(numbers)) if is_range else (numbers[:, None] == subset).any(axis=1)


@compiled
def all_scores(scorer: Scorer, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The scores `[..., M]` after each subset, and whether they exist."""
    return scorer.map(lambda scores, _: scores.values(), items)


@compiled
def posteriors(scorer: Scorer, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    """P(c given Y = subset), `[..., C]`, and whether it exists."""

    def posterior(subset: jax.Array) -> tuple[jax.Array, jax.Array]:
        assert scorer.factors is not None
        log_posterior, has_posterior = scorer.factors.log_posterior(subset)
        exists = (
            has_posterior
            & scorer.factors.is_allowed(subset)
            & scorer._replace(factors=None).among(subset[:1])(subset)[1]
        )
        return jnp.where(exists, jnp.exp(log_posterior), jnp.nan), exists

    return map_in_chunks(posterior, items, items.shape[:-1], scorer.elements(items.shape[-1], 1))
