"""Baskets of item numbers, packed so that memory follows their total size and not the longest one."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import numpy as np


@dataclasses.dataclass(frozen=True)
class Baskets:
    """A list of n baskets of item numbers.

    Attributes:
        items: `[sizes.sum()]`, the baskets end to end.
        sizes: `[n]`, the number of items in each.
    """

    items: np.ndarray
    sizes: np.ndarray

    @classmethod
    def from_pairs(cls, owners: np.ndarray, items: np.ndarray, num_baskets: int) -> Self:
        """Return the baskets in which basket `owners[i]` holds `items[i]`, each in ascending order.

        The pairs may come in any order, and a repeated pair counts once.
        """
        # Each pair is packed into one integer, with the basket in the high 32 bits, so one sort orders by both.
        pairs = np.sort(owners.astype(np.int64) << 32 | items.astype(np.int64))
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        return cls((pairs & 0xFFFFFFFF).astype(np.int32), np.bincount(pairs >> 32, minlength=num_baskets))

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def owners(self) -> np.ndarray:
        """The basket of each of `items`."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def select(self, chosen: np.ndarray) -> "Baskets":
        """Return the baskets at the positions `chosen`, or where that mask is true."""
        sizes, starts = self.sizes[chosen], (np.cumsum(self.sizes) - self.sizes)[chosen]
        # How far each chosen basket's old start lies beyond its new one.
        shifts = starts - (np.cumsum(sizes) - sizes)
        return Baskets(self.items[np.arange(sizes.sum()) + np.repeat(shifts, sizes)], sizes)

    def padded(self, width: int) -> np.ndarray:
        """Return the baskets as int32 `[n, width]`, padded with -1. No basket may be larger than `width`."""
        subsets = np.full((len(self), width), -1, np.int32)
        subsets[np.arange(width) < self.sizes[:, None]] = self.items
        return subsets

    def by_size(self, growth: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the positions and the padded baskets of each group of similar size, starting with the narrowest.

        The widths fall from the largest size by a factor of about `growth` each, until one is at most 4. A basket goes
        to the narrowest that holds it. A `growth` nearer to 1 wastes less on padding, but gives more shapes to compile
        for.
        """
        widths = [max(1, int(self.sizes.max(initial=0)))]
        while widths[-1] > 4:
            widths.append(int(widths[-1] / growth))
        widths.reverse()
        group_of = np.searchsorted(widths, self.sizes)
        for group in np.unique(group_of):
            positions = np.flatnonzero(group_of == group)
            yield positions, self.select(positions).padded(widths[group])

    def in_canonical_order(self) -> "Baskets":
        """Return the baskets sorted by a hash of their items, so that results do not depend on their given order."""
        # A basket's hash is the sum of its items' hashes, modulo 2⁶⁴.
        mixed = (self.items.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
        running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(mixed ^ mixed >> np.uint64(32))])
        ends = np.cumsum(self.sizes)
        return self.select(np.argsort(running[ends] - running[ends - self.sizes], kind="stable"))
