"""Greedy selection for a "feed": a long list, in which only items that are near each other need to differ.

The reader of a feed sees `window` items at a time. So the next item is compared only with the set W of the last
`window` − 1 items taken, and its gain is det L_{W+i} / det L_W (Chen, Zhang and Zhou 2018, section 4). That is the
quality of item i times its "residual" r_i = S_ii − S_iW S_W⁻¹ S_Wi, where S is the similarity of the M items.

The loop is the `Search` of `search.py`, which takes the allowed item with the largest gain and never takes one twice.
This file gives it other residuals. An item leaves W at each step, so they are not updated but computed anew from W.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jndpp.inference.greedy.search import Search, State
from jndpp.inference.scores import Scorer
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import only_if, scan


class WindowKernel(NamedTuple):
    """A kernel in the form that the search for a feed reads.

    Attributes:
        scores_after: a function from W, as `[window − 1]` items that may include the padding −1, to the scaled
            residuals r_i / exp(`log_scale[i]`) of all items, `[M]`.
        log_quality: `[M]`, the log of each item's quality.
        log_scale: `[M]`, the log of a scale for each item that brings its S_ii to order one; −inf for a row of zeros.
    """

    scores_after: Callable[[jax.Array], jax.Array]
    log_quality: jax.Array
    log_scale: jax.Array

    @classmethod
    def of(cls, parts: Parts | Pairwise, kernel: Any, empty: Any) -> "WindowKernel":
        """Return the kernel `parts` in this form.

        Args:
            parts: the kernel's arrays, as features (`Parts`) or as a source of entries (`Pairwise`).
            kernel: the same kernel as a search without a window reads it: a `Balanced` for features, or a `UnitRows`
                for entries. It is only passed on to the methods of `empty`.
            empty: the residuals of such a search before its first step, with room for `window` − 1 items. Its
                `scores()` are the residuals `[M]`, and `taking` returns it with one more item in the set.
        """
        # A function from W to the residuals of all items, by a factorisation of S_W, and to whether S_W is regular. It
        # is the next-item score of the kernel without its qualities.
        from_minor = Scorer(dataclasses.replace(parts, log_quality=None), None).among(None)

        def one_by_one(recent: jax.Array) -> jax.Array:
            """Return the scaled residuals `[M]` by taking the items of W in turn, as a search without a window does."""

            def take(residuals: Any, slot_and_item: tuple[jax.Array, jax.Array]) -> tuple[Any, None]:
                slot, item_or_padding = slot_and_item
                item = jnp.maximum(item_or_padding, 0)
                # An item with δ = 0 can have a residual of zero. The others then explain it, and it changes nothing.
                taken = (item_or_padding >= 0) & (residuals.scores()[item] > 0)
                return residuals.taking(kernel, [item], slot, taken), None

            return scan(take, empty, (jnp.arange(len(recent)), recent))[0].scores()

        def scores_after(recent: jax.Array) -> jax.Array:
            scores, is_regular = from_minor(recent)
            # The residuals come as `scores.unit` · exp(`scores.log_scale`), and are converted to the search's scale.
            unit = jnp.where(kernel.log_scale > -jnp.inf, scores.unit * jnp.exp(scores.log_scale - kernel.log_scale), 0)
            # If S_W is singular to within rounding, all residuals are zero, which ends the feed. But if the user has
            # added a positive diagonal δ to S, it cannot truly be singular. Then `one_by_one` is used, whose steps
            # never let a residual fall below δ.
            unit = jnp.where(is_regular, unit, 0)
            return unit if parts.diagonal is None else only_if(~is_regular, lambda _: one_by_one(recent), unit)

        return cls(scores_after=scores_after, log_quality=kernel.log_quality, log_scale=kernel.log_scale)


class WindowResiduals(NamedTuple):
    """The residuals given W, with the methods that `Search` needs of them.

    Attributes:
        recent: W, `[window − 1]`, oldest first. It starts with padding until that many items have been taken.
        residuals: `[M]`, the scaled residuals that `WindowKernel.scores_after` gives for W.
    """

    recent: jax.Array
    residuals: jax.Array

    @property
    def can_go_stale(self) -> bool:
        """False: the residuals are computed anew at each step, so rounding errors do not build up in them."""
        return False

    def scores(self) -> jax.Array:
        """Return the scaled residuals, `[M]`."""
        return self.residuals

    def taking(self, kernel: WindowKernel, chosen: Sequence[jax.Array], slot: jax.Array, taken: jax.Array) -> Self:
        """Return the residuals once the one item in `chosen` has entered W and the oldest has left it.

        If the flag `taken` is False, nothing changes. `slot`, the number of items taken before, is not needed.
        """
        if not len(self.recent):  # With a window of one, no item affects the next.
            return self
        recent = jnp.where(taken, jnp.append(self.recent[1:], chosen[0]), self.recent)
        return self._replace(recent=recent, residuals=jnp.where(taken, kernel.scores_after(recent), self.residuals))


@dataclasses.dataclass(frozen=True, kw_only=True)
class WindowSearch(Search):
    """The greedy search for a feed.

    Attributes:
        given: `[capacity]`, the items with which the caller wants the feed to start, and then padding; or None. They
            are taken in this order, since the order decides which of them are in W later.
    """

    given: jax.Array | None

    def eligible(self, state: State) -> jax.Array:
        """Return the mask `[M]` of the items that a step chooses from: the next given item, or else the allowed."""
        if self.given is None:
            return state.rules.allowed
        next_given = entry(self.given, state.size)
        return jnp.where(next_given >= 0, jnp.arange(len(state.rules.allowed)) == next_given, state.rules.allowed)

    def in_view(self, state: State) -> jax.Array:
        """Return W, on which the search also conditions a mixture's posterior over its components."""
        return state.residuals.recent
