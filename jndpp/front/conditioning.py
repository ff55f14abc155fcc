"""`condition`: the kernel of the other items, given that some are in the sample Y and some are out.

`inference/conditioning.py` computes the Schur complement. This file checks the request, pads the kernel to a round
number of items so that similar calls share a compiled program, and raises if the condition has probability zero. A
mixture's "hurdle" is its `empty_prob`, which sets P(Y = ∅) and multiplies all other subsets by one factor.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from jndpp.data.subsets import Subsets
from jndpp.front.masks import as_selection, numbers_of
from jndpp.front.padding import for_catalogue, in_round_shapes, with_items, with_round_catalogue, with_width
from jndpp.front.structure import scorer_of
from jndpp.front.verdicts import require_exists
from jndpp.inference.conditioning import conditioned_on
from jndpp.inference.schur import schur_module_for
from jndpp.kernels.mixture import Mixture, Process, shared_kernel, structure_of
from jndpp.kernels.similarity.kernel import SimilarityKernel
from jndpp.kernels.subsets import PADDING
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_local, is_traced, on_input_device


@on_input_device
def condition(kernel: Process, *, include: Subsets | None = None, exclude: Subsets | None = None) -> Process:
    """The kernel of the other items, given that Y holds all of `include` and none of `exclude`. Costs O(Md + wd²).

    For A = `include`, that is the Schur complement L − L_{·A} L_A⁻¹ L_{A·}.

    The result has the same M, with zero rows for the named items. Subsets `[..., w]` with leading axes give a batch of
    kernels to `vmap` over. It does not exist where det L over `include` is zero: that raises, or gives NaN if traced.
    A mixture also gets new weights, which costs O(CMd²). Either argument may be a boolean mask `[..., M]`; for a
    `SimilarityKernel`, a traced `include` mask may hold 512 items.

    >>> kernel = jndpp.condition(jndpp.from_dense([[2, 1], [1, 2]]), include=[0])
    >>> [round(value, 3) for value in jndpp.to_dense(kernel).diagonal().tolist()]
    [0.0, 1.5]
    """
    parts = structure_of(kernel)
    named = as_selection("include", [] if include is None else include, kernel.num_items)
    include = numbers_of(named, schur_module_for(parts).most_included(parts))
    include = np.asarray(include) if is_local(include) else include
    exclude = as_selection("exclude", [] if exclude is None else exclude, kernel.num_items)
    try:
        shape = np.broadcast_shapes(include.shape[:-1], exclude.shape[:-1])
    except ValueError:
        raise ValueError(f"include {include.shape} and exclude {exclude.shape} differ in their leading axes") from None
    require_memory(
        f"a batch of {math.prod(shape):,} conditioned kernels",
        math.prod(shape) * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(kernel)),
        (kernel, include, exclude),
    )
    padded = with_round_catalogue(kernel, include, exclude)
    scorer, exclude = scorer_of(padded), for_catalogue(exclude, kernel.num_items, padded.num_items)
    # If every request includes an item, Y is never empty. The hurdle's factor then cancels, and the conditioned mixture
    # needs no `empty_prob`.
    includes_an_item = (
        isinstance(kernel, Mixture) and not is_traced(include) and bool((include >= 0).any(axis=-1).all())
    )
    run = functools.partial(conditioned_on, includes_an_item=includes_an_item)
    conditioned, exists, in_both = in_round_shapes(run, (shared_kernel(padded), scorer.factors), include, exclude)
    if not is_traced(in_both) and (item := np.asarray(in_both).max(initial=PADDING)) >= 0:
        raise ValueError(f"include and exclude name the same item, {item}, which has probability zero")
    require_exists("include", include, exists, scorer)
    return conditioned if padded is kernel else _unpadded(conditioned, kernel.num_items, parts.log_quality is not None)


def _unpadded(kernel: Any, num_items: int, has_qualities: bool) -> Any:
    """Return the conditioned kernel or mixture, cut back to its first `num_items` items.

    Padding gives a `SimilarityKernel` log-qualities. They are removed again unless `has_qualities`, which says that the
    caller's kernel had some.
    """
    if isinstance(kernel, Mixture):
        shared = _unpadded(kernel.kernel, num_items, has_qualities)
        return kernel._replace(kernel=shared, log_quality=with_width(kernel.log_quality, num_items))
    kernel = with_items(kernel, num_items)
    return kernel._with(log_quality=None) if isinstance(kernel, SimilarityKernel) and not has_qualities else kernel
