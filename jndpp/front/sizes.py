"""`size_probs`, `expected_size` and `rescale`: the distribution of a sample's size |Y|, and setting its mean.

The kernel L has M items and d features. Each function pads it to a round number of items, so that similar calls share a
compiled program, and asks a "view" of it, which answers the same questions for one kernel and for a mixture.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jndpp.front.padding import with_round_catalogue, with_width
from jndpp.front.structure import rank_of, view_of
from jndpp.kernels.kernel import is_plain, omits_inner
from jndpp.kernels.mixture import AnyKernel, Mixture, Process, structure_of
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import SimilarityKernel, pairwise_of
from jndpp.kernels.validity import summed_logs
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_real
from jndpp.numerics.derivatives import differentiable_once
from jndpp.numerics.devices import compiled
from jndpp.numerics.placement import is_traced, light_work, on_input_device


@on_input_device
def size_probs(kernel: AnyKernel) -> jax.Array:
    """P(|Y| = k) for k = 0..d, as `[d + 1]`, or for k = 0..M with a diagonal or a `SimilarityKernel`.

    An impossible size has no gradient.
    Costs O(Md² + d³) on a CPU for a kernel with no qualities or diagonal, and otherwise that much for every few
    sizes. A mixture with more than 256 possible sizes gets them to within about 1e-6, and not each to its own digits.

    >>> jndpp.size_probs(jndpp.from_features(jnp.eye(2))).round(3).tolist()
    [0.25, 0.5, 0.25]
    """
    probs, parts = view_of(with_round_catalogue(kernel), with_basis=True).size_probs(), structure_of(kernel)
    return with_width(probs, parts.num_sizes if isinstance(parts, Parts) else parts.num_items + 1, 0)


@on_input_device
def expected_size(kernel: AnyKernel) -> jax.Array:
    """The mean size of a sample, a scalar. Costs O(Md² + d³).

    >>> round(float(jndpp.expected_size(jndpp.from_features(jnp.eye(4)))), 3)
    2.0
    """
    return _total(view_of(with_round_catalogue(kernel)).inclusion_probs())


@on_input_device
def rescale(kernel: Process, expected_size: ArrayLike) -> Process:
    """The kernel c·L whose samples have the mean size `expected_size`. Costs O(Md² + d³).

    The target must lie strictly between 0 and the rank of L; a traced one that does not gives a kernel of NaN.
    Each component of a mixture gets a c of its own, and the weights and `empty_prob` stay. Samples that are not empty
    have at least one item, so with an `empty_prob` the target must be above 1 − `empty_prob`.

    >>> kernel = jndpp.rescale(jndpp.from_features(jnp.eye(4)), 3)
    >>> round(float(jndpp.expected_size(kernel)), 3)
    3.0
    """
    target = as_real("expected_size", expected_size, 0)
    view = view_of(with_round_catalogue(kernel, target), size=0)
    log_c = differentiable_once("rescale", view.log_scale_for(target))
    if not is_traced(log_c) and not np.isfinite(log_c).all():
        hurdle = ", and with empty_prob above 1 − empty_prob" * (getattr(kernel, "empty_prob", None) is not None)
        raise ValueError(
            f"expected_size must lie strictly between 0 and the kernel's rank, {rank_of(view, kernel.num_items)} at "
            f"most{hurdle}; got {float(target):g}"
        )
    if isinstance(kernel, Mixture):
        return kernel._replace(log_quality=_raised(kernel.log_quality, log_c, kernel.num_items))
    if isinstance(kernel, SimilarityKernel):
        return kernel._with(log_quality=_raised(pairwise_of(kernel).log_quality, log_c, kernel.num_items))
    # A kernel that is just Z X Zᵀ takes c into its stored inner matrix X, and so stays without qualities.
    if is_plain(kernel) and not omits_inner(kernel):
        return kernel._replace(inner=_scaled(kernel.inner, log_c))
    return kernel._replace(log_quality=_raised(kernel.log_quality, log_c, kernel.num_items))


_total, _scaled = compiled(jnp.sum), compiled(linalg.times_exp)


def _raised(log_quality: jax.Array | None, log_c: jax.Array, num_items: int) -> jax.Array:
    """Return the log-qualities of the scaled kernel cL, given the `log_quality` of L, where None stands for zeros.

    `log_c` is a scalar for one kernel, and `[C, 1]` for the log-qualities `[C, M]` of a mixture.
    """
    if log_quality is None:
        return light_work(lambda xp, value: xp.broadcast_to(value, (num_items,)), log_c)
    return summed_logs(log_quality, log_c)
