"""The questions that the public functions ask of a whole distribution, answered once for each way of holding one.

Every view is a pytree with the methods `log_prob`, `log_marginal`, `inclusion_probs`, `expected_size`, `size_probs`,
`level_for` and `largest`. The view of a single kernel also has `log_normalizer` and `marginal`.
"""

from jndpp.inference.components import components_of, tastes_of
from jndpp.inference.views.framed import Framed
from jndpp.inference.views.mixed import Mixed
from jndpp.inference.views.weighted import Weighted
from jndpp.kernels.canonical import sound_frame, suits_a_frame
from jndpp.kernels.kernel import Kernel, require_kernel
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.parts import parts_of


def view_of(kernel: Kernel | Mixture) -> Framed | Weighted | Mixed:
    if isinstance(kernel, Mixture):
        components, tastes = components_of(kernel), tastes_of(kernel)
        assert tastes is not None
        return Mixed(components, tastes)
    return single_view_of(kernel)


def single_view_of(kernel: Kernel) -> Framed | Weighted:
    require_kernel(kernel)
    frame = sound_frame(kernel) if suits_a_frame(kernel) else None
    return Weighted(parts_of(kernel)) if frame is None else Framed(kernel, frame, parts_of(kernel))
