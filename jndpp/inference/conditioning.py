"""Conditioning a kernel on items that are in, and on items that are out."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.inference.components import ComponentFactors, Components, component_factors
from jndpp.inference.schur import require_exists, way_for
from jndpp.kernels.masks import as_selection, is_sound, mask_of, numbers_of
from jndpp.kernels.mixture import Mixture, Process, shared_kernel, structure_of, table_of
from jndpp.kernels.parts import parts_of
from jndpp.kernels.rounding import in_round_shapes
from jndpp.kernels.similarity.low_rank import as_low_rank
from jndpp.kernels.subsets import Subsets, size_of
from jndpp.numerics import linalg
from jndpp.numerics.checks import is_traced
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks
from jndpp.numerics.memory import require_memory


def condition(kernel: Process, *, include: Subsets | None = None, exclude: Subsets | None = None) -> Process:
    """The kernel of the other items, given that Y holds all of `include` and none of `exclude`. Costs O(Md + wd²).

    For A = `include`, that is the Schur complement L − L_{·A} L_A⁻¹ L_{A·}.

    The result has the same M, with zero rows for the named items. Subsets `[..., w]` with leading axes give a batch of
    kernels to `vmap` over. It does not exist where det L over `include` is zero: that raises, or gives NaN if traced.
    A mixture also gets new weights, which costs O(CMd²). Either argument may be a boolean mask `[..., M]`; for a
    `SimilarityKernel`, a traced `include` mask may hold 512 items.

    >>> kernel = jndpp.condition(jndpp.from_dense([[2, 1], [1, 2]]), include=[0])
    >>> [round(value, 3) for value in jndpp.to_dense(kernel).diagonal().tolist()]
    [0.0, 1.5]
    """
    shared, parts = shared_kernel(kernel), structure_of(kernel)
    named = as_selection("include", [] if include is None else include, kernel.num_items)
    include = numbers_of(named, way_for(parts).most_included(parts))
    exclude = as_selection("exclude", [] if exclude is None else exclude, kernel.num_items)
    try:
        shape = np.broadcast_shapes(include.shape[:-1], exclude.shape[:-1])
    except ValueError:
        raise ValueError(f"include {include.shape} and exclude {exclude.shape} differ in their leading axes") from None
    require_memory(
        f"a batch of {math.prod(shape):,} conditioned kernels",
        math.prod(shape) * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(kernel)),
        (kernel, include, exclude),
    )
    factors = component_factors(kernel)
    # Once an item is in, the hurdle has been crossed, and the rest may be empty like any other subset.
    crossed = factors is not None and not is_traced(include) and bool((np.asarray(include) >= 0).any(axis=-1).all())
    run = functools.partial(_condition, crossed=crossed)
    conditioned, exists, disjoint = in_round_shapes(run, (shared, factors), include, exclude)
    if not is_traced(disjoint) and not np.asarray(disjoint).all():
        raise ValueError("include and exclude name the same item, which has probability zero")
    require_exists("include", include, exists, parts.largest)
    return conditioned


@compiled
def _condition(
    whole: tuple[Any, ComponentFactors | None], include: jax.Array, exclude: jax.Array, *, crossed: bool
) -> tuple[Any, jax.Array, jax.Array]:
    (kernel, factors), shape = whole, np.broadcast_shapes(include.shape[:-1], exclude.shape[:-1])

    def condition_one(named: tuple[jax.Array, jax.Array]) -> tuple[Any, jax.Array, jax.Array]:
        included, excluded = (mask_of(subset, kernel.num_items) for subset in named)
        disjoint = ~(included & excluded).any()
        sound = disjoint & is_sound(named[1], kernel.num_items)
        conditioned, exists = way_for(structure_of(kernel)).conditioned(kernel, named[0], included | excluded, sound)
        if factors is None:
            return conditioned, exists, disjoint
        # A component's weight is now that of the included items alone, times all the ways to go on from them.
        log_posterior, held = factors.log_posterior(named[0])
        parts = parts_of(as_low_rank(conditioned))
        ways = Components(parts, factors.log_quality, log_posterior).log_normalizers()
        total, hurdle = linalg.log_sum_exp(log_posterior + ways), factors.hurdle
        fields = [conditioned, factors.log_quality, log_posterior + ways - total]
        if hurdle is not None:
            empty = size_of(named[0]) == 0
            held &= empty | factors.is_allowed(named[0])
            if not crossed:
                nonempty = linalg.log_sum_exp(fields[2] + Components(parts, *fields[1:]).log_nonempty(ways))
                # These are the odds without the hurdle, and from the empty set the hurdle divides them.
                log_odds = -factors.with_hurdle(total + nonempty, named[0])
                held &= ~jnp.isnan(log_odds) & ~(empty & (hurdle.log_empty == -jnp.inf) & (nonempty == -jnp.inf))
                fields += [jax.nn.sigmoid(log_odds), log_odds]
        fields[2] = jnp.where(held, fields[2], jnp.nan)
        return Mixture._unchecked(*fields), exists & held, disjoint

    named = tuple(jnp.broadcast_to(subset, (*shape, subset.shape[-1])) for subset in (include, exclude))
    return map_in_chunks(condition_one, named, shape, table_of(kernel)[0].size)
