"""The `Sampler` for the down-up walk of `algorithms/walk.py`, and the test of whether a request suits it.

The test reads a pilot walk with a key of its own. Giving up on a draw's own walk because it went slowly would bias the
draws.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.numerics.devices import compiled, in_turn_on_cpu
from jndpp.numerics.shapes import round_items
from jndpp.sampling.algorithms.walk import Walk, num_mixing_steps
from jndpp.sampling.plans.sampler import Limits, Sampler
from jndpp.sampling.steps.algorithm import KINDS, Request

# The room for a traced size, unless `max_size` gives more. A step costs the square of it.
TRACED_CAPACITY = 256
# The walk is left to the exact samplers if it needs more residuals a step than the first, or if their relative error is
# above the second. Both are round choices: higher ones let slower and less accurate walks through.
_MAX_WORK, _MAX_ERROR = 4000, 5e-5
# An exact draw from an M×M matrix takes about as long as this many times M³ of the walk's multiplications.
_EXACT_COST = 5
# A residual takes about size · (size + this) multiplications, since the entries have to be computed too.
_ENTRY_COST = 64


def walk_sampler(walk: Walk, max_size: int | None) -> Sampler:
    """Return the sampler that serves every request with a size by `walk`, and no other."""
    num_items = walk.kernel.num_items
    routes = {kind: (Walk.name, walk) for kind in KINDS if kind.size}
    return Sampler._of(
        routes,
        np.int32(num_items),
        Limits(num_items=num_items, max_size=max_size or TRACED_CAPACITY, largest=num_items),
    )


@compiled
def suits_walk(walk: Walk, request: Request, *, capacity: int) -> jax.Array:
    """Return whether the walk is accurate for a request, and quicker than factorising the matrix.

    The pilot has the largest size of the batch, its first set of given items, and room for `capacity` items.
    """
    given, size = request.given, jnp.max(request.size, initial=0)
    given = given.reshape(-1, given.shape[-1])[0] if given is not None and given.size else None
    work, error = in_turn_on_cpu(functools.partial(Walk.pilot, width=capacity))(walk, Request(given=given, size=size))
    num_steps = size + num_mixing_steps(size, work.dtype)
    is_quicker = work * size * (size + _ENTRY_COST) < _EXACT_COST * float(round_items(walk.kernel.num_items)) ** 3
    return (work <= _MAX_WORK * num_steps) & (error < _MAX_ERROR) & is_quicker
