"""A mixture's components as the array code sees them."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.marginal import form_of
from jndpp.kernels.marginal.dual import split_off_bernoulli
from jndpp.kernels.mixture import AnyKernel, Mixture, shared_kernel
from jndpp.kernels.parts import Parts, parts_of
from jndpp.kernels.similarity.low_rank import as_low_rank
from jndpp.numerics import linalg
from jndpp.numerics.checks import is_traced
from jndpp.numerics.devices import compiled, cond, only_if, scan
from jndpp.numerics.exporting import exportable

# While no entry of X Zᵀ Q Z exceeds this, its determinant needs no pivots.
_MAX_PLAIN = 100
# While an item's log-qualities lie within this of each other, their mean under any posterior cannot underflow.
_MAX_QUALITY_RANGE = 60
# The normalisers cost O(CMd²), far more than serving one cart, so those of a concrete mixture are kept while it lives.
_NORMALIZERS: weakref.WeakKeyDictionary[Mixture, dict[bool, jax.Array]] = weakref.WeakKeyDictionary()


@exportable
class Components(NamedTuple):
    """The shared `parts`, each component's own `log_quality` `[C, M]`, and `log_weights` `[C]` that sum to one."""

    parts: Parts
    log_quality: jax.Array
    log_weights: jax.Array

    def component(self, log_quality: jax.Array) -> Parts:
        return self.parts.with_quality(self.parts.qualities() + log_quality)

    def map(self, function: Callable[[Parts], Any]) -> Any:
        """`function` of each component in turn. A gradient computes it again, so that no array is C×M×d."""
        return lax.map(jax.checkpoint(lambda log_quality: function(self.component(log_quality))), self.log_quality)

    def log_normalizers(self) -> jax.Array:
        """log det(I + L_c), `[C]`.

        The weights of a learned mixture are light and need no pivots, so the plain formula is tried first.
        """
        if self.parts.num_items <= self.parts.features.shape[1]:
            return self._careful_log_normalizers()
        values, heavy = self._plain_log_normalizers()
        return only_if(heavy, lambda _: self._careful_log_normalizers(), values)

    @compiled
    def _careful_log_normalizers(self) -> jax.Array:
        return self.map(lambda parts: form_of(parts).at(0.0).log_normalizer)

    @compiled
    def _plain_log_normalizers(self) -> tuple[jax.Array, jax.Array]:
        parts = self.parts.equilibrated()

        @jax.checkpoint
        def plainly(log_quality: jax.Array) -> tuple[jax.Array, jax.Array]:
            log_weights, log_bernoulli = parts.qualities() + log_quality, jnp.zeros((), parts.dtype)
            if parts.diagonal is not None:
                _, log_bernoulli, log_weights = split_off_bernoulli(parts.diagonal, log_weights)
            gram = (parts.features.T * jnp.exp(jnp.minimum(log_weights, 20))) @ parts.features
            light = (jnp.diagonal(gram) < _MAX_PLAIN).all() & (log_weights < 20).all()
            matrix = jnp.where(light, gram if parts.inner is None else parts.inner @ gram, 0)
            return log_bernoulli + linalg.log_det(linalg.identity_like(gram) + matrix), light

        values, light = lax.map(plainly, self.log_quality)
        return values, ~light.all()


class ComponentFactors(NamedTuple):
    """What a mixture adds to its shared kernel: P(c, Y) = exp(offsets[c] + Σ log_quality[c] over Y) · det(L_Y)."""

    log_quality: jax.Array
    offsets: jax.Array

    def log_joint(self, items: jax.Array) -> jax.Array:
        """`[C]` for one subset, less the determinant that all components share."""
        own = self.log_quality.at[:, items].get(mode="clip", wrap_negative_indices=False)
        return self.offsets + jnp.where(items >= 0, own, 0).sum(axis=1)

    def log_posterior(self, items: jax.Array) -> tuple[jax.Array, jax.Array]:
        """log P(c given Y = items), and whether any component can hold them."""
        joint = self.log_joint(items)
        total = linalg.log_sum_exp(joint)
        return joint - jnp.where(total > -jnp.inf, total, 0), total > -jnp.inf

    def log_mean_quality(self, candidates: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        """A function from a log-posterior over the components to the log of each item's mean quality."""
        log_quality = self.log_quality
        if candidates is not None:
            log_quality = log_quality.at[:, candidates].get(mode="clip", wrap_negative_indices=False)
        top = lax.stop_gradient(log_quality.max(axis=0))
        narrow = ((lax.stop_gradient(log_quality).min(axis=0) > top - _MAX_QUALITY_RANGE) | (top == -jnp.inf)).all()
        top = jnp.nan_to_num(top, neginf=0)
        qualities = jnp.exp(log_quality - top)

        def log_mean(log_posterior: jax.Array) -> jax.Array:
            def add(total: jax.Array, component: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
                return linalg.log_sum_exp(jnp.stack([total, component[0] + component[1]]), axis=0), None

            def in_logs() -> jax.Array:
                return scan(add, jnp.full_like(top, -jnp.inf), (log_posterior, log_quality))[0]

            return cond(
                narrow, lambda: linalg.safe_log(jnp.exp(log_posterior) @ qualities) + top, jax.checkpoint(in_logs)
            )

        return log_mean


def components_of(mixture: Mixture) -> Components:
    return Components(
        parts_of(as_low_rank(shared_kernel(mixture))), mixture.log_quality, _normalized(mixture.log_weights)
    )


def component_factors(kernel: AnyKernel) -> ComponentFactors | None:
    if not isinstance(kernel, Mixture):
        return None
    known, double = (
        {} if is_traced(kernel) else _NORMALIZERS.setdefault(kernel, {}),
        jax.dtypes.canonicalize_dtype(float) == jnp.float64,
    )
    if double not in known:
        components = components_of(kernel)
        known[double] = _difference(components.log_weights, components.log_normalizers())
    return ComponentFactors(kernel.log_quality, known[double])


@compiled
def _normalized(log_weights: jax.Array) -> jax.Array:
    return log_weights - linalg.log_sum_exp(log_weights)


@compiled
def _difference(first: jax.Array, second: jax.Array) -> jax.Array:
    return first - second
