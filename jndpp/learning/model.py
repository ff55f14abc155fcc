"""The one shape that every model has. `fit` and its trainer know nothing else about them."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jndpp.data.baskets import Baskets
from jndpp.kernels.kernel import Kernel
from jndpp.kernels.mixture import Mixture
from jndpp.learning.batching import Group

# Added to every item's count, so that an item never seen keeps a probability that is not zero.
PSEUDO_COUNT = 0.5


class Penalties(NamedTuple):
    alpha: Any
    beta: Any
    gamma: Any
    jitter: Any


class Settings(NamedTuple):
    """What a model chooses unless the caller does. Where one does not apply, it is 0 or None."""

    rank: int
    components: int | None
    alpha: float
    beta: float
    gamma: float
    jitter: float
    max_proposals: float | None
    max_steps: int
    learning_rate: float


class DefaultInt(int):
    """A default in a signature: the value for the paper's models, marked so that another model can choose its own."""


class DefaultFloat(float):
    """Like `DefaultInt`."""


class DefaultStr(str):
    """Like `DefaultInt`."""


def with_counted(params: Any, counted: Mapping[str, Any]) -> Any:
    """The trained parameters, together with those of `Model.counted`."""
    dtype = jax.tree.leaves(params)[0].dtype
    return (
        dataclasses.replace(params, **{name: jnp.asarray(value, dtype) for name, value in counted.items()})
        if counted
        else params
    )


class Model(abc.ABC):
    """A family of distributions. It holds no state: its parameters are a pytree whose static `model` is its name.

    The parameters are a dataclass that also has `num_items`, `rank` and `components`.
    """

    name: ClassVar[str]
    params_type: ClassVar[Any]
    # The settings that a caller may choose.
    accepts: ClassVar[tuple[str, ...]]
    # The parameters that have a row for each item.
    by_item: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def defaults(self, num_items: int, num_baskets: int | None, batch_size: int) -> Settings:
        """For data of this size, or for a loop of the caller's own if the number of baskets is None."""

    @abc.abstractmethod
    def capacity(self, num_items: int, rank: int) -> int:
        """The size of the largest basket that can have a positive probability."""

    @abc.abstractmethod
    def num_bytes(self, num_items: int, settings: Settings) -> int:
        """About the memory of the parameters, or of what they stand for if that is more."""

    @abc.abstractmethod
    def start(self, key: jax.Array, settings: Settings, counts: jax.Array, sizes: np.ndarray | None) -> Any:
        """Parameters to train from, given how many baskets hold each item, and their sizes if those are known."""

    @abc.abstractmethod
    def to_kernel(self, params: Any) -> Kernel | Mixture:
        """What the parameters stand for."""

    @abc.abstractmethod
    def objective(
        self, params: Any, groups: Sequence[Group], counts: jax.Array, penalties: Penalties, mesh: Mesh | None
    ) -> tuple[jax.Array, jax.Array]:
        """The loss over groups of baskets whose weights sum to one, and the log-odds of one sighting of every item."""

    @abc.abstractmethod
    def validate(self, params: Any, baskets: Baskets) -> tuple[float, float]:
        """The exact mean log-likelihood, and the log of the expected proposals or NaN."""

    def counted(self, sizes: np.ndarray) -> dict[str, Any]:
        """The parameters that follow from the sizes of the baskets. No optimiser sees them."""
        return {}

    def before_counting(self) -> "Model":
        """The model that resumes a checkpoint with nothing `counted`, so that an earlier run ends as it began."""
        return self

    def has_attraction(self, params: Any) -> bool:
        """Whether rejection can need more than one proposal, so that `max_proposals` has something to limit."""
        return False

    def within_budget(self, params: Any, log_budget: float) -> Any:
        """The nearest parameters whose kernel needs at most that many proposals."""
        return params

    def validation_interval(self, max_steps: int) -> int:
        """The steps from one validation to the next."""
        return 20

    def chosen(self, **given: Any) -> Mapping[str, Any]:
        """The settings that the caller did choose. One that does not apply to this model is an error."""
        chosen = {
            name: value for name, value in given.items() if not isinstance(value, DefaultInt | DefaultFloat | None)
        }
        for name in chosen:
            if name not in self.accepts:
                raise ValueError(f"{name} does not apply to model={self.name!r}, which takes {', '.join(self.accepts)}")
        return chosen
