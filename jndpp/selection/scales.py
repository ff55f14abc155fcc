"""The search of Z Zᵀ where some columns of Z are so much larger than others that its entries lose the small ones.

Once no residual is left, Y spans all that shows of the large columns. Their size then matters to no gain, as long as
they stay far above the rest. So they are shrunk, and the same search goes on from Y.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.kernel import Ensemble, Kernel
from jndpp.kernels.subsets import take
from jndpp.numerics.loops import in_any_lane
from jndpp.numerics.wide import wide_eps, widen
from jndpp.selection.search import State


class _Scaled(Kernel):
    """The kernel of Z diag(`scales`), in which a residual is zero once it has few digits left beside `hiding`²."""

    scales: jax.Array
    hiding: jax.Array

    def __init__(self, kernel: Kernel, scales: jax.Array, hiding: jax.Array) -> None:
        vars(self).update(vars(kernel), scales=scales, hiding=hiding)

    @property
    def noise(self) -> Any:
        return jnp.where(self.hiding > 0, wide_eps() ** 0.7, wide_eps())

    def magnitudes(self, items: jax.Array | None) -> jax.Array:
        return jnp.maximum(self.own(items), self.hiding**2)

    def between(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array:
        return (widen(take(self.features, rows)) * self.scales**2) @ widen(take(self.features, columns)).T

    def own(self, items: jax.Array | None) -> jax.Array:
        return ((widen(take(self.features, items)) * self.scales) ** 2).sum(axis=-1)


class _Stage(NamedTuple):
    scales: jax.Array
    hiding: jax.Array
    end: State
    goes_on: jax.Array


def run_by_scale(search: Callable[[Ensemble, jax.Array], State], kernel: Kernel, start: State, goal: Any) -> State:
    """Return `search(kernel, start.items)`. Each stage but the last narrows the range of the columns a hundredfold."""

    def shrunk(scales: jax.Array, hiding: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        sizes = jnp.abs(kernel.features).max(axis=0) * scales
        limit = wide_eps() ** (1 / 8) * _hiding(sizes)
        factors = jnp.where(limit > 0, jnp.minimum(1, limit / sizes), 1)
        return scales * factors, _hiding(sizes * factors), (hiding > 0) | (limit > 0)

    def next_stage(last: _Stage) -> _Stage:
        end = search(_Scaled(kernel, last.scales, last.hiding), last.end.items)
        end = end._replace(gains=jnp.where(last.end.items >= 0, last.end.gains, end.gains))
        end = jax.tree.map(lambda new, old: jnp.where(last.goes_on, new, old), end, last.end)
        is_short = last.goes_on & (end.size < goal) & (end.best_gain == -jnp.inf)
        # The scales follow from the kernel alone, so all searches of a batch share them.
        scales, hiding, may_help = lax.cond(in_any_lane(is_short), shrunk, lambda *same: (*same, False), *last[:2])
        return _Stage(scales, hiding, end, is_short & may_help)

    some = kernel.features[:: kernel.num_items // 16 + 1]  # Most searches never need a pass over all the rows.
    first = _Stage(
        jnp.ones(some.shape[1]), _hiding(widen(functools.reduce(jnp.maximum, jnp.abs(some)))), start, jnp.array(True)
    )
    return lax.while_loop(lambda last: in_any_lane(last.goes_on), next_stage, first).end


def _hiding(sizes: jax.Array) -> jax.Array:
    """Return the largest of the `sizes` of the columns if it hides another, and otherwise 0."""
    return jnp.where(((sizes > 0) & (sizes < wide_eps() ** (1 / 3) * sizes.max())).any(), sizes.max(), 0)
