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
