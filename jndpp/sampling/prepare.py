"""`prepare`: the work that all draws from a kernel share."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.data.catalog import Labelled
from jndpp.inference.components import Normalized, each_component, log_priors, shared
from jndpp.inference.factors import Factors, factors_of, ranks_to_try, with_factors
from jndpp.inference.marginal import Moments, constant_marginal
from jndpp.inference.scores import Prepared, for_scores
from jndpp.inference.sizes import likely_reach
from jndpp.kernels.kernel import Kernel, MarginalKernel
from jndpp.kernels.mixture import AnyKernel, Mixture, ensemble_of
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_count, require_choice
from jndpp.numerics.door import door, round_size
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_traced, summary
from jndpp.numerics.pytrees import pytree, static
from jndpp.numerics.status import Fault, Status, any_of, has_status, raise_for
from jndpp.numerics.wide import split, wide_eps, widen
from jndpp.sampling.cholesky import Cholesky
from jndpp.sampling.exact import ALGORITHMS, Exact, automatic, likely_size
from jndpp.sampling.leverage import Leverage
from jndpp.sampling.mixture import Choice, plain_choice
from jndpp.sampling.rejection import MAX_EXPECTED, Rejection
from jndpp.sampling.tabled import Tabled
from jndpp.sampling.thinning import Blocks, Thinning
from jndpp.sampling.walk import Walk, is_symmetric

# Up to this many items a pass over them is cheap, and "auto" keeps nothing for given items.
_FEW_ITEMS = 512
# A mixture keeps no d×d matrices for its components if each kind would have more entries than this.
_MAX_TABLED = 2**25


@pytree
class Sampler(Prepared):
    """A kernel that `prepare` has made ready for `sample` and `recommend`. An opaque pytree; only `method` is public.

    >>> jndpp.prepare(jndpp.from_features(jnp.eye(3)), "tree").method
    'tree'
    """

    _exact: Any = None  # An `Exact`, unless this is a mixture, a walk or a bare kernel.
    _thinning: Thinning | None = None  # For requests, where `_exact` has another algorithm.
    _walk: Walk | None = None
    _choice: Choice | None = None
    _tabled: Tabled | None = None
    _fault: Any = None
    method: str = static(default="auto")
    _is_automatic: bool = static(default=True)
    _symmetric: bool = static(default=False)
    _has_numeric_labels: bool = static(default=False)
    _max_size: int | None = static(default=None)
    _likely_size: int | None = static(default=None)

    @property
    def _entries(self) -> Any:
        return self._kernel.entries if isinstance(self._kernel, MarginalKernel) else shared(self._kernel)

    def __repr__(self) -> str:
        return f"Sampler(method={self.method!r}, num_items={self._kernel.num_items})"


def prepare(
    kernel: AnyKernel | MarginalKernel | Labelled, method: str = "auto", *, max_size: int | None = None
) -> Sampler:
    """Do the work that all samples and recommendations share. Costs O(Md² + d³) time and O(Md) memory.

    It can be traced, but concrete values give a faster sampler with a narrower output.

    Args:
        kernel: a kernel, a `Mixture`, or for the Cholesky sampler also a `MarginalKernel`. A mixture costs
            O(CMd²), and a `SimilarityKernel` O(M³), or O(Mr²) for many items of rank r. A `Fit` stands for its kernel,
            and the result works with item numbers. If its labels could pass for those, they must come from `encode`.
        method: `"thinning"` (any kernel, in time independent of M), `"leverage"` (rejection, the fastest where few
            proposals are needed), or the paper's `"tree"` and `"cholesky"`. `"auto"` takes leverage for a symmetric
            kernel, Cholesky for a few items a feature, and otherwise thinning. Those are exact. `"walk"` takes a
            symmetric kernel of any number of items, in O(Md), and serves only requests with a size. Its draws are
            within a total variation distance of 1e-6, or in float64 1e-12.
        max_size: the width of `Sample.items`. By default a sample overflows it with probability below 1e-9; for a
            traced kernel it is min(M, d), or M with a diagonal. For `"walk"` it is the size, or 256 if that is traced.

    >>> sampler = jndpp.prepare(jndpp.from_features(jnp.eye(5)))
    >>> jndpp.sample(jax.random.key(0), sampler, shape=(100,)).items.shape
    (100, 5)
    """
    require_choice("method", method, ("auto", *ALGORITHMS, Walk.name))
    max_size = None if max_size is None else as_count("max_size", max_size, 1)
    model = without_derivatives(kernel.kernel if isinstance(kernel, Labelled) else kernel)
    own = ensemble_of(model)
    inner = getattr(own, "stored_inner", None)
    symmetric = inner is None or (not is_traced(inner) and bool(summary(lambda _, X: is_symmetric(X), inner)))
    sampler = Sampler(model, method=method, _is_automatic=method == "auto", _symmetric=symmetric, _max_size=max_size)
    if isinstance(model, MarginalKernel):
        return _of_marginal_kernel(sampler)
    catalog = kernel.catalog if isinstance(kernel, Labelled) else None
    is_unclear = catalog is not None and catalog._resembles_numbers()
    sampler = sampler._replace(**vars(for_scores(model)), _has_numeric_labels=is_unclear)
    if method == Walk.name:
        return _for_the_walk(sampler, is_known=not is_traced(inner))
    return _of_mixture(sampler) if isinstance(model, Mixture) else _of_kernel(sampler)


def without_derivatives(tree: Any) -> Any:
    """A concrete leaf is left alone, so that it stays concrete inside `jit`."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def width_for(likely: Any) -> int | None:
    """Return the width for a `likely_size`, or None if that is traced."""
    return (
        None if is_traced(likely) else round_size(math.ceil(min(2**30, float(summary(lambda _, size: size, likely)))))
    )


def _of_kernel(sampler: Sampler) -> Sampler:
    kernel, is_concrete = sampler._kernel, not is_traced(sampler._kernel)
    method, width = sampler.method, min(kernel.table.shape)
    if sampler._is_automatic:
        method = automatic(kernel.num_items, width, sampler._symmetric, is_diagonalized=is_concrete)
    ranks = ranks_to_try(kernel)
    for rank in ranks if is_concrete else ranks[-1:]:
        require_memory(f"preparing {kernel.num_items:,} items", 8 * kernel.num_items * (rank or width), kernel)
        options = {
            "symmetric": sampler._symmetric,
            "for_requests": sampler._is_automatic and kernel.num_items > _FEW_ITEMS,
        }
        exact, for_requests, likely, found = _exact(kernel, method=method, rank=rank, **options)
        if not (is_concrete and has_status(found, Status.HIGH_RANK)):
            break
    raise_for(found, num_items=kernel.num_items)
    if is_concrete:
        exact = exact._replace(algorithm=_tuned(exact.algorithm))
    thinning = None if for_requests is None else Thinning(exact.algorithm.basis, None, *for_requests)
    return sampler._replace(
        _exact=exact, _thinning=thinning, _fault=found, method=method, _likely_size=width_for(likely)
    )


@door
def _exact(kernel: Any, *, method: str, rank: int | None, symmetric: bool, for_requests: bool) -> tuple[Any, ...]:
    own = constant_marginal(factors_of(kernel, rank, symmetric))
    exact, rest = Exact.of(own, method, kernel.dtype), None
    if for_requests and method == Leverage.name:  # Thinning shares its eigenvectors, which are not returned twice.
        values = exact.algorithm.eigenvalues
        thinning = Thinning.of(exact.algorithm.basis, Blocks(values, jnp.zeros_like(values)))
        rest = thinning.core, thinning.table
    return exact, rest, likely_size(own.moments(), own.factors.symmetric), own.fault


def _tuned(algorithm: Any) -> Any:
    """Return an algorithm made quicker by reading its values, or raise if it is hopeless."""
    if isinstance(algorithm, Thinning):
        return algorithm.diagonalized()
    if not isinstance(algorithm, Rejection):
        return algorithm
    values, log_expected = jax.device_get((algorithm.eigenvalues, algorithm.log_expected))
    if log_expected > math.log(MAX_EXPECTED):
        raise ValueError(
            f"rejection would need about {math.exp(min(log_expected, 700)):.1e} proposals for each sample of this "
            f'kernel, and its limit is {MAX_EXPECTED:.0e}; use the method "thinning" or "auto"'
        )
    probs = values.astype(float) / (1 + values)
    # A sample takes many proposals, none of which may overflow.
    reach = likely_reach((probs * (1 - probs)).sum(), 1, 21.0 + float(log_expected))
    changes = {"capacity": min(round_size(math.ceil(probs.sum() + reach)), algorithm.capacity)}
    if isinstance(algorithm, Leverage):
        changes["batch"] = round_size(math.ceil(16 + 4 * probs.sum()))
    return algorithm._replace(**changes)


def _of_mixture(sampler: Sampler) -> Sampler:
    mixture, own, method = sampler._kernel, sampler._kernel.kernel, sampler.method
    assert sampler._normalized is not None
    raise_for(sampler._normalized.fault, num_items=own.num_items)
    width = min(own.table.shape)
    is_tabled = method in ("auto", Thinning.name) and not is_traced(mixture) and isinstance(own, Kernel)
    is_tabled = is_tabled and own.table.shape[1] == width and len(mixture.log_weights) * width**2 <= _MAX_TABLED
    choice, likely, begun = _mixture(mixture, sampler._normalized, symmetric=sampler._symmetric, is_tabled=is_tabled)
    tabled = begun and begun[0].diagonalized(*begun[1:])
    if sampler._is_automatic:
        method = Thinning.name if tabled else automatic(own.num_items, width, sampler._symmetric)
    return sampler._replace(_choice=choice, _tabled=tabled, method=method, _likely_size=width_for(likely))


@door
def _mixture(mixture: Mixture, whole: Normalized, *, symmetric: bool, is_tabled: bool) -> tuple[Any, ...]:
    def answer(factors: Factors) -> tuple[Any, ...]:
        choice = plain_choice(mixture, factors, whole.widened())
        kept = choice.with_logs(lambda logs: split(logs, mixture.kernel.dtype))
        if not is_tabled:
            return kept, _likely_size(mixture, factors)[0], None
        begun = Tabled.prepare(mixture, factors, choice)
        sizes = jax.vmap(lambda moments: likely_size(moments, symmetric))(begun[0].moments)
        return kept, jnp.where(log_priors(mixture) > -jnp.inf, sizes, 0).max(), begun

    return with_factors(mixture.kernel, answer, symmetric=symmetric)


@door
def likely_size_of(model: AnyKernel) -> tuple[jax.Array, Fault]:
    return with_factors(shared(model), lambda factors: _likely_size(model, factors))


def _likely_size(model: Any, factors: Factors) -> tuple[jax.Array, Fault]:
    def of_component(factors: Factors) -> tuple[jax.Array, Fault]:
        own = constant_marginal(factors)
        moments = own.moments()
        if getattr(model, "empty_prob", None) is not None:  # A light component is drawn at a mean of about 1.
            moments = Moments(*(jnp.maximum(each, 2) for each in moments))
        return likely_size(moments, factors.symmetric), own.fault

    sizes, faults = each_component(model, factors, of_component)
    return jnp.where(log_priors(model) > -jnp.inf, sizes, 0).max(), any_of(faults)


def _for_the_walk(sampler: Sampler, is_known: bool) -> Sampler:
    if isinstance(sampler._kernel, Mixture):
        raise ValueError('method "walk" takes one symmetric kernel, and not a Mixture; use "auto"')
    if is_known and not sampler._symmetric:
        raise ValueError('method "walk" needs a symmetric kernel, and this one is not; use "thinning" or "auto"')
    walk = _walk(sampler._kernel)
    raise_for(walk.fault)
    return sampler._replace(_walk=walk)


_walk = door(Walk.prepare)


def _of_marginal_kernel(sampler: Sampler) -> Sampler:
    if sampler.method not in ("auto", Cholesky.name):
        raise ValueError(f'a MarginalKernel has no L, so it needs the method "cholesky"; got {sampler.method!r}')
    kernel = sampler._kernel
    features, inner, likely = _whitened(kernel)
    if kernel.diagonal is None and not is_traced(kernel):
        values = np.linalg.eigvals(jax.device_get(inner))
        if abs((worst := values[np.abs(values - 0.5).argmax()]) - 0.5) > 0.501:
            raise ValueError(
                f"kernel is no marginal kernel: it has the eigenvalue {np.real_if_close(worst):.3g}, and they must lie "
                "in [0, 1], or if they are complex within 0.5 of 0.5"
            )
    exact = Exact(Cholesky(features, inner, kernel.diagonal))
    return sampler._replace(_exact=exact, method=Cholesky.name, _is_automatic=False, _likely_size=width_for(likely))


@door
def _whitened(kernel: MarginalKernel) -> tuple[jax.Array, ...]:
    features = widen(kernel.features)
    gram = linalg.gram(features.T)
    gram += jnp.diag(1024 * wide_eps() * linalg.diagonal_of(gram) + wide_eps() ** 2)
    root = linalg.cholesky(gram)
    inner = root.T @ widen(kernel.inner) @ root
    mean = jnp.trace(inner) + kernel.entries.added(None).sum()
    return features @ linalg.inverse_cholesky(gram).T, inner, likely_size(Moments(mean, 2 * mean), False)
