"""`prepare`: factor a kernel once, to sample from it many times."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import lax

from jndpp.kernels.canonical import find_frame
from jndpp.kernels.kernel import Kernel, MarginalKernel, checked_inner, require_kernel
from jndpp.numerics.checks import as_count, is_traced, require_choice
from jndpp.numerics.devices import compiled, constant
from jndpp.sampling import cholesky, costs, leverage, thinning, tree
from jndpp.sampling.decompose import concrete_form
from jndpp.sampling.form import CanonicalForm, traced_form

_ALGORITHMS: dict[str, Any] = {"cholesky": cholesky, "tree": tree, "leverage": leverage, "thinning": thinning}

# The default `max_size` is exceeded with a probability below this.
_OVERFLOW = 5e-10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sampler:
    """A prepared kernel, from `prepare`. Pass it to `sample`, also through `jit`.

    It is an opaque pytree: only `method`, the name of the algorithm in use, is public.

    >>> jndpp.prepare(jndpp.from_features(jnp.eye(3)), "thinning").method
    'thinning'
    """

    _state: Any
    # Serves `given` and `size` where `"auto"` picked a method that cannot.
    _fallback: thinning.Thinning | None
    _rank: jax.Array
    method: str = dataclasses.field(metadata={"static": True})
    _num_items: int = dataclasses.field(metadata={"static": True})
    _max_size: int = dataclasses.field(metadata={"static": True})
    _proposal_width: int = dataclasses.field(metadata={"static": True})
    # No sample is ever larger than this.
    _largest: int = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"Sampler(method={self.method!r}, num_items={self._num_items}, max_size={self._max_size})"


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
    require_choice("method", method, ("auto", *_ALGORITHMS))
    max_size = None if max_size is None else as_count("max_size", max_size, 1)
    kernel = lax.stop_gradient(kernel) if is_traced(kernel) else kernel
    if isinstance(kernel, MarginalKernel):
        return _prepare_marginal(kernel, method, max_size)

    # An optimiser that updates a kernel as a pytree can make it invalid after it was built.
    kernel = Kernel._unchecked(kernel.features, checked_inner("kernel.inner", kernel.inner))
    if is_traced(kernel):
        form = traced_form(kernel, find_frame(kernel), with_proposal=method in ("tree", "leverage"))
        width = proposal_width = len(form.core)
    else:
        form = concrete_form(kernel, find_frame(kernel))
        width, proposal_width = _widths(form)

    chosen = _fastest(form, width) if method == "auto" else method
    return Sampler(
        _state=_ALGORITHMS[chosen].prepare(form),
        _fallback=thinning.prepare(form) if method == "auto" and chosen != "thinning" else None,
        _rank=form.rank,
        method=chosen,
        _num_items=kernel.num_items,
        _max_size=max_size or width,
        _proposal_width=proposal_width,
        _largest=len(form.core),
    )


def _prepare_marginal(marginal: MarginalKernel, method: str, max_size: int | None) -> Sampler:
    if method not in ("auto", "cholesky"):
        raise ValueError(f'method {method!r} needs a Kernel; only "cholesky" takes a MarginalKernel')
    if not is_traced(marginal):
        values = np.linalg.eigvals(np.asarray(_inner_times_gram(marginal), np.float64))
        if (distances := np.abs(values - 0.5)).max() > 0.51:
            raise ValueError(
                f"kernel is not a valid marginal kernel: it has the eigenvalue {values[distances.argmax()]:.3g}, "
                "and all must lie within 1/2 of 1/2"
            )
    largest = min(marginal.features.shape)
    state = cholesky.Cholesky(marginal.features, marginal.inner, constant(largest, np.int32))
    return Sampler(state, None, state.rank, "cholesky", marginal.num_items, max_size or largest, largest, largest)


@compiled
def _inner_times_gram(marginal: MarginalKernel) -> jax.Array:
    return marginal.inner @ (marginal.features.T @ marginal.features)


def _size_probs(form: CanonicalForm) -> tuple[np.ndarray, np.ndarray]:
    """The size distributions of a sample and of a proposal."""
    assert form.proposal is not None
    log_weights = np.asarray(form.log_size_weights, np.float64)
    coins = ([1 / (1 + value), value / (1 + value)] for value in np.asarray(form.proposal.eigenvalues, np.float64))
    return np.exp(log_weights - np.logaddexp.reduce(log_weights)), functools.reduce(np.convolve, coins, np.ones(1))


def _widths(form: CanonicalForm) -> tuple[int, int]:
    """Room for a sample and for a proposal. Multiples of 4 let similar kernels share a compiled program."""

    def width(probs: np.ndarray, overflow: float) -> int:
        needed = int(np.count_nonzero(np.cumsum(probs[::-1]) > overflow)) - 1
        return min(len(form.core), max(4, -(-needed // 4) * 4))

    assert form.proposal is not None
    sample_probs, proposal_probs = _size_probs(form)
    # Every proposal on the way to a sample must fit.
    return width(sample_probs, _OVERFLOW), width(proposal_probs, _OVERFLOW * np.exp(-float(form.proposal.log_expected)))


def workload(form: CanonicalForm, width: int) -> costs.Workload:
    num_items, rank = form.basis.shape
    if is_traced(form):  # The size is unknown, so take a typical one, and rejection may be hopeless.
        return costs.Workload(num_items, rank, min(rank / 2, 20), width, rank, np.inf, False, False)
    assert form.proposal is not None
    size, proposal_size = (float(probs @ np.arange(rank + 1)) for probs in _size_probs(form))
    log_proposals, diagonalized = float(form.proposal.log_expected), form.diagonalization is not None
    return costs.Workload(num_items, rank, size, width, proposal_size, log_proposals, form.symmetric, diagonalized)


def _fastest(form: CanonicalForm, width: int) -> str:
    estimates = costs.estimates(workload(form, width))
    return min(estimates, key=estimates.__getitem__)
