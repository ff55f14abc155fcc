"""`Model`, the interface through which `fit`, `loss` and the trainer use every model, and the settings that it takes.

A model is a family of distributions over baskets, which are subsets of M items, and parameters pick one of them. The
models are in `models/`. In this package `model` is the name of one, and `family` is its `Model` object.

"The paper's models" are those of Han et al. (2022), "Scalable Sampling for Nonsymmetric Determinantal Point Processes".
They are L-ensembles with L = V Vᵀ + B (D − Dᵀ) Bᵀ, where D holds one weight σⱼ for each pair of columns of B. The
second term is the "skew part", which lets items attract. The other model is a mixture of L-ensembles.

The paper samples such an L by rejection, from a symmetric DPP. The "expected proposals" are the mean number of tries
that one sample takes, which is 1 without a skew part and can be huge with one. A caller who wants to sample that way
can set a limit on them, `max_proposals`, which is also called the budget.
"""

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

# Added to every item's count, so that an item never seen keeps a probability that is not zero. A half is a round
# choice: more takes probability from the items that were seen, and less makes an unseen one cost more when it comes.
PSEUDO_COUNT = 0.5


class Penalties(NamedTuple):
    """The scalars that regularise the loss.

    Attributes:
        alpha: weighs the squared norms of the rows of V, or of the vectors whose products are a mixture's
            log-qualities.
        beta: weighs the squared norms of the rows of B, or of a mixture's features.
        gamma: weighs the log of the expected proposals.
        jitter: is added to the diagonal of each basket's minor L_Y, which keeps its log-determinant finite.
    """

    alpha: Any
    beta: Any
    gamma: Any
    jitter: Any


class Settings(NamedTuple):
    """The settings of a fit: a model's defaults, or those with the caller's choices in their place.

    `fit` and `loss` describe them. `learning_rate` is where the default optimiser starts. A setting that does not apply
    to the model is 0 or None.
    """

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
    """An `int` whose type shows that it is the default in a signature, and was not passed by the caller.

    The signature can then show the value for the paper's models, while another model chooses its own.
    """


class DefaultFloat(float):
    """A `float` whose type shows that it is the default in a signature, as for `DefaultInt`."""


class DefaultStr(str):
    """The default name of the model in `fit`, which gives way to the model of an earlier fit. It is not a setting."""


def with_counted(params: Any, counted: Mapping[str, Any]) -> Any:
    """Return `params` with the fields in `counted`, the result of `Model.counted`, set in their dtype."""
    dtype = jax.tree.leaves(params)[0].dtype
    if not counted:
        return params
    return dataclasses.replace(params, **{name: jnp.asarray(value, dtype) for name, value in counted.items()})


class Model(abc.ABC):
    """A family of distributions. It holds no state: its parameters are a pytree whose static `model` is its name.

    The parameters are a dataclass that also has `num_items`, `rank` and `components`.
    """

    name: ClassVar[str]
    params_type: ClassVar[Any]
    # The settings that a caller may choose.
    accepts: ClassVar[tuple[str, ...]]
    # The fields of the parameters that have a row for each item.
    by_item: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def defaults(self, num_items: int, num_baskets: int | None, batch_size: int) -> Settings:
        """Return the default settings for data of this size. `num_baskets` is None for `init_params` and `loss`."""

    @abc.abstractmethod
    def capacity(self, num_items: int, rank: int) -> int:
        """Return the size of the largest basket that can have a positive probability."""

    @abc.abstractmethod
    def num_bytes(self, num_items: int, settings: Settings) -> int:
        """Return about the memory of the parameters, or of the arrays computed from them if that is more."""

    @abc.abstractmethod
    def start(self, key: jax.Array, settings: Settings, counts: jax.Array, sizes: np.ndarray | None) -> Any:
        """Return random parameters to train from.

        `counts` `[M]` says how many baskets hold each item. `sizes` `[n]` holds the size of each training basket, or is
        None if those are not known.
        """

    @abc.abstractmethod
    def to_kernel(self, params: Any) -> Kernel | Mixture:
        """Return the kernel or mixture that the parameters stand for."""

    @abc.abstractmethod
    def objective(
        self, params: Any, groups: Sequence[Group], counts: jax.Array, penalties: Penalties, mesh: Mesh | None
    ) -> tuple[jax.Array, jax.Array]:
        """Return two scalars: the loss on a batch, and Σᵢ log Lᵢᵢ.

        The loss is the weighted mean negative log-likelihood plus the penalties. Lᵢᵢ is the odds of the basket {i}
        against the empty one, and a mixture returns a stand-in for it. `train_step` subtracts a small multiple of that
        sum from the loss, so that no unseen item is driven to probability zero.

        Args:
            params: the parameters.
            groups: the baskets of the batch, whose weights sum to one over all groups.
            counts: μ `[M]`, how many training baskets hold each item.
            penalties: the weights of the penalties, and the jitter.
            mesh: the devices that the baskets are split across, or None.
        """

    @abc.abstractmethod
    def validate(self, params: Any, baskets: Baskets) -> tuple[float, float]:
        """Return the exact mean log-likelihood of `baskets`, and the log of the expected proposals or else NaN."""

    def counted(self, sizes: np.ndarray) -> dict[str, Any]:
        """Return, by field name, the parameters that are counted from the baskets' `sizes` `[n]` and not trained.

        The only one is a mixture's probability of the empty set. No optimiser sees them: `with_counted` adds them
        wherever the parameters are used.
        """
        return {}

    def has_attraction(self, params: Any) -> bool:
        """Return whether L has a skew part σ for `max_proposals` to limit."""
        return False

    def within_budget(self, params: Any, log_budget: float) -> Any:
        """Return the parameters, changed if need be so that their kernel expects at most exp(log_budget) proposals."""
        return params

    def validation_interval(self, max_steps: int) -> int:
        """Return the number of steps from one validation to the next.

        20 is a round choice: fewer spends more time on validation, and more finds the best parameters less closely.
        """
        return 20

    def chosen(self, **given: Any) -> Mapping[str, Any]:
        """Return the settings in `given` that are neither None nor a default. Raise if one does not apply."""
        chosen = {
            name: value for name, value in given.items() if not isinstance(value, DefaultInt | DefaultFloat | None)
        }
        for name in chosen:
            if name not in self.accepts:
                raise ValueError(f"{name} does not apply to model={self.name!r}, which takes {', '.join(self.accepts)}")
        return chosen
