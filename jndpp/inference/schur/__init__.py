"""Minors and Schur complements of the similarity S: all that scores, conditioning and `log_det` ask of a kernel.

Given a set A, what is left of S is S − S_{·A} S_A⁻¹ S_{A·}, and det S_{A+i} / det S_A is its entry (i, i). Qualities
play no part. `entries.py` computes this from the diagonal, rows and minors of any symmetric kernel. `features.py` has
the same functions for Z X Zᵀ: it also serves a nonsymmetric X, and keeps the half of the digits that forming rows of S
would lose.
"""

from types import ModuleType

from jndpp.inference.schur import entries, features
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise


def schur_module_for(parts: Parts | Pairwise) -> ModuleType:
    """Return the module that computes the minors and Schur complements of this kind of kernel."""
    return entries if isinstance(parts, Pairwise) else features
