"""The NDPP L = V Vᵀ + B (D − Dᵀ) Bᵀ with BᵀB = I, in which V need not be orthogonal to B.

Han et al. (2022) sample such a kernel by rejection, and the "expected proposals" are the mean number of tries for one
sample. The caller of `fit` may limit them by `max_proposals`, which is also called the budget. Their Theorem 2 gives
that number in closed form if VᵀB = 0, and here it is only an estimate. Training steps use the estimate, but the
parameters that are validated and returned are held to the budget by the exact number.
"""

from jndpp.inference.youla import core_of
from jndpp.learning.budget import within_exact_budget
from jndpp.learning.models.factors import FactorModel
from jndpp.learning.params import Params
from jndpp.numerics.door import compiled


class Ndpp(FactorModel):
    """The model `"ndpp"`. `FactorModel` has all of it but the exact budget."""

    name = "ndpp"
    orthogonal = False

    def within_budget(self, params: Params, log_budget: float) -> Params:
        """Return `params` with D shrunk, if need be, until the log of the expected proposals is within `log_budget`."""
        return _within_budget(params, log_budget, family=self)


@compiled
def _within_budget(params: Params, log_budget: float, *, family: Ndpp) -> Params:
    """The compiled body of `within_budget`. `core` is the small matrix A with L = U A Uᵀ for an orthonormal U."""
    core = core_of(family.to_kernel(params))
    return within_exact_budget(params, core, log_budget)
