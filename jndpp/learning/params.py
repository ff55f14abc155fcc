"""The parameters of the paper's three models."""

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
        log_lengths: `[M]`, a scale for each item, which lets an optimiser move rare and common items at one pace.
        symmetric: `[M, K]`, the directions of the rows of V.
        skew: `[M, J]`, the directions of the rows of B; None for the symmetric model.
        log_sigma: `[J // 2]`, or None. No leaf is empty, since Orbax and some optimisers refuse that.
        model: its name.
    """

    log_lengths: jax.Array
    symmetric: jax.Array
    skew: Any
    log_sigma: Any
    model: str = dataclasses.field(metadata={"static": True})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release pickled empty arrays."""
        vars(self).update({name: none_if_empty(value) for name, value in state.items()})

    @property
    def num_items(self) -> int:
        return len(self.log_lengths)

    components = None

    @property
    def rank(self) -> int:
        return self.symmetric.shape[1]


def none_if_empty(value: Any) -> Any:
    return None if getattr(value, "size", 1) == 0 else value
