"""A mixture's components as the array code sees them."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.graded import form_of
from jndpp.kernels.graded.tall import split_off_coins
from jndpp.kernels.kernel import Kernel
from jndpp.kernels.mixture import Mixture, shared_kernel
from jndpp.kernels.parts import Parts, parts_of
from jndpp.numerics import linalg
from jndpp.numerics.checks import is_traced
from jndpp.numerics.devices import compiled, only_if
from jndpp.numerics.exporting import exportable

# While no entry of X Zᵀ Q Z exceeds this, its determinant needs no pivots.
_MAX_PLAIN = 100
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

    @compiled
    def log_normalizers(self) -> jax.Array:
        """log det(I + L_c), `[C]`."""

        def carefully(_: Any) -> jax.Array:
            return self.map(lambda parts: form_of(parts).at(0.0).log_normalizer)

        parts = self.parts.equilibrated()
        if parts.num_items <= parts.features.shape[1]:
            return carefully(None)

        @jax.checkpoint
        def plainly(log_quality: jax.Array) -> tuple[jax.Array, jax.Array]:
            log_weights, log_coins = parts.qualities() + log_quality, jnp.zeros((), parts.dtype)
            if parts.diagonal is not None:
                _, log_coins, log_weights = split_off_coins(parts.diagonal, log_weights)
            gram = (parts.features.T * jnp.exp(jnp.minimum(log_weights, 20))) @ parts.features
            light = (jnp.diagonal(gram) < _MAX_PLAIN).all() & (log_weights < 20).all()
            matrix = jnp.where(light, gram if parts.inner is None else parts.inner @ gram, 0)
            return log_coins + linalg.log_det(linalg.identity_like(gram) + matrix), light

        values, light = lax.map(plainly, self.log_quality)
        return only_if(~light.all(), carefully, values)


class Tastes(NamedTuple):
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


def components_of(mixture: Mixture) -> Components:
    return Components(parts_of(shared_kernel(mixture)), mixture.log_quality, _normalized(mixture.log_weights))


def tastes_of(kernel: Kernel | Mixture) -> Tastes | None:
    if not isinstance(kernel, Mixture):
        return None
    known, double = (
        {} if is_traced(kernel) else _NORMALIZERS.setdefault(kernel, {}),
        jax.dtypes.canonicalize_dtype(float) == jnp.float64,
    )
    if double not in known:
        known[double] = _offsets(components_of(kernel))
    return Tastes(kernel.log_quality, known[double])


@compiled
def _normalized(log_weights: jax.Array) -> jax.Array:
    return log_weights - linalg.log_sum_exp(log_weights)


@compiled
def _offsets(components: Components) -> jax.Array:
    return components.log_weights - components.log_normalizers()
