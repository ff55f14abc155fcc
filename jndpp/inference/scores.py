"""Next-item scores: P(Y = A ∪ {i}) / P(Y = A) for a subset A and each other item i of the M.

For one kernel L = Q^½ S Q^½, with diagonal qualities Q and a similarity S, the normaliser cancels and the score is
det L_{A ∪ {i}} / det L_A. That is Q_ii times the diagonal entry of i in the Schur complement S − S_{·A} S_A⁻¹ S_{A·},
which `schur/` computes. The scores of A "exist" if P(Y = A) > 0.

A mixture has C components, each of which multiplies the qualities of one shared kernel by its own q_ci. Its score is
that of the shared kernel times Σ_c P(c given Y = A) q_ci, the item's mean quality under the posterior. A mixture may
also have a "hurdle", which sets P(Y = ∅) and rescales all other subsets. That changes only the scores of an empty A.

A subset is a vector `[width]` of item numbers, with −1 as padding.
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
    """The scores of n items, as `unit` · exp(`log_scale`), so that they can be ranked even where they would overflow.

    Attributes:
        unit: `[n]`, the Schur complement's diagonal once each item is scaled to order one. It is 0 for the items of the
            subset, and NaN throughout if the scores do not exist.
        log_scale: `[n]`, the log of all the other factors: that scaling, the qualities, and any hurdle.
    """

    unit: jax.Array
    log_scale: jax.Array

    def values(self) -> jax.Array:
        """Return the scores, `[n]`. A zero stays zero even where its scale overflows."""
        return linalg.times_exp(self.unit, self.log_scale)

    def logs(self) -> jax.Array:
        """Return the logs of the scores, `[n]`, with −inf for a zero."""
        return linalg.safe_log(self.unit) + self.log_scale


@exportable
class Scorer(NamedTuple):
    """A kernel or a mixture, with what is needed to compute its next-item scores.

    Attributes:
        parts: the kernel, or the one that a mixture's components share. `Parts` holds features, and `Pairwise` computes
            entries on demand.
        factors: a mixture's qualities, its weights over their normalisers, and its hurdle. None for a single kernel.
        longest: the most items in any subset that will be scored, or None if that is unknown. The public functions pad
            subsets to a round width, and this lets the pass over the items skip the padding.
        scaled_diagonal: the diagonal of S as `schur/` keeps it, or None. `with_shared_work` fills it in.
    """

    parts: Parts | Pairwise
    factors: ComponentFactors | None
    longest: Any = None
    scaled_diagonal: Any = None

    def with_shared_work(self) -> "Scorer":
        """Return this scorer with the work that does not depend on the subset done, for a caller that will keep it.

        That work is the diagonal of S, and the exponentials of a mixture's log-qualities.
        """
        scaled_diagonal, qualities = _shared_work(
            self.parts, None if self.factors is None else self.factors.log_quality
        )
        factors = None if self.factors is None else self.factors._replace(qualities=qualities)
        return self._replace(factors=factors, scaled_diagonal=scaled_diagonal)

    @compiled
    def can_occur(self, items: jax.Array) -> jax.Array:
        """Return whether P(A ⊆ Y) > 0, `[...]`, for each subset A in `items` `[..., width]`.

        With a nonsymmetric kernel that can be so although P(Y = A) = 0, since A may need further items beside it. Only
        items of positive quality can serve as those, so this takes a pass over all the items.

        For a mixture, False is sure but True is not: the further items are pooled over the components, so an A that
        needs items from two of them passes. The answer only chooses an error message, and a draw given that A fails.
        """

        def possible(subset: jax.Array) -> jax.Array:
            allowed, mixture_allows = self.parts.log_qualities() > -jnp.inf, jnp.array(True)
            if self.factors is not None:
                # The shared determinant cancels from the posterior, so that is defined even where P(Y = A) = 0.
                log_posterior, has_posterior = self.factors.log_posterior(subset)
                # An item may join A if it has a positive quality in some component that can draw A.
                allowed &= (log_posterior[:, None] + self.factors.log_quality > -jnp.inf).any(axis=0)
                # `is_allowed` is false if the hurdle rules A out. But every sample contains an empty A, even where the
                # hurdle makes P(Y = ∅) zero.
                mixture_allows = has_posterior & ((size_of(subset) == 0) | self.factors.is_allowed(subset))
            return mixture_allows & schur_module_for(self.parts).can_occur(self.parts, subset, allowed)

        return map_in_chunks(possible, items, items.shape[:-1], self.elements(items.shape[-1], self.parts.num_items))

    def elements(self, width: int, num_scored: int) -> int:
        """Return about how many array elements it takes to score `num_scored` items after one subset of this `width`.

        From this figure `map_in_chunks` decides how many subsets fit in one chunk, so that memory is bounded.
        """
        num_components = 0 if self.factors is None else len(self.factors.log_quality)
        return schur_module_for(self.parts).elements(self.parts, width, num_scored) + width * num_components

    def among(self, candidates: jax.Array | None) -> Callable[[jax.Array], tuple[Scores, jax.Array]]:
        """Return a function from one subset to the `Scores` of the candidates after it, and whether those exist.

        `candidates` are item numbers `[n]`, or None for all M items. The work that does not depend on the subset is
        done here, once.
        """
        log_scale, unit_scores = schur_module_for(self.parts).scores_among(
            self.parts, candidates, self.scaled_diagonal, self.longest
        )
        numbers = jnp.arange(self.parts.num_items) if candidates is None else candidates
        if (log_quality := self.parts.log_quality) is not None:
            log_scale += log_quality if candidates is None else entries_of(log_quality, candidates)
        log_mean = None if self.factors is None else self.factors.log_mean_quality(candidates)

        def scores_after(subset: jax.Array) -> tuple[Scores, jax.Array]:
            (scores, exists), full_log_scale = unit_scores(subset), log_scale
            # An item of the subset cannot be added again. Its zero is written as a product so that a NaN stays NaN.
            scores = jnp.where(is_among(numbers, subset, candidates is None), 0 * lax.stop_gradient(scores), scores)
            if self.factors is not None and log_mean is not None:
                log_posterior, has_posterior = self.factors.log_posterior(subset)
                full_log_scale = self.factors.with_hurdle(log_scale + log_mean(log_posterior), subset)
                exists &= has_posterior & self.factors.is_allowed(subset)
            return Scores(unit=jnp.where(exists, scores, jnp.nan), log_scale=full_log_scale), exists

        return scores_after

    def map(self, function: Callable[..., Any], items: jax.Array, *extras: jax.Array) -> Any:
        """Return `function(scores, subset, *rows)` for each subset in `items`, and whether its scores exist.

        `scores` are the `Scores` of all M items after that subset, and `rows` are its entries in the arrays `extras`,
        which have the same leading axes as `items`. The subsets are taken in chunks, so a `function` that reduces the
        scores never needs memory for those of the whole batch.
        """
        scores_after = self.among(None)

        def apply(arrays: tuple[jax.Array, ...]) -> Any:
            scores, exists = scores_after(arrays[0])
            return function(scores, *arrays), exists

        elements = self.elements(items.shape[-1], self.parts.num_items)
        return map_in_chunks(apply, (items, *extras), items.shape[:-1], elements)


@compiled
def _shared_work(parts: Parts | Pairwise, log_quality: jax.Array | None) -> tuple[Any, Qualities | None]:
    """Return the scaled diagonal of S, and the `Qualities` of a mixture with this `log_quality` `[C, M]`.

    For a single kernel, `log_quality` and the second result are both None.
    """
    return schur_module_for(parts).scaled_diagonal(parts), None if log_quality is None else Qualities.of(log_quality)


def is_among(numbers: jax.Array, subset: jax.Array, is_range: bool) -> jax.Array:
    """Return whether each of the item `numbers` `[n]` is in the `subset`, `[n]`.

    `is_range` promises that `numbers` are 0, 1, ..., n − 1. One scatter then replaces the n × width comparisons.
    """
    return membership(subset, len(numbers)) if is_range else (numbers[:, None] == subset).any(axis=1)


@compiled
def all_scores(scorer: Scorer, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the scores `[..., M]` after each subset in `items` `[..., width]`, and whether they exist, `[...]`."""
    return scorer.map(lambda scores, _: scores.values(), items)


@compiled
def posteriors(scorer: Scorer, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a mixture's P(c given Y = A), `[..., C]`, for each subset A in `items`, and whether P(Y = A) > 0, `[...]`.

    The posterior is NaN for a subset of probability zero.
    """

    def posterior(subset: jax.Array) -> tuple[jax.Array, jax.Array]:
        assert scorer.factors is not None
        log_posterior, has_posterior = scorer.factors.log_posterior(subset)
        exists = has_posterior & scorer.factors.is_allowed(subset)
        # The shared kernel's det L_A must be positive too. Scoring one arbitrary candidate with it tests that.
        scores_after = scorer._replace(factors=None).among(subset[:1])
        _, has_positive_minor = scores_after(subset)
        exists &= has_positive_minor
        return jnp.where(exists, jnp.exp(log_posterior), jnp.nan), exists

    return map_in_chunks(posterior, items, items.shape[:-1], scorer.elements(items.shape[-1], 1))
