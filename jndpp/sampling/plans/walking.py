"""The `Sampler` for the down-up walk of `algorithms/walk.py`, and the test of whether a request suits it.

The walk is a Markov chain for the k-DPP of a symmetric kernel over M items. Its unit of work is a "residual",
det L_{Y+j} / (L_jj det L_Y), which is the probability of accepting a candidate item j into the present set Y. So how
many residuals a step needs depends on the kernel's values. The alternative is to factorise the M×M matrix in O(M³), and
to draw exactly.

The test reads a "pilot", which is a short trial walk with a key of its own. Giving up on a draw's own walk because it
went slowly would bias the draws.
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

# The most items that a sample can have if its size is traced, and so cannot set a shape, and no `max_size` is given. It
# is a round choice: a step costs its square.
TRACED_CAPACITY = 256
# The walk is left to the exact samplers if it needs more residuals a step than the first, or if a residual's relative
# error is above the second. Both are round choices: higher ones let slower and less accurate walks through.
_MAX_WORK, _MAX_ERROR = 4000, 5e-5
# An exact draw from an M×M matrix takes about as long as this many times M³ of the walk's multiplications.
_EXACT_COST = 5
# A residual takes about size · (size + this) multiplications, since the entries have to be computed too.
_ENTRY_COST = 64


def walk_sampler(walk: Walk, max_size: int | None) -> Sampler:
    """Return the sampler that serves every request with a size by `walk`, and no other.

    The rank of the kernel is not known, so M stands for it as the bound on a size. Without a `max_size`, a request for
    a known size gets a result of that width, and only a traced size needs `TRACED_CAPACITY`.
    """
    num_items = walk.kernel.num_items
    routes = {kind: (Walk.name, walk) for kind in KINDS if kind.size}
    return Sampler._of(
        routes,
        np.int32(num_items),
        Limits(num_items=num_items, max_size=max_size or TRACED_CAPACITY, size_bound=num_items),
    )


@compiled
def suits_walk(walk: Walk, request: Request, *, capacity: int) -> jax.Array:
    """Return a boolean scalar: whether the walk is accurate for `request`, and quicker than factorising the matrix.

    `request` may be a batch. The pilot has its largest size, its first set of given items, and room for `capacity`
    items.
    """
    given, size = request.given, jnp.max(request.size, initial=0)
    given = given.reshape(-1, given.shape[-1])[0] if given is not None and given.size else None
    pilot = in_turn_on_cpu(functools.partial(Walk.pilot, width=capacity))
    # The pilot scales its own count of residuals up to the steps of one whole draw.
    num_residuals, error = pilot(walk, Request(given=given, size=size))
    num_steps = size + num_mixing_steps(size, num_residuals.dtype)
    walk_cost = num_residuals * size * (size + _ENTRY_COST)
    is_quicker = walk_cost < _EXACT_COST * float(round_items(walk.kernel.num_items)) ** 3
    return (num_residuals <= _MAX_WORK * num_steps) & (error < _MAX_ERROR) & is_quicker
