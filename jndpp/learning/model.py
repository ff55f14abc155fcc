"""What `fit` and `loss` need of a model, and the settings that it takes."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jndpp.data.baskets import Baskets
from jndpp.learning.batching import Group
from jndpp.numerics.checks import as_count, as_real, non_negative

# Added to every item's count, so that one that was never seen keeps a positive probability.
PSEUDO_COUNT = 0.5


class Penalties(NamedTuple):
    """The scalars of the same names in `loss`."""

    alpha: Any
    beta: Any
    gamma: Any
    jitter: Any


class Settings(NamedTuple):
    """Those of `fit` and `loss`, and `repulsion`, the width of a mixture's V. One that does not apply is 0 or None."""

    rank: int
    alpha: float
    beta: float
    max_steps: int
    learning_rate: float
    components: int | None = None
    repulsion: int | None = None
    gamma: float = 0.0
    jitter: float = 0.0
    max_proposals: float | None = None

    @property
    def penalties(self) -> Penalties:
        return Penalties(*(non_negative(name, as_real(name, getattr(self, name), 0)) for name in Penalties._fields))


class Model(abc.ABC):
    """A family of distributions. Its parameters are a dataclass of arrays, whose static `model` is its `name`.

    Attributes:
        accepts: the settings that a caller may choose.
        by_item: the parameters that have a row for each item.
    """

    name: str
    params_type: ClassVar[Any]
    accepts: ClassVar[tuple[str, ...]]
    by_item: ClassVar[tuple[str, ...]]

    def chosen(self, **given: Any) -> dict[str, Any]:
        """Return the settings that are not None, checked as far as they are counts."""
        chosen = {name: value for name, value in given.items() if value is not None}
        if wrong := [name for name in chosen if name not in self.accepts]:
            other = "mixture" if wrong[0] == "components" else "ondpp"
            raise ValueError(f'{wrong[0]} does not apply to model={self.name!r}; leave it out, or pass model="{other}"')
        counts = [name for name in ("rank", "components", "max_steps") if name in chosen]
        return chosen | {name: as_count(name, chosen[name], 1) for name in counts}

    @abc.abstractmethod
    def defaults(self, num_items: int, num_baskets: int | None, batch_size: int, rank: int | None) -> Settings:
        """`num_baskets` is None for `init_params` and `loss`, and `rank` is the caller's, if any."""

    @abc.abstractmethod
    def shape_of(self, params: Any) -> Mapping[str, int]:
        """Return the settings that these parameters fix."""

    @abc.abstractmethod
    def num_bytes(self, num_items: int, settings: Settings) -> int:
        """Return about the memory of the parameters, or of the arrays computed from them if that is more."""

    @abc.abstractmethod
    def start(self, key: jax.Array, settings: Settings, counts: jax.Array, baskets: Baskets | None) -> Any:
        """Return random parameters, given how many baskets hold each item, and those baskets if they are known."""

    @abc.abstractmethod
    def to_kernel(self, params: Any) -> Any: ...

    @abc.abstractmethod
    def objective(
        self,
        params: Any,
        groups: Sequence[Group],
        counts: jax.Array,
        penalties: Penalties,
        mesh: Mesh | None = None,
        key: jax.Array | None = None,
    ) -> tuple[jax.Array, jax.Array]:
        """Return the penalised negative log-likelihood of a batch, and Σ log L_ii. A `key` allows an estimate."""

    @abc.abstractmethod
    def validate(self, params: Any, baskets: Baskets) -> tuple[float, float]:
        """Return the exact mean log-likelihood, and the log of the expected proposals or else NaN."""

    def capacity(self, num_items: int, rank: int) -> int:
        """Return the size of the largest basket that can have a positive probability."""
        return num_items

    def counted(self, baskets: Baskets) -> dict[str, float]:
        """Return the parameters that are counted and not trained. No optimiser sees them."""
        return {}

    def within_budget(self, params: Any, log_budget: float) -> Any:
        """Return parameters whose kernel expects at most exp(`log_budget`) proposals, given that Theorem 2 does."""
        return params

    def validation_interval(self, max_steps: int) -> int:
        return 20

    def overlaid(self, fresh: Any, old: Any) -> Any:
        """Return the start of a fit that goes on from `old`. New items and columns keep their `fresh` values."""

        def overlay(new: jax.Array | None, kept: jax.Array | None) -> jax.Array | None:
            if new is None or kept is None:
                return new
            return new.at[tuple(map(slice, kept.shape))].set(jnp.asarray(kept, new.dtype))

        arrays = {name: overlay(new, getattr(old, name)) for name, new in vars(fresh).items() if name != "model"}
        return dataclasses.replace(fresh, **arrays)


def with_counted(params: Any, counted: Mapping[str, Any]) -> Any:
    dtype = jax.tree.leaves(params)[0].dtype
    return dataclasses.replace(params, **{name: jnp.asarray(value, dtype) for name, value in counted.items()})
