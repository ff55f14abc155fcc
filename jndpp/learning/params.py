"""The parameters of the paper's three models."""

import dataclasses

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Params:
    """An opaque pytree of floating-point arrays, any value of which is valid.

    Attributes:
        log_lengths: `[M]`, a scale for each item, which lets an optimiser move rare and common items at one pace.
        symmetric: `[M, K]`, the directions of the rows of V.
        skew: `[M, J]`, the directions of the rows of B. J is 0 for the symmetric model.
        log_sigma: `[J // 2]`.
        model: its name.
    """

    log_lengths: jax.Array
    symmetric: jax.Array
    skew: jax.Array
    log_sigma: jax.Array
    model: str = dataclasses.field(metadata={"static": True})

    @property
    def num_items(self) -> int:
        return len(self.log_lengths)

    components = None

    @property
    def rank(self) -> int:
        return self.symmetric.shape[1]
