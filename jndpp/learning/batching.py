"""Training batches, grouped by basket size so that little work goes into padding."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jndpp.data.baskets import Baskets

# Narrower groups waste less on padding, and each one adds to the compile time.
_WIDTH_GROWTH = 1.5


class Group(NamedTuple):
    """Baskets of one width: `items` `[n, width]`, and `weights` `[n]`, their shares of the mean."""

    items: Any
    weights: Any


def summed_over_mesh(
    function: Callable[[Any, Sequence[Group]], jax.Array], shared: Any, groups: Sequence[Group], mesh: Mesh | None
) -> jax.Array:
    """`function(shared, groups)`, a sum over baskets, where each device may hold its own part of every group."""
    if mesh is None:
        return function(shared, groups)
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    own_sum = jax.shard_map(
        lambda *own: function(*own)[None], in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return own_sum(shared, groups).sum()


class Batches:
    """The batch of every step. It depends on the seed and the step alone, which is what lets a run resume.

    Each batch takes a fixed number of baskets from each group, so that its shapes never change, and weighs them by the
    group's share of the data, so that the gradient is unbiased.
    """

    def __init__(self, baskets: Baskets, batch_size: int, seed: int, multiple_of: int = 1) -> None:
        self._groups = [subsets for _, subsets in baskets.by_size(_WIDTH_GROWTH)]
        self._total, self._seed, self._multiple_of = len(baskets), seed, multiple_of
        self._fraction = min(1.0, batch_size / len(baskets))
        self._shuffled = functools.lru_cache(2 * len(self._groups))(self._shuffle)

    def at(self, step: int) -> list[Group]:
        return [self._take(group, step) for group in range(len(self._groups))]

    def _take(self, group: int, step: int) -> Group:
        subsets = self._groups[group]
        count = max(1, round(self._fraction * len(subsets)))
        epochs, offsets = np.divmod(np.arange(step * count, (step + 1) * count), len(subsets))
        chosen = np.concatenate(
            [self._shuffled(group, int(each))[offsets[epochs == each]] for each in np.unique(epochs)]
        )
        # Baskets of weight zero fill the batch up to a size that the devices can split.
        length = math.ceil(count / self._multiple_of) * self._multiple_of
        weights = np.where(np.arange(length) < count, len(subsets) / self._total / count, 0)
        return Group(subsets[np.resize(chosen, length)], weights)

    def _shuffle(self, group: int, epoch: int) -> np.ndarray:
        return np.random.default_rng([self._seed, group, epoch]).permutation(len(self._groups[group]))
