"""From the user's kernel to what the array code works on.

Concrete values let the front door declare that an inner matrix is symmetric or the identity, cut off features that are
zero, and keep work from one call to the next. Each of those only spares work that a traced call does.
"""

import dataclasses
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jndpp.front.memo import remembered
from jndpp.front.verdicts import report_factorization
from jndpp.inference.components import ComponentFactors, Components
from jndpp.inference.scores import Scorer
from jndpp.inference.views.ensemble import Ensemble, needs_basis
from jndpp.inference.views.mixed import Mixed
from jndpp.kernels.kernel import Kernel, MarginalKernel, require_kernel
from jndpp.kernels.mixture import AnyKernel, Mixture, nothing_but_empty, shared_kernel
from jndpp.kernels.orthonormal import Orthonormal, orthonormalize
from jndpp.kernels.parts import Parts, is_symmetric, parts_of
from jndpp.kernels.similarity.kernel import Pairwise, SimilarityKernel, pairwise_of
from jndpp.kernels.similarity.low_rank import Factored, as_parts, factorize
from jndpp.kernels.similarity.sources import Source
from jndpp.kernels.validity import warn_if_ill_conditioned
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_traced, resized, summary
from jndpp.numerics.shapes import round_up

# A factorisation, and a question asked of it, hold about this many M×M arrays at once.
_COPIES = 12

WITHOUT_THE_MATRIX = (
    "greedy_map, log_det, recommend and condition work at this size. To sample, take a few thousand candidates first, "
    "or pass features to from_features"
)


def known_parts(kernel: Kernel | MarginalKernel) -> Parts:
    """The kernel with the structure that its constructor declared, or that a concrete inner matrix shows."""
    parts = parts_of(kernel)
    if parts.inner is None or is_traced(parts.inner):
        return parts
    is_identity, symmetric = map(bool, summary(_structure_of_inner, parts.inner))
    if is_identity:
        return dataclasses.replace(parts, inner=None, skew_block=None, symmetric=True)
    return dataclasses.replace(parts, symmetric=symmetric)


def known_structure(kernel: Any) -> Parts | Pairwise:
    """What gives the diagonal, rows and minors of a kernel, or of the one that a mixture shares."""
    shared = kernel if isinstance(kernel, MarginalKernel) else shared_kernel(kernel)
    return pairwise_of(shared) if isinstance(shared, SimilarityKernel) else known_parts(shared)


def low_rank_parts(kernel: Any, cut: bool = True) -> Parts:
    """The same in terms of features. A `SimilarityKernel` is factorised for that, in O(M³), and only once if concrete.

    With `cut`, the features of a concrete one end soon after its rank.
    """
    structure = known_structure(kernel)
    if isinstance(structure, Parts):
        return structure
    if structure.source.has_features:
        return as_parts(structure)
    factored = _factored(structure.source)
    if not cut:
        factored = factored._replace(features=resized(factored.features, {1: structure.num_items}))
    return as_parts(structure, factored)


def view_of(kernel: AnyKernel, with_basis: bool = False) -> Ensemble | Mixed:
    """What answers questions about the whole distribution. See `ensemble_of` for `with_basis`."""
    if isinstance(kernel, Mixture):
        return Mixed(components_of(kernel), factors_of(kernel))
    return ensemble_of(kernel, with_basis)


def ensemble_of(kernel: Any, with_basis: bool = False) -> Ensemble:
    """The view of one kernel. `with_basis` is for a question that repays an orthonormal basis even where X = I."""
    if not isinstance(kernel, SimilarityKernel):
        require_kernel(kernel)
    parts = low_rank_parts(kernel)
    return Ensemble(parts, checked_orthonormal(parts) if needs_basis(parts, with_basis) else None)


def checked_orthonormal(parts: Parts) -> Orthonormal:
    """The orthonormal basis, with a warning if it is concrete and too ill conditioned for its dtype."""
    orthonormal = orthonormalize(parts)
    warn_if_ill_conditioned(orthonormal)
    return orthonormal


def rank_of(view: Ensemble | Mixed, num_items: int) -> int:
    """The most items that a sample can have, as far as is known."""
    basis = view.orthonormal if isinstance(view, Ensemble) else None
    if basis is None or is_traced(basis) or basis.may_miss_rows:
        return min(view.parts.largest, num_items)
    return int(basis.rank)


def components_of(mixture: Mixture, cut: bool = True) -> Components:
    return Components.of(low_rank_parts(mixture, cut), mixture.log_quality, mixture.log_weights)


@remembered
def factors_of(mixture: Mixture) -> ComponentFactors:
    """A mixture's normalisers. They cost O(CMd²), far more than serving one cart."""
    factors = ComponentFactors.of(components_of(mixture), mixture.empty_prob, mixture._empty_log_odds)
    if factors.hurdle is not None and not is_traced(factors.hurdle):
        _, log_gain, log_nonempty = jax.device_get(factors.hurdle)
        if np.isnan(log_gain) and not np.isnan(log_nonempty).any():
            raise nothing_but_empty()
    return factors


def scorer_of(kernel: AnyKernel) -> Scorer:
    return Scorer(known_structure(kernel), factors_of(kernel) if isinstance(kernel, Mixture) else None)


def _structure_of_inner(xp: ModuleType, inner: Any) -> tuple[Any, Any]:
    """Whether X is the identity, and whether it is symmetric."""
    return (inner.diagonal() == 1).all() & (xp.count_nonzero(inner != 0) == len(inner)), is_symmetric(inner)


@remembered
def _factored(source: Source) -> Factored:
    num_items = len(source.table)
    what = f"factorising the {num_items:,}×{num_items:,} matrix of this kernel"
    require_memory(what, _COPIES * num_items**2 * source.dtype.itemsize, advice=WITHOUT_THE_MATRIX)
    factored = factorize(source)
    if is_traced(factored):
        return factored
    rank, error, symmetric = jax.device_get(factored[2:])
    report_factorization(float(error), bool(symmetric))
    return factored._replace(features=resized(factored.features, {1: min(num_items, round_up(max(int(rank), 8), 2))}))
