"""The probabilities of subsets and of items."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.data.catalog import Labelled
from jndpp.data.subsets import Subsets, as_subsets
from jndpp.inference.components import Normalized, averaged, each_component, log_qualities_of, normalized, shared
from jndpp.inference.factors import Factors, factors_of, ranks_to_try, with_factors
from jndpp.inference.labels import numbers_for
from jndpp.inference.marginal import Marginal, accuracy, marginal
from jndpp.inference.minors import log_minors
from jndpp.inference.scale import given_fault
from jndpp.inference.scores import for_scores
from jndpp.inference.sizes import as_size, log_size_normalizers
from jndpp.kernels.kernel import Kernel, MarginalKernel
from jndpp.kernels.mixture import AnyKernel, Mixture, ensemble_of, shared_kernel, single_kernel
from jndpp.kernels.similarity import SimilarityKernel
from jndpp.kernels.subsets import entries_of, has_repeat, in_range, size_of, with_unit_padding
from jndpp.numerics import linalg
from jndpp.numerics.door import door, in_round_shapes, round_size
from jndpp.numerics.loops import map_in_chunks, only_if
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_traced
from jndpp.numerics.status import Fault, Status, fault, first_of, raise_for


def _of_subsets(program: Any, kernel: Any, items: Subsets) -> jax.Array:
    own = ensemble_of(kernel)
    items = as_subsets("items", items, own.num_items)
    require_memory(f"the minor of {items.shape[-1]:,} items", 48 * items.shape[-1] ** 2, (kernel, items))
    values, found = in_round_shapes(program, kernel, items)
    raise_for(found, "items", items, num_items=own.num_items)
    return values


def log_det(kernel: Kernel | SimilarityKernel, items: Subsets) -> jax.Array:
    """log det L_Y, qualities included: how relevant and diverse a set is. Its negative is the usual diversity loss.

    It reads only the minor, in O(width³) and O(width² d), and is differentiable in all that the kernel is built from.

    Args:
        kernel: a kernel.
        items: subsets `[..., width]`, or ragged lists.

    Returns:
        `[...]`; 0 for the empty set. It is −inf for a repeated item or a determinant within rounding of zero, which
        `diagonal=` prevents. A traced item out of range gives NaN.

    >>> round(float(jnp.exp(jndpp.log_det(jndpp.from_similarity([[1.0, 0.5], [0.5, 1.0]]), [0, 1]))), 3)
    0.75
    """
    return _of_subsets(_log_det, single_kernel(kernel), items)


@door
def _log_det(kernel: Any, items: jax.Array) -> tuple[jax.Array, Fault]:
    values, found = log_minors(kernel, items)
    return found.nan_in(values), found


def log_normalizer(kernel: Kernel | SimilarityKernel) -> jax.Array:
    """log det(I + L), the log of det(L_Y) summed over all subsets. Costs O(Md² + d³).

    >>> round(float(jnp.exp(jndpp.log_normalizer(jndpp.from_features(jnp.eye(3))))), 3)
    8.0
    """
    value, found = _log_normalizer(single_kernel(kernel))
    raise_for(found, num_items=kernel.num_items)
    return value


@door
def _log_normalizer(kernel: Any) -> tuple[jax.Array, Fault]:
    whole = normalized(kernel)
    return whole.fault.nan_in(-whole.log_weights[0]), whole.fault


def log_prob(kernel: AnyKernel | Labelled, items: Subsets, *, fixed_size: bool = False) -> jax.Array:
    """log P(Y = items) = log det L_Y − log det(I + L), exactly and with no jitter.

    Costs O(Md · min(M, d)) once and O(width · d²) a subset.

    Args:
        kernel: a kernel, or a mixture, whose normalisers cost C times as much, or a `Fit`.
        items: subsets `[..., width]`, or ragged lists. With a `Fit` they hold labels.
        fixed_size: normalise over the subsets of the same size only, which gives the probability in a k-DPP.

    Returns:
        `[...]`. It is −inf for a repeated item, more items than the rank, or a determinant within rounding of zero.
        A traced item out of range gives NaN.

    >>> kernel = jndpp.from_features(jnp.eye(2))
    >>> jnp.exp(jndpp.log_prob(kernel, [[0], [0, 1], [1, 1]])).round(3).tolist()
    [0.25, 0.25, 0.0]
    """
    whole = None
    if isinstance(kernel, Labelled):
        items, whole, kernel = numbers_for(kernel, "items", items), kernel._kept(for_scores)._normalized, kernel.kernel
    shared_kernel(kernel)
    if fixed_size:
        return _of_subsets(_log_prob_at_its_size, kernel, items)
    return _of_subsets(lambda kernel, items: log_prob_program(kernel, items, whole), kernel, items)


@door
def log_prob_program(model: AnyKernel, items: Any, known: Normalized | None) -> tuple[jax.Array, Fault]:
    def answer(factors: Factors) -> tuple[Normalized, jax.Array]:
        return normalized(model, factors) if known is None else known.widened(), factors.noise

    whole, noise = with_factors(shared(model), answer)
    values, found = log_minors(shared(model), items, noise)
    if isinstance(model, Mixture):
        values += linalg.log_sum_exp(whole.log_weights + log_qualities_of(model, items))
        values = jnp.where(size_of(items) == 0, whole.log_empty, values)
    else:
        values += whole.log_weights[0]
    found = first_of(whole.fault, found)
    return found.nan_in(values), found


@functools.partial(door, in_turn=True)
def _log_prob_at_its_size(model: AnyKernel, items: jax.Array) -> tuple[jax.Array, Fault]:
    sizes, most = size_of(items), min(items.shape[-1], shared(model).size_bound)
    if not isinstance(model, Mixture) and model.log_quality is not None:  # A huge offset would round all else away.
        logs = model.log_qualities()
        model = model._replace(log_quality=logs - linalg.finite_or_zero(lax.stop_gradient(logs.max())))

    def answer(factors: Factors) -> tuple[jax.Array, Fault]:
        values, found = log_minors(shared(model), items, factors.noise)
        wanted = jnp.zeros(most + 1, bool).at[sizes].max(values > -jnp.inf, mode="drop")
        log_weights, log_empty, totals, is_lost, own = _size_weights(model, factors, wanted, sizes.size)
        values += linalg.log_sum_exp(log_weights + log_qualities_of(model, items))
        totals, is_lost = (each.at[sizes].get(mode="clip") for each in (totals, is_lost))
        is_possible = jnp.where(sizes == 0, log_empty, values) > -jnp.inf
        is_lost = is_possible & (sizes > 0) & (is_lost | (totals == -jnp.inf))
        found = first_of(own, found, fault(is_lost, Status.LOST_DIGITS))
        values = jnp.where(is_possible, jnp.where(sizes == 0, 0, values - linalg.finite_or_zero(totals)), -jnp.inf)
        return found.nan_in(values), found

    return with_factors(shared(model), answer)


def _size_weights(model: Any, factors: Factors, wanted: jax.Array, count: int, tilt: Any = 0.0) -> tuple[Any, ...]:
    """Return the components' log-weights, log P(∅), log Σ_c weight · e_k, where that is lost, and a fault.

    `tilt` is added to the log-qualities in e_k alone. One kernel needs no normaliser.
    """
    whole = normalized(model, factors) if isinstance(model, Mixture) else (jnp.zeros(1), 0.0, factors.fault)
    log_weights, log_empty, found = whole
    logs, is_lost = each_component(model, factors.tilted(tilt), lambda own: log_size_normalizers(own, wanted, count))
    is_finite = jnp.isfinite(factors.squared_lengths().sum() + (0 if factors.inner is None else factors.inner.sum()))
    found = first_of(found, fault(~is_finite, Status.INVALID))
    return log_weights, log_empty, linalg.log_sum_exp(log_weights + logs.T), is_lost.any(axis=0), found


def inclusion_probs(kernel: AnyKernel | MarginalKernel, *, size: Any = None) -> jax.Array:
    """P(i ∈ Y) for every item, as `[M]`: the diagonal of the marginal kernel. Costs O(Md² + d³).

    With a `size` k it is P(i ∈ Y given |Y| = k), the inclusion probabilities of the k-DPP. A size of probability zero
    raises, or gives NaN if traced.

    >>> jndpp.inclusion_probs(jndpp.from_features([[1.0], [0.0]])).round(3).tolist()
    [0.5, 0.0]
    >>> [round(prob, 3) for prob in jndpp.inclusion_probs(jndpp.from_features(jnp.eye(4)), size=3).tolist()]
    [0.75, 0.75, 0.75, 0.75]
    """
    own = ensemble_of(kernel)
    if (wanted := as_size(kernel, size)) is None:
        probs, found = _inclusion_probs(kernel)
    else:
        most = own.size_bound if is_traced(wanted) else min(round_size(int(wanted)), own.size_bound)
        probs, found = _inclusion_probs_at(kernel, wanted, most=most)
    raise_for(found, size=size, num_items=own.num_items)
    return probs


@door
def _inclusion_probs(model: AnyKernel | MarginalKernel) -> tuple[jax.Array, Fault]:
    if isinstance(model, MarginalKernel):
        return model.entries.own(None) + model.entries.added(None), fault()

    def answer(factors: Factors) -> tuple[jax.Array, Fault]:
        log_shares, probs, whole = averaged(model, factors, Marginal.inclusion_probs)
        return whole.fault.nan_in(_clipped(jnp.exp(log_shares) @ probs)), whole.fault

    return with_factors(shared(model), answer)


@functools.partial(door, in_turn=True)
def _inclusion_probs_at(model: Any, size: Any, *, most: int) -> tuple[jax.Array, Fault]:
    """They are the gradient of log e_k in the log-qualities."""
    wanted = jnp.arange(most + 1) == size

    def answer(factors: Factors) -> tuple[jax.Array, Fault]:
        def log_total(tilt: jax.Array) -> tuple[jax.Array, Fault]:
            _, log_empty, totals, is_lost, found = _size_weights(model, factors, wanted, 1, tilt)
            total = jnp.where(size == 0, log_empty, jnp.where(wanted, totals, -jnp.inf).max())
            is_lost = (is_lost & wanted).any()
            return total, first_of(
                found, fault(total == -jnp.inf, Status.NO_SUCH_SIZE), fault(is_lost, Status.LOST_DIGITS)
            )

        probs, found = jax.grad(log_total, has_aux=True)(jnp.zeros(factors.num_items))
        return found.nan_in(_clipped(probs)), found

    return with_factors(shared(model), answer)


def _clipped(probs: jax.Array) -> jax.Array:
    return linalg.with_tangent(probs.clip(0, 1), probs)


def marginal_kernel(kernel: Kernel | SimilarityKernel) -> MarginalKernel:
    """K = L (I + L)⁻¹ in low-rank form: Equation 1 of Han et al. Costs O(Md² + d³).

    Its features `[M, d]` are those of `kernel` in a well conditioned basis, since in float32 the originals would lose
    accuracy. It has a `diagonal` if `kernel` has one.

    >>> jndpp.to_dense(jndpp.marginal_kernel(jndpp.from_features([[1.0]]))).round(3).tolist()
    [[0.5]]
    """
    result, found = _marginal_kernel(kernel, rank=ranks_to_try(single_kernel(kernel))[-1])
    raise_for(found, num_items=kernel.num_items)
    return result


@door
def _marginal_kernel(kernel: Any, *, rank: int | None) -> tuple[MarginalKernel, Fault]:
    own = marginal(factors_of(kernel, rank))
    # A direction that no item has is left as it is, so that a derivative towards it stays bounded.
    gram = lax.stop_gradient(own.gram)
    gram += jnp.diag(jnp.where(linalg.diagonal_of(gram) > 0, accuracy() * linalg.diagonal_of(gram), 1))
    root, whitener = linalg.cholesky(gram), linalg.inverse_cholesky(gram)
    features = own.over_rows(lambda rows: (rows @ whitener.T).astype(kernel.dtype))
    if own.log1p_odds is not None:
        features *= jnp.exp(-own.log1p_odds / 2).astype(kernel.dtype)[:, None]
    inner = own.fault.nan_in(root.T @ own.inner @ root)
    return MarginalKernel._unchecked(features, inner, None if own.log1p_odds is None else own.coins()), own.fault


def log_marginal(kernel: AnyKernel | MarginalKernel, items: Subsets) -> jax.Array:
    """log P(items ⊆ Y) for subsets `[..., width]`, as `[...]`. Edge cases are those of `log_prob`.

    So are the costs, except that a subset whose items all but exclude each other takes a factorisation of its own.

    >>> round(float(jnp.exp(jndpp.log_marginal(jndpp.from_features(jnp.eye(3)), [0, 2]))), 3)
    0.25
    """
    return _of_subsets(_log_marginal, kernel, items)


@door
def _log_marginal(model: AnyKernel | MarginalKernel, items: jax.Array) -> tuple[jax.Array, Fault]:
    if isinstance(model, MarginalKernel):
        values, found = log_minors(model.entries, items)
        found = found.where(~found.is_(Status.LOST_DIGITS))  # I − K has zero minors.
        return found.nan_in(values), found

    def answer(factors: Factors) -> tuple[jax.Array, Fault]:
        flat = items.reshape(math.prod(items.shape[:-1]), items.shape[-1])
        log_shares, logs, whole = averaged(model, factors, functools.partial(_log_contained, items=flat))
        values = jnp.where(size_of(flat) == 0, 0, linalg.log_sum_exp(log_shares + logs.T)).reshape(items.shape[:-1])
        found = first_of(whole.fault, fault(~in_range(items, factors.num_items), Status.INVALID))
        return found.nan_in(values), found

    return with_factors(shared(model), answer)


def _marginal_minor(
    rows: jax.Array, inner: jax.Array, log1p_odds: jax.Array, items: jax.Array, floor: Any
) -> tuple[jax.Array, jax.Array]:
    """Return log det K_S from the rows of F and log(1 + qδ) at S, and how much it magnifies errors in W.

    An entry of W counts as no smaller than `floor`.
    """
    rows, coins = rows * jnp.exp(-log1p_odds / 2)[:, None], -jnp.expm1(-log1p_odds)
    sizes = jnp.maximum(jnp.maximum(jnp.abs(inner), jnp.abs(inner).T).max(axis=1), floor)
    roots = lax.stop_gradient(jnp.sqrt(jnp.where(items >= 0, linalg.positive_or_one(rows**2 @ sizes + coins), 1)))
    rows /= roots[:, None]
    log_det, inverse = linalg.log_det_and_inverse(
        with_unit_padding(rows @ inner @ rows.T + jnp.diag(coins / roots**2), items)
    )
    sensitivity = jnp.where(log_det > -jnp.inf, lax.stop_gradient(jnp.abs(inverse)).sum(), jnp.inf)
    return log_det + 2 * jnp.log(roots).sum(), sensitivity


def _log_contained(own: Marginal, items: jax.Array) -> jax.Array:
    """Return log det K_S for subsets `[n, w]`. Where that cancels, it is a ratio of normalisers, with S and without."""
    factors = own.factors

    def from_minor(subset: jax.Array) -> tuple[jax.Array, jax.Array]:
        log1p_odds = jnp.zeros(len(subset)) if own.log1p_odds is None else entries_of(own.log1p_odds, subset)
        return _marginal_minor(own.rows(subset), own.inner, log1p_odds, subset, own.is_graded)

    def from_ratio(subset: jax.Array) -> jax.Array:
        raised = factors.given(subset)
        holding, logs = (
            marginal(raised),
            entries_of(factors.log_quality, subset) - entries_of(raised.log_quality, subset),
        )
        value = holding.log_normalizer - own.log_normalizer + logs.sum()
        return jnp.where(given_fault(lax.stop_gradient(holding), subset).ok, value, -jnp.inf)

    values, sensitivity = map_in_chunks(from_minor, items, items.shape[:1], 8 * items.shape[1] * factors.width)
    is_allowed = (entries_of(factors.log_quality, items) > -jnp.inf).all(axis=1)
    is_allowed &= ~has_repeat(items) & (size_of(items) <= factors.size_bound)
    is_unclear = is_allowed & own.fault.ok & ~(sensitivity * own.error < 64 * accuracy())

    @jax.checkpoint
    def mended(each: tuple[jax.Array, ...]) -> jax.Array:
        return only_if(each[0], lambda _: from_ratio(each[1]), each[2])

    return jnp.where(is_allowed, lax.map(mended, (is_unclear, items, values)), -jnp.inf)


def component_probs(mixture: Mixture, items: Subsets) -> jax.Array:
    """P(component given Y = items) for subsets `[..., width]`, as `[..., C]`. Costs as `log_prob` does.

    A subset of probability zero raises, or gives NaN if traced.

    >>> either = jndpp.Mixture(jndpp.from_features(jnp.eye(2)), [[0.0, -30.0], [-30.0, 0.0]])
    >>> jndpp.component_probs(either, [1]).round(3).tolist()
    [0.0, 1.0]
    """
    if not isinstance(mixture, Mixture):
        raise TypeError(f"mixture must be a Mixture, got {type(mixture).__name__}")
    return _of_subsets(_component_probs, mixture, items)


@door
def _component_probs(mixture: Mixture, items: jax.Array) -> tuple[jax.Array, Fault]:
    whole, (minors, found) = normalized(mixture._replace(empty_prob=None)), log_minors(mixture.kernel, items)
    joint = whole.log_weights + log_qualities_of(mixture, items)
    total = linalg.log_sum_exp(joint)
    is_possible = minors + total > -jnp.inf
    if mixture.empty_prob is not None:
        is_possible &= (size_of(items) == 0) | (mixture.empty_prob < 1) | (mixture._empty_log_odds is not None)
    found = first_of(whole.fault, found, fault(~is_possible, Status.NO_SUCH_SET))
    return found.nan_in(jnp.exp(joint - linalg.finite_or_zero(total)[..., None])), found
