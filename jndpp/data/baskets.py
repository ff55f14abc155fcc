"""Ragged baskets on the host, packed so that memory follows the number of items and not the longest basket."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import numpy as np

from jndpp.kernels.subsets import PADDING


@dataclasses.dataclass(frozen=True)
class Baskets:
    """`items` holds the baskets end to end, and `sizes` says how long each is."""

    items: np.ndarray
    sizes: np.ndarray

    @classmethod
    def from_pairs(cls, owners: np.ndarray, items: np.ndarray, num_baskets: int) -> Self:
        """Collect (basket, item) pairs given in any order into ascending baskets. A repeated pair counts once."""
        pairs = np.sort(owners.astype(np.int64) << 32 | items.astype(np.int64))
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        return cls((pairs & 0xFFFFFFFF).astype(np.int32), np.bincount(pairs >> 32, minlength=num_baskets))

    def __len__(self) -> int:
        return len(self.sizes)

    def select(self, chosen: np.ndarray) -> "Baskets":
        """The baskets at the given positions, or where a mask is true."""
        sizes, starts = self.sizes[chosen], (np.cumsum(self.sizes) - self.sizes)[chosen]
        shifts = starts - (np.cumsum(sizes) - sizes)
        return Baskets(self.items[np.arange(sizes.sum()) + np.repeat(shifts, sizes)], sizes)

    def padded(self, width: int) -> np.ndarray:
        subsets = np.full((len(self), width), PADDING, np.int32)
        subsets[np.arange(width) < self.sizes[:, None]] = self.items
        return subsets

    def by_size(self, growth: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Positions and padded subsets of groups of similar size, each about `growth` times as wide as the last."""
        widths = [max(1, int(self.sizes.max(initial=0)))]
        while widths[-1] > 4:
            widths.append(int(widths[-1] / growth))
        widths.reverse()
        group_of = np.searchsorted(widths, self.sizes)
        for group in np.unique(group_of):
            positions = np.flatnonzero(group_of == group)
            yield positions, self.select(positions).padded(widths[group])

    def in_canonical_order(self) -> "Baskets":
        """Sorted by a hash of their contents, so that results do not depend on the order the baskets came in."""
        mixed = (self.items.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
        running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(mixed ^ mixed >> np.uint64(32))])
        ends = np.cumsum(self.sizes)
        return self.select(np.argsort(running[ends] - running[ends - self.sizes], kind="stable"))
