"""Sampling a mixture: choose a component by its weight given the request, and then draw from it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.components import Components, Tastes, components_of
from jndpp.inference.size_weights import size_weights
from jndpp.inference.views.weighted import Weighted
from jndpp.kernels.kernel import Kernel
from jndpp.kernels.minors import block_elements, can_contain
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.parts import Parts
from jndpp.numerics import linalg
from jndpp.numerics.checks import is_traced
from jndpp.numerics.devices import compiled, constant, map_in_chunks
from jndpp.sampling.algorithm import KINDS, Drawer, Request, require_given, state
from jndpp.sampling.algorithms import ALGORITHMS
from jndpp.sampling.randomness import build_table, uniform
from jndpp.sampling.result import Sample, finish
from jndpp.sampling.routes import prepare_kernel, unprepared, width_with_coins
from jndpp.sampling.sampler import Limits, Sampler, algorithm_for


@state
class MixtureDrawer(Drawer):
    narrows = True

    components: Components
    method: str = dataclasses.field(metadata={"static": True})

    def specialize(self, request: Request, width: int) -> "MixtureDrawer":
        given, size = request
        if given is None and size is None:
            return self

        def log_chance(parts: Parts) -> jax.Array:
            if size is None:
                return Weighted(parts).log_marginal(given)
            forced, added = (parts, 0.0) if given is None else parts.forcing(given)
            weights = size_weights(forced, jnp.arange(min(width, parts.largest) + 1) == size, 1).logs()
            value = weights.at[size].get(mode="fill", fill_value=-jnp.inf, wrap_negative_indices=False) - added
            return value if given is None else jnp.where(can_contain(parts, given), value, -jnp.inf)

        log_weights = self.components.log_weights + self.components.map(log_chance)
        if size is not None:
            log_weights -= self.components.log_normalizers()
        return MixtureDrawer(self.components._replace(log_weights=log_weights), self.method)

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        (choice_key, draw_key), log_weights = jax.random.split(key), self.components.log_weights
        total = linalg.log_sum_exp(log_weights)
        table = build_table(jnp.exp(log_weights - total)[None])
        chosen = table.draw(0, uniform(choice_key, (table.depth, 1), total.dtype))[0]
        drawer = self._drawer_of(self.components.component(self.components.log_quality[chosen]), request)
        draw = drawer.specialize(request, width).draw(draw_key, request, width)
        return finish(draw.items, draw.size, draw.num_proposals, draw.ok & jnp.isfinite(total), width)

    def require_possible(self, request: Request) -> None:
        if request.given is not None:
            require_given(_can_contain, self.components, request.given)

    def working_elements(self, width: int) -> int:
        return unprepared(self.components.parts)[1].working_elements(width)

    def _drawer_of(self, parts: Parts, request: Request) -> Drawer:
        if self.method == "auto":
            return unprepared(parts)[1]
        inner = jnp.eye(parts.features.shape[1], dtype=parts.dtype) if parts.inner is None else parts.inner
        kernel = Kernel._unchecked(parts.features, inner, parts.diagonal, parts.log_quality)
        return algorithm_for(prepare_kernel(kernel, parts, self.method, None), request.kind)


def prepare_mixture(mixture: Mixture, method: str, max_size: int | None) -> Sampler:
    components = components_of(mixture)
    parts, traced = components.parts, is_traced(components)
    width = min(parts.features.shape)
    if parts.diagonal is not None:
        width = width_with_coins(width, _heads(components))
    drawer = MixtureDrawer(lax.stop_gradient(components) if traced else components, method)
    name, kinds = ("mixture", KINDS) if method == "auto" else (method, ALGORITHMS[method].serves)
    limits = Limits(parts.num_items, max_size or width, parts.largest)
    return Sampler({name: drawer}, constant(parts.largest, jnp.int32), tuple((kind, name) for kind in kinds), limits)


@compiled
def _heads(components: Components) -> jax.Array:
    parts = components.parts
    assert parts.diagonal is not None
    heads = jax.nn.sigmoid(components.log_quality + parts.qualities() + jnp.log(parts.diagonal))
    return jnp.where(components.log_weights[:, None] > -jnp.inf, heads, 0)


@compiled
def _can_contain(components: Components, given: jax.Array) -> jax.Array:
    def possible(subset: jax.Array) -> jax.Array:
        held = Tastes(components.log_quality, components.log_weights).log_joint(subset) > -jnp.inf
        return held.any() & can_contain(components.parts, subset)

    elements = block_elements(components.parts, given.shape[-1]) + given.shape[-1] * len(components.log_weights)
    return map_in_chunks(possible, given, given.shape[:-1], elements)
