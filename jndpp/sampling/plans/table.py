"""The one table that says how a request is drawn. It reads shapes and structure, and never the number of draws.

A mixture first chooses a component, which is then a bare kernel.
"""

import enum
from typing import NamedTuple

from jndpp.sampling.algorithms.cholesky import Cholesky
from jndpp.sampling.algorithms.thinning import Thinning
from jndpp.sampling.steps.algorithm import PLAIN
from jndpp.sampling.steps.form import Workload

# Up to these many items, a scan over all of them is as quick as anything: on a CPU, and where each step is a launch.
_SHORT_SCAN, _SHORT_SCAN_ON_ACCELERATORS = 1024, 128
# Up to this many items, factorising a similarity takes a fraction of a second, and the draws are then exact.
_QUICKLY_FACTORIZED = 1024


class Strategy(enum.Enum):
    """The ways to draw that the table chooses among."""

    REFUSED = enum.auto()  # The request is an error.
    PREPARED = enum.auto()  # The method that `prepare` was asked for, or else the one with the lowest `cost`.
    PREPARED_AROUND_GIVEN = enum.auto()  # That, for the given items that do not come from the Bernoulli part.
    BARE = enum.auto()  # Ask the table again, about the kernel as features with nothing prepared.
    WALK_IF_QUICK = enum.auto()  # The walk if a pilot finds it quick and accurate, and otherwise the row below.
    RETRIES = enum.auto()  # Plain draws, until one has the size.
    EIGENVECTORS = enum.auto()  # The spectral sampler, for a symmetric kernel.
    CHOLESKY = enum.auto()  # One scan over the items.
    THINNING = enum.auto()  # Poisson thinning, for any kernel.


class Case(NamedTuple):
    """What is known of a kernel and a request before they have values.

    Attributes:
        kernel: "marginal"; "entries", for a matrix or a function; "bare", for features; "prepared"; or "capped" if
            preparing has clipped its largest eigenvalues, which serves plain draws only.
        given: whether the request has given items.
        size: whether it has a size.
        bernoulli: whether a diagonal is split off as independent items, which join each draw.
        traced_auto: whether `"auto"` must choose for a traced kernel, which may turn out to be symmetric.
        symmetric: whether L is. Where only values can tell, the table is asked for both answers.
        dense: whether the marginal kernel is an M×M matrix.
        num_items: M, rounded, so that padding changes nothing.
        rank: the width of the marginal kernel's features.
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
        """Whether this is a CPU, and its cost model puts the Cholesky sampler below thinning for this shape."""
        work = Workload.of_shape(self.num_items, self.rank)
        return self.cpu and Cholesky.cost(work, PLAIN) < Thinning.cost(work, PLAIN)


# The first row whose conditions all hold decides. Given items of a bare kernel are made certain, and need no row.
_TABLE: tuple[tuple[str, dict[str, bool], Strategy], ...] = (
    ("marginal", {"given": True}, Strategy.REFUSED),
    ("marginal", {"size": True}, Strategy.RETRIES),
    ("marginal", {}, Strategy.CHOLESKY),
    ("prepared", {"bernoulli": True, "size": True}, Strategy.BARE),
    ("prepared", {"traced_auto": True, "size": True}, Strategy.BARE),
    ("prepared", {"bernoulli": True, "given": True}, Strategy.PREPARED_AROUND_GIVEN),
    ("prepared", {}, Strategy.PREPARED),
    ("capped", {"given": False, "size": False}, Strategy.PREPARED),
    ("capped", {}, Strategy.BARE),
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
