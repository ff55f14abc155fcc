"""Conditioning a kernel on items that are in, and on items that are out.

Given that A is in, the other items form an L-ensemble whose kernel is the Schur complement L − L_{·A} L_A⁻¹ L_{A·}.
An item that is out loses its row and column. A mixture's weights change by Bayes' rule.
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
    whole: tuple[Any, ComponentFactors | None], include: jax.Array, exclude: jax.Array, *, includes_an_item: bool
) -> tuple[Any, jax.Array, jax.Array]:
    """Return the conditioned kernels, whether each exists, and the first item both in and out, or else padding.

    `whole` is the kernel, and the factors that a mixture adds to it or None. `include` and `exclude` are subsets
    `[..., width]` whose leading axes broadcast. `includes_an_item` says that every `include` holds an item, so that the
    hurdle no longer applies and the conditioned mixture has no `empty_prob`.
    """
    (kernel, factors), shape = whole, np.broadcast_shapes(include.shape[:-1], exclude.shape[:-1])

    def condition_one(named: tuple[jax.Array, jax.Array]) -> tuple[Any, jax.Array, jax.Array]:
        included, excluded = (mask_of(subset, kernel.num_items) for subset in named)
        in_both = jnp.where((included & excluded).any(), jnp.argmax(included & excluded), PADDING)
        sound = (in_both == PADDING) & is_valid_selection(named[1], kernel.num_items)
        conditioned, exists = schur_module_for(structure_of(kernel)).conditioned(
            kernel, named[0], included | excluded, sound
        )
        if factors is None:
            return conditioned, exists, in_both
        mixture, possible = _conditioned_mixture(conditioned, factors, named[0], includes_an_item)
        return mixture, exists & possible, in_both

    named = tuple(jnp.broadcast_to(subset, (*shape, subset.shape[-1])) for subset in (include, exclude))
    return map_in_chunks(condition_one, named, shape, table_of(kernel)[0].size)


def _conditioned_mixture(
    conditioned: Any, factors: ComponentFactors, include: jax.Array, includes_an_item: bool
) -> tuple[Mixture, jax.Array]:
    """Return the mixture around the `conditioned` shared kernel, and whether its weights allow `include` `[width]`."""
    # A component's weight is now its posterior given Y = include, times its conditioned normaliser.
    log_posterior, possible = factors.log_posterior(include)
    structure = structure_of(conditioned)
    parts = as_parts(structure) if isinstance(structure, Pairwise) else structure
    log_normalizers = Components(parts, factors.log_quality, log_posterior).log_normalizers()
    total, hurdle = linalg.log_sum_exp(log_posterior + log_normalizers), factors.hurdle
    log_weights = log_posterior + log_normalizers - total
    hurdle_fields = []
    if hurdle is not None:
        empty = size_of(include) == 0
        possible &= empty | factors.is_allowed(include)
        if not includes_an_item:
            components = Components(parts=parts, log_quality=factors.log_quality, log_weights=log_weights)
            nonempty = linalg.log_sum_exp(log_weights + components.log_nonempty(log_normalizers))
            # These are the odds without the hurdle, and from the empty set the hurdle divides them.
            log_odds = -factors.with_hurdle(total + nonempty, include)
            possible &= ~jnp.isnan(log_odds) & ~(empty & (hurdle.log_empty == -jnp.inf) & (nonempty == -jnp.inf))
            hurdle_fields = [jax.nn.sigmoid(log_odds), log_odds]
    log_weights = jnp.where(possible, log_weights, jnp.nan)
    return Mixture._unchecked(conditioned, factors.log_quality, log_weights, *hurdle_fields), possible
