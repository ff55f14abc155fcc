"""Next-item scores P(Y + i) / P(Y): an item's residual, times its quality, times a mixture's mean quality for it."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.components import Normalized, normalized, shared
from jndpp.inference.schur import Block, Diagonal, Factor, factorized, over_items, scale_fault
from jndpp.kernels.kernel import Ensemble, Kernel
from jndpp.kernels.mixture import Mixture, single_kernel
from jndpp.kernels.subsets import PADDING, entries_of, in_range, membership, repeated_item, size_of, take
from jndpp.numerics import linalg
from jndpp.numerics.door import door
from jndpp.numerics.loops import in_any_lane, only_if
from jndpp.numerics.pytrees import Frozen, exportable, pytree
from jndpp.numerics.status import Fault, Status, fault, first_of
from jndpp.numerics.wide import split, widen


@exportable
class Qualities(NamedTuple):
    """A mixture's qualities as `relative` `[C, M]` · exp(`log_largest` `[M]`), so that their mean is one product."""

    relative: jax.Array
    log_largest: jax.Array

    @classmethod
    def of(cls, mixture: Mixture) -> Self:
        log_largest = lax.stop_gradient(mixture.log_quality).max(axis=0)
        return cls(jnp.exp(mixture.log_quality - linalg.finite_or_zero(log_largest)), log_largest)


@exportable
class Tables(NamedTuple):
    """The work that all carts share. `scales` `[d]` are those by which a `Kernel`'s magnitudes weigh its features."""

    diagonal: Diagonal | None
    scales: jax.Array | None
    qualities: Qualities | None


@pytree
class Prepared(Frozen):
    """A model with the work that its carts share, whose wide arrays are `Split`. A `Sampler` is one."""

    _kernel: Any
    _normalized: Normalized | None = None
    _tables: Tables | None = None


def for_scores(model: Any) -> Prepared:
    if not isinstance(model, Mixture):
        return Prepared(model, None, _tables_of(model) if isinstance(single_kernel(model), Kernel) else None)
    return Prepared(model, _normalized(model), _tables_of(model))


@door
def _normalized(mixture: Mixture) -> Normalized:
    log_weights, log_empty, found = normalized(mixture)
    return Normalized(split(log_weights, mixture.kernel.dtype), split(log_empty, mixture.kernel.dtype), found)


@door
def _tables_of(model: Any) -> Tables:
    kernel, diagonal, scales = shared(model), None, None
    if isinstance(kernel, Kernel):
        diagonal = over_items(lambda items: _diagonal_of(kernel, items), kernel)
        diagonal = Diagonal(*(split(each, kernel.dtype) for each in diagonal))
        scales = jnp.ones(1) if kernel.is_symmetric else linalg.positive_or_one(linalg.equilibrium(widen(kernel.inner)))
    return Tables(diagonal, scales, Qualities.of(model) if isinstance(model, Mixture) else None)


def _diagonal_of(kernel: Kernel, items: jax.Array | None) -> Diagonal:
    """Only the symmetric part of X counts. That of `from_factors` is diagonal, and then takes no product with Z."""
    whole = Diagonal.of(kernel, items)
    if kernel.is_symmetric:
        return whole
    inner = linalg.symmetric_part(widen(kernel.inner))
    own = widen(take(kernel.features, items)) ** 2 @ (weights := linalg.diagonal_of(inner))
    own = only_if((inner != jnp.diag(weights)).any(), lambda _: kernel.own(items), own)
    return whole._replace(own=linalg.with_tangent(own, whole.own))


class Components(NamedTuple):
    """What a mixture adds to its shared kernel."""

    log_quality: jax.Array
    qualities: Qualities
    weights: Normalized

    def log_joint(self, subset: jax.Array) -> jax.Array:
        """Return log P(c, Y) less the shared log det L_Y, `[C]`, as if Y were not empty."""
        return widen(self.weights.log_weights) + widen(entries_of(self.log_quality.T, subset)).sum(axis=0)

    def log_total(self, subset: jax.Array) -> jax.Array:
        """Return log P(Y) less the shared log det L_Y."""
        return jnp.where(size_of(subset) > 0, linalg.log_sum_exp(self.log_joint(subset)), widen(self.weights.log_empty))

    def log_totals_with(self, subset: jax.Array, items: jax.Array | None) -> jax.Array:
        """Return `log_total` of Y + i for each of the `items`."""
        joint, (relative, log_largest) = self.log_joint(subset), self.qualities
        top = linalg.finite_or_zero(lax.stop_gradient(joint).max())
        relative, log_largest = (
            relative if items is None else take(relative.T, items).T,
            widen(take(log_largest, items)),
        )
        sums = widen(jnp.exp(joint - top).astype(relative.dtype) @ relative)
        may_underflow = (sums < jnp.finfo(relative.dtype).tiny ** 0.75) & (log_largest > -jnp.inf)

        def in_logs(_: jax.Array) -> jax.Array:
            def add(total: jax.Array, component: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
                return linalg.log_sum_exp(jnp.stack([total, component[0] + widen(take(component[1], items))]), 0), None

            return lax.scan(add, jnp.full_like(sums, -jnp.inf), (joint, self.log_quality))[0]

        return only_if(may_underflow.any(), in_logs, linalg.safe_log(sums) + log_largest + top)


class Scores(NamedTuple):
    """The scores `residuals` · exp(`log_factors`) of n items, which can be ranked even where they overflow."""

    residuals: jax.Array
    log_factors: jax.Array

    def values(self) -> jax.Array:
        return linalg.times_exp(self.residuals, self.log_factors)

    def logs(self) -> jax.Array:
        return linalg.safe_log(self.residuals) + self.log_factors


class Scorer(NamedTuple):
    """A kernel or a mixture, inside a program."""

    kernel: Ensemble
    components: Components | None
    diagonal: Diagonal | None
    scales: jax.Array | None

    @classmethod
    def of(cls, prepared: Prepared) -> Self:
        """What has not been prepared is computed."""
        model, weights = prepared._kernel, prepared._normalized
        diagonal, scales, qualities = prepared._tables or (None, None, None)
        if not isinstance(model, Mixture):
            return cls(model, None, diagonal, scales)
        components = Components(model.log_quality, qualities or Qualities.of(model), weights or normalized(model))
        return cls(model.kernel, components, diagonal, scales)

    def banned_item(self, subset: jax.Array) -> jax.Array:
        """Return an item of `subset` that has no quality, in any component, or −1."""
        logs = self.kernel.log_qualities(subset)
        if self.components is not None:
            logs += take(self.components.qualities.log_largest, subset)
        return jnp.where(logs == -jnp.inf, subset, PADDING).max()

    def fault_of(self, cart: jax.Array, singular: jax.Array, by_entries: bool = True) -> Fault:
        """Return why P(Y = `cart`) is zero or unknown, given the item that makes its minor `singular`."""
        repeated, banned = repeated_item(cart), self.banned_item(cart)
        faults = [
            fault(~in_range(cart, self.kernel.num_items), Status.BAD_REQUEST),
            fault(repeated >= 0, Status.REPEATED_IN_CART, repeated),
            fault(size_of(cart) > self.kernel.size_bound, Status.CART_ABOVE_RANK),
            fault(banned >= 0, Status.BANNED_IN_CART, banned),
            scale_fault(self.kernel, cart, self.scales) if by_entries else fault(),
            fault(singular >= 0, Status.SINGULAR_CART, singular),
        ]
        if self.components is None:
            return first_of(*faults)
        is_ruled_out = self.components.log_total(cart) == -jnp.inf
        return first_of(self.components.weights.fault, *faults, fault(is_ruled_out, Status.CART_IN_NO_COMPONENT))

    def scores(self, cart: jax.Array, candidates: jax.Array | None = None, known: Any = None) -> tuple[Scores, Fault]:
        """Return the scores of the `candidates` or of all items, and zero for the `cart`'s. It may be `factorized`."""
        factor, singular = known or factorized(self.kernel, cart, self.diagonal)

        def residuals_of(items: jax.Array | None) -> jax.Array:
            block = Block.of(self.kernel, items, self.diagonal)
            return block.residuals(block.given(factor))

        if candidates is None:
            residuals, in_cart = over_items(residuals_of, self.kernel), membership(cart, self.kernel.num_items)
        else:
            residuals, in_cart = residuals_of(candidates), (candidates[:, None] == cart).any(axis=1)
        log_factors, found = self._log_factors(cart, candidates), self.fault_of(cart, singular)
        is_valid = (residuals < jnp.inf) & (log_factors < jnp.inf)
        is_valid = is_valid.all() & (self.kernel.log_qualities(cart) + self.kernel.added(cart) < jnp.inf).all()
        return Scores(jnp.where(in_cart, 0, residuals), log_factors), first_of(found, fault(~is_valid, Status.INVALID))

    def _log_factors(self, cart: jax.Array, candidates: jax.Array | None) -> jax.Array:
        if self.components is None:
            return self.kernel.log_qualities(candidates)
        log_total = linalg.finite_or_zero(self.components.log_total(cart))
        return self.kernel.log_qualities(candidates) + self.components.log_totals_with(cart, candidates) - log_total

    def upper_bounds(self, cart: jax.Array, factor: Factor) -> jax.Array:
        """Return bounds `[M]` on the logs of a `Kernel`'s scores, from one pass in its own dtype."""
        kernel, dtype = self.kernel, self.kernel.dtype
        assert isinstance(kernel, Kernel) and self.diagonal is not None
        on_axes = factor.on_axes(kernel)
        tiles = jnp.pad(on_axes.astype(dtype), ((0, 0), (0, -len(cart) % 8), (0, 0)))

        def add_tile(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            vectors = kernel.features @ jnp.concatenate(lax.dynamic_slice_in_dim(tiles, state[0], 8, axis=1)).T
            return state[0] + 8, state[1] + (vectors[:, :8] * vectors[:, -8:]) @ jnp.ones(8, dtype)

        start = jnp.int32(0), jnp.zeros(kernel.num_items, dtype)
        _, explained = lax.while_loop(lambda state: in_any_lane(state[0] < factor.size), add_tile, start)
        # By Cauchy and Schwarz, the terms of r and l are at most the item's magnitude times these lengths.
        lengths = jnp.sqrt((on_axes**2 / widen(self.scales)).sum(axis=-1))
        error = (4 + on_axes.shape[-1] ** 0.5) * np.finfo(dtype).eps * (1 + lengths[0] @ lengths[-1])
        own, magnitudes = map(widen, self.diagonal)
        rests = own - explained + error * magnitudes
        return (
            jnp.log((jnp.maximum(rests, 0) + kernel.added(None)).astype(dtype)) + self._log_factors(cart, None) + 1e-4
        )

    def elements(self, width: int, num_scored: int) -> int:
        """Return about how many numbers it takes to score so many items for one cart of this `width`."""
        return 8 * (width * (width + min(num_scored, 2**13)) + num_scored)
