"""`prepare`: factor a kernel once, to sample from it many times."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jndpp.kernels.kernel import Kernel, MarginalKernel, largest_size, require_kernel
from jndpp.kernels.parts import Parts, parts_of
from jndpp.kernels.validity import checked_inner
from jndpp.numerics.checks import as_count, as_real, is_traced, require_choice
from jndpp.numerics.devices import compiled, constant
from jndpp.sampling.algorithm import KINDS, PLAIN, Drawer, Kind
from jndpp.sampling.algorithms import ALGORITHMS
from jndpp.sampling.decompose import concrete_form
from jndpp.sampling.form import Workload, traced_form
from jndpp.sampling.reduce import reduce
from jndpp.sampling.wrappers import UntilSize, WithCoins, coin_table

_PUBLIC = {name: algorithm for name, algorithm in ALGORITHMS.items() if algorithm.public}
# The number of coins that come up is within Bernstein's bound at this depth, but for a chance of 3e-10.
_DEPTH = 22


class Limits(NamedTuple):
    """`max_size` is the default width of a result, and no sample is ever larger than `largest`."""

    num_items: int
    max_size: int
    largest: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sampler:
    """A prepared kernel, from `prepare`. Pass it to `sample`, also through `jit`.

    It is an opaque pytree: only `method`, the name of the algorithm in use, is public.

    >>> jndpp.prepare(jndpp.from_features(jnp.eye(3)), "thinning").method
    'thinning'
    """

    _algorithms: dict[str, Drawer]
    _rank: jax.Array
    # The algorithm for each kind of request that is served.
    _routes: tuple[tuple[Kind, str], ...] = dataclasses.field(metadata={"static": True})
    _limits: Limits = dataclasses.field(metadata={"static": True})

    @property
    def method(self) -> str:
        """The name of the algorithm that makes plain draws."""
        return dict(self._routes)[PLAIN]

    def __repr__(self) -> str:
        return f"Sampler(method={self.method!r}, num_items={self._limits.num_items}, max_size={self._limits.max_size})"


def limits_of(sampler: Sampler) -> Limits:
    return sampler._limits


def rank_of(sampler: Sampler) -> jax.Array:
    return sampler._rank


def algorithm_for(sampler: Sampler, kind: Kind) -> Drawer:
    if kind not in dict(sampler._routes):
        others = " or ".join(f'"{name}"' for name, algorithm in _PUBLIC.items() if kind in algorithm.serves)
        argument = "given" if kind.given else "size"
        raise ValueError(
            f'method {sampler.method!r} cannot serve {argument}=; prepare a Kernel with "auto" or {others}'
        )
    return sampler._algorithms[dict(sampler._routes)[kind]]


def prepare(kernel: Kernel | MarginalKernel, method: str = "auto", *, max_size: int | None = None) -> Sampler:
    """Do the work that all samples from a kernel share. Costs O(Md² + d³) time and O(Md) memory.

    It can be traced, but concrete values give a faster sampler with a narrower output.

    Args:
        kernel: a `Kernel`, or for the Cholesky sampler also a `MarginalKernel`.
        method: `"thinning"` (any kernel, in time independent of M), `"leverage"` (rejection, the fastest where few
            proposals are needed), the paper's `"tree"` and `"cholesky"`, or `"auto"` for the fastest of them.
        max_size: the width of `Sample.items`. By default a sample overflows it with probability below 1e-9; for a
            traced kernel it is min(M, d), or M with a diagonal.

    >>> sampler = jndpp.prepare(jndpp.from_features(jnp.eye(5)))
    >>> jndpp.sample(jax.random.key(0), sampler, shape=(100,)).items.shape
    (100, 5)
    """
    require_kernel(kernel, allow_marginal=True)
    require_choice("method", method, ("auto", *_PUBLIC))
    max_size = None if max_size is None else as_count("max_size", max_size, 1)
    parts = _constant(parts_of(kernel))
    kernel = lax.stop_gradient(kernel) if is_traced(kernel) else kernel
    if isinstance(kernel, MarginalKernel):
        return _prepare_marginal(kernel, method, max_size)

    if parts.inner is not None:  # An optimiser that updates a kernel as a pytree can make it invalid.
        inner = checked_inner("kernel.inner", as_real("kernel.inner", parts.inner, 2))
        kernel, parts = kernel._replace(inner=inner), dataclasses.replace(parts, inner=inner)
    frame, heads, faithful = reduce(kernel, parts)
    if is_traced(kernel):
        form = traced_form(parts, frame, with_proposal=method != "auto" and ALGORITHMS[method].needs_proposal)
    else:
        form = concrete_form(parts, frame)

    routes = _fastest(form.workload()) if method == "auto" else dict.fromkeys(ALGORITHMS[method].serves, method)
    if not faithful:
        routes = {kind: name if kind == PLAIN else _unprepared(parts)[0] for kind, name in routes.items()}
    algorithms: dict[str, Drawer] = {name: ALGORITHMS[name].prepare(form) for name in sorted(set(routes.values()))}
    width = form.widths()[0] if heads is None else _width_with_coins(form.widths()[0], heads)
    if heads is not None:
        coins = coin_table(heads, width=min(width, max_size or width))
        algorithms[routes[PLAIN]] = WithCoins(algorithms[routes[PLAIN]], coins, len(form.core))
    rank, largest = (form.rank, len(form.core)) if faithful else (constant(parts.largest, np.int32), parts.largest)
    return Sampler(algorithms, rank, tuple(routes.items()), Limits(kernel.num_items, max_size or width, largest))


def prepare_nothing(kernel: Kernel, sized: bool) -> Sampler:
    """A sampler for a kernel that is used once. For `sized` requests with a diagonal, the size widens the result."""
    require_kernel(kernel)
    parts = _constant(parts_of(kernel))
    name, algorithm = _unprepared(parts)
    limits = Limits(parts.num_items, min(parts.features.shape) if sized else parts.largest, parts.largest)
    return Sampler({name: algorithm}, constant(parts.largest, np.int32), tuple((kind, name) for kind in KINDS), limits)


def _constant(parts: Parts) -> Parts:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, parts)


def _unprepared(parts: Parts) -> tuple[str, Drawer]:
    return next(
        (name, state) for name, each in ALGORITHMS.items() if (state := each.without_preparing(parts)) is not None
    )


def _width_with_coins(low_rank_width: int, heads: jax.Array) -> int:
    if is_traced(heads):
        return len(heads)
    probs = np.asarray(heads, np.float64)
    coins = probs.sum() + math.sqrt(2 * _DEPTH * (probs * (1 - probs)).sum()) + 2 * _DEPTH / 3
    return min(len(heads), low_rank_width + 4 * math.ceil(coins / 4))


def _fastest(work: Workload) -> dict[Kind, str]:
    def cost(name: str, kind: Kind) -> float:
        return ALGORITHMS[name].cost(work, kind) if kind in ALGORITHMS[name].serves else math.inf

    return {kind: min((cost(name, kind), name) for name in ALGORITHMS)[1] for kind in KINDS}


def _prepare_marginal(marginal: MarginalKernel, method: str, max_size: int | None) -> Sampler:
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
