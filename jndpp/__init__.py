"""Nonsymmetric determinantal point processes in JAX."""
from jndpp.data.subsets import pad, unpad
from jndpp.kernels.kernel import Kernel, MarginalKernel, from_factors, from_features
from jndpp.kernels.masks import to_mask
from jndpp.kernels.mixture import Mixture, reweight
from jndpp.kernels.similarity import SimilarityKernel, from_points, from_similarity
from jndpp.inference.recommend import next_item_scores, recommend
from jndpp.inference.conditioning import condition
from jndpp.selection.greedy import greedy_map
from jndpp.selection.rerank import rerank
from jndpp.kernels.dense import from_dense, to_dense
from jndpp.inference.probability import component_probs, inclusion_probs, log_det, log_marginal, log_normalizer, log_prob, marginal_kernel
from jndpp.inference.sizes import expected_size, rescale, size_probs
from jndpp.inference.youla import expected_proposals, proposal_kernel, youla
from jndpp.sampling.prepare import Sampler, prepare
from jndpp.sampling.result import Sample
from jndpp.sampling.sample import sample
