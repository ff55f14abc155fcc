"""Turning the user's kernel into the forms that the compiled algorithms take.

- `Parts` holds L = Q^½ (diag(δ) + Z X Zᵀ) Q^½ as arrays: features Z `[M, d]`, an inner matrix X, and the optional
  diagonal δ and qualities Q. It also records what is known of the structure of X.
- `Pairwise` stands in its place for a `SimilarityKernel`, and computes entries on demand.
- A "view" answers questions about the whole distribution. It is an `Ensemble` for one kernel, or `Mixed` for a mixture.
- A `Scorer` gives next-item scores, and says whether a subset can occur.

Arrays are "concrete" if their values can be read, and "traced" inside a JAX transformation such as `jit`. Concrete
values let this file declare that X is symmetric or the identity, cut off features that are zero, and keep work from one
call to the next. Each of those only spares work that a traced call does.
"""

import dataclasses
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jndpp.front.factorization import factored_source, warn_if_digits_ran_out
from jndpp.front.memo import remembered
from jndpp.inference.components import ComponentFactors, Components
from jndpp.inference.scores import Scorer
from jndpp.inference.views.ensemble import Ensemble, needs_basis
from jndpp.inference.views.mixed import Mixed
from jndpp.kernels.kernel import Kernel, MarginalKernel, require_kernel
from jndpp.kernels.mixture import AnyKernel, Mixture, nothing_but_empty, shared_kernel
from jndpp.kernels.orthonormal import Orthonormal, orthonormalize
from jndpp.kernels.parts import Parts, is_symmetric, parts_of
from jndpp.kernels.similarity.kernel import Pairwise, SimilarityKernel, pairwise_of
from jndpp.kernels.similarity.low_rank import as_parts
from jndpp.kernels.validity import summed_logs, warn_if_ill_conditioned
from jndpp.numerics.placement import is_traced, light_work, resized, summary


def known_parts(kernel: Kernel | MarginalKernel) -> Parts:
    """Return the `Parts` of `kernel`, with the structure that its constructor declared or that a concrete X shows."""
    parts = parts_of(kernel)
    if parts.inner is None or is_traced(parts.inner):
        return parts
    is_identity, symmetric = map(bool, summary(_structure_of_inner, parts.inner))
    if is_identity:
        return dataclasses.replace(parts, inner=None, skew_block=None, symmetric=True)
    return dataclasses.replace(parts, symmetric=symmetric)


def known_structure(kernel: Any) -> Parts | Pairwise:
    """Return the `Parts` or `Pairwise` of a kernel, or of the one that a mixture shares. Nothing is factorised."""
    shared = kernel if isinstance(kernel, MarginalKernel) else shared_kernel(kernel)
    return pairwise_of(shared) if isinstance(shared, SimilarityKernel) else known_parts(shared)


def low_rank_parts(kernel: Any, cut: bool = True, size: int | None = None, frugal: bool = False) -> Parts:
    """Return the `Parts` of a kernel, or of the one that a mixture shares.

    A `SimilarityKernel` without features of its own is factorised for that, and only once if it is concrete. The
    options apply only to such a kernel.

    Args:
        kernel: a kernel or a mixture.
        cut: whether the features may end soon after the rank. If False, zeros fill them up to `[M, M]`.
        size: the size that the question is about, or None if it is about samples of any size. It decides whether
            digits that were lost get a warning, and 0 gets none.
        frugal: whether to limit the memory of a traced factorisation, as in `factored_source`.
    """
    structure = known_structure(kernel)
    if isinstance(structure, Parts):
        return structure
    if structure.source.has_features:
        return as_parts(structure)
    factored = factored_source(structure.source, frugal)
    weighted = structure
    # Large qualities magnify what rounding has lost, so the warning takes each item's largest in any component.
    if isinstance(kernel, Mixture) and not is_traced(kernel):
        heaviest = light_work(lambda _, logs: logs.max(axis=0), kernel.log_quality)
        weighted = dataclasses.replace(structure, log_quality=summed_logs(structure.log_quality, heaviest))
    warn_if_digits_ran_out(weighted, factored, size)
    if not cut:
        factored = factored._replace(features=resized(factored.features, {1: structure.num_items}))
    return as_parts(structure, factored)


def view_of(kernel: AnyKernel, with_basis: bool = False, size: int | None = None) -> Ensemble | Mixed:
    """Return the view of a kernel or a mixture. The options are those of `ensemble_of`, and a mixture ignores them."""
    if isinstance(kernel, Mixture):
        return Mixed(components_of(kernel), factors_of(kernel))
    return ensemble_of(kernel, with_basis, size)


def ensemble_of(kernel: Any, with_basis: bool = False, size: int | None = None) -> Ensemble:
    """Return the view of one kernel, with an orthonormal basis of its features where `needs_basis` calls for one.

    `with_basis` is for a question that repays that basis even where X = I. `size` is as in `low_rank_parts`.
    """
    if not isinstance(kernel, SimilarityKernel):
        require_kernel(kernel)
    parts = low_rank_parts(kernel, size=size)
    return Ensemble(parts, checked_orthonormal(parts) if needs_basis(parts, with_basis) else None)


def checked_orthonormal(parts: Parts) -> Orthonormal:
    """Return an orthonormal basis of the features, and warn if they are concrete and too ill conditioned."""
    orthonormal = orthonormalize(parts)
    warn_if_ill_conditioned(orthonormal)
    return orthonormal


def rank_of(view: Ensemble | Mixed, num_items: int) -> int:
    """Return the rank of L if the view has a concrete, reliable basis, and otherwise the bound that the shapes give.

    `num_items` is the number of items before any padding.
    """
    basis = view.orthonormal if isinstance(view, Ensemble) else None
    if basis is None or is_traced(basis) or basis.may_miss_rows:
        return min(view.parts.size_bound, num_items)
    return int(basis.rank)


def components_of(mixture: Mixture) -> Components:
    """Return the mixture's `Components`: the `Parts` that they share, their log-qualities and their log-weights."""
    return Components.of(low_rank_parts(mixture), mixture.log_quality, mixture.log_weights)


@remembered
def factors_of(mixture: Mixture) -> ComponentFactors:
    """Return the mixture's `ComponentFactors`: its qualities, its weights over their normalisers, and its hurdle.

    The normalisers of C components cost O(CMd²), far more than scoring one subset, so a concrete mixture keeps the
    result. The "hurdle" sets P(Y = ∅) to `empty_prob`. This raises if that is below 1 although the components can draw
    only the empty set.
    """
    factors = ComponentFactors.of(components_of(mixture), mixture.empty_prob, mixture._empty_log_odds)
    if factors.hurdle is not None and not is_traced(factors.hurdle):
        _, log_gain, log_nonempty = jax.device_get(factors.hurdle)
        if np.isnan(log_gain) and not np.isnan(log_nonempty).any():
            raise nothing_but_empty()
    return factors


def scorer_of(kernel: AnyKernel) -> Scorer:
    return Scorer(known_structure(kernel), factors_of(kernel) if isinstance(kernel, Mixture) else None)


def _structure_of_inner(xp: ModuleType, inner: Any) -> tuple[Any, Any]:
    """Return whether X = `inner` is the identity, and whether it is symmetric. `xp` is `numpy` or `jax.numpy`."""
    return (inner.diagonal() == 1).all() & (xp.count_nonzero(inner != 0) == len(inner)), is_symmetric(inner)
