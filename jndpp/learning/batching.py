"""Training batches, grouped by basket size so that little work goes into padding."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jndpp.data.baskets import Baskets


class Group(NamedTuple):
    """Subsets `[baskets, width]`, and the weight `[baskets]` of each in the mean over all groups."""

    items: Any
    weights: Any


def summed_over_mesh(
    function: Callable[[Any, Sequence[Group]], Any], shared: Any, groups: Sequence[Group], mesh: Mesh | None
) -> Any:
    """Return `function(shared, groups)`, a sum over baskets, in which each device of the current mesh takes a part."""
    if mesh is None:
        return function(shared, groups)
    split = jax.P(mesh.axis_names)

    @jax.shard_map(in_specs=(jax.P(), split), out_specs=split, check_vma=False)
    def parts(*own: Any) -> Any:
        return jax.tree.map(lambda part: part[None], function(*own))

    return jax.tree.map(lambda each: each.sum(axis=0), parts(shared, groups))


class Batches:
    """The batch of each step, which depends on the seed and the step alone, so that a run can resume.

    It is a stratified sample: a fixed number from each group, so that shapes never change, weighted by the group's
    share of the data, so that the gradient is unbiased. Each group is padded to a `multiple_of` the devices.
    """

    def __init__(self, baskets: Baskets, batch_size: int, seed: int, multiple_of: int = 1) -> None:
        self._groups = [subsets for _, subsets in baskets.by_size(1.5)]
        self._total, self._seed, self._multiple_of = len(baskets), seed, multiple_of
        self._fraction = min(1.0, batch_size / len(baskets))
        self._shuffled = functools.lru_cache(2 * len(self._groups))(self._shuffle)  # A batch can span two epochs.

    def at(self, step: int) -> list[Group]:
        return [self._take(group, step) for group in range(len(self._groups))]

    def _take(self, group: int, step: int) -> Group:
        subsets = self._groups[group]
        count = max(1, round(self._fraction * len(subsets)))
        epochs, offsets = np.divmod(np.arange(step * count, (step + 1) * count), len(subsets))
        chosen = [self._shuffled(group, int(each))[offsets[epochs == each]] for each in np.unique(epochs)]
        length = math.ceil(count / self._multiple_of) * self._multiple_of
        weights = np.where(np.arange(length) < count, len(subsets) / self._total / count, 0)
        return Group(subsets[np.resize(np.concatenate(chosen), length)], weights)

    def _shuffle(self, group: int, epoch: int) -> np.ndarray:
        return np.random.default_rng([self._seed, group, epoch]).permutation(len(self._groups[group]))
