"""Minors and Schur complements of a kernel's similarity, on which scores, conditioning and `log_det` are built.

A kernel is L = Q^½ S Q^½, with a diagonal matrix Q of qualities and a similarity S (Kulesza and Taskar 2012, section
3.1). Given that a subset A is in the sample, the other items have the same qualities, and their similarity is the Schur
complement S − S_{·A} S_A⁻¹ S_{A·}. Its entry (i, i) is det S_{A ∪ {i}} / det S_A, which is called the score of item i.

Two modules compute these, one for each way in which a kernel is held:

- `features.py` serves `Parts`, where S = diag(δ) + Z X Zᵀ for features Z and a small matrix X that need not be
  symmetric. It never forms entries of S, which would square the condition number of Z and so lose half the digits.
- `entries.py` serves `Pairwise`, a symmetric S whose entries are computed on demand. It falls back on `last_digits.py`
  for a minor that is nearly singular.

Both have these functions, with the same arguments:

- `log_minor`: log det S_A, and an estimate of its error.
- `can_occur`: whether any sample can hold A.
- `scores_among`: a function from A to the scores of some items. `scaled_diagonal` does the part of its work that does
  not depend on A, for a caller to keep.
- `conditioned`: the kernel given A.
- `elements` and `most_included`: the working memory for one subset, and the most items that `conditioned` takes from a
  traced mask, whose number of items is not known in advance.
"""

from types import ModuleType

from jndpp.inference.schur import entries, features
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise


def schur_module_for(parts: Parts | Pairwise) -> ModuleType:
    """Return the module that serves this kind of kernel: `entries` for a `Pairwise`, and `features` for `Parts`."""
    return entries if isinstance(parts, Pairwise) else features
