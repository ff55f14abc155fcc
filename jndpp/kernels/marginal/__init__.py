"""The marginal kernel K = cL (I + cL)⁻¹ and the normaliser det(I + cL) of an L-ensemble L, times a scale c > 0.

See Kulesza and Taskar (2012), Theorems 2.1 and 2.2. L has M items and d features. The work is done on the smaller side:
with M×M matrices in the primal form, or with d×d ones in the dual form of their section 3.3.

The textbook formula for the dual form is the Woodbury formula, Equation 1 of Han et al. (2022). It is written out in
`marginal_in_basis` in `kernels/orthonormal.py`. This package computes the same K for items whose magnitudes differ by
any factor, even one that no float can hold.

An item's "quality" is its factor on the diagonal of L, which is the q² of Kulesza and Taskar. Its "weight" is its
quality times the squared length of its features, times c. For L = Z Zᵀ that is c L_ii. `Parts.balanced` moves the
lengths into the weights, which are kept in logs. The items that have not been eliminated are "heavy" while their
weights sum to more than `pivoting.allowance`, and "light" from then on.

Heavy items are a problem only where they depend on each other: what should cancel between them leaves a rounding error
that outweighs the light items. So the heaviest item is taken as a "pivot" and eliminated from the others, as in a
pivoted QR or LU factorisation, and then the next. What is left of an item is set to exactly zero once it is only
rounding error. This stops as soon as the rest is light or well conditioned, which for most kernels is at once.

- `primal.py` and `dual.py` are the two forms, and `factored.py` holds their result, a `Marginal`.
- `bernoulli.py` and `householder.py` are the first two steps of the dual form.
- `scaled.py` solves the small dense matrix to which the forms reduce L.
- `pivoting.py` decides when to stop taking pivots.
- `spectrum.py` is a shortcut for k-DPPs with nearly even weights, which needs no pivots.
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

    Args:
        parts: the arrays of L.
        most: the largest mean size to which the caller will tune the scale c, or None if it needs only c = 1. The
            primal form takes its pivots once for all scales, and this tells it how many may be needed.
        primal: whether to use the primal form even where M is above d.
    """
    if primal or parts.num_items <= parts.features.shape[1]:
        return Primal.of(parts.balanced(), most)
    return Dual(parts.balanced())


@compiled
def marginal_at(form: PrimalOrDual, log_c: jax.Array) -> Marginal:
    """Return `form.at(log_c)` under `jit`, so that it is traced only once however often a program calls it."""
    return form.at(log_c)
