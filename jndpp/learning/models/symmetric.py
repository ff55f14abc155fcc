"""The symmetric DPP L = V Vᵀ, in which no two items can attract."""

from jndpp.learning.models.factors import FactorModel


class Symmetric(FactorModel):
    name = "symmetric"
    attracts = False
    orthogonal = True  # With no B this holds trivially, and selects the cheaper normaliser.
