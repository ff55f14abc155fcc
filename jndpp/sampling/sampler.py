"""`prepare`: factor a kernel once, to sample from it many times."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jndpp.kernels.canonical import find_frame
from jndpp.kernels.kernel import Kernel, MarginalKernel, checked_inner, require_kernel
from jndpp.numerics.checks import as_count, as_real, is_traced, require_choice
from jndpp.numerics.devices import compiled, constant
from jndpp.sampling.algorithm import KINDS, PLAIN, Algorithm, Kind
from jndpp.sampling.algorithms import ALGORITHMS
from jndpp.sampling.decompose import concrete_form
from jndpp.sampling.form import Workload, traced_form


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

    _algorithms: dict[str, Algorithm]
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


def algorithm_for(sampler: Sampler, kind: Kind) -> Algorithm:
    if kind not in dict(sampler._routes):
        others = " or ".join(f'"{name}"' for name, algorithm in ALGORITHMS.items() if kind in algorithm.serves)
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
            traced kernel it is min(M, d).

    >>> sampler = jndpp.prepare(jndpp.from_features(jnp.eye(5)))
    >>> jndpp.sample(jax.random.key(0), sampler, shape=(100,)).items.shape
    (100, 5)
    """
    require_kernel(kernel, allow_marginal=True)
    require_choice("method", method, ("auto", *ALGORITHMS))
    max_size = None if max_size is None else as_count("max_size", max_size, 1)
    kernel = lax.stop_gradient(kernel) if is_traced(kernel) else kernel
    if isinstance(kernel, MarginalKernel):
        return _prepare_marginal(kernel, method, max_size)

    # An optimiser that updates a kernel as a pytree can make it invalid after it was built.
    inner = checked_inner("kernel.inner", as_real("kernel.inner", kernel.inner, 2))
    kernel = Kernel._unchecked(kernel.features, inner)
    if is_traced(kernel):
        with_proposal = method != "auto" and ALGORITHMS[method].needs_proposal
        form = traced_form(kernel, find_frame(kernel), with_proposal)
    else:
        form = concrete_form(kernel, find_frame(kernel))

    routes = _fastest(form.workload()) if method == "auto" else dict.fromkeys(ALGORITHMS[method].serves, method)
    algorithms = {name: ALGORITHMS[name].prepare(form) for name in sorted(set(routes.values()))}
    limits = Limits(kernel.num_items, max_size or form.widths()[0], len(form.core))
    return Sampler(algorithms, form.rank, tuple(routes.items()), limits)


def _fastest(work: Workload) -> dict[Kind, str]:
    def cost(name: str, kind: Kind) -> float:
        return ALGORITHMS[name].cost(work, kind) if kind in ALGORITHMS[name].serves else math.inf

    return {kind: min((cost(name, kind), name) for name in ALGORITHMS)[1] for kind in KINDS}


def _prepare_marginal(marginal: MarginalKernel, method: str, max_size: int | None) -> Sampler:
    able = {name: state for name, each in ALGORITHMS.items() if (state := each.prepare_marginal(marginal)) is not None}
    if method not in ("auto", *able):
        names = " or ".join(f'"{name}"' for name in able)
        raise ValueError(f"method {method!r} needs a Kernel; only {names} takes a MarginalKernel")
    if not is_traced(marginal):
        values = np.linalg.eigvals(np.asarray(_inner_times_gram(marginal), np.float64))
        if (distances := np.abs(values - 0.5)).max() > 0.51:
            raise ValueError(
                f"kernel is not a valid marginal kernel: it has the eigenvalue {values[distances.argmax()]:.3g}, "
                "and all must lie within 1/2 of 1/2"
            )
    largest = min(marginal.features.shape)
    name = next(iter(able)) if method == "auto" else method
    limits = Limits(marginal.num_items, max_size or largest, largest)
    return Sampler({name: able[name]}, constant(largest, np.int32), ((PLAIN, name),), limits)


@compiled
def _inner_times_gram(marginal: MarginalKernel) -> jax.Array:
    return marginal.inner @ (marginal.features.T @ marginal.features)
