"""Which items a greedy search may still take, under the caller's exclusions, quotas on groups, and budget.

Let Y be the items taken so far, out of n. Item i is "allowed" if it is neither in Y nor excluded, if each of its groups
holds fewer items of Y than that group's quota, and if cost(Y) + cost(i) ≤ budget. Taking an item never allows one that
was not allowed before, which lazy selection relies on.

Each class has a method `after(item, counts)`, which returns its state once `item` has joined Y. `counts` is a traced
flag, and if it is False the state stays as it is. A compiled search passes False for a step that takes nothing, and for
an item that the caller required in the result, since those "given" items are all counted before the first step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.subsets import size_of
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import while_loop


class Quotas(NamedTuple):
    """Limits on how many items may come from one group, for G groupings of the items, such as by author and by topic.

    Attributes:
        groups: `[G, n]`, the number of each item's group, which is negative if the item is in none.
        room: `[G, n]`, the item's quota, less the number of items of Y in its group.
    """

    groups: jax.Array
    room: jax.Array

    def allows(self) -> jax.Array:
        """Return the mask `[n]` of the items whose groups all have room for one more."""
        return ((self.room > 0) | (self.groups < 0)).all(axis=0)

    def after(self, item: jax.Array, counts: jax.Array) -> "Quotas":
        """Return the quotas with one place less for every item that shares a group with `item`, if it `counts`."""
        shares_group = self.groups == entry(self.groups, item, 1)[:, None]
        return self._replace(room=self.room - (counts & shares_group))


class Budget(NamedTuple):
    """A limit on the total cost of Y.

    Integer costs are subtracted exactly. Others are subtracted by compensated (Kahan) summation, so that rounding
    errors do not build up over the steps: the amount that may still be spent is `left` + `correction`.

    Attributes:
        costs: `[n]`, none negative.
        left: what is left of the budget. It is −1 once the given items have overdrawn it, so that no other item fits.
        correction: what rounding has dropped from `left`, plus a slack for the rounding of the inputs.
    """

    costs: jax.Array
    left: jax.Array
    correction: jax.Array

    @classmethod
    def of(cls, costs: jax.Array, budget: jax.Array) -> "Budget":
        """Return the whole `budget`, a scalar in the dtype of `costs`, with nothing spent."""
        if jnp.issubdtype(costs.dtype, jnp.integer):
            return cls(costs=costs, left=budget, correction=jnp.zeros_like(budget))
        # The costs and the budget were each rounded by up to eps / 2. Without this slack, 3 × 0.1 might not fit in 0.3.
        limits = jnp.finfo(costs.dtype)
        budget = jnp.minimum(budget, limits.max / 2)  # An infinite budget would give NaN in `after`.
        return cls(costs=costs, left=budget, correction=limits.eps * budget)

    def allows(self) -> jax.Array:
        """Return the mask `[n]` of the items that cost no more than may still be spent."""
        return self.costs - self.left <= self.correction

    def after(self, item: jax.Array, counts: jax.Array) -> "Budget":
        """Return the budget less the cost of `item`, if it `counts`."""
        cost = jnp.where(counts, entry(self.costs, item), 0)
        left, fits = self.left - cost, cost - self.left <= self.correction
        # In exact arithmetic the term that is added here is zero, so it is the rounding error of the new `left`.
        correction = self.correction + ((self.left - left) - cost)
        return self._replace(left=jnp.where(fits, left, -1), correction=jnp.where(fits, correction, 0))


class Rules(NamedTuple):
    """The items that are allowed, and the limits that will rule out more of them as Y grows.

    Attributes:
        allowed: the mask `[n]` of the items that the next step may take.
        quotas: None if there are no groups.
        budget: None if there are no costs.
    """

    allowed: jax.Array
    quotas: Quotas | None = None
    budget: Budget | None = None

    @classmethod
    def of(cls, available: jax.Array, quotas: Quotas | None, budget: Budget | None) -> "Rules":
        """Return the rules that allow the items in the mask `available` `[n]` that fit the quotas and the budget."""
        for limit in (quotas, budget):
            available = available if limit is None else available & limit.allows()
        return cls(allowed=available, quotas=quotas, budget=budget)

    @property
    def has_limits(self) -> bool:
        """Whether taking an item can rule out others."""
        return self.quotas is not None or self.budget is not None

    def after(self, item: jax.Array, counts: jax.Array) -> "Rules":
        """Return the rules once `item` has joined Y, if it `counts`."""
        return Rules.of(
            self.allowed & ~(counts & (jnp.arange(len(self.allowed)) == item)),
            None if self.quotas is None else self.quotas.after(item, counts),
            None if self.budget is None else self.budget.after(item, counts),
        )

    def after_all(self, items: jax.Array) -> "Rules":
        """Return the rules once all of `items` `[w]` have joined Y. Entries of −1, anywhere in it, are padding."""
        rules = self._replace(allowed=self.allowed.at[items].set(False, mode="drop", wrap_negative_indices=False))
        if not self.has_limits:
            return rules
        ordered, count = items[jnp.argsort(items < 0, stable=True)], size_of(items)

        def count_next(state: tuple[jax.Array, Rules]) -> tuple[jax.Array, Rules]:
            done, rules = state
            return done + 1, rules.after(entry(ordered, done), jnp.array(True))

        return while_loop(lambda state: state[0] < count, count_next, (jnp.int32(0), rules))[1]

    def among(self, items: jax.Array) -> "Rules":
        """Return the rules for a search among only these `items`, which it numbers by their positions in `items`."""
        return Rules(
            allowed=self.allowed[items],
            quotas=jax.tree.map(lambda each: each[:, items], self.quotas),
            budget=None if self.budget is None else self.budget._replace(costs=self.budget.costs[items]),
        )
