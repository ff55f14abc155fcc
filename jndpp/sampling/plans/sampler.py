"""`Sampler`, the prepared kernel that users hold, and the functions by which the rest of the package reads it.

A request for draws may have given items, a size, both or neither, which makes four `Kind`s. For each kind that it
serves, a sampler holds a `Drawer`: an object that makes one draw from a key. Draws are returned in arrays of item
numbers that have a fixed length, their "width", which the padding −1 fills up.
"""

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
    """The plain Python numbers that decide the width of a sampler's results.

    Attributes:
        num_items: M, the number of items.
        max_size: the default width of a result.
        size_bound: the most items that a sample can ever have.
        fits_size: whether a request for a single size that is known, and not traced, gets a result of just that width.
        padded_size_bound: `size_bound` for the kernel as it is held, with items of probability zero added to round M
            up. Buffers are never wider than this, so kernels of similar sizes share a compiled program. The public
            `prepare` sets it last.
    """

    num_items: int
    max_size: int
    size_bound: int
    fits_size: bool = False
    padded_size_bound: int = 0


@frozen_pytree
class Sampler:
    """A prepared kernel, from `prepare`. Pass it to `sample`, `recommend` or `next_item_scores`, also through `jit`.

    It is an opaque pytree: only `method`, the name of the algorithm in use, is public.

    >>> jndpp.prepare(jndpp.from_features(jnp.eye(3)), "thinning").method
    'thinning'
    """

    # The drawers by name. One may serve several kinds of request, and is then held only once.
    _algorithms: dict[str, Drawer]
    # The rank of L, or a bound on it. A request for a larger size is refused.
    _rank: jax.Array
    # For each kind of request that is served, the name of its drawer.
    _routes: tuple[tuple[Kind, str], ...] = dataclasses.field(metadata={"static": True})
    _limits: Limits = dataclasses.field(metadata={"static": True})
    # What `recommend` and `next_item_scores` need of the kernel. `prepare` adds it last.
    _scorer: Scorer | None = None

    @classmethod
    def _of(cls, routes: Mapping[Kind, tuple[str, Drawer]], rank: Any, limits: Limits) -> "Sampler":
        """Return the sampler with these `routes`: the name and the drawer for each kind of request that is served."""
        names = tuple((kind, name) for kind, (name, _) in routes.items())
        return cls(_algorithms=dict(routes.values()), _rank=rank, _routes=names, _limits=limits)

    @property
    def method(self) -> str:
        """The name of the algorithm for draws with no size and no given items, or "walk", which always needs a size."""
        return dict(self._routes).get(PLAIN, self._routes[0][1])

    def __repr__(self) -> str:
        limits = limits_of(self)
        return f"Sampler(method={self.method!r}, num_items={limits.num_items}, max_size={limits.max_size})"


def limits_of(sampler: Sampler) -> Limits:
    """Return the sampler's `Limits`, also after `jax.export`, which gives them back as a plain tuple."""
    return Limits(*sampler._limits)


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
