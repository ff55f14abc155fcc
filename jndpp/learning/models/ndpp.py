"""The NDPP L = V Vᵀ + B (D − Dᵀ) Bᵀ with BᵀB = I, in which V need not be orthogonal to B.

Theorem 2 of Han et al. (2022) then only estimates the expected proposals. Training steps use that estimate, but the
parameters that are validated and returned are held to `max_proposals` by the exact number.
"""

from jndpp.kernels.orthonormal import orthonormalize
from jndpp.kernels.parts import parts_of
from jndpp.learning.budget import within_exact_budget
from jndpp.learning.models.factors import FactorModel
from jndpp.learning.params import Params
from jndpp.numerics.devices import compiled


class Ndpp(FactorModel):
    name = "ndpp"
    orthogonal = False

    def within_budget(self, params: Params, log_budget: float) -> Params:
        return _within_budget(params, log_budget, family=self)


@compiled
def _within_budget(params: Params, log_budget: float, *, family: Ndpp) -> Params:
    core = orthonormalize(parts_of(family.to_kernel(params))).core()
    return within_exact_budget(params, core, log_budget)
