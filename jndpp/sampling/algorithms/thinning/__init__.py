"""Exact sampling from any valid kernel by Poisson thinning, at a cost that does not depend on M."""

from jndpp.sampling.algorithms.thinning.algorithm import Thinning

__all__ = ["Thinning"]
