"""The arguments of a greedy search over M items, as arrays, and the rules that the search starts with.

A "subset" is an int32 array of item numbers, in which −1 is padding. The "rules", a `Rules`, say which items the search
may still take, given the excluded items, the quotas on groups of items, and a budget on the items' costs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jndpp.inference.greedy.rules import Budget, Quotas, Rules
from jndpp.kernels.subsets import in_range, is_subset, membership


class Request(NamedTuple):
    """The arguments that may differ between the searches of a batch.

    Each may be None. Each has its own leading axes `...`, and those broadcast together to the shape of the batch.

    Attributes:
        k: `[...]`, the most items to take, the given ones included; None for as many as the result has room for.
        given: subsets `[..., w]` that the result must hold, even if they are excluded or break a quota or the budget.
        exclude: the items never to take, as subsets or as boolean masks `[..., M]`.
        budget: `[...]`, the most that the items may cost together, in the dtype of the costs.
    """

    k: Any = None
    given: Any = None
    exclude: Any = None
    budget: Any = None

    def leading_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of the leading axes of each argument that is not None, by the argument's name."""
        shapes = {name: each.shape for name, each in self._asdict().items() if each is not None}
        return {name: shape[:-1] if name in ("given", "exclude") else shape for name, shape in shapes.items()}


class Attributes(NamedTuple):
    """The properties of the items that the rules read. All searches of a batch share them.

    `groups` and `quotas` are both None or both set, and so are `costs` and the request's `budget`.

    Attributes:
        groups: `[M, G]`, the number of each item's group in each of G groupings; negative for an item in no group.
        quotas: a scalar, or `[M, G]` with the quota of each item's group. An item is not taken once its group holds
            this many.
        costs: `[M]`, the cost of each item.
    """

    groups: Any = None
    quotas: Any = None
    costs: Any = None


def rules_of(request: Request, attributes: Attributes, num_items: int) -> tuple[Rules, Any]:
    """Return the rules at the start of one search, and whether its request is valid.

    `request` has no leading axes. The given items already count as taken in the rules, so that other items cannot use
    up the quotas and the budget that they need.

    A request is not valid if an item number is out of range, a given item is repeated, or k, a quota, a cost or the
    budget is negative. Traced values cannot raise an error, so this is returned as a flag. The flag is the Python
    `True` if there was nothing to check.
    """
    available, quotas, budget = jnp.ones(num_items, bool), None, None
    is_valid_request: Any = True
    if (exclude := request.exclude) is not None:
        available = ~exclude if exclude.dtype == bool else ~membership(exclude, num_items)
        is_valid_request &= exclude.dtype == bool or in_range(exclude, num_items)
    if (groups := attributes.groups) is not None:
        # `Quotas` holds one row for each grouping.
        quotas = Quotas(groups=groups.T, room=jnp.broadcast_to(attributes.quotas, groups.shape).T)
        is_valid_request &= (attributes.quotas >= 0).all()
    if attributes.costs is not None:
        budget = Budget.of(attributes.costs, request.budget)
        is_valid_request &= (attributes.costs >= 0).all() & (request.budget >= 0)
    if request.k is not None:
        is_valid_request &= request.k >= 0
    rules = Rules.of(available, quotas, budget)
    if request.given is None:
        return rules, is_valid_request
    return rules.after_all(request.given), is_valid_request & is_subset(request.given, num_items)
