"""The `Mixture` type, and the functions that take any kind of kernel apart.

A mixture of C components over M items has P(Y) = Σ_c π_c det((L_c)_Y) / det(I + L_c), with weights π_c that sum to 1.
The components L_c = Q_c^½ L Q_c^½ share one L-ensemble L, and differ in their diagonal matrices of qualities Q_c. An
NDPP is a DPP whose L need not be symmetric. An item is "banned" where its log-quality is −inf.

The shared L is a `Kernel`, given by features, or a `SimilarityKernel`, given entry by entry. Compiled code takes the
arrays of the first as `Parts` and those of the second as `Pairwise`. A value is "traced" if it is a placeholder inside
a JAX transformation such as `jit`. It cannot be checked then, so a bad one becomes NaN instead of raising.
"""

import dataclasses
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jndpp.kernels.kernel import Frozen, Kernel, pytree, require_kernel
from jndpp.kernels.parts import Parts, parts_of
from jndpp.kernels.similarity.kernel import Pairwise, SimilarityKernel, pairwise_of
from jndpp.kernels.validity import checked_log_quality, checked_logs
from jndpp.numerics.checks import as_numeric
from jndpp.numerics.placement import constant, is_traced, summary


@pytree
@dataclasses.dataclass(frozen=True, init=False, eq=False)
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
    # The log-odds of `empty_prob`. Only `condition` sets this, because its `empty_prob` can be so near 0 or 1 that the
    # probability itself rounds to one of them.
    _empty_log_odds: jax.Array | None = dataclasses.field(default=None, repr=False)
    _optional = ("empty_prob", "_empty_log_odds")

    def __init__(
        self,
        kernel: Kernel | SimilarityKernel,
        log_quality: ArrayLike,
        log_weights: ArrayLike | None = None,
        *,
        empty_prob: ArrayLike | None = None,
    ) -> None:
        if isinstance(kernel, Mixture):
            require_kernel(kernel)  # This raises, since mixtures cannot be nested.
        dtype = table_of(shared_kernel(kernel))[1]
        qualities = checked_log_quality(log_quality, kernel.num_items, dtype, ndim=2)
        if not len(qualities):
            raise ValueError(f"log_quality must have a row for at least one component, got shape {qualities.shape}")
        weights = as_numeric("log_weights", np.zeros(len(qualities)) if log_weights is None else log_weights, 1)
        if len(weights) != len(qualities):
            raise ValueError(f"log_weights must have {len(qualities)} entries, one a component; got {len(weights)}")
        weights = checked_logs("log_weights", weights, dtype)
        if not is_traced(weights) and (np.asarray(weights) == -np.inf).all():
            raise ValueError("log_weights are all −inf, but some component must have a weight")
        vars(self).update(kernel=kernel, log_quality=qualities, log_weights=weights)
        if empty_prob is not None:
            vars(self).update(empty_prob=_checked_empty_prob(empty_prob, dtype))
            if not is_traced(self) and np.asarray(self.empty_prob) != 1 and not _allows_an_item(self):
                raise nothing_but_empty()

    @property
    def num_items(self) -> int:
        """M, the size of the catalogue."""
        return self.kernel.num_items


def nothing_but_empty() -> ValueError:
    """Return the error for an `empty_prob` below 1 in a mixture that can draw only the empty set."""
    return ValueError(
        "empty_prob leaves some probability to other subsets, but this mixture can draw only the empty set"
    )


def _checked_empty_prob(empty_prob: Any, dtype: Any) -> jax.Array:
    """Return `empty_prob` as a scalar in `dtype`. Outside [0, 1] it raises, or is NaN if it is traced."""
    prob = as_numeric("empty_prob", empty_prob, 0)
    if is_traced(prob):
        return jnp.where((prob >= 0) & (prob <= 1), prob.astype(dtype), jnp.nan)
    if not 0 <= float(prob) <= 1:
        raise ValueError(f"empty_prob must lie between 0 and 1, got {float(prob):g}")
    return constant(float(prob), dtype)


def _allows_an_item(mixture: Mixture) -> bool:
    """Return whether a concrete mixture has an item that is not plainly impossible in all of its components.

    Such an item is not banned in the shared kernel, is not banned in some component of positive weight, and has a
    nonzero feature or a positive diagonal. This is only a quick test. A mixture that passes it but can draw nothing is
    found out when its normalisers are computed.
    """
    parts = structure_of(mixture)

    def allows(
        _: Any, component_quality: Any, log_weights: Any, shared_quality: Any, features: Any, diagonal: Any
    ) -> Any:
        in_a_component = ((component_quality > -np.inf) & (log_weights[:, None] > -np.inf)).any(axis=0)
        not_banned = in_a_component & (shared_quality > -np.inf)
        return (not_banned & (features.any(axis=1) | (diagonal > 0))).any()

    # A `SimilarityKernel` has no features to look at, so a stand-in lets all its items pass that part of the test.
    features = parts.features if isinstance(parts, Parts) else np.ones((1, 1))
    shared_quality, diagonal = (0.0 if each is None else each for each in (parts.log_quality, parts.diagonal))
    # `summary` calls `allows` on the arrays where they lie, with `numpy` or `jax.numpy` as an unused first argument.
    return bool(summary(allows, mixture.log_quality, mixture.log_weights, shared_quality, features, diagonal))


# The type variable of a function that returns the same kind of kernel as it was given.
Process = TypeVar("Process", Kernel, SimilarityKernel, Mixture)
AnyKernel: TypeAlias = Kernel | SimilarityKernel | Mixture


def shared_kernel(kernel: Any) -> Any:
    """Return `kernel` itself, or the one that a mixture's components share. Raise for a batch or any other type."""
    if isinstance(kernel, Mixture) and kernel.log_quality.ndim != 2:
        raise ValueError(f"kernel is a batch of mixtures, of shape {kernel.log_quality.shape}; map over it with vmap")
    shared = kernel.kernel if isinstance(kernel, Mixture) else kernel
    if not isinstance(shared, SimilarityKernel):
        require_kernel(shared)
    elif (table := table_of(shared)[0]).ndim != 2:
        raise ValueError(f"kernel is a batch, of shape {table.shape[:-2]}; map over it with vmap")
    return shared


def table_of(kernel: Kernel | SimilarityKernel) -> tuple[jax.Array, Any]:
    """Return the array in which a kernel has one row for each item, and the dtype of L.

    The array is the features, the points or the similarity matrix. Its second axis from the end has length M, and any
    axes before that are those of a batch of kernels. Its dtype can differ from that of L, as points may be integers.
    """
    if isinstance(kernel, SimilarityKernel):
        return pairwise_of(kernel).source.table, pairwise_of(kernel).dtype
    return kernel.features, kernel.features.dtype


def structure_of(kernel: Any) -> Parts | Pairwise:
    """Return the arrays of `kernel`, or of a mixture's shared kernel, in the form that compiled code takes."""
    shared = shared_kernel(kernel)
    return pairwise_of(shared) if isinstance(shared, SimilarityKernel) else parts_of(shared)
