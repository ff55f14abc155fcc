"""The public functions for the probabilities of subsets and of items, and their warnings about lost digits.

Y is a sample from the L-ensemble, or mixture of them, over M items with d features. A "subset" `[..., width]` lists
item numbers, with −1 as padding. Each function pads the kernel to a round number of items, so that similar calls share
a compiled program. Most then ask a "view" of it: an `Ensemble` for one kernel or a `Mixed` for a mixture, which has a
method for each question. Only "concrete" results, which are not traced as under `jit`, can raise or warn.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.data.subsets import Subsets, as_subsets
from jndpp.front.factorization import factored_source, has_doubtful_rank
from jndpp.front.padding import in_round_shapes, with_items, with_round_catalogue, with_width
from jndpp.front.structure import checked_orthonormal, ensemble_of, known_structure, view_of
from jndpp.front.verdicts import PAST_THE_RANK
from jndpp.inference.views.ensemble import Ensemble, needs_basis
from jndpp.inference.views.mixed import Mixed
from jndpp.inference.views.subsets import Scored, log_dets
from jndpp.kernels.kernel import Kernel, MarginalKernel, entry_error_of, require_kernel
from jndpp.kernels.mixture import AnyKernel, shared_kernel, structure_of
from jndpp.kernels.similarity.kernel import Pairwise, SimilarityKernel
from jndpp.kernels.validity import ALARMING_ERROR, precision_remedy
from jndpp.numerics.checks import as_count
from jndpp.numerics.placement import is_traced, on_input_device, resized, summary
from jndpp.numerics.shapes import round_size
from jndpp.numerics.warning import warn

# `log_prob` warns if the rounding of the entries of the kernel's matrix may change a log-probability by more than
# this. It is a round choice between needless warnings and errors that go unnoticed.
_ALARMING_LOG_ERROR = 0.02
# `log_det` warns if its estimated error is above this. It is a round choice with the same trade, and is larger because
# that estimate is nearer to a bound.
_ALARMING_LOG_DET_ERROR = 0.25


@on_input_device
def log_prob(kernel: AnyKernel, items: Subsets, *, fixed_size: bool = False) -> jax.Array:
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
    padded = with_round_catalogue(kernel, items)
    view = view_of(padded, size=0 if fixed_size else None)
    scored = in_round_shapes(lambda view, items: view.log_prob(items, fixed_size=bool(fixed_size)), view, items)
    if not is_traced(scored):
        _warn_near_the_rank(shared_kernel(padded), view, scored)
    return scored.values


@on_input_device
def log_det(kernel: Kernel | SimilarityKernel, items: Subsets) -> jax.Array:
    """log det L_Y, qualities included: how relevant and diverse a set is. Its negative is the usual diversity loss.

    It reads only the minor, in O(width³) and O(width² d), and is differentiable in all that the kernel is built from.

    Args:
        kernel: a kernel.
        items: subsets `[..., width]`, or ragged lists.

    Returns:
        `[...]`; 0 for the empty set. It is −inf for a repeated item or a determinant within rounding of zero, which
        `diagonal=` prevents. A traced item out of range gives NaN. A concrete call warns if digits have run out.

    >>> round(float(jnp.exp(jndpp.log_det(jndpp.from_similarity([[1.0, 0.5], [0.5, 1.0]]), [0, 1]))), 3)
    0.75
    """
    if not isinstance(kernel, SimilarityKernel):
        require_kernel(kernel)
    items = as_subsets("items", items, kernel.num_items)
    values, errors = in_round_shapes(log_dets, known_structure(with_round_catalogue(kernel, items)), items)
    if not is_traced(errors) and summary(lambda _, each: (each > _ALARMING_LOG_DET_ERROR).any(), errors):
        warn(
            "items holds a subset whose determinant depends on directions that were lost to rounding in "
            f"{values.dtype}, so its logarithm may be far off. Build the kernel with a larger diagonal=. "
            + precision_remedy(values.dtype)
        )
    return values


@on_input_device
def log_normalizer(kernel: Kernel | SimilarityKernel) -> jax.Array:
    """log det(I + L), the log of det(L_Y) summed over all subsets. Costs O(Md² + d³).

    >>> round(float(jnp.exp(jndpp.log_normalizer(jndpp.from_features(jnp.eye(3))))), 3)
    8.0
    """
    return ensemble_of(with_round_catalogue(kernel)).log_normalizer()


@on_input_device
def marginal_kernel(kernel: Kernel | SimilarityKernel) -> MarginalKernel:
    """K = L (I + L)⁻¹ in low-rank form, by the Woodbury identity. Costs O(Md² + d³).

    Its features `[M, d]` are those of `kernel` in a well conditioned basis, since in float32 the originals would lose
    accuracy. It may have a `diagonal` if `kernel` has one.

    >>> jndpp.to_dense(jndpp.marginal_kernel(jndpp.from_features([[1.0]]))).round(3).tolist()
    [[0.5]]
    """
    marginal = ensemble_of(padded := with_round_catalogue(kernel)).marginal()
    structure = structure_of(kernel)
    if (
        len(marginal.inner) == padded.num_items
        and isinstance(structure, Pairwise)
        and not structure.source.has_features
    ):
        lengths = dict.fromkeys((0, 1), kernel.num_items)  # Its features are the identity, padded along both axes.
        marginal = marginal._replace(
            features=resized(marginal.features, lengths), inner=resized(marginal.inner, lengths)
        )
    return with_items(marginal, kernel.num_items)


@on_input_device
def inclusion_probs(kernel: AnyKernel, *, size: Any = None) -> jax.Array:
    """P(i ∈ Y) for every item, as `[M]`: the diagonal of the marginal kernel. Costs O(Md² + d³).

    With a `size` k it is P(i ∈ Y given |Y| = k), the inclusion probabilities of the k-DPP, to within about 1e-5. A size
    of probability zero raises, or gives NaN if traced.

    >>> jndpp.inclusion_probs(jndpp.from_features([[1.0], [0.0]])).round(3).tolist()
    [0.5, 0.0]
    >>> [round(prob, 3) for prob in jndpp.inclusion_probs(jndpp.from_features(jnp.eye(4)), size=3).tolist()]
    [0.75, 0.75, 0.75, 0.75]
    """
    padded = with_round_catalogue(kernel, size)
    if size is None:
        return with_width(view_of(padded).inclusion_probs(), kernel.num_items)
    if is_traced(size) and (jnp.ndim(size) or not jnp.issubdtype(jnp.result_type(size), jnp.integer)):
        raise TypeError(f"size must be one integer, got {jax.typeof(size)}")
    wanted = size if is_traced(size) else min(as_count("size", size), 2**31 - 1)
    view = view_of(padded, size=0 if is_traced(size) else wanted)
    most = view.parts.size_bound if is_traced(size) else min(round_size(wanted), view.parts.size_bound)
    log_e, probs = view.inclusion_probs_at(wanted, most=most)
    if not is_traced(log_e) and jax.device_get(log_e) == -np.inf:
        raise ValueError(
            f"size {size} has probability zero for this kernel. It may be above the rank, or an odd size from a "
            f"skew-only kernel. {PAST_THE_RANK}"
        )
    return with_width(probs, kernel.num_items)


@on_input_device
def log_marginal(kernel: AnyKernel, items: Subsets) -> jax.Array:
    """log P(items ⊆ Y) for subsets `[..., width]`, as `[...]`. Costs and edge cases are those of `log_prob`.

    >>> round(float(jnp.exp(jndpp.log_marginal(jndpp.from_features(jnp.eye(3)), [0, 2]))), 3)
    0.25
    """
    items = as_subsets("items", items, shared_kernel(kernel).num_items)
    view = view_of(with_round_catalogue(kernel, items))
    return in_round_shapes(type(view).log_marginal, view, items)


def _warn_near_the_rank(kernel: Kernel | SimilarityKernel, view: Ensemble | Mixed, scored: Scored) -> None:
    """Warn, at most once, if a concrete log-probability in `scored` may have lost its digits.

    Three causes are tried in turn: the rounding of a smooth similarity's entries, the rounding of the matrix that
    `from_dense` was given, and a subset whose features are nearly dependent. For a mixture, `kernel` is the one that
    its components share. Results that are partly on other hosts cannot be read, and get no warning.
    """
    if not scored.values.is_fully_addressable:
        return
    dtype, (entry_error, source) = scored.values.dtype, entry_error_of(kernel)
    problem = "items holds a subset at or near the numerical rank of a kernel"
    if _is_smooth(kernel) and _has_lost_digits(scored, float(jnp.finfo(dtype).eps) / 2):
        warn(
            f"{problem}, so its log-probability depends on directions that were lost to rounding in {dtype}. Use "
            f"log_det, or build the kernel with diagonal=. {precision_remedy(dtype)}"
        )
    elif entry_error and _has_lost_digits(scored, entry_error):
        remedy = "Pass diagonal= to from_dense" + ("." if source == "float64" else ", or compute L in float64.")
        warn(f"{problem} that was built from {source}, so its log-probability may be far off, or −inf. {remedy}")
    elif _has_ill_conditioned_subset(view, scored):
        warn(f"{problem} in {dtype}, so its log-probability may be inaccurate. {precision_remedy(dtype)}")


def _has_ill_conditioned_subset(view: Ensemble | Mixed, scored: Scored) -> bool:
    """Return whether to warn that rounding in the features may change a subset's determinant by `ALARMING_ERROR`.

    The view of a kernel Z Zᵀ comes without an orthonormal basis of the features Z, so their conditioning has not been
    checked. If it could have one, and a subset is alarming or has probability zero, the basis is built here. That gives
    its own warning if the whole kernel is ill conditioned. The result is then False, unless the basis is unreliable
    (`may_miss_rows`).
    """
    alarming = bool((np.asarray(scored.condition) * jnp.finfo(scored.values.dtype).eps > ALARMING_ERROR).any())
    has_none_yet = isinstance(view, Ensemble) and view.orthonormal is None and needs_basis(view.parts, True)
    if has_none_yet and (alarming or np.isneginf(scored.values).any()):
        return bool(checked_orthonormal(view.parts).may_miss_rows) and alarming
    return alarming


def _is_smooth(kernel: Kernel | SimilarityKernel) -> bool:
    """Return whether `kernel` is a factorised similarity whose spectrum runs down into the rounding error."""
    structure = structure_of(kernel)
    if not isinstance(structure, Pairwise) or structure.source.has_features:
        return False
    return has_doubtful_rank(factored_source(structure.source))


def _has_lost_digits(scored: Scored, entry_error: float) -> bool:
    """Return whether a relative `entry_error` in the kernel's entries may change some log-probability too much.

    The change is estimated as `entry_error` times the subset's `sensitivity`. An estimate of NaN counts as too much.
    """
    return not (np.asarray(scored.sensitivity) <= _ALARMING_LOG_ERROR / entry_error).all()
