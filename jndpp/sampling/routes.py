"""Preparing one kernel: which algorithm serves each kind of request, and how wide its results are."""

import dataclasses
import math

import jax
import numpy as np
from jax import lax

from jndpp.kernels.kernel import Kernel, MarginalKernel, largest_size, require_kernel
from jndpp.kernels.parts import Parts, parts_of
from jndpp.kernels.validity import checked_inner
from jndpp.numerics.checks import as_real, is_traced
from jndpp.numerics.devices import compiled, constant, full_precision
from jndpp.sampling.algorithm import KINDS, PLAIN, Drawer, Kind
from jndpp.sampling.algorithms import ALGORITHMS
from jndpp.sampling.decompose import concrete_form
from jndpp.sampling.form import Workload, traced_form
from jndpp.sampling.given_coins import GivenWithCoins
from jndpp.sampling.reduce import reduce
from jndpp.sampling.sampler import Limits, Sampler
from jndpp.sampling.wrappers import UntilSize, WithCoins, coin_table

# The number of coins that come up is within Bernstein's bound at this depth, but for a chance of 3e-10.
_DEPTH = 22
_GIVEN = Kind(given=True, size=False)


@full_precision
def prepare_kernel(kernel: Kernel, parts: Parts, method: str, max_size: int | None) -> Sampler:
    if parts.inner is not None:  # An optimiser that updates a kernel as a pytree can make it invalid.
        inner = checked_inner("kernel.inner", as_real("kernel.inner", parts.inner, 2))
        kernel, parts = kernel._replace(inner=inner), dataclasses.replace(parts, inner=inner)
    frame, heads, faithful = reduce(kernel, parts)
    if is_traced(kernel):
        form = traced_form(parts, frame, with_proposal=method != "auto" and ALGORITHMS[method].needs_proposal)
    else:
        form = concrete_form(parts, frame)

    routes = _fastest(form.workload()) if method == "auto" else dict.fromkeys(ALGORITHMS[method].serves, method)
    whole, (direct, as_it_is) = faithful and heads is None, unprepared(parts)
    if not whole:  # The frame then serves plain draws, and if it is faithful also given items.
        served = (PLAIN, _GIVEN) if faithful else (PLAIN,)
        routes = {kind: name if kind in served else direct for kind, name in routes.items()}
    algorithms: dict[str, Drawer] = {name: ALGORITHMS[name].prepare(form) for name in sorted(set(routes.values()))}
    width = form.widths()[0] if heads is None else width_with_coins(form.widths()[0], heads)
    if heads is not None:
        coins = coin_table(heads, width=min(width, max_size or width))
        if faithful and _GIVEN in routes:
            union = WithCoins(algorithms[routes[_GIVEN]], coins, len(form.core))
            algorithms["given"], routes[_GIVEN] = (
                GivenWithCoins(union, form.basis, form.marginal, heads, as_it_is),
                "given",
            )
        algorithms[routes[PLAIN]] = WithCoins(algorithms[routes[PLAIN]], coins, len(form.core))
        algorithms = {name: each for name, each in algorithms.items() if name in routes.values()}
    rank, largest = (form.rank, len(form.core)) if whole else (constant(parts.largest, np.int32), parts.largest)
    return Sampler(algorithms, rank, tuple(routes.items()), Limits(kernel.num_items, max_size or width, largest))


def prepare_nothing(kernel: Kernel, sized: bool) -> Sampler:
    """A sampler for a kernel that is used once. For `sized` requests with a diagonal, the size widens the result."""
    require_kernel(kernel)
    parts = constant_parts(parts_of(kernel))
    name, algorithm = unprepared(parts)
    limits = Limits(parts.num_items, min(parts.features.shape) if sized else parts.largest, parts.largest)
    return Sampler({name: algorithm}, constant(parts.largest, np.int32), tuple((kind, name) for kind in KINDS), limits)


def constant_parts(parts: Parts) -> Parts:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, parts)


def unprepared(parts: Parts) -> tuple[str, Drawer]:
    return next(
        (name, state) for name, each in ALGORITHMS.items() if (state := each.without_preparing(parts)) is not None
    )


def width_with_coins(low_rank_width: int, heads: jax.Array) -> int:
    """Room for that many items and for the coins `[..., M]` that come up, in the fullest of their leading entries."""
    if is_traced(heads):
        return heads.shape[-1]
    probs = np.asarray(heads)
    means, variances = probs.sum(axis=-1, dtype=float), (probs * (1 - probs)).sum(axis=-1, dtype=float)
    coins = np.max(means + np.sqrt(2 * _DEPTH * variances)) + 2 * _DEPTH / 3
    return min(heads.shape[-1], low_rank_width + 4 * math.ceil(coins / 4))


def _fastest(work: Workload) -> dict[Kind, str]:
    def cost(name: str, kind: Kind) -> float:
        return ALGORITHMS[name].cost(work, kind) if kind in ALGORITHMS[name].serves else math.inf

    return {kind: min((cost(name, kind), name) for name in ALGORITHMS)[1] for kind in KINDS}


def prepare_marginal(marginal: MarginalKernel, method: str, max_size: int | None) -> Sampler:
    able = {name: state for name, each in ALGORITHMS.items() if (state := each.prepare_marginal(marginal)) is not None}
    if method not in ("auto", *able):
        names = " or ".join(f'"{name}"' for name in able)
        raise ValueError(f"method {method!r} needs a Kernel; only {names} takes a MarginalKernel")
    fewest, most = 0, largest_size(marginal)
    if not is_traced(marginal) and marginal.diagonal is None:
        values = np.linalg.eigvals(np.asarray(_inner_times_gram(marginal), np.float64))
        if (distances := np.abs(values - 0.5)).max() > 0.51:
            raise ValueError(
                f"kernel is not a valid marginal kernel: it has the eigenvalue {values[distances.argmax()]:.3g}, "
                "and all must lie within 1/2 of 1/2"
            )
        fewest, most = (np.abs(values - 1) < 1e-4).sum(), (np.abs(values) > 1e-4).sum()
    name = next(iter(able)) if method == "auto" else method
    # A marginal kernel has no level to adjust, so a size is met by retrying. A projection has its own at once.
    algorithms = {
        name: able[name],
        "sized": UntilSize(able[name], constant(fewest, np.int32), constant(most, np.int32)),
    }
    limits = Limits(marginal.num_items, max_size or largest_size(marginal), largest_size(marginal))
    routes = (PLAIN, name), (Kind(given=False, size=True), "sized")
    return Sampler(algorithms, constant(largest_size(marginal), np.int32), routes, limits)


@compiled
def _inner_times_gram(marginal: MarginalKernel) -> jax.Array:
    return marginal.inner @ (marginal.features.T @ marginal.features)
