"""Which items a greedy search may still take: the one rule behind `exclude`, quotas and a budget.

Given the items Y taken so far, item i is allowed if it is neither in Y nor excluded, if each of its groups holds fewer
items of Y than its quota, and if cost(Y) + cost(i) ≤ budget. Taking an item never allows one that was not allowed
before, which is what lazy selection relies on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.subsets import size_of
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import while_loop


class Quotas(NamedTuple):
    """For n items and G ways to group them.

    Attributes:
        groups: `[G, n]`, the number of each item's group, which is negative if it is in none.
        room: `[G, n]`, the item's quota, less the number of items taken from its group.
    """

    groups: jax.Array
    room: jax.Array

    def allows(self) -> jax.Array:
        return ((self.room > 0) | (self.groups < 0)).all(axis=0)

    def after(self, item: jax.Array, counts: jax.Array) -> "Quotas":
        return self._replace(room=self.room - (counts & (self.groups == entry(self.groups, item, 1)[:, None])))


class Budget(NamedTuple):
    """Integer costs are added exactly, and others by Kahan's summation, so that no error builds up over the steps.

    Attributes:
        costs: `[n]`.
        left: what is left of the budget, or −1 once given items have overdrawn it.
        correction: what rounding has dropped from `left`.
    """

    costs: jax.Array
    left: jax.Array
    correction: jax.Array

    @classmethod
    def of(cls, costs: jax.Array, budget: jax.Array) -> "Budget":
        if jnp.issubdtype(costs.dtype, jnp.integer):
            return cls(costs=costs, left=budget, correction=jnp.zeros_like(budget))
        # The costs and the budget were each rounded by up to eps / 2. Without this slack, 3 × 0.1 might not fit in 0.3.
        limits = jnp.finfo(costs.dtype)
        budget = jnp.minimum(budget, limits.max / 2)
        return cls(costs=costs, left=budget, correction=limits.eps * budget)

    def allows(self) -> jax.Array:
        return self.costs - self.left <= self.correction

    def after(self, item: jax.Array, counts: jax.Array) -> "Budget":
        cost = jnp.where(counts, entry(self.costs, item), 0)
        left, fits = self.left - cost, cost - self.left <= self.correction
        correction = self.correction + ((self.left - left) - cost)
        return self._replace(left=jnp.where(fits, left, -1), correction=jnp.where(fits, correction, 0))


class Rules(NamedTuple):
    """What may still be taken.

    Attributes:
        allowed: `[n]`, the items that the next step may take.
        quotas: None if there are no groups.
        budget: None if there are no costs.
    """

    allowed: jax.Array
    quotas: Quotas | None = None
    budget: Budget | None = None

    @classmethod
    def of(cls, available: jax.Array, quotas: Quotas | None, budget: Budget | None) -> "Rules":
        """The rules that allow those of the `available` items `[n]` that fit the quotas and the budget."""
        for limit in (quotas, budget):
            available = available if limit is None else available & limit.allows()
        return cls(allowed=available, quotas=quotas, budget=budget)

    @property
    def has_limits(self) -> bool:
        """Whether taking an item can rule out others."""
        return self.quotas is not None or self.budget is not None

    def after(self, item: jax.Array, counts: jax.Array) -> "Rules":
        """The rules once `item` is taken. If `counts` is False, they stay as they are."""
        return Rules.of(
            self.allowed & ~(counts & (jnp.arange(len(self.allowed)) == item)),
            None if self.quotas is None else self.quotas.after(item, counts),
            None if self.budget is None else self.budget.after(item, counts),
        )

    def after_all(self, items: jax.Array) -> "Rules":
        """The rules once a whole subset is taken, whose padding may stand anywhere."""
        rules = self._replace(allowed=self.allowed.at[items].set(False, mode="drop", wrap_negative_indices=False))
        if not self.has_limits:
            return rules
        ordered, count = items[jnp.argsort(items < 0, stable=True)], size_of(items)

        def count_next(state: tuple[jax.Array, Rules]) -> tuple[jax.Array, Rules]:
            done, rules = state
            return done + 1, rules.after(entry(ordered, done), jnp.array(True))

        return while_loop(lambda state: state[0] < count, count_next, (jnp.int32(0), rules))[1]

    def among(self, items: jax.Array) -> "Rules":
        """The rules for a pool of `items`, which are numbered by their position in it."""
        return Rules(
            allowed=self.allowed[items],
            quotas=jax.tree.map(lambda each: each[:, items], self.quotas),
            budget=None if self.budget is None else self.budget._replace(costs=self.budget.costs[items]),
        )
