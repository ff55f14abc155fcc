"""The one table that says which algorithm draws for a kernel and a request.

A request may name given items that each sample must contain, and a size that it must have. It is "plain" if it has
neither. A kernel is "prepared" if it has been through `prepare`. It is "bare" if it is held as features, with nothing
prepared. A mixture first chooses a component, which is then a bare kernel.

The table reads shapes and structure, and never the number of draws, so that a larger batch starts with the draws of a
smaller one. Every strategy but the walk is exact, and among those that can serve a request the table chooses for speed.
The "down-up walk" is a Markov chain on the sets of one size, which drops an item and adds another at each step.

If L is a diagonal plus a matrix of low rank, a sample is the union of a low-rank draw and a "Bernoulli part", in which
the diagonal brings in each item independently. A given item may come from either part, so the sampler begins by drawing
which part each comes from. A size ties the two parts together, so it cannot be served by an algorithm that sees the
low-rank part alone.
"""

import enum
from typing import NamedTuple

from jndpp.sampling.algorithms.cholesky import Cholesky
from jndpp.sampling.algorithms.thinning import Thinning
from jndpp.sampling.steps.algorithm import PLAIN
from jndpp.sampling.steps.form import Workload

# Up to this many items, the Cholesky sampler's scan over all of them is about as quick as any other sampler on a CPU.
# The limit for a GPU or TPU is lower because each step there has a fixed cost to start. It is reasoned, and not
# measured.
_SHORT_SCAN, _SHORT_SCAN_ON_ACCELERATORS = 1024, 128
# Up to this many items, factorising a similarity takes a fraction of a second, and the draws are then exact.
_QUICKLY_FACTORIZED = 1024


class Strategy(enum.Enum):
    """The ways to draw that the table chooses among."""

    REFUSED = enum.auto()  # The request is an error.
    PREPARED = enum.auto()  # The method that `prepare` was asked for, or else the one with the lowest `cost`.
    PREPARED_AROUND_GIVEN = enum.auto()  # The same, after drawing which given items are in the Bernoulli part.
    BARE = enum.auto()  # Ask the table again, about the kernel as features with nothing prepared.
    WALK_IF_QUICK = enum.auto()  # The down-up walk if a trial run finds it quick and accurate; otherwise `BARE`.
    RETRIES = enum.auto()  # Plain draws, until one has the size.
    EIGENVECTORS = enum.auto()  # The spectral sampler, for a symmetric kernel.
    CHOLESKY = enum.auto()  # The Cholesky sampler: one scan over the items.
    THINNING = enum.auto()  # Poisson thinning, for any kernel: items arrive at random, and are kept or dropped.


class Case(NamedTuple):
    """What is known of a kernel and a request before they have values.

    Attributes:
        kernel: how the kernel is held. It is "marginal" for a marginal kernel K; "entries" for an L that is read from
            a similarity matrix or function; "bare" for an L that is given by features; "prepared"; or "capped" if
            preparing has lowered huge eigenvalues λ to a size at which λ / (1 + λ) still rounds to about 1. That leaves
            the draws of a plain request as they were, but not those of any other.
        given: whether the request has given items.
        size: whether it has a size.
        bernoulli: whether a diagonal term of L is sampled apart, as independent items that join each draw.
        traced_auto: whether the kernel was prepared with `method="auto"` inside `jit`. It may then prove symmetric at
            run time, and for a size only the bare strategies can take advantage of that.
        symmetric: whether L is symmetric. Where only values can tell, the table is asked for both answers.
        dense: whether the marginal kernel K that is computed from a bare L is an M×M matrix.
        num_items: M, rounded up. The public functions add items of probability zero up to that number, so that similar
            kernels share a program, and a kernel must get one strategy with or without those.
        rank: the width of the features of that K.
        cpu: whether the program is lowered for a CPU.
    """

    kernel: str
    given: bool = False
    size: bool = False
    bernoulli: bool = False
    traced_auto: bool = False
    symmetric: bool = False
    dense: bool = False
    num_items: int = 0
    rank: int = 0
    cpu: bool = True

    @property
    def many_items(self) -> bool:
        """Whether there are too many items to factorise a similarity quickly."""
        return self.num_items > _QUICKLY_FACTORIZED

    @property
    def short_scan(self) -> bool:
        """Whether the Cholesky sampler is the choice outright: the kernel is dense, or has few items."""
        return self.dense or self.num_items <= (_SHORT_SCAN if self.cpu else _SHORT_SCAN_ON_ACCELERATORS)

    @property
    def scan_beats_thinning(self) -> bool:
        """Whether this is a CPU, and its cost model puts the Cholesky sampler below thinning for this shape.

        The costs are those of a CPU, and say nothing about an accelerator.
        """
        work = Workload.of_shape(self.num_items, self.rank)
        return self.cpu and Cholesky.cost(work, PLAIN) < Thinning.cost(work, PLAIN)


# Each row has a value of `Case.kernel`, conditions on other attributes of `Case`, and a strategy. The first row that
# matches decides. Given items of a bare kernel need no row: their qualities are raised until, to working
# precision, every draw holds them.
_TABLE: tuple[tuple[str, dict[str, bool], Strategy], ...] = (
    ("marginal", {"given": True}, Strategy.REFUSED),  # K has no qualities to raise.
    ("marginal", {"size": True}, Strategy.RETRIES),
    ("marginal", {}, Strategy.CHOLESKY),
    ("prepared", {"bernoulli": True, "size": True}, Strategy.BARE),
    ("prepared", {"traced_auto": True, "size": True}, Strategy.BARE),
    ("prepared", {"bernoulli": True, "given": True}, Strategy.PREPARED_AROUND_GIVEN),
    ("prepared", {}, Strategy.PREPARED),
    ("capped", {"given": False, "size": False}, Strategy.PREPARED),
    ("capped", {}, Strategy.BARE),
    # The walk spares a similarity its O(M³) factorisation. The other kernels have their factors already.
    ("entries", {"size": True, "many_items": True}, Strategy.WALK_IF_QUICK),
    ("entries", {}, Strategy.BARE),
    ("bare", {"size": True, "symmetric": True, "bernoulli": False}, Strategy.EIGENVECTORS),
    ("bare", {"size": True}, Strategy.RETRIES),
    ("bare", {"short_scan": True}, Strategy.CHOLESKY),
    ("bare", {"symmetric": True}, Strategy.EIGENVECTORS),
    ("bare", {"scan_beats_thinning": True}, Strategy.CHOLESKY),
    ("bare", {}, Strategy.THINNING),
)


def choose_strategy(case: Case) -> Strategy:
    """Return the strategy of the first row of the table that `case` matches."""
    return next(
        strategy
        for kernel, conditions, strategy in _TABLE
        if kernel == case.kernel and all(getattr(case, name) == value for name, value in conditions.items())
    )
