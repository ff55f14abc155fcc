"""Exact sampling from a symmetric or nonsymmetric DPP by Poisson thinning, with no pass over the items in a draw.

`reveal.py` derives the method and draws one sample. `marginal.py` gives the marginal kernel that each step needs.
`algorithm.py` prepares a kernel, and serves requests with given items or a fixed size.
"""

from jndpp.sampling.algorithms.thinning.algorithm import Thinning

__all__ = ["Thinning"]
