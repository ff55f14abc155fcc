"""The one shape that every model has. `fit` and its trainer know nothing else about them."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
from jax.sharding import Mesh

from jndpp.kernels.kernel import Kernel
from jndpp.learning.batching import Group

# Added to every item's count, so that an item never seen keeps a probability that is not zero.
PSEUDO_COUNT = 0.5


class Penalties(NamedTuple):
    alpha: Any
    beta: Any
    gamma: Any
    jitter: Any


class Model(abc.ABC):
    """A family of kernels. It holds no state: its parameters are a pytree whose static `model` is its name."""

    name: ClassVar[str]
    # Whether rejection can need more than one proposal, so that `max_proposals` has something to limit.
    attracts: ClassVar[bool] = True

    @abc.abstractmethod
    def capacity(self, num_items: int, rank: int) -> int:
        """The size of the largest basket that can have a positive probability."""

    @abc.abstractmethod
    def start(self, key: jax.Array, rank: int, counts: jax.Array, mean_size: float | None) -> Any:
        """Parameters to train from, given how many baskets hold each item."""

    @abc.abstractmethod
    def to_kernel(self, params: Any) -> Kernel:
        """What the parameters stand for."""

    @abc.abstractmethod
    def objective(
        self, params: Any, groups: Sequence[Group], counts: jax.Array, penalties: Penalties, mesh: Mesh | None
    ) -> tuple[jax.Array, jax.Array]:
        """The loss over groups of baskets whose weights sum to one, and the log-odds of one sighting of every item."""

    def within_budget(self, params: Any, log_budget: float) -> Any:
        """The nearest parameters whose kernel needs at most that many proposals."""
        return params
