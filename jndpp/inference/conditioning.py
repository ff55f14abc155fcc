"""Conditioning a kernel, or a mixture of kernels, on items that are in the sample Y and on items that are not.

Given A ⊆ Y, the other items form an L-ensemble whose kernel is the Schur complement L − L_{·A} L_A⁻¹ L_{A·}.
Excluding an item deletes its row and column. The conditioned kernel L′ keeps all M items, with rows and columns of
zeros for those included or excluded. `schur/` computes it.

A mixture has C components L_c, which are one shared kernel with different qualities. Qualities pass through a Schur
complement unchanged, so only the shared kernel is conditioned. The weights change by Bayes' rule. For a set R of the
remaining items, P(c, Y = A ∪ R) = P(c, Y = A) · det (L′_c)_R. Summing over R shows that the new weight of component c
is proportional to P(c given Y = A) · det(I + L′_c).

A mixture may also have a "hurdle": its P(Y = ∅) is set to `empty_prob`, and all other subsets are multiplied by one
factor. A subset is a vector of item numbers, in which `PADDING` (−1) fills the unused places.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.inference.components import ComponentFactors, Components
from jndpp.inference.schur import schur_module_for
from jndpp.kernels.mixture import Mixture, structure_of, table_of
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.similarity.low_rank import as_parts
from jndpp.kernels.subsets import PADDING, is_valid_selection, mask_of, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks


@compiled
def conditioned_on(
    original: tuple[Any, ComponentFactors | None], include: jax.Array, exclude: jax.Array, *, includes_an_item: bool
) -> tuple[Any, jax.Array, jax.Array]:
    """Condition on each of a batch of requests, and return three results with the batch's leading axes.

    They are the conditioned kernels or mixtures, whether each exists, and the first item that is both included and
    excluded, or else `PADDING`. A result exists if the subset `include` itself has a positive probability, or is empty.
    For a mixture, its hurdle and the exclusions must also leave some sample. One that does not exist holds NaN. So does
    one whose request is contradictory or has an exclusion out of range, which the second result need not show.

    Args:
        original: the kernel and None, or a mixture's shared kernel and its `ComponentFactors`, which hold its
            qualities, its weights over their normalisers, and its hurdle.
        include: the subsets A, `[..., width]`.
        exclude: subsets `[..., n]` or masks `[..., M]`. The leading axes of the two broadcast.
        includes_an_item: whether every A is known to be nonempty. Y is then never empty, the hurdle's factor cancels,
            and the conditioned mixture needs no `empty_prob`.
    """
    (kernel, factors), shape = original, np.broadcast_shapes(include.shape[:-1], exclude.shape[:-1])

    def condition_one(request: tuple[jax.Array, jax.Array]) -> tuple[Any, jax.Array, jax.Array]:
        own_include, own_exclude = request
        included, excluded = mask_of(own_include, kernel.num_items), mask_of(own_exclude, kernel.num_items)
        in_both = jnp.where((included & excluded).any(), jnp.argmax(included & excluded), PADDING)
        is_valid_request = (in_both == PADDING) & is_valid_selection(own_exclude, kernel.num_items)
        schur = schur_module_for(structure_of(kernel))
        conditioned, exists = schur.conditioned(kernel, own_include, included | excluded, is_valid_request)
        if factors is None:
            return conditioned, exists, in_both
        mixture, possible = _conditioned_mixture(conditioned, factors, own_include, includes_an_item)
        return mixture, exists & possible, in_both

    requests = tuple(jnp.broadcast_to(subset, (*shape, subset.shape[-1])) for subset in (include, exclude))
    # One request takes about as much memory as the kernel's main array, which holds its features, points or entries.
    return map_in_chunks(condition_one, requests, shape, table_of(kernel)[0].size)


def _conditioned_mixture(
    conditioned: Any, factors: ComponentFactors, include: jax.Array, includes_an_item: bool
) -> tuple[Mixture, jax.Array]:
    """Return the conditioned mixture, and whether the original's qualities and hurdle allow A = `include` `[width]`.

    `conditioned` is the shared kernel after conditioning, and `factors` are those of the original mixture.
    """
    # The new weights are the posterior given Y = A, times det(I + L′_c). A kernel that is known only by its entries is
    # factorised first, since the normalisers need features.
    log_posterior, possible = factors.log_posterior(include)
    structure = structure_of(conditioned)
    parts = as_parts(structure) if isinstance(structure, Pairwise) else structure
    components = Components(parts=parts, log_quality=factors.log_quality, log_weights=log_posterior)
    log_normalizers = components.log_normalizers()
    log_total, hurdle = linalg.log_sum_exp(log_posterior + log_normalizers), factors.hurdle
    log_weights = log_posterior + log_normalizers - log_total

    log_odds = None
    if hurdle is not None:
        # `is_allowed` is False for a nonempty A if P(Y = ∅) is 1. An empty A is no condition, so it is always allowed.
        possible &= (size_of(include) == 0) | factors.is_allowed(include)
        if not includes_an_item:
            components = components._replace(log_weights=log_weights)
            log_nonempty = linalg.log_sum_exp(log_weights + components.log_nonempty(log_normalizers))
            log_odds, has_sample = _log_odds_of_empty(factors, include, log_total, log_nonempty)
            possible &= has_sample
    log_weights = jnp.where(possible, log_weights, jnp.nan)
    mixture = Mixture._unchecked(conditioned, factors.log_quality, log_weights)
    if log_odds is not None:
        mixture = mixture._replace(empty_prob=jax.nn.sigmoid(log_odds), _empty_log_odds=log_odds)
    return mixture, possible


def _log_odds_of_empty(
    factors: ComponentFactors, include: jax.Array, log_total: jax.Array, log_nonempty: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the log-odds that no other item joins A = `include`, and whether the condition leaves any sample.

    These odds set the hurdle of the conditioned mixture. Write P₀ for the original mixture without its hurdle, and R
    for the other items in the sample. Under P₀, the odds against an empty R are

        Σ_c P(c given Y = A) (det(I + L′_c) − 1) = exp(`log_total` + `log_nonempty`),

    where `log_total` is log Σ_c P(c given Y = A) det(I + L′_c), and `log_nonempty` is log P₀(R ≠ ∅) under the
    condition. If A has an item, the hurdle multiplies both outcomes alike and the odds stay. If A is empty, an empty R
    is an empty Y, and `with_hurdle` multiplies the odds by (the hurdle's factor on other subsets) · P₀(∅) / P(∅).
    """
    assert factors.hurdle is not None
    log_odds = -factors.with_hurdle(log_total + log_nonempty, include)
    # No sample is left if the hurdle forbids the empty set and the exclusions forbid every other. The odds are NaN if
    # the kernel or the hurdle is not valid.
    nothing_left = (size_of(include) == 0) & (factors.hurdle.log_empty == -jnp.inf) & (log_nonempty == -jnp.inf)
    return log_odds, ~jnp.isnan(log_odds) & ~nothing_left
