"""`prepare`: factor a kernel once, to sample from it or recommend with it many times."""

import dataclasses

from jndpp.inference.scores import prepared_scorer
from jndpp.kernels.kernel import MarginalKernel
from jndpp.kernels.mixture import AnyKernel
from jndpp.numerics.checks import as_count, require_choice
from jndpp.sampling.algorithms import PUBLIC
from jndpp.sampling.plans.plan import plan
from jndpp.sampling.plans.sampler import Sampler


def prepare(kernel: AnyKernel | MarginalKernel, method: str = "auto", *, max_size: int | None = None) -> Sampler:
    """Do the work that all samples and recommendations share. Costs O(Md² + d³) time and O(Md) memory.

    It can be traced, but concrete values give a faster sampler with a narrower output.

    Args:
        kernel: a kernel, a `Mixture`, or for the Cholesky sampler also a `MarginalKernel`. A mixture costs
            O(CMd²) to prepare and O(Md²) a draw, and a `SimilarityKernel` O(M³) to prepare.
        method: `"thinning"` (any kernel, in time independent of M), `"leverage"` (rejection, the fastest where few
            proposals are needed), the paper's `"tree"` and `"cholesky"`, or `"auto"` for the fastest of them.
        max_size: the width of `Sample.items`. By default a sample overflows it with probability below 1e-9; for a
            traced kernel it is min(M, d), or M with a diagonal.

    >>> sampler = jndpp.prepare(jndpp.from_features(jnp.eye(5)))
    >>> jndpp.sample(jax.random.key(0), sampler, shape=(100,)).items.shape
    (100, 5)
    """
    require_choice("method", method, ("auto", *PUBLIC))
    max_size = None if max_size is None else as_count("max_size", max_size, 1)
    sampler = plan(kernel, method, max_size)
    scorer = None if isinstance(kernel, MarginalKernel) else prepared_scorer(kernel)
    return dataclasses.replace(sampler, _scorer=scorer)
