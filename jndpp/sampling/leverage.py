"""The leverage sampler, which finds the items of a proposal with no tree (Barthelmé, Tremblay and Amblard, 2023).

Candidates come in proportion to the squared length of their rows in the eigenvectors E: take one of E uniformly, and
then an item by its squared entries. One is accepted with the share of that length which the items so far leave.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.subsets import PADDING, size_of, take
from jndpp.numerics import linalg
from jndpp.numerics.loops import while_in_blocks
from jndpp.numerics.pytrees import pytree, static
from jndpp.numerics.wide import widen
from jndpp.sampling.randomness import Table, pick, uniform
from jndpp.sampling.rejection import Rejection, residual_floor
from jndpp.sampling.result import Sample, drawn

# The table picks a run of this many items, and is smaller than the eigenvectors by this factor.
_RUN = 4
# k items need about k ln k candidates, and a proposal gives up after this many times k.
_PATIENCE = 100


@pytree
class Leverage(Rejection):
    """For a symmetric kernel it also draws from a k-DPP.

    Attributes:
        table: for each eigenvector, the distribution of its squared entries over runs of items.
        batch: how many candidates are drawn at once.
    """

    name = "leverage"

    table: Table
    batch: int = static(default=64)

    @staticmethod
    def index(basis: jax.Array) -> dict[str, Any]:
        # Squaring or padding the whole basis would hold a copy of it.
        first, *others = (basis[at::_RUN] ** 2 for at in range(_RUN))
        padded = (jnp.pad(each, ((0, len(first) - len(each)), (0, 0))) for each in others)
        return {"table": Table.of(sum(padded, start=first).T)}

    def draw_projection(self, key: jax.Array, E: jax.Array) -> jax.Array:
        wanted, positions = size_of(E), jnp.arange(self.batch, dtype=jnp.int32)

        def use_batch(state: Any) -> Any:
            """A candidate that has failed once fails from then on, so each step takes the first that passes."""
            projector, items, size, num_batches = state
            candidates, rows, thresholds = self._candidates(jax.random.fold_in(key, num_batches), E)

            def first_to_pass(residuals: jax.Array) -> jax.Array:
                return jnp.where((residuals[: self.batch] ** 2).sum(axis=1) > thresholds, positions, self.batch).min()

            def accept(state: Any) -> Any:
                residuals, items, size, at = state
                direction = linalg.entry(residuals, at)
                residuals -= jnp.outer(residuals @ direction, direction / (direction**2).sum())
                return residuals, items.at[size].set(linalg.entry(candidates, at)), size + 1, first_to_pass(residuals)

            # The rows of the projector are the residuals of the unit vectors, so one update serves both.
            residuals = jnp.concatenate([rows @ projector, projector])
            start = residuals, items, size, first_to_pass(residuals)
            end = while_in_blocks(lambda state: (state[2] < wanted) & (state[3] < self.batch), accept, start)
            return end[0][self.batch :], end[1], end[2], num_batches + 1

        def goes_on(state: Any) -> jax.Array:
            return (state[2] < wanted) & (state[3] * self.batch < _PATIENCE * wanted)

        start = jnp.diag(E >= 0).astype(self.basis.dtype), jnp.full_like(E, PADDING), jnp.int32(0), jnp.int32(0)
        return lax.while_loop(goes_on, use_batch, start)[1]

    def _candidates(self, key: jax.Array, E: jax.Array) -> tuple[jax.Array, ...]:
        """Return a batch of items, their rows in E, and the squared residual above which each is accepted."""
        u, count = uniform(key, (self.table.depth + 3, self.batch), self.basis.dtype), size_of(E)
        columns = take(E, jnp.minimum((u[0] * count).astype(jnp.int32), count - 1))
        firsts = _RUN * self.table.draw(columns, u[3:])
        runs = self.basis.at[firsts[:, None] + jnp.arange(_RUN, dtype=jnp.int32), columns[:, None]]
        items = firsts + pick(runs.get(mode="fill", fill_value=0, wrap_negative_indices=False) ** 2, u[2])
        rows = take(take(self.basis, items).T, E).T * (E >= 0)
        return items, rows, jnp.maximum(u[1], residual_floor(rows)) * (rows**2).sum(axis=1)

    def keep_probs(self, width: int) -> jax.Array:
        """Return `[r, width]`: the probability of keeping eigenvector n if m + 1 of the first n + 1 are still wanted.

        That is λ_n e_m(λ_0 … λ_n−1) / e_m+1(λ_0 … λ_n), as in Algorithm 8 of Kulesza and Taskar.
        """

        def include(logs: jax.Array, log_value: jax.Array) -> tuple[jax.Array, jax.Array]:
            holding = log_value + jnp.pad(logs[:-1], (1, 0))
            logs = jnp.logaddexp(logs, holding)
            return logs, holding - logs

        start = jnp.full(min(width, *self.basis.shape), -jnp.inf)
        return jnp.exp(lax.scan(include, start, jnp.log(widen(self.eigenvalues)))[1])

    def draw_exactly(self, key: jax.Array, keep_probs: jax.Array, size: jax.Array) -> Sample:
        choice_key, items_key = jax.random.split(key)
        slots = jnp.arange(keep_probs.shape[1], dtype=jnp.int32)

        def decide(state: tuple[jax.Array, jax.Array], each: Any) -> tuple[tuple[jax.Array, jax.Array], None]:
            (missing, E), (number, would_keep) = state, each
            is_kept = (missing > 0) & linalg.entry(would_keep, missing - 1)
            return (missing - is_kept, jnp.where(is_kept & (slots == missing - 1), number, E)), None

        numbers = jnp.arange(len(keep_probs), dtype=jnp.int32)
        would_keep = uniform(choice_key, (len(keep_probs), 1)) <= keep_probs
        start = size.astype(jnp.int32), jnp.full_like(slots, PADDING)
        (missing, E), _ = lax.scan(decide, start, (numbers, would_keep), reverse=True)
        draw = drawn(self.draw_projection(items_key, jnp.where(missing == 0, E, PADDING)), True)
        return draw._replace(ok=draw.size == size)
