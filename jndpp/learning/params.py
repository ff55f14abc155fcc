"""The parameters of the three models of Han et al. (2022), whose kernel is L = V Vᵀ + B (D − Dᵀ) Bᵀ.

There are M items, and K is the rank. The models are `"ndpp"`, `"ondpp"`, in which VᵀB = 0, and `"symmetric"`, with no
B.

The parameters are unconstrained, so that any optimiser can train them. `FactorModel.factors` turns them into V, B and
the weights σ in D, which meet the model's constraints. D is zero but for one weight σⱼ for each pair of columns of B.
"""

import dataclasses
from typing import Any

import jax

from jndpp.numerics.pytrees import exportable


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Params:
    """An opaque pytree of floating-point arrays, any value of which is valid.

    Attributes:
        log_lengths: `[M]`, the log of a factor on each item's row of `symmetric` and `skew`. It lets an optimiser move
            rare and common items at one pace.
        symmetric: `[M, K]`, V before that scaling and before any projection away from B.
        skew: `[M, J]`, B before that scaling and before it is made orthonormal. J is K unless the catalogue is small.
            It is None where there is no B, and never an empty array, which Orbax and some optimisers refuse.
        log_sigma: `[J // 2]`, log σ for each pair of columns of B, or None if there is no pair.
        model: the name of the model.
    """

    log_lengths: jax.Array
    symmetric: jax.Array
    skew: Any
    log_sigma: Any
    model: str = dataclasses.field(metadata={"static": True})

    @property
    def num_items(self) -> int:
        return len(self.log_lengths)

    components = None  # Only a mixture has any.

    @property
    def rank(self) -> int:
        return self.symmetric.shape[1]
