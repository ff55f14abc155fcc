"""Mixtures, qualities, and the checks of what kind of kernel an argument is."""

from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jndpp.kernels.arguments import as_log_quality, as_logs
from jndpp.kernels.kernel import Ensemble, Kernel, MarginalKernel
from jndpp.kernels.similarity import SimilarityKernel
from jndpp.numerics.checks import as_numeric
from jndpp.numerics.placement import constant, is_traced, light_work, summary
from jndpp.numerics.pytrees import Frozen, pytree
from jndpp.numerics.status import Status


@pytree
class Mixture(Frozen):
    """A mixture of NDPPs that share one kernel and differ in quality. A frozen pytree; building one costs O(CM).

    It goes wherever a `Kernel` does and the question has a meaning, and the answer is that of the whole distribution.

    Attributes:
        kernel: the shared kernel.
        log_quality: `[C, M]`; component c is `reweight(kernel, log_quality[c])`.
        log_weights: `[C]`; component c has the weight softmax(log_weights)[c]. They are equal by default.
        empty_prob: P(Y = ∅), or None to leave that to the components. The other subsets then share the rest in the
            proportions that they have without it (a hurdle model). `reweight` and `rescale` keep it.

    >>> either = jndpp.Mixture(jndpp.from_features(jnp.eye(3)), [[3.0, 3.0, -9.0], [-9.0, -9.0, 3.0]])
    >>> jndpp.recommend(either, [0], 1).tolist()
    [1]
    """

    kernel: Any
    log_quality: jax.Array
    log_weights: jax.Array
    empty_prob: jax.Array | None = None
    # `condition` sets this too, since its `empty_prob` can be so near 0 or 1 that it rounds to one of them.
    _empty_log_odds: jax.Array | None = None

    def __init__(
        self,
        kernel: Kernel | SimilarityKernel,
        log_quality: ArrayLike,
        log_weights: ArrayLike | None = None,
        *,
        empty_prob: ArrayLike | None = None,
    ) -> None:
        dtype = single_kernel(kernel).dtype
        qualities = as_log_quality(log_quality, kernel.num_items, dtype, ndim=2)
        if not len(qualities):
            raise ValueError(f"log_quality must have a row for at least one component, got shape {qualities.shape}")
        weights = as_numeric("log_weights", np.zeros(len(qualities)) if log_weights is None else log_weights, 1)
        if len(weights) != len(qualities):
            raise ValueError(f"log_weights must have {len(qualities)} entries, one a component; got {len(weights)}")
        weights = as_logs("log_weights", weights, dtype)
        if not is_traced(weights) and (np.asarray(weights) == -np.inf).all():
            raise ValueError("log_weights are all −inf, but some component must have a weight")
        prob = None if empty_prob is None else _as_prob(empty_prob, dtype)
        vars(self).update(kernel=kernel, log_quality=qualities, log_weights=weights, empty_prob=prob)
        if prob is not None and not is_traced(self) and np.asarray(prob) != 1 and _bans_all(self):
            raise ValueError(Status.ONLY_EMPTY.value)

    @property
    def num_items(self) -> int:
        """M, the size of the catalogue."""
        return self.kernel.num_items


def _as_prob(empty_prob: Any, dtype: Any) -> jax.Array:
    prob = as_numeric("empty_prob", empty_prob, 0)
    if is_traced(prob):
        return jnp.where((prob >= 0) & (prob <= 1), prob.astype(dtype), jnp.nan)
    if not 0 <= float(prob) <= 1:
        raise ValueError(f"empty_prob must lie between 0 and 1, got {float(prob):g}")
    return constant(float(prob), dtype)


def _bans_all(mixture: Mixture) -> bool:
    shared = 0.0 if mixture.kernel.log_quality is None else mixture.kernel.log_quality
    logs = mixture.log_quality, mixture.log_weights, shared
    return bool(summary(lambda _, own, weights, shared: (own + weights[:, None] + shared).max() == -np.inf, *logs))


Process = TypeVar("Process", Kernel, SimilarityKernel, Mixture)
AnyKernel: TypeAlias = Kernel | SimilarityKernel | Mixture


def single_kernel(kernel: Any) -> Any:
    """Return `kernel`, or raise unless it is one L-ensemble."""
    if isinstance(kernel, Mixture):
        raise TypeError(
            "kernel is a Mixture, for which this has no meaning, since it has no single L; "
            "take a component with reweight(mixture.kernel, mixture.log_quality[c])"
        )
    if not isinstance(kernel, Ensemble):
        raise TypeError(
            f"kernel must be a Kernel, got {type(kernel).__name__}; "
            "build one with from_similarity, from_points, from_features, from_factors or from_dense, or take Fit.kernel"
        )
    if batch := kernel.table.shape[:-2]:
        raise ValueError(f"kernel is a batch, of shape {batch}; map over it with vmap")
    return kernel


def shared_kernel(kernel: Any) -> Any:
    """Return one L-ensemble, or the one that a mixture's components share. Raise for anything else."""
    if not isinstance(kernel, Mixture):
        return single_kernel(kernel)
    if batch := kernel.log_quality.shape[:-2]:
        raise ValueError(f"kernel is a batch of mixtures, of shape {batch}; map over it with vmap")
    return single_kernel(kernel.kernel)


def ensemble_of(kernel: Any) -> Any:
    """Return `shared_kernel(kernel)`, or the matrix of a `MarginalKernel`."""
    return shared_kernel(kernel.entries if isinstance(kernel, MarginalKernel) else kernel)


def reweight(kernel: Process, log_quality: ArrayLike) -> Process:
    """The kernel in which P(Y) ∝ exp(Σ log_quality over Y) · det(L_Y). Costs O(M), and is differentiable.

    Args:
        kernel: a kernel, or a mixture, whose weights stay as they are. Any quality that it has is added to. In a
            mixture the formula holds within each component, so there even a constant changes the sets of a fixed size.
        log_quality: `[M]`, of any finite range, since it is never exponentiated. −inf bans an item.

    >>> similar = jndpp.from_features([[1.0, 0.0], [1.0, 0.1], [0.0, 1.0]])
    >>> jndpp.greedy_map(jndpp.reweight(similar, [200.0, 201.0, 199.0]), 2).tolist()
    [1, 2]
    """
    if isinstance(kernel, Mixture):
        return kernel._replace(kernel=reweight(kernel.kernel, log_quality))
    logs = as_log_quality(log_quality, single_kernel(kernel).num_items, kernel.dtype)
    if kernel.log_quality is not None:
        logs = light_work(lambda _, old, new: old + new, kernel.log_quality, logs)
    return kernel._replace(log_quality=logs)
