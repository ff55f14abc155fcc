"""The questions that the public functions ask of a whole distribution: of one L-ensemble, or of a mixture of them.

Both views are pytrees with the methods `log_prob`, `log_marginal`, `inclusion_probs`, `size_probs`,
`inclusion_probs_at`, `log_scale_for` and `largest`. That of a single kernel also has `log_normalizer` and `marginal`.
"""

from typing import Any

from jndpp.inference.components import components_of, factors_of
from jndpp.inference.views.ensemble import Ensemble
from jndpp.inference.views.mixed import Mixed
from jndpp.kernels.kernel import require_kernel
from jndpp.kernels.mixture import AnyKernel, Mixture
from jndpp.kernels.orthonormal import sound_orthonormal, suits_orthonormal
from jndpp.kernels.parts import parts_of
from jndpp.kernels.similarity.low_rank import as_low_rank


def view_of(kernel: AnyKernel) -> Ensemble | Mixed:
    if isinstance(kernel, Mixture):
        return Mixed(components_of(kernel), factors_of(kernel))
    return single_view_of(kernel)


def single_view_of(kernel: Any) -> Ensemble:
    kernel = as_low_rank(kernel)
    require_kernel(kernel)
    return Ensemble(parts_of(kernel), sound_orthonormal(kernel) if suits_orthonormal(kernel) else None)
