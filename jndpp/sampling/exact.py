"""An exact sampler for one kernel, and how it serves a request for given items or a size.

    given items: raise their qualities        a size: raise all qualities until it is likely

That makes a new `Marginal`, and so takes a pass over the items. A prepared kernel spares it where it can.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jndpp.inference.factors import Factors
from jndpp.inference.marginal import Marginal, Moments, constant_marginal
from jndpp.inference.scale import given_fault, scale_for
from jndpp.inference.sizes import likely_reach
from jndpp.kernels.subsets import is_subset, membership, size_of
from jndpp.numerics.pytrees import Frozen, pytree
from jndpp.numerics.status import Fault, Status, fault, first_of
from jndpp.sampling.cholesky import Cholesky
from jndpp.sampling.leverage import Leverage
from jndpp.sampling.orthonormal import orthonormal
from jndpp.sampling.randomness import Coins
from jndpp.sampling.result import Sample, united, until_accepted
from jndpp.sampling.thinning import MIN_PARITY_PROB, Revealed, Thinning, log_reach, parity_prob
from jndpp.sampling.tree import Tree

ALGORITHMS: dict[str, Any] = {each.name: each for each in (Thinning, Leverage, Tree, Cholesky)}

# Up to this many items, a symmetric kernel takes its diagonal into an M×M matrix, and so reaches a size in one try.
_MAX_FOLDED = 512


class Request(NamedTuple):
    """One subset, with its padding last, and one size. Either may be None."""

    given: jax.Array | None
    size: jax.Array | None

    @property
    def num_others(self) -> jax.Array:
        assert self.size is not None
        return self.size if self.given is None else self.size - size_of(self.given)


def automatic(num_items: int, num_features: int, symmetric: bool, is_diagonalized: bool = False) -> str:
    """The rule of `"auto"`.

    A symmetric kernel needs one proposal, so it gets the leverage sampler. Any other gets thinning, unless a scan over
    its items is shorter: with up to 4 items a feature, or 32 where each step of thinning would solve for W.
    """
    if symmetric:
        return Leverage.name
    return Cholesky.name if num_items <= (4 if is_diagonalized else 32) * num_features else Thinning.name


def likely_size(moments: Moments, symmetric: bool) -> jax.Array:
    """Return a size that a sample passes with a probability below 10⁻⁹."""
    mean, variance = moments
    # For a small mean, P(size > n) ≤ meanⁿ⁺¹ / (n + 1)! is far tighter, in units of the pairs of a nonsymmetric kernel.
    step, counts = 1 if symmetric else 2, jnp.arange(1.0, 64)
    is_rare = counts * jnp.log(mean + 1e-30) - jax.lax.lgamma(counts + 1) < jnp.log(1e-9)
    return jnp.minimum(mean + likely_reach(variance, step, 21.0), step * jnp.where(is_rare, counts - 1, jnp.inf).min())


@pytree
class Exact(Frozen):
    """A sample is the union of the coins' heads and a draw by the algorithm. `error` is that of the `Marginal`."""

    algorithm: Any
    coins: Coins | None = None
    error: Any = None

    @classmethod
    def of(cls, own: Marginal, method: str, dtype: Any, without: jax.Array | None = None) -> "Exact":
        factors, coins = own.factors, None
        if own.log1p_odds is not None:
            is_left_out = False if without is None else membership(without, factors.num_items)
            coins = Coins.of(jnp.where(is_left_out, 0, own.log1p_odds), dtype)
        name = automatic(factors.num_items, factors.width, factors.symmetric) if method == "auto" else method
        return cls(ALGORITHMS[name].prepare(orthonormal(own, dtype, without)), coins, (64 * own.error).astype(dtype))

    def draw(self, key: jax.Array, width: int, low_rank: Any = None) -> Sample:
        """`low_rank(key)` replaces the algorithm's own draw."""
        low_rank = low_rank or (lambda key: self.algorithm.draw(key, width))
        if self.coins is None:
            return low_rank(key)
        own_key, coins_key = jax.random.split(key)
        return united(low_rank(own_key), self.coins.flip(coins_key, width))

    @property
    def chooses_eigenvectors(self) -> bool:
        """Whether a size takes one try."""
        return isinstance(self.algorithm, Leverage) and self.algorithm.relative is None and self.coins is None


@pytree
class Serving(Frozen):
    """All that the draws for one request share.

    Attributes:
        exact: draws the items that are not given.
        keep_probs: those of `Leverage`, if it chooses eigenvectors for the size.
        thinned: the first revealed set and level, if thinning itself conditions and scales.
        fault: why there can be no draw.
    """

    exact: Exact
    request: Request
    fault: Fault
    keep_probs: jax.Array | None = None
    thinned: tuple[Revealed, jax.Array] | None = None

    def draw(self, key: jax.Array, width: int) -> tuple[Sample, Fault]:
        given, size = self.request
        found, algorithm = self.fault, self.exact.algorithm

        def others(key: jax.Array) -> Sample:
            if self.thinned is None:
                return self.exact.draw(key, width)
            most = jnp.where(found.ok, width if size is None else self.request.num_others, -1)
            return self.exact.draw(key, width, lambda key: algorithm.reveal(key, *self.thinned, width, most))

        def attempt(key: jax.Array) -> tuple[Sample, jax.Array]:
            draw = others(key)
            return draw, draw.ok & (draw.size == self.request.num_others)

        if size is None:
            draw = others(key)
        elif self.keep_probs is not None:
            draw = algorithm.draw_exactly(key, self.keep_probs, jnp.where(found.ok, self.request.num_others, 0))
        else:
            draw, unlikely = until_accepted(key, attempt, found.ok)
            found = first_of(found, unlikely)
        return united(draw, given), found


def serve_afresh(factors: Factors, request: Request, method: str, dtype: Any, width: int) -> tuple[Serving, jax.Array]:
    """Serve any request from a `Marginal` of its own. Also returns the `likely_size` of a draw."""
    given, size = request
    if size is None:
        own = constant_marginal(factors.given(given))
        found = first_of(factors.fault, given_fault(own, given), own.fault)
        return Serving(Exact.of(own, method, dtype, given), request, found), likely_size(
            own.moments(), factors.symmetric
        )

    is_small = factors.num_items <= _MAX_FOLDED or factors.features is None
    if factors.symmetric and factors.diagonal is not None and is_small:
        # Equal δ give equal eigenvalues, whose vectors rounding would choose. So they are parted, in their last bit.
        parted = factors.diagonal * (1 + 6e-8 * jnp.linspace(-1, 1, factors.num_items))
        factors = factors._replace(diagonal=parted).folded()
    scaled = scale_for(factors, size, given)
    own, is_lost = scaled.marginal, scaled.marginal.fault.is_(Status.LOST_DIGITS)
    is_possible, is_likely = scaled.is_reached & (request.num_others >= 0), jnp.array(True)
    if not factors.symmetric and own.log1p_odds is None:
        prob = parity_prob(own.inner @ own.gram, size)
        is_possible, is_likely = is_possible & (prob > 64 * own.error), prob > MIN_PARITY_PROB
    found = first_of(
        factors.fault,
        own.fault.where(~is_lost),
        fault(~is_possible, Status.NO_SUCH_SIZE),
        own.fault,
        fault(~is_likely, Status.UNLIKELY_SIZE),
    )
    exact = Exact.of(own, method, dtype, given)
    return Serving(
        exact, request, found, exact.algorithm.keep_probs(width) if exact.chooses_eigenvectors else None
    ), size


def serve_prepared(
    exact: Exact, thinning: Thinning | None, kernel: Any, request: Request, width: int
) -> Serving | None:
    """Serve a request from a prepared kernel with no pass over the items, or return None if none of its kind can be.

    The result has a fault if this one is too far from the kernel's own samples for the digits that were kept.
    """
    given, size = request
    if given is None and size is None:
        return Serving(exact, request, fault())
    if given is None and exact.chooses_eigenvectors:
        # Infinity and zero stand for the eigenvalues beyond both ends.
        logs = jnp.pad(jnp.log(exact.algorithm.eigenvalues[::-1]), 1, constant_values=(jnp.inf, -jnp.inf))
        last, following = (
            logs.at[request.num_others + step].get(mode="clip", wrap_negative_indices=False) for step in (0, 1)
        )
        is_near = (request.num_others >= 0) & (last > -log_reach(exact.error)) & (following < log_reach(exact.error))
        return Serving(exact, request, fault(~is_near, Status.DECLINED), exact.algorithm.keep_probs(width))
    if thinning is None or (size is not None and exact.coins is not None):
        return None
    odds, is_valid = None, jnp.array(True)
    if given is not None:
        odds = jnp.minimum(jnp.exp(kernel.log_qualities(given) + jnp.log(kernel.added(given))), 1e30)
        is_valid = is_subset(given, kernel.num_items)
    revealed = thinning.start(given, odds)
    level, is_near = thinning.level_for(revealed, None if size is None else request.num_others, exact.error)
    is_near &= is_valid & (True if size is None else request.num_others >= 0)
    return Serving(
        exact._replace(algorithm=thinning), request, fault(~is_near, Status.DECLINED), None, (revealed, level)
    )
