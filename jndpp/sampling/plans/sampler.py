"""`Sampler`, the prepared kernel that users hold: a drawer for each kind of request, and the sizes of its results."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from jndpp.inference.scores import Scorer
from jndpp.numerics.pytrees import frozen_pytree
from jndpp.sampling.algorithms import PUBLIC
from jndpp.sampling.algorithms.walk import Walk
from jndpp.sampling.steps.algorithm import PLAIN, Drawer, Kind


class Limits(NamedTuple):
    """The sizes of a sampler's results.

    Attributes:
        num_items: M.
        max_size: the default width of a result.
        largest: no sample is ever larger.
        fits_size: whether a request for one concrete size gets a result of just that width.
        padded_largest: `largest` of the kernel with its catalogue padded, which similar kernels share.
    """

    num_items: int
    max_size: int
    largest: int
    fits_size: bool = False
    padded_largest: int = 0


@frozen_pytree
class Sampler:
    """A prepared kernel, from `prepare`. Pass it to `sample`, `recommend` or `next_item_scores`, also through `jit`.

    It is an opaque pytree: only `method`, the name of the algorithm in use, is public.

    >>> jndpp.prepare(jndpp.from_features(jnp.eye(3)), "thinning").method
    'thinning'
    """

    _algorithms: dict[str, Drawer]
    _rank: jax.Array
    # The algorithm for each kind of request that is served.
    _routes: tuple[tuple[Kind, str], ...] = dataclasses.field(metadata={"static": True})
    _limits: Limits = dataclasses.field(metadata={"static": True})
    _scorer: Scorer | None = None

    @classmethod
    def _of(cls, routes: Mapping[Kind, tuple[str, Drawer]], rank: Any, limits: Limits) -> "Sampler":
        """Return the sampler with these `routes`: the name and the drawer for each kind of request that is served."""
        names = tuple((kind, name) for kind, (name, _) in routes.items())
        return cls(_algorithms=dict(routes.values()), _rank=rank, _routes=names, _limits=limits)

    @property
    def method(self) -> str:
        """The name of the algorithm that makes plain draws, or "walk"."""
        return dict(self._routes).get(PLAIN, self._routes[0][1])

    def __repr__(self) -> str:
        limits = limits_of(self)
        return f"Sampler(method={self.method!r}, num_items={limits.num_items}, max_size={limits.max_size})"


def limits_of(sampler: Sampler) -> Limits:
    return Limits(*sampler._limits)  # `jax.export` gives back a plain tuple.


def algorithm_for(sampler: Sampler, kind: Kind) -> Drawer:
    """Return the drawer that serves this kind of request, or raise a ValueError that names the methods that would."""
    if kind not in dict(sampler._routes) and sampler.method == Walk.name:
        raise ValueError('method "walk" needs size=; for samples of any size, prepare the kernel with "auto"')
    if kind not in dict(sampler._routes):
        others = " or ".join(f'"{name}"' for name, algorithm in PUBLIC.items() if kind in algorithm.serves)
        argument = "given" if kind.given else "size"
        raise ValueError(
            f'method {sampler.method!r} cannot serve {argument}=; prepare a Kernel with "auto" or {others}'
        )
    return sampler._algorithms[dict(sampler._routes)[kind]]
