"""The NDPP in which V is free."""

from jndpp.kernels.orthonormal import orthonormalize
from jndpp.kernels.parts import parts_of
from jndpp.learning.budget import within_true_budget
from jndpp.learning.models.factors import FactorModel
from jndpp.learning.params import Params
from jndpp.numerics.devices import compiled


class Ndpp(FactorModel):
    name = "ndpp"
    orthogonal = False

    def within_budget(self, params: Params, log_budget: float) -> Params:
        return _within_budget(params, log_budget, model=self)


@compiled
def _within_budget(params: Params, log_budget: float, *, model: Ndpp) -> Params:
    """Where V is not orthogonal to B, Theorem 2 is only an estimate."""
    return within_true_budget(params, orthonormalize(parts_of(model.to_kernel(params))).core(), log_budget)
