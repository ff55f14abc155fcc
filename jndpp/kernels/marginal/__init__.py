"""The marginal kernel K = cL (I + cL)⁻¹ and the normaliser det(I + cL) at a scale c, for weights of any range.

See Kulesza and Taskar (2012), Theorems 2.1 and 2.2. The work is done on the smaller side: in the primal form, M×M, or
in the dual form of their section 3.3, d×d.

Heavy items are a problem only where they depend on each other, since their rounding error then outweighs the light
ones. So they are eliminated first, as pivots, and what is left of a row is set to exact zero once it is rounding error.
Pivots stop as soon as the rest is light or well conditioned, which for most kernels is at once.

The modules here share these words:

- An item's weight is its quality times the squared length of its row, and times c. For X = I that is c L_ii.
- Items are heavy if their weights sum to more than `pivoting.allowance`, and otherwise light.
- A pivot is an item, or an entry, that has been eliminated from the others. What is left of a row is its residual.
- A constant is an array that carries no derivative.
"""

import jax

from jndpp.kernels.marginal.dual import Dual
from jndpp.kernels.marginal.factored import Marginal
from jndpp.kernels.marginal.primal import Primal
from jndpp.kernels.parts import Parts
from jndpp.numerics.devices import compiled

__all__ = ["Marginal", "PrimalOrDual", "form_of", "marginal_at"]

PrimalOrDual = Primal | Dual


def form_of(parts: Parts, most: jax.Array | int | None = None, primal: bool = False) -> PrimalOrDual:
    """Return the primal or the dual form of a kernel, whose method `at(log_c)` gives the marginal kernel of cL.

    It serves every scale at which samples have up to `most` items, or by default c = 1. It is on the smaller side,
    unless `primal` asks for the M×M one.
    """
    if primal or parts.num_items <= parts.features.shape[1]:
        return Primal.of(parts.balanced(), most)
    return Dual(parts.balanced())


@compiled
def marginal_at(form: PrimalOrDual, log_c: jax.Array) -> Marginal:
    """Return `form.at(log_c)`, which is traced only once however often a program needs it."""
    return form.at(log_c)
