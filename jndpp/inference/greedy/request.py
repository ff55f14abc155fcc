"""What a greedy search is asked, as arrays, and the rules that it starts with."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jndpp.inference.greedy.rules import Budget, Quotas, Rules
from jndpp.kernels.subsets import in_range, is_subset, membership


class Request(NamedTuple):
    """What may differ between the searches of a batch. Each has its own leading axes, and may be None.

    Attributes:
        k: `[...]`, the most items to take; None for as many as there is capacity for. A negative one is not sound.
        given: subsets `[..., w]`.
        exclude: subsets, or masks `[..., M]`.
        budget: `[...]`, in the dtype of the costs.
    """

    k: Any = None
    given: Any = None
    exclude: Any = None
    budget: Any = None

    def leading_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {name: each.shape for name, each in self._asdict().items() if each is not None}
        return {name: shape[:-1] if name in ("given", "exclude") else shape for name, shape in shapes.items()}


class Attributes(NamedTuple):
    """What the rules read of the items: `groups` `[M, G]`, `quotas` that broadcast against them, and `costs` `[M]`."""

    groups: Any = None
    quotas: Any = None
    costs: Any = None


def rules_of(request: Request, attributes: Attributes, num_items: int) -> tuple[Rules, Any]:
    """The rules with the given items counted, and whether the request is sound."""
    available, quotas, budget = jnp.ones(num_items, bool), None, None
    is_valid_request: Any = True
    if (exclude := request.exclude) is not None:
        available = ~exclude if exclude.dtype == bool else ~membership(exclude, num_items)
        is_valid_request &= exclude.dtype == bool or in_range(exclude, num_items)
    if (groups := attributes.groups) is not None:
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
