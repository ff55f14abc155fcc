"""Sampling a mixture: choose a component by its weight given the request, and then draw from it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.components import ComponentFactors, Components, components_of
from jndpp.inference.k_dpp import log_size_normalizer
from jndpp.inference.views.ensemble import Ensemble
from jndpp.kernels.kernel import Kernel
from jndpp.kernels.minors import can_contain
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.parts import Parts
from jndpp.numerics import linalg
from jndpp.numerics.checks import is_traced
from jndpp.numerics.devices import compiled, constant
from jndpp.sampling.algorithms import ALGORITHMS
from jndpp.sampling.algorithms.direct import Direct
from jndpp.sampling.plans.prepared import prepare_kernel, width_with_bernoulli
from jndpp.sampling.plans.sampler import Limits, Sampler, algorithm_for
from jndpp.sampling.steps.algorithm import KINDS, Drawer, Request, require_given, state
from jndpp.sampling.steps.randomness import build_table, uniform
from jndpp.sampling.steps.result import Sample, failed_unless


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
                return Ensemble(parts).log_marginal(given)
            certain, added = (parts, 0.0) if given is None else parts.with_certain(given)
            value = log_size_normalizer(certain, size, min(width, parts.largest)) - added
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
        return failed_unless(jnp.isfinite(total), draw)

    def require_possible(self, request: Request) -> None:
        parts, log_quality, log_weights = self.components
        require_given(parts, request.given, ComponentFactors(log_quality, log_weights))

    def working_elements(self, width: int) -> int:
        return Direct(self.components.parts).working_elements(width)

    def _drawer_of(self, parts: Parts, request: Request) -> Drawer:
        if self.method == "auto":
            return Direct(parts)
        kernel = Kernel._unchecked(parts.features, parts.inner, parts.diagonal, parts.log_quality)
        return algorithm_for(prepare_kernel(kernel, parts, self.method, None), request.kind)


def prepare_mixture(mixture: Mixture, method: str, max_size: int | None) -> Sampler:
    components = components_of(mixture)
    parts, traced = components.parts, is_traced(components)
    width = min(parts.features.shape)
    if parts.diagonal is not None:
        width = width_with_bernoulli(width, _bernoulli_probs(components))
    drawer = MixtureDrawer(lax.stop_gradient(components) if traced else components, method)
    name, kinds = ("mixture", KINDS) if method == "auto" else (method, ALGORITHMS[method].serves)
    limits = Limits(parts.num_items, max_size or width, parts.largest)
    return Sampler({name: drawer}, constant(parts.largest, jnp.int32), tuple((kind, name) for kind in kinds), limits)


@compiled
def _bernoulli_probs(components: Components) -> jax.Array:
    parts = components.parts
    assert parts.diagonal is not None
    bernoulli_probs = jax.nn.sigmoid(components.log_quality + parts.qualities() + jnp.log(parts.diagonal))
    return jnp.where(components.log_weights[:, None] > -jnp.inf, bernoulli_probs, 0)
