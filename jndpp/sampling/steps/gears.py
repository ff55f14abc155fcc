"""Drawing one item in proportion to weight × residual, with no pass over the items. It is the walk's "up" step.

Each item j has a fixed weight wⱼ ≥ 0, and a residual ρⱼ in [0, 1] that depends on the walk's present set and is costly
to compute. Its "gain" is wⱼ ρⱼ. Since a gain is at most the weight, rejection sampling applies: propose j in proportion
to wⱼ, and accept it with probability ρⱼ.

That seldom accepts if a few items hold most of the weight and have small residuals. So the items are split into the
"heavy" ones, which have the largest weights, and the "tail" of all others. The gains of the heavy items are computed,
and sum to G. The weights of the tail sum to T. A trial then has two branches:

- With probability G / (G + T), take a heavy item in proportion to its gain, and accept it.
- Otherwise propose a tail item in proportion to its weight, and accept it with probability ρⱼ.

By either branch, a trial accepts item j with probability wⱼ ρⱼ / (G + T). So an accepted item comes in proportion to
its gain, however many items count as heavy.

An "attempt" computes one batch of residuals, makes several trials with them, and takes the first that accepts, if any.
A "gear" fixes the number of heavy items and of trials in an attempt: a higher gear costs more, and accepts more often.
A "round" is a run of attempts in one gear. `algorithms/walk.py` runs the rounds, and changes gear between them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jndpp.numerics.indexing import entry
from jndpp.numerics.shapes import round_items
from jndpp.sampling.steps.randomness import Table, pick, uniform


class Gear(NamedTuple):
    """How many items an attempt looks at, and when that has proved too few.

    Attributes:
        num_heavy: how many of the heaviest items have their gains computed in every attempt.
        num_proposals: the number of trials in an attempt, each with its own proposal from the tail.
        num_attempts: the number of attempts in a round.
        fewest_steps: if fewer of a round's attempts than this accept an item, the walk changes to the next gear. In
            the last gear it fails.
    """

    num_heavy: int
    num_proposals: int
    num_attempts: int
    fewest_steps: int


# An attempt in each gear takes about 8 to 20 times as long as one in the gear before, where the first gear's time is
# mostly overhead. So a gear is left when it needs about that many attempts to accept one item, which sets
# `num_attempts` / `fewest_steps`. The last gear has no better one to change to, and its ratio is a round choice.
_GEARS = (
    Gear(num_heavy=0, num_proposals=4, num_attempts=256, fewest_steps=16),
    Gear(num_heavy=256, num_proposals=64, num_attempts=64, fewest_steps=8),
    Gear(num_heavy=2048, num_proposals=1024, num_attempts=64, fewest_steps=3),
)


def gears_for(num_items: int) -> tuple[Gear, ...]:
    """Return the gears for a kernel with this many items, from the cheapest up.

    They end with the first gear in which all items are heavy, if there is one. Its tail is empty, so one trial is
    enough. The number of items is rounded up, so that a kernel has the same gears whether or not it has been padded.
    """
    for number, gear in enumerate(_GEARS):
        if gear.num_heavy >= round_items(num_items):
            return *_GEARS[:number], gear._replace(num_heavy=round_items(num_items), num_proposals=1)
    return _GEARS


class Randomness(NamedTuple):
    """The random numbers of one attempt.

    Attributes:
        proposals: `[num_proposals]`, for each trial an item of the tail, drawn in proportion to its weight.
        accept_uniforms: `[num_proposals]`, for each trial the uniform that decides its branch and whether it accepts.
        heavy_uniform: the uniform that chooses among the heavy items.
        slot_uniform: the uniform by which the walk chooses the next item to drop, if this attempt accepts.
    """

    proposals: jax.Array
    accept_uniforms: jax.Array
    heavy_uniform: jax.Array
    slot_uniform: jax.Array


def round_randomness(key: jax.Array, gear: Gear, tail_table: Table, num_items: int, dtype: Any) -> Randomness:
    """Return the random numbers of a whole round, with a leading axis `[num_attempts]` on every field.

    `tail_table` draws the gear's tail items in proportion to their weights, from one uniform for each of its levels.
    """
    # An attempt's row holds its two single uniforms, and then for each trial one to accept and those for the table.
    u = uniform(key, (gear.num_attempts, 2 + gear.num_proposals * (1 + tail_table.depth)), dtype)
    per_trial = u[:, 2:].reshape(gear.num_attempts * gear.num_proposals, -1)
    # The table's outcomes are padded beyond the last item, so the result is clipped to be a valid index.
    proposals = jnp.minimum(tail_table.draw(0, per_trial[:, 1:].T), num_items - 1)
    proposals, accept_uniforms = (each.reshape(gear.num_attempts, -1) for each in (proposals, per_trial[:, 0]))
    heavy_uniform, slot_uniform = u[:, :2].T
    return Randomness(
        proposals=proposals, accept_uniforms=accept_uniforms, heavy_uniform=heavy_uniform, slot_uniform=slot_uniform
    )


def choose_by_gain(
    residuals: jax.Array, heavy_log_weights: jax.Array, tail_log_weight: jax.Array, randomness: Randomness
) -> tuple[jax.Array, jax.Array]:
    """Make the trials of one attempt. Return the position in `residuals` of the item chosen, and whether there is one.

    Args:
        residuals: `[num_heavy + num_proposals]`, the residuals of the heavy items, and then of the proposals.
        heavy_log_weights: `[num_heavy]`, the logs of the heavy items' weights.
        tail_log_weight: log T, which is −inf if the tail has no weight.
        randomness: the attempt's random numbers.
    """
    num_heavy = len(heavy_log_weights)
    if not num_heavy:
        accepts = (randomness.accept_uniforms <= residuals) & (tail_log_weight > -jnp.inf)
        return jnp.argmax(accepts), accepts.any()

    # Find G / (G + T). All terms are divided by the largest, so that none overflows.
    log_gains = heavy_log_weights + jnp.log(residuals[:num_heavy])
    log_largest = jnp.maximum(log_gains.max(), tail_log_weight)
    gains, tail_weight = jnp.exp(log_gains - log_largest), jnp.exp(tail_log_weight - log_largest)
    heavy_share = gains.sum() / (gains.sum() + tail_weight)

    # One uniform decides a whole trial. Up to `heavy_share` it takes the heavy branch. Of the rest of the unit
    # interval, the first fraction ρⱼ accepts the proposal j.
    accepts = randomness.accept_uniforms <= heavy_share + (1 - heavy_share) * residuals[num_heavy:]
    first = jnp.argmax(accepts)
    takes_heavy = entry(randomness.accept_uniforms, first) <= heavy_share
    choice = jnp.where(takes_heavy, pick(gains, randomness.heavy_uniform), num_heavy + first)
    # Uniforms are above 0, so a residual of zero is never accepted by itself. The last test only guards the sums above
    # against rounding.
    return choice, accepts.any() & (entry(residuals, choice) > 0)
