"""The distribution of a sample's size."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jndpp.inference.views import view_of
from jndpp.kernels.kernel import is_plain, omits_inner
from jndpp.kernels.mixture import AnyKernel, Mixture, Process, shared_kernel
from jndpp.kernels.rounding import with_width
from jndpp.kernels.similarity.kernel import SimilarityKernel, pairwise_of
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_real, is_traced
from jndpp.numerics.derivatives import differentiable_once
from jndpp.numerics.devices import compiled


def size_probs(kernel: AnyKernel) -> jax.Array:
    """P(|Y| = k) for k = 0..d, as `[d + 1]`, or for k = 0..M with a diagonal or a `SimilarityKernel`.

    An impossible size has no gradient.
    Costs O(Md² + d³) for a concrete plain kernel, and otherwise that much for every few sizes. A mixture with
    more than 256 possible sizes gets them to within about 1e-6, and not each to its own precision.

    >>> jndpp.size_probs(jndpp.from_features(jnp.eye(2))).round(3).tolist()
    [0.25, 0.5, 0.25]
    """
    probs = view_of(kernel).size_probs()
    return with_width(probs, kernel.num_items + 1, 0) if isinstance(shared_kernel(kernel), SimilarityKernel) else probs


def expected_size(kernel: AnyKernel) -> jax.Array:
    """The mean size of a sample, a scalar. Costs O(Md² + d³).

    >>> round(float(jndpp.expected_size(jndpp.from_features(jnp.eye(4)))), 3)
    2.0
    """
    return _total(view_of(kernel).inclusion_probs())


def rescale(kernel: Process, expected_size: ArrayLike) -> Process:
    """The kernel c·L whose samples have the mean size `expected_size`. Costs O(Md² + d³).

    The target must lie strictly between 0 and the rank of L; a traced one that does not gives a kernel of NaN.
    Each component of a mixture gets a c of its own, and the weights and `empty_prob` stay.

    >>> kernel = jndpp.rescale(jndpp.from_features(jnp.eye(4)), 3)
    >>> round(float(jndpp.expected_size(kernel)), 3)
    3.0
    """
    view, target = view_of(kernel), as_real("expected_size", expected_size, 0)
    log_c = differentiable_once("rescale", view.log_scale_for(target))
    if not is_traced(log_c) and not np.isfinite(log_c).all():
        hurdle = ", and with empty_prob above 1 − empty_prob" * (getattr(kernel, "empty_prob", None) is not None)
        raise ValueError(
            f"expected_size must lie strictly between 0 and the kernel's rank, {view.largest()} at most{hurdle}; "
            f"got {float(target):g}"
        )
    if isinstance(kernel, Mixture):
        return kernel._replace(log_quality=_raised(kernel.log_quality, log_c, num_items=kernel.num_items))
    if isinstance(kernel, SimilarityKernel):
        return kernel._with(log_quality=_raised(pairwise_of(kernel).log_quality, log_c, num_items=kernel.num_items))
    if is_plain(kernel) and not omits_inner(kernel):
        return kernel._replace(inner=_scaled(kernel.inner, log_c))
    return kernel._replace(log_quality=_raised(kernel.log_quality, log_c, num_items=kernel.num_items))


_total, _scaled = compiled(jnp.sum), compiled(linalg.times_exp)


@compiled
def _raised(log_quality: jax.Array | None, log_c: jax.Array, *, num_items: int) -> jax.Array:
    return jnp.full(num_items, log_c) if log_quality is None else log_quality + log_c
