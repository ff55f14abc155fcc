"""Nonsymmetric determinantal point processes in JAX: exact sampling, probabilities and learning.

The names in `__all__` are public. The modules that they come from are not.
"""

import importlib as _importlib
import sys as _sys
from types import ModuleType as _ModuleType

from jndpp.data.catalog import Catalog
from jndpp.data.read import read_baskets
from jndpp.data.subsets import pad, unpad
from jndpp.inference.conditioning import condition
from jndpp.inference.pairs import pair_probs
from jndpp.inference.probability import (
    component_probs,
    inclusion_probs,
    log_det,
    log_marginal,
    log_normalizer,
    log_prob,
    marginal_kernel,
)
from jndpp.inference.recommend import next_item_scores, recommend
from jndpp.inference.sizes import expected_size, rescale, size_probs
from jndpp.inference.youla import expected_proposals, proposal_kernel, youla
from jndpp.kernels.dense import from_dense, to_dense
from jndpp.kernels.kernel import Kernel, MarginalKernel, from_factors, from_features
from jndpp.kernels.masks import to_mask
from jndpp.kernels.mixture import Mixture, reweight
from jndpp.kernels.similarity import SimilarityKernel, from_points, from_similarity
from jndpp.learning.fit import fit
from jndpp.learning.loss import init_params, loss, to_kernel
from jndpp.learning.metrics import Metrics, evaluate
from jndpp.learning.result import Fit
from jndpp.pickles import pin_names as _pin_names
from jndpp.sampling.prepare import Sampler, prepare
from jndpp.sampling.result import Sample
from jndpp.sampling.sample import sample
from jndpp.selection.greedy import greedy_map
from jndpp.selection.rerank import rerank
from jndpp.storage import load, save

__version__ = "0.2.0"

__all__ = [
    "Catalog",
    "Fit",
    "Kernel",
    "MarginalKernel",
    "Metrics",
    "Mixture",
    "Sample",
    "Sampler",
    "SimilarityKernel",
    "component_probs",
    "condition",
    "evaluate",
    "expected_proposals",
    "expected_size",
    "fit",
    "from_dense",
    "from_factors",
    "from_features",
    "from_points",
    "from_similarity",
    "greedy_map",
    "inclusion_probs",
    "init_params",
    "load",
    "log_det",
    "log_marginal",
    "log_normalizer",
    "log_prob",
    "loss",
    "marginal_kernel",
    "next_item_scores",
    "pad",
    "pair_probs",
    "prepare",
    "proposal_kernel",
    "read_baskets",
    "recommend",
    "rerank",
    "rescale",
    "reweight",
    "sample",
    "save",
    "size_probs",
    "to_dense",
    "to_kernel",
    "to_mask",
    "unpad",
    "youla",
]

_pin_names(_sys.modules[__name__])


def __getattr__(name: str) -> _ModuleType:
    if name in ("flax", "numpyro"):
        return _importlib.import_module(f"jndpp.{name}")
    raise AttributeError(f"module 'jndpp' has no attribute {name!r}")
