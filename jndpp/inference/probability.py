"""Probabilities of subsets and of items."""

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.inference.views import single_view_of, view_of
from jndpp.inference.views.subsets import Scored
from jndpp.kernels.kernel import Kernel, MarginalKernel, entry_error_of
from jndpp.kernels.mixture import Mixture, shared_kernel
from jndpp.kernels.orthonormal import ALARMING_ERROR, precision_remedy
from jndpp.kernels.rounding import in_round_shapes, with_round_catalogue
from jndpp.kernels.subsets import Subsets, as_subsets
from jndpp.numerics.checks import is_traced, warn

# The estimated error in a log-probability, from the rounding of a dense L, above which the caller is warned.
_ALARMING_LOG_ERROR = 0.02


def log_prob(kernel: Kernel | Mixture, items: Subsets, *, fixed_size: bool = False) -> jax.Array:
    """log P(Y = items) = log det L_Y − log det(I + L), exactly and with no jitter.

    Costs O(Md · min(M, d)) once and O(width · d²) a subset.

    Args:
        kernel: a kernel, or a mixture, whose normalisers cost C times as much.
        items: subsets `[..., width]`, or ragged lists.
        fixed_size: normalise over the subsets of the same size only, which gives the probability in a k-DPP.

    Returns:
        `[...]`. It is −inf for a repeated item, more items than the rank or a determinant ≤ 0; a subset that is
        impossible only up to rounding may get a very low value instead. A traced item out of range gives NaN.

    >>> kernel = jndpp.from_features(jnp.eye(2))
    >>> jnp.exp(jndpp.log_prob(kernel, [[0], [0, 1], [1, 1]])).round(3).tolist()
    [0.25, 0.25, 0.0]
    """
    items = as_subsets("items", items, shared_kernel(kernel).num_items)
    view = view_of(kernel if is_traced(items) else with_round_catalogue(kernel))
    scored = in_round_shapes(lambda view, items: view.log_prob(items, fixed_size=bool(fixed_size)), view, items)
    if not is_traced(scored):
        _warn_near_the_rank(shared_kernel(kernel), scored)
    return scored.values


def log_normalizer(kernel: Kernel) -> jax.Array:
    """log det(I + L), the log of det(L_Y) summed over all subsets. Costs O(Md² + d³).

    >>> round(float(jnp.exp(jndpp.log_normalizer(jndpp.from_features(jnp.eye(3))))), 3)
    8.0
    """
    return single_view_of(kernel).log_normalizer()


def marginal_kernel(kernel: Kernel) -> MarginalKernel:
    """K = L (I + L)⁻¹ in low-rank form, by the Woodbury identity. Costs O(Md² + d³).

    Its features `[M, d]` are those of `kernel` in a well conditioned basis, since in float32 the originals would lose
    accuracy. It may have a `diagonal` if `kernel` has one.

    >>> jndpp.to_dense(jndpp.marginal_kernel(jndpp.from_features([[1.0]]))).tolist()
    [[0.5]]
    """
    return single_view_of(kernel).marginal()


def inclusion_probs(kernel: Kernel | Mixture) -> jax.Array:
    """P(i ∈ Y) for every item, as `[M]`. Costs O(Md² + d³).

    >>> jndpp.inclusion_probs(jndpp.from_features([[1.0], [0.0]])).tolist()
    [0.5, 0.0]
    """
    return view_of(kernel).inclusion_probs()


def log_marginal(kernel: Kernel | Mixture, items: Subsets) -> jax.Array:
    """log P(items ⊆ Y) for subsets `[..., width]`, as `[...]`. Costs and edge cases are those of `log_prob`.

    >>> round(float(jnp.exp(jndpp.log_marginal(jndpp.from_features(jnp.eye(3)), [0, 2]))), 3)
    0.25
    """
    view = view_of(kernel)
    return in_round_shapes(type(view).log_marginal, view, as_subsets("items", items, kernel.num_items))


def _warn_near_the_rank(kernel: Kernel, scored: Scored) -> None:
    if not scored.values.is_fully_addressable:
        return
    dtype, (entry_error, source) = scored.values.dtype, entry_error_of(kernel)
    problem = "items holds a subset at or near the numerical rank of a kernel"
    if entry_error and not (np.asarray(scored.sensitivity) <= _ALARMING_LOG_ERROR / entry_error).all():
        remedy = "Add a diagonal." if source == "float64" else "Compute L in float64, and pass that to from_dense."
        warn(f"{problem} that was built from {source}, so its log-probability may be far off, or −inf. {remedy}")
    elif (np.asarray(scored.condition) * jnp.finfo(dtype).eps > ALARMING_ERROR).any():
        warn(f"{problem} in {dtype}, so its log-probability may be inaccurate. {precision_remedy(dtype)}")
