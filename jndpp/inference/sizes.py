"""The distribution of a sample's size, the normalisers e_k of the k-DPPs, and setting the mean size.

P(|Y| = k) is a Fourier coefficient of det(I + (ω − 1) K) on the unit circle. That gives it to an absolute accuracy, so
each k is read at a scale c where it is likely: e_k(L) = P_c(|Y| = k) · det(I + cL) / cᵏ.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jndpp.inference.components import averaged, each_component, log_hurdle, log_priors, shared
from jndpp.inference.factors import Factors, with_factors
from jndpp.inference.marginal import Marginal, Moments, accuracy, constant_marginal
from jndpp.inference.scale import at_scale, scale_for, search_range
from jndpp.kernels.kernel import Kernel, MarginalKernel
from jndpp.kernels.mixture import AnyKernel, Mixture, Process, ensemble_of, shared_kernel
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_count, as_dtype, as_real
from jndpp.numerics.door import door
from jndpp.numerics.loops import only_if
from jndpp.numerics.placement import is_traced
from jndpp.numerics.status import Fault, Status, any_of, fault, first_of, raise_for
from jndpp.numerics.wide import wide_eps, widen

# A mixture with more sizes than this reads them all at c = 1.
_MAX_EXACT_SIZES = 256
_MAX_SCALES = 1024


def size_probs(kernel: AnyKernel) -> jax.Array:
    """P(|Y| = k) for k = 0..d, as `[d + 1]`, or for k = 0..M with a diagonal or a `SimilarityKernel`.

    Costs O(Md² + d³) for every few sizes. A mixture with more than 256 possible sizes gets them to within 1e-7, and
    not each to its own digits. An impossible size has no gradient.

    >>> jndpp.size_probs(jndpp.from_features(jnp.eye(2))).round(3).tolist()
    [0.25, 0.5, 0.25]
    """
    own = shared_kernel(kernel)
    most = own.features.shape[1] if isinstance(own, Kernel) and own.diagonal is None else own.num_items
    probs, found = _size_probs(kernel, most=most)
    raise_for(found, num_items=own.num_items)
    return probs


@door
def _size_probs(model: AnyKernel, *, most: int) -> tuple[jax.Array, Fault]:
    def of_component(own: Marginal) -> jax.Array:
        moments, step = lax.stop_gradient(own.moments()), 1 if own.factors.symmetric else 2
        if isinstance(model, Mixture) and most > _MAX_EXACT_SIZES:
            # Without the empty set, the rest keeps its digits even where it is tiny and `empty_prob` magnifies it.
            probs = _fourier(own, moments, most, all_sizes=True)[0].at[0].set(0)
            rare = jnp.where(jnp.arange(most + 1) == 1, jnp.exp(own.log_nonempty()), 0)
            return jnp.where(moments.mean < wide_eps() ** 0.5, rare, jnp.maximum(probs, 0))
        reach = likely_reach(moments.variance, step, -np.log(jnp.finfo(shared(model).dtype).tiny))
        logs = log_size_normalizers(own.factors, jnp.abs(jnp.arange(most + 1) - moments.mean) <= reach, most + 1)[0]
        return jnp.exp(logs - own.log_normalizer)

    def answer(factors: Factors) -> tuple[jax.Array, Fault]:
        log_shares, probs, whole = averaged(model, factors, of_component)
        return whole.fault.nan_in((jnp.exp(log_shares) @ probs).at[0].set(jnp.exp(whole.log_empty))), whole.fault

    return with_factors(shared(model), answer)


def expected_size(kernel: AnyKernel | MarginalKernel) -> jax.Array:
    """The mean size of a sample, a scalar. Costs O(Md² + d³).

    >>> round(float(jndpp.expected_size(jndpp.from_features(jnp.eye(4)))), 3)
    2.0
    """
    num_items = ensemble_of(kernel).num_items
    mean, found = _expected_size(kernel)
    raise_for(found, num_items=num_items)
    return mean


@door
def _expected_size(model: AnyKernel | MarginalKernel) -> tuple[jax.Array, Fault]:
    if isinstance(model, MarginalKernel):
        return (model.entries.own(None) + model.entries.added(None)).sum(), fault()

    def answer(factors: Factors) -> tuple[jax.Array, Fault]:
        log_shares, means, whole = averaged(model, factors, lambda own: own.moments().mean)
        return whole.fault.nan_in(jnp.exp(log_shares) @ means), whole.fault

    return with_factors(shared(model), answer)


def rescale(kernel: Process, expected_size: ArrayLike) -> Process:
    """The kernel c·L whose samples have the mean size `expected_size`. Costs O(Md² + d³) for each of a few steps.

    The target must lie strictly between 0 and the rank of L; a traced one that does not gives a kernel of NaN.

    Each component of a mixture gets a c of its own, and the weights and `empty_prob` stay. Samples that are not empty
    have at least one item, so with an `empty_prob` the target must be above 1 − `empty_prob`.

    >>> kernel = jndpp.rescale(jndpp.from_features(jnp.eye(4)), 3)
    >>> round(float(jndpp.expected_size(kernel)), 3)
    3.0
    """
    target = as_dtype(as_real("expected_size", expected_size, 0), shared_kernel(kernel).dtype)
    changes, rank, found = _rescale(*linalg.first_derivative_only("rescale", (kernel, target)))
    raise_for(found, num_items=kernel.num_items, rank=rank, target=target)
    return kernel._replace(**changes)


@door
def _rescale(model: Any, target: jax.Array) -> tuple[dict[str, jax.Array], jax.Array, Fault]:
    hurdle = log_hurdle(model)
    least, target = (0, widen(target)) if hurdle is None else (1, target * jnp.exp(-hurdle[1]))

    def statistic(own: Marginal) -> Moments:
        if hurdle is None:
            return own.moments()
        (mean, variance), nonempty = own.moments(), jnp.exp(own.log_nonempty())
        return Moments(mean / nonempty, variance / nonempty - (mean / nonempty) ** 2 * (1 - nonempty))

    def log_scale_of(factors: Factors) -> tuple[jax.Array, jax.Array, Fault]:
        offset, _, _, highest = search_range(factors, jnp.maximum(lax.stop_gradient(target), 1))
        rank = constant_marginal(at_scale(factors, offset, highest)).moments().mean.round().astype(int)
        tolerance = accuracy() ** 0.75 * jnp.minimum(lax.stop_gradient(target), 1)
        found = scale_for(factors, target, statistic=statistic, tolerance=tolerance)
        # One more step of Newton's method has the derivative of the solution.
        mean = statistic(found.differentiable(factors)).mean
        slope = found.moments.variance
        step = (target - mean) / jnp.where(slope > 1e4 * wide_eps() * found.moments.mean, slope, jnp.nan)
        step = linalg.with_tangent(jnp.where(slope > 100 * tolerance, step, 0), step)
        is_met = found.is_reached & (least < target) & (target < rank)
        own = first_of(factors.fault, fault(~is_met, Status.NO_SUCH_MEAN), found.marginal.fault)
        return found.log_scale + step - found.offset, rank, own

    logs, ranks, faults = with_factors(shared(model), lambda factors: each_component(model, factors, log_scale_of))
    is_used = log_priors(model) > -jnp.inf
    found = any_of(faults.where(is_used))
    logs, rank = found.nan_in(jnp.where(is_used, logs, 0)), jnp.where(is_used, ranks, ranks.max()).min()
    if isinstance(model, Mixture):
        return {"log_quality": model.log_quality + logs[:, None]}, rank, found
    if not isinstance(model, Kernel) or model.diagonal is not None or model.log_quality is not None:
        return {"log_quality": model.log_qualities() + logs}, rank, found
    # A kernel that is just Z X Zᵀ stays so.
    if model.stored_inner is None:
        return {"features": linalg.times_exp(widen(model.features), logs[0] / 2)}, rank, found
    return {"inner": linalg.times_exp(widen(model.stored_inner), logs[0])}, rank, found


def as_size(kernel: Any, size: Any) -> Any:
    """Return the argument `size` of a question about a k-DPP as one integer, which may be traced, or None."""
    if size is not None and isinstance(kernel, MarginalKernel):
        raise TypeError("size needs an L-ensemble, and kernel is a MarginalKernel")
    if not is_traced(size):
        return None if size is None else np.int32(min(as_count("size", size), 2**31 - 1))
    if jnp.ndim(size) or not jnp.issubdtype(jnp.result_type(size), jnp.integer):
        raise TypeError(f"size must be one integer, got {jax.typeof(size)}")
    return size


def likely_reach(variance: Any, step: int, log_odds: float) -> Any:
    """Return how far above or below its mean a size lies with a probability of at most exp(−log_odds).

    This is Bernstein's inequality. The size is a sum of independent terms: one of 0 or 1 for each real eigenvalue of
    K, and one of at most 2, the `step` of a nonsymmetric kernel, for each conjugate pair.
    """
    linear = step * log_odds / 3
    return linear + (linear**2 + 2 * log_odds * variance) ** 0.5


def log_size_normalizers(factors: Factors, wanted: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Return log e_k for the sizes in the mask `wanted`, and whether each has lost its digits.

    At most `count` sizes are wanted. The others, and those within rounding of impossible, get −inf.
    """
    sizes = jnp.arange(len(wanted))

    def read_at_a_scale(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        logs, is_lost, is_open = state
        size = jnp.argmax(is_open)
        found = scale_for(factors, size)
        # A size that is out of reach leaves an extreme scale, whose derivatives may be NaN although none is used.
        features = jax.tree.map(lambda Z: jnp.where(found.is_reached, Z, lax.stop_gradient(Z)), factors.features)
        own, (mean, variance) = found.differentiable(factors._replace(features=features)), found.moments
        probs, is_unaliased, errors = _fourier(own, found.moments, len(sizes) - 1, all_sizes=False)
        is_central = (sizes == size) | (jnp.abs(sizes - mean) <= jnp.sqrt(variance))
        is_read = is_open & is_unaliased & (is_central | (probs * accuracy() > errors)) & found.is_reached
        is_possible = is_read & (probs > 64 * errors)
        values = (
            jnp.log(jnp.where(is_possible, probs, 1)) + own.log_normalizer - sizes * (found.log_scale - found.offset)
        )
        # No larger size can be reached if this one cannot.
        is_open &= ~is_read & (sizes != size) & found.is_reached
        return jnp.where(is_possible, values, logs), is_lost | (is_read & ~own.fault.ok), is_open

    def step(state: tuple[jax.Array, ...], _: None) -> tuple[tuple[jax.Array, ...], None]:
        return only_if(state[2].any(), read_at_a_scale, state), None

    is_open = wanted & (sizes > 0) & (sizes <= factors.size_bound) & factors.fault.ok
    start = jnp.where(sizes == 0, 0.0, -jnp.inf), jnp.zeros_like(wanted), is_open
    steps = min(count, factors.size_bound, len(sizes), _MAX_SCALES)
    if steps == 1:  # One step needs no loop, and so no checkpoint, which would compile the search twice.
        logs, is_lost, is_open = read_at_a_scale(start)
    else:
        logs, is_lost, is_open = lax.scan(jax.checkpoint(step, prevent_cse=False), start, length=steps)[0]
    return jnp.where(is_open, jnp.nan, logs), is_lost | is_open


def count_node_pairs(own: Marginal, moments: Moments, all_sizes: bool = False) -> tuple[jax.Array, int]:
    """Return how many pairs of conjugate nodes to take beside the node 1, and a static bound on that.

    With n nodes, sizes n apart are confused. These keep apart those within four standard deviations of the mean, or
    with `all_sizes` every one that is not negligible.
    """
    bound, step = own.factors.size_bound, 1 if own.factors.symmetric else 2

    def half_the_nodes(variance: Any) -> Any:
        reach = likely_reach(variance, step, -np.log(1e-8 if all_sizes else wide_eps()))
        return reach if all_sizes else reach / 2 + 2 * variance**0.5 + 1

    most = min(int(half_the_nodes(bound * step / 4)) + 1, (bound + 1) // 2)
    return jnp.minimum(half_the_nodes(moments.variance).astype(int) + 1, most), most


def _fourier(own: Marginal, moments: Moments, most: int, all_sizes: bool) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return P(|Y| = k) for k up to `most`, the mask of those that the nodes keep apart, and the error of each.

    Small sizes need fewer nodes on a circle of radius ρ < 1, where a size that is n larger weighs only ρⁿ as much. That
    spends digits, which a float32 result can spare unless one parity is rare.
    """
    own, sizes, step = own.with_rows(), jnp.arange(most + 1), 1 if own.factors.symmetric else 2
    (num_pairs, most_pairs), generating = count_node_pairs(own, moments, all_sizes), _generating_function(own)
    top = jnp.minimum(most, moments.mean + 2 * moments.variance**0.5 + 1).astype(int)
    is_damped, alias = jnp.array(False), accuracy() / 100
    if not all_sizes and alias > 1e4 * wide_eps() and most_pairs > 8:
        parity = 0 if own.factors.symmetric else _generating_function(lax.stop_gradient(own))(jnp.array(-2 + 0j))
        is_damped = (top < num_pairs) & (jnp.abs(parity) < 0.8)
    num_pairs = jnp.where(is_damped, top, num_pairs)
    num_nodes = 2 * num_pairs + 1
    log_radius = jnp.where(is_damped, np.log(alias) / num_nodes, 0)

    # Nodes come in blocks, since even one that is skipped costs a gradient a pass over F. The first is always needed.
    length = min(most_pairs + 1, 9)
    nodes = jnp.arange(-(-(most_pairs + 1) // length) * length)
    angles = 2 * jnp.pi * nodes / num_nodes

    def at_nodes(angles: jax.Array) -> jax.Array:
        return lax.map(lambda angle: generating(jnp.exp(log_radius + 1j * angle) - 1), angles)

    def if_needed(block: jax.Array) -> jax.Array:
        return only_if(block[0] <= num_pairs, lambda _: at_nodes(angles[block]), jnp.zeros(length, complex))

    values, rest = at_nodes(angles[:length]), jnp.zeros(len(nodes) - length, complex)
    if len(rest):
        rest = only_if(
            num_pairs >= length, lambda _: lax.map(if_needed, nodes[length:].reshape(-1, length)).ravel(), rest
        )
    values = jnp.concatenate([values, rest])
    values *= jnp.where(nodes <= num_pairs, jnp.where(nodes == 0, 1, 2), 0) / num_nodes
    is_whole = num_nodes > own.factors.size_bound
    window = jnp.arange(min(most, 2 * most_pairs) + 1)
    window += jnp.where(is_whole | is_damped | (len(window) > most), 0, moments.mean.round().astype(int) - num_pairs)
    probs = (jnp.exp(-1j * window[:, None] * angles) @ values).real
    reach = num_pairs if all_sizes else num_nodes - likely_reach(moments.variance, step, -np.log(wide_eps()))
    is_near = is_whole | (jnp.abs(sizes - moments.mean) <= jnp.minimum(reach, num_pairs - 1))
    is_unaliased = jnp.where(is_damped, sizes <= top, is_near) & (sizes <= own.factors.size_bound)
    growth = jnp.exp(-log_radius * jnp.minimum(sizes, top))
    errors = jnp.where(is_damped, alias + own.error * growth * lax.stop_gradient(values[0].real) * num_nodes, own.error)
    return jnp.where(is_unaliased, growth * probs.at[sizes - window[0]].get(mode="clip"), 0), is_unaliased, errors


def _generating_function(own: Marginal) -> Any:
    """Return the function t ↦ det(I + tK), which is the mean of (1 + t)^|Y|."""
    inner, identity = own.inner, linalg.identity_like(own.gram)
    if own.log1p_odds is not None or not own.factors.symmetric:

        def from_determinant(t: jax.Array) -> jax.Array:
            log_flips, small = own.shifted(t)
            return jnp.exp(log_flips + linalg.log_det(small))

        return from_determinant
    small = inner @ own.gram
    # In its eigenbasis K is diagonal. Entries off the diagonal count only in pairs, so up to second order in a change
    # of K this is its determinant, in O(d²) and with no division by gaps between eigenvalues.
    root, whitener = own.whitener()
    vectors = linalg.eigh(lax.stop_gradient(root.T @ inner @ root))[1]
    rotated = (root @ vectors).T @ small @ (whitener.T @ vectors)
    rotated = linalg.up_to_order(
        2, "the probability of a size has only two derivatives for a symmetric kernel", rotated
    )
    pairs = rotated * rotated.T * (1 - identity) + 0j  # JAX 0.7 warns at the gradient of a real-complex product.

    def from_eigenvalues(t: jax.Array) -> jax.Array:
        terms = 1 + t * linalg.diagonal_of(rotated)
        return jnp.exp(jnp.log(terms).sum()) * (1 - (t / terms) @ pairs @ (t / terms) / 2)

    return from_eigenvalues
