"""Training batches, grouped by basket size so that little work goes into padding.

A batch is a stratified sample. From a group of n_g of the n baskets it takes b_g, and gives each the weight
n_g / (n · b_g). The weights then sum to one, and the weighted sum over a batch estimates the mean over all baskets.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jndpp.data.baskets import Baskets

# Each group is about this many times as wide as the last. It is a round choice: a smaller one wastes less on padding,
# but makes more groups, and each one adds to the compile time.
_WIDTH_GROWTH = 1.5


class Group(NamedTuple):
    """Baskets that are padded to one width.

    Attributes:
        items: `[baskets, width]`, item numbers padded with −1.
        weights: `[baskets]`, each basket's weight in the mean over all groups.
    """

    items: Any
    weights: Any


def summed_over_mesh(
    function: Callable[[Any, Sequence[Group]], jax.Array], shared: Any, groups: Sequence[Group], mesh: Mesh | None
) -> jax.Array:
    """Return `function(shared, groups)`, which must be a scalar sum over the baskets of `groups`.

    With a `mesh`, each device has all of the pytree `shared` and sums over its own part of every group. The
    caller must have made that mesh the current one, with `jax.set_mesh`.
    """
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

    Args:
        baskets: the training baskets.
        batch_size: about how many baskets a batch holds. It takes at least one from each group, and at most all.
        seed: decides the order of each group in each epoch.
        multiple_of: each group of a batch is padded to a multiple of this many baskets, the number of devices.
    """

    def __init__(self, baskets: Baskets, batch_size: int, seed: int, multiple_of: int = 1) -> None:
        self._groups = [subsets for _, subsets in baskets.by_size(_WIDTH_GROWTH)]
        self._total, self._seed, self._multiple_of = len(baskets), seed, multiple_of
        self._fraction = min(1.0, batch_size / len(baskets))
        # A batch can span the end of one epoch and the start of the next, so two orders a group are kept.
        self._shuffled = functools.lru_cache(2 * len(self._groups))(self._shuffle)

    def at(self, step: int) -> list[Group]:
        return [self._take(group, step) for group in range(len(self._groups))]

    def _take(self, group: int, step: int) -> Group:
        """Return the baskets of one group for this step. Each group goes through epochs of its own, each shuffled."""
        subsets = self._groups[group]
        count = max(1, round(self._fraction * len(subsets)))
        epochs, offsets = np.divmod(np.arange(step * count, (step + 1) * count), len(subsets))
        chosen = np.concatenate(
            [self._shuffled(group, int(each))[offsets[epochs == each]] for each in np.unique(epochs)]
        )
        # Baskets of weight zero fill the batch up to a size that the devices can split.
        length = math.ceil(count / self._multiple_of) * self._multiple_of
        weights = np.where(np.arange(length) < count, len(subsets) / self._total / count, 0)
        return Group(items=subsets[np.resize(chosen, length)], weights=weights)

    def _shuffle(self, group: int, epoch: int) -> np.ndarray:
        return np.random.default_rng([self._seed, group, epoch]).permutation(len(self._groups[group]))
