"""The marginal kernel and normaliser of exp(level) · L, for weights of any range and with no eigendecomposition.

Heavy items are a problem only where they depend on each other, since their rounding error then outweighs the light
ones. So they are eliminated first, as pivots, and what is left of a row is set to exact zero once it is rounding error.
Pivots stop as soon as the rest is light or well conditioned, which for most kernels is at once.
"""

import jax

from jndpp.kernels.graded.marginal import Marginal
from jndpp.kernels.graded.square import Square
from jndpp.kernels.graded.tall import Tall
from jndpp.kernels.parts import Parts
from jndpp.numerics.devices import compiled

__all__ = ["Form", "Marginal", "form_of", "marginal_at"]

Form = Square | Tall


def form_of(parts: Parts, most: int | None = None, square_up_to: int = 0) -> Form:
    """A form that serves every level at which samples have up to `most` items, or by default level 0.

    It is on the smaller side, except that a kernel with a diagonal is on the M×M side up to `square_up_to` items.
    """
    if parts.num_items <= max(parts.features.shape[1], 0 if parts.diagonal is None else square_up_to):
        return Square.of(parts.balanced(), most)
    return Tall(parts.balanced())


@compiled
def marginal_at(form: Form, level: jax.Array) -> Marginal:
    """`form.at`, traced only once however often a program needs it."""
    return form.at(level)
