"""The orthogonal NDPP of Han et al. (2022, section 5): L = V Vᵀ + B (D − Dᵀ) Bᵀ with BᵀB = I and VᵀB = 0.

The second constraint makes their Theorem 2 exact, so the expected number of proposals depends on D alone.
"""

from jndpp.learning.models.factors import FactorModel


class Ondpp(FactorModel):
    name = "ondpp"
    orthogonal = True
