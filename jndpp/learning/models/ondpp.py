"""The paper's orthogonal NDPP, in which VᵀB = 0, so that Theorem 2 gives its proposals exactly."""

from jndpp.learning.models.factors import FactorModel


class Ondpp(FactorModel):
    name = "ondpp"
    orthogonal = True
