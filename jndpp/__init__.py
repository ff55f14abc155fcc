"""Nonsymmetric determinantal point processes in JAX: exact sampling, probabilities and learning.

The names in `__all__` are public. The modules that they come from are not.
"""

from jndpp.catalog import Catalog
from jndpp.conditioning import condition, next_item_scores, recommend
from jndpp.greedy import greedy_map
from jndpp.kernel import Kernel, MarginalKernel, from_dense, from_factors, from_features, to_dense
from jndpp.learning.fit import fit
from jndpp.learning.loss import loss
from jndpp.learning.params import init_params, to_kernel
from jndpp.learning.result import Fit
from jndpp.metrics import Metrics, evaluate
from jndpp.probability import inclusion_probs, log_marginal, log_normalizer, log_prob, marginal_kernel
from jndpp.sampling.draws import sample
from jndpp.sampling.result import Sample
from jndpp.sampling.sampler import Sampler, prepare
from jndpp.sizes import expected_size, rescale, size_probs
from jndpp.spectral import expected_proposals, proposal_kernel, youla
from jndpp.storage import load, save
from jndpp.subsets import pad, to_mask, unpad

__all__ = [
    "Catalog",
    "Fit",
    "Kernel",
    "MarginalKernel",
    "Metrics",
    "Sample",
    "Sampler",
    "condition",
    "evaluate",
    "expected_proposals",
    "expected_size",
    "fit",
    "from_dense",
    "from_factors",
    "from_features",
    "greedy_map",
    "inclusion_probs",
    "init_params",
    "load",
    "log_marginal",
    "log_normalizer",
    "log_prob",
    "loss",
    "marginal_kernel",
    "next_item_scores",
    "pad",
    "prepare",
    "proposal_kernel",
    "recommend",
    "rescale",
    "sample",
    "save",
    "size_probs",
    "to_dense",
    "to_kernel",
    "to_mask",
    "unpad",
    "youla",
]
